"""Score frames with an exported model.

The main path is `detector.py`. `imaging/` turns files and arrays into the graph's input, `backends/` runs
the graph, `archive/` is normocc-infer and `c/` the C library. Imports no other folder, and never torch.
"""

import typing as _typing

from normocc.runtime import _lazy
from normocc.runtime.card import ModelCard
from normocc.runtime.detector import Detector
from normocc.runtime.errors import BackendError, ImageError, ModelError, NormoccError
from normocc.runtime.result import Region, Result

__all__ = [
    "BackendError",
    "Detector",
    "ImageError",
    "ModelCard",
    "ModelError",
    "NormoccError",
    "Region",
    "Result",
]

if not _typing.TYPE_CHECKING:
    __getattr__, __dir__ = _lazy.offer(__name__, {})
