"""From whatever a caller passes as a frame to the pixels that a model takes."""

import os
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from normocc.runtime.files import PathLike
from normocc.runtime.imaging.frames import check_frame, memory_for, to_input
from normocc.runtime.imaging.images import read_image
from normocc.runtime.imaging.resize import Size

Frame = NDArray[Any] | PathLike


class Prepared(NamedTuple):
    """A frame made ready for the graph."""

    pixels: NDArray[np.uint8]
    """uint8 [h,w,3], RGB, at the graph's input size."""
    frame_size: Size
    name: str


def prepare_frame(
    frame: Frame, size: Size, pixel_format: str = "rgb", bit_depth: int | None = None
) -> Prepared:
    """Decode or check a file or an array, and resize it to `size`."""
    name = str(frame) if isinstance(frame, str | os.PathLike) else "frame"
    with memory_for(name):
        if isinstance(frame, str | os.PathLike):
            # A file says its own channel order.
            pixels, pixel_format = read_image(frame, bit_depth), "rgb"
        else:
            pixels = check_frame(frame, pixel_format, bit_depth)
        return Prepared(to_input(pixels, size, pixel_format), (pixels.shape[1], pixels.shape[0]), name)
