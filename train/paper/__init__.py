"""The paper's fit: the centre, moments, the projector's solvers, and online learning.

`fitting.py` is the main path. Our own fit never imports this folder.
"""
