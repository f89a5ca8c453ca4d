"""Writing the FP32 graph stage by stage, and running it before it is a file.

`graph.py` is the main path. A file that shares its name with one of `train/_model` writes the same function
in a faster form. Never imports `_precision/`.
"""
