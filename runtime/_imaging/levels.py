"""16-bit frames that use a narrow range, as thermal ones do. c/src/unpack.c is the twin of this."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Levels = tuple[int, int]
"""The counts that become black and white."""
Depth = int | Levels | None
"""How a model reads 16-bit data: the bits in use, the levels that training found, or neither."""

TOO_LOW = (0, 255, 0)
"""Counts over half the span under the levels get a colour that no good part has. Clipped, they could pass."""
TOO_HIGH = (255, 0, 255)  # Likewise over them.


@lru_cache(4)
def _tables(black: int, white: int) -> tuple[NDArray[np.uint8], NDArray[np.int8]]:
    """For each count: its shade, and -1, 0 or 1 for too low, within reach or too high."""
    counts, span = np.arange(65536), white - black
    shades = ((counts - black).clip(0, span) * 255 + span // 2) // span
    return shades.astype(np.uint8), (counts > white + span // 2).astype(np.int8) - (
        counts < black - span // 2
    )


def stretch(pixels: NDArray[Any], levels: Levels) -> NDArray[np.uint8]:
    """uint16 [H,W] or [H,W,C] to uint8. A grey frame with counts far out of range becomes RGB."""
    shades, reach = _tables(*levels)
    stretched = shades[pixels]
    if not (reach[pixels.min()] or reach[pixels.max()]):
        return stretched
    far = reach[pixels].reshape(*pixels.shape[:2], -1)[:, :, :3]
    stretched = np.dstack([stretched] * 3) if pixels.ndim == 2 else stretched[:, :, :3].copy()
    stretched[(far < 0).any(2)], stretched[(far > 0).any(2)] = TOO_LOW, TOO_HIGH
    return stretched


def as_counts(frame: NDArray[np.uint8], levels: Levels | None) -> NDArray[Any]:
    """uint8 [H,W] or RGB as a model's camera gives it: uint16 [H,W] if it has levels, and else as it is."""
    if not levels:
        return frame
    grey = frame if frame.ndim == 2 else frame[:, :, 1]
    return np.asarray(np.linspace(*levels, 256).round().astype(np.uint16)[grey])
