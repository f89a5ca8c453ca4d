"""The paper's tables and figures, and what our two shortcuts save.

`command.py` is the main path. May import every folder.
"""

from normocc.runtime._compat import moved as _moved

_moved.stand_for_module(__name__, f"{__name__}.command")
