"""Frames that are already in a GPU's memory, as `__cuda_array_interface__` describes them."""

import math
from typing import Any, NamedTuple, Protocol

from normocc.runtime._imaging.camera import find_format
from normocc.runtime._imaging.frames import refuse_8_bits
from normocc.runtime._imaging.levels import Depth
from normocc.runtime._imaging.resize import Size
from normocc.runtime.errors import ImageError

_DEFAULT_STREAM = 1  # CU_STREAM_LEGACY, which the interface numbers likewise.


class GpuArray(Protocol):
    """An array of CuPy, PyTorch, Numba or any other library that has the interface."""

    @property
    def __cuda_array_interface__(self) -> dict[str, Any]: ...


class GpuFrame(NamedTuple):
    """The first four are what `_backends/to_rgb.ptx` takes."""

    red: int
    """The address of the first pixel's red byte."""
    down: int
    across: int
    deeper: int
    stream: int
    """The frame is whole once the work that is queued there so far is done."""


def is_on_gpu(frame: object) -> bool:
    # PyTorch refuses a tensor that it cannot describe with an error of another kind.
    try:
        return hasattr(frame, "__cuda_array_interface__")
    except (RuntimeError, TypeError) as error:
        raise ImageError(
            f"frame: cannot be read from the GPU ({error}). Pass a dense uint8 array."
        ) from error


def describe(array: Any, pixel_format: str, size: Size, depth: Depth, stream: Any = None) -> GpuFrame:
    """Check uint8 [H,W] or [H,W,C] of this `size`, with any strides. `stream` replaces the array's own."""
    interface, found = array.__cuda_array_interface__, find_format(pixel_format)
    shape = tuple(interface["shape"])
    channels = shape[2] if len(shape) == 3 else 1
    allowed = {"rgb": (1, 3, 4), "bgr": (1, 3, 4), "mono": (1,)}.get(found.layout, ())
    is_plain = interface["typestr"][1:] == "u1" and found.bits in (None, 8) and not interface.get("mask")
    if not is_plain or len(shape) not in (2, 3) or channels not in allowed:
        raise ImageError(
            f"frame: is {interface['typestr'][1:]} {shape} in {pixel_format} on the GPU, where only uint8 "
            "HxW, HxWx3 and HxWx4 in mono8, rgb or bgr are read. Convert it, or copy it to the host."
        )
    if shape[1::-1] != size:
        raise ImageError(
            f"frame: is {shape[1]}x{shape[0]} on the GPU, and the graph takes {size[0]}x{size[1]}. "
            f"Export the model with --frame {shape[1]}x{shape[0]}."
        )
    refuse_8_bits(depth, "frame")
    strides = interface.get("strides") or [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    first, deeper = interface["data"][0], strides[2] if channels > 1 else 0
    if found.layout == "bgr":
        first, deeper = first + 2 * deeper, -deeper
    handle = _handle_of(interface.get("stream") if stream is None else stream)
    return GpuFrame(first, strides[0], strides[1], deeper, handle)


def _handle_of(stream: Any) -> int:
    if hasattr(stream, "__cuda_stream__"):
        stream = stream.__cuda_stream__()[1]
    if stream is not None and (not isinstance(stream, int) or stream < 0):
        raise ImageError(
            f"The stream is {stream!r}. Give its handle as an int: PyTorch's `cuda_stream`, or CuPy's `ptr`."
        )
    return stream or _DEFAULT_STREAM
