"""anomalib beside us, in an environment of its own where the two workers run.

`command.py` is the main path.
"""

from normocc.runtime._compat import moved as _moved

_moved.stand_for_module(__name__, f"{__name__}.command")
