"""Writing the FP32 graph stage by stage, and running it before it is a file.

`graph.py` is the main path. Never imports `precision/`.
"""
