"""The workshop, behind one command: the studies that guide the method and give the manual's figures.

`command.py` has the table of studies, and `results.py` keeps what they measure. May import every folder.
"""
