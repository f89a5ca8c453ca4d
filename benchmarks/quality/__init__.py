"""normocc-eval: labelled sets, metrics and their report.

`evaluation.py` is the main path. May import `report/` and `runtime`.
"""
