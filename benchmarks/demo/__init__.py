"""normocc-demo, and the generated parts that it and the tests use.

`command.py` is the main path, and may import every folder. `parts.py` needs only `runtime`.
"""

from normocc.runtime._compat import moved as _moved

_moved.stand_for_module(__name__, f"{__name__}.command")
