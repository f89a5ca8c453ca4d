"""anomalib beside us, in an environment of its own where the two workers run.

`command.py` is the main path. May import every folder.
"""

from normocc.runtime import _moved

_moved.stand_for_module(__name__)
