"""From a camera's array, in any pixel format, to the graph's input."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from normocc.runtime.errors import ImageError
from normocc.runtime.imaging.resize import Size, resize

log = logging.getLogger("normocc")

MAX_PIXELS = 160_000_000
"""The largest frame: above the largest area sensors, at 151 megapixels."""

MONO_BITS = {"mono8": 8, "mono10": 10, "mono12": 12, "mono16": 16}
PIXEL_FORMATS = ("rgb", "bgr", "rgba", "bgra", *MONO_BITS)


def check_pixels(size: Size, name: str) -> None:
    """Refuse an empty or oversized frame before any memory is spent on it."""
    if not 0 < size[0] * size[1] <= MAX_PIXELS:
        raise ImageError(
            f"{name}: {size[0]}x{size[1]} is outside the limits of 1 to {MAX_PIXELS:,} pixels. "
            "Check the camera's output, or crop the frame."
        )


@contextmanager
def memory_for(name: str) -> Iterator[None]:
    """Make running out of memory that one frame's error, so that smaller frames can still be scored."""
    try:
        yield
    except (MemoryError, cv2.error) as error:
        if isinstance(error, cv2.error) and not any(word in str(error) for word in ("memory", "bad_alloc")):
            raise
        raise ImageError(f"{name}: does not fit in memory. Free some, or reduce the image.") from error


@cache
def _warn_undeclared(bits: int) -> None:
    log.warning(
        "A 16-bit image uses only its lowest %d bits, so it reads as nearly black. "
        "If the camera gives %d-bit data, train with --bit-depth %d.",
        bits,
        bits,
        bits,
    )


def to_8_bits(pixels: NDArray[Any], bit_depth: int | None, name: str) -> NDArray[np.uint8]:
    """Scale uint16 data of `bit_depth` bits (None: undeclared, so 16) to uint8, to the nearest level."""
    pixels = np.ascontiguousarray(pixels, np.uint16)
    top, peak = 2 ** (bit_depth or 16) - 1, int(pixels.max())
    if peak > top:
        raise ImageError(
            f"{name}: holds values up to {peak}, but {bit_depth}-bit data ends at {top}. "
            "Declare the camera's real bit depth."
        )
    if bit_depth is None and 0 < peak < 4096:
        _warn_undeclared(10 if peak < 1024 else 12)
    return scale_to_8_bits(pixels, top)


def scale_to_8_bits(pixels: NDArray[np.uint16], white: int) -> NDArray[np.uint8]:
    """Map 0 to `white` onto 0 to 255."""
    return np.asarray(cv2.convertScaleAbs(pixels, alpha=255 / white))


def check_frame(frame: object, pixel_format: str = "rgb", bit_depth: int | None = None) -> NDArray[np.uint8]:
    """Validate a caller's array; returns uint8 [H,W], [H,W,3] or [H,W,4] in the caller's channel order.

    uint16 data is read at the depth that a `mono` format names, or else at `bit_depth`.
    """
    if pixel_format not in PIXEL_FORMATS:
        raise ImageError(f"Unknown pixel format {pixel_format!r}. Use one of {', '.join(PIXEL_FORMATS)}.")
    if not isinstance(frame, np.ndarray):
        raise ImageError(f"frame: is a {type(frame).__name__}. Pass a uint8 NumPy array or a file's path.")
    if frame.dtype.kind != "u" or frame.itemsize > 2:
        raise ImageError(
            f"frame: the range of a {frame.dtype} array is ambiguous. Convert it to uint8, 0 to 255."
        )
    pixels = frame[:, :, 0] if frame.ndim == 3 and frame.shape[2] == 1 else frame
    if pixels.ndim != 2 and not (pixels.ndim == 3 and pixels.shape[2] in (3, 4)):
        raise ImageError(f"frame: has shape {frame.shape}. Pass HxW, HxWx3 or HxWx4, channels last.")
    check_pixels((pixels.shape[1], pixels.shape[0]), "frame")
    if pixel_format in MONO_BITS:
        bit_depth = MONO_BITS[pixel_format]
        dtype = "uint8" if bit_depth == 8 else "uint16"
        if pixels.ndim != 2 or pixels.dtype.name != dtype:
            raise ImageError(
                f"frame: {pixel_format} needs a {dtype} HxW array, not {frame.dtype} {frame.shape}. "
                "Name the format that the camera gives."
            )
    return pixels if pixels.itemsize == 1 else to_8_bits(pixels, bit_depth, "frame")


def to_input(pixels: NDArray[np.uint8], size: Size, pixel_format: str = "rgb") -> NDArray[np.uint8]:
    """Resize checked pixels to uint8 [H,W,3] RGB. Alpha is ignored, as cameras leave it undefined."""
    # Colours are converted after the resize, where there are far fewer pixels.
    small = resize(pixels, size)
    swapped = pixel_format.startswith("bgr")
    if small.ndim == 2:
        conversion = cv2.COLOR_GRAY2RGB
    elif small.shape[2] == 4:
        conversion = cv2.COLOR_BGRA2RGB if swapped else cv2.COLOR_RGBA2RGB
    elif swapped:
        conversion = cv2.COLOR_BGR2RGB
    else:
        return np.ascontiguousarray(small)
    return np.asarray(cv2.cvtColor(small, conversion))


def far_from(size: Size, usual: Size) -> bool:
    """Whether a frame's shape suggests another camera, crop or orientation than `usual`."""
    across, down = size[0] / usual[0], size[1] / usual[1]
    return not (3 / 4 <= across / down <= 4 / 3 and 1 / 4 <= across <= 4)
