"""Turn a trained model into one verified ONNX graph.

The main path is `exporting.py`; `_building/` writes the graph, and `_precision/` lowers it to FP16 or INT8.
May import `train` and `runtime`.
"""

import typing as _typing

from normocc.runtime._compat import lazy as _lazy

__all__ = ["export", "write_repository"]

if _typing.TYPE_CHECKING:
    from normocc.export.exporting import export
    from normocc.export.triton import write_repository
else:
    __getattr__, __dir__ = _lazy.offer(__name__, {"exporting": ["export"], "triton": ["write_repository"]})
