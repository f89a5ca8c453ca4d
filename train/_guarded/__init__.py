"""The fit of `default`, `fast` and `accurate`: the modes of `modes/`, with all that makes a verdict hold.

`planning.py` chooses where to look and how finely, `fitting.py` is the main path, and `inspector.py` is
what it makes. docs/method.md gives the reasons. May import `modes/`, and the centre of `paper/`.
"""
