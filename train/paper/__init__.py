"""The paper's fit: the centre, moments, the projector's solvers, and online learning.

`fitting.py` is the main path. Never imports `modes/`, but through `training.py`.
"""
