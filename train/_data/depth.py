"""Finding the range that 16-bit images use, when it is too narrow to read as a share of all 16 bits."""

from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from normocc.runtime._imaging.decode import opened
from normocc.runtime._imaging.images import counts_of
from normocc.runtime.errors import ImageError
from normocc.train._data.images import GoodImages
from normocc.train.recipe import Recipe

_SURVEYED = 32  # Images that are read: enough for the tenth percentile of their ends.
_STUCK = 0.002  # The share at each end of an image's counts that may be stuck pixels.
_MARGIN = 0.125
"""A share of the range that is added at each end, so that a part a little past it is not clipped."""
_LEAST_SPAN = 32  # Counts. A narrower range would stretch sensor noise over all the grey levels.
_NARROW = 1 / 3  # Under this share of 16 bits, the part would get too few of the 256 grey levels.
_NARROW_IF_STATED = 1 / 8
"""Lower where the file or the user states a depth, as a dim picture is then just dim."""


def with_levels(recipe: Recipe, images: GoodImages) -> Recipe:
    """The recipe, with levels if the images are all deep and use a small part of their range."""
    paths, ends = images.shuffled(0), []
    if recipe.levels or not _is_deep(paths[0]):
        return recipe
    for _, found in islice(images.read_with(paths, _survey), _SURVEYED):
        if found is None:
            return recipe
        ends.append(found)
    lows, highs, whites = np.array(ends).T
    # One dark or overexposed frame must not widen the range.
    low, high = np.quantile(lows, 0.1, method="nearest"), np.quantile(highs, 0.9, method="nearest")
    stated = int(whites.max()) or (recipe.bit_depth and 2**recipe.bit_depth - 1)
    if high - low >= (_NARROW_IF_STATED * stated if stated else _NARROW * 65535) or high > (stated or 65535):
        return recipe
    margin = max(_MARGIN * (high - low), (_LEAST_SPAN - (high - low)) / 2)
    return replace(recipe, levels=(max(0, round(low - margin)), min(65535, round(high + margin))))


def _is_deep(path: Path) -> bool:
    with suppress(ImageError):  # Training reports it.
        return _survey(path) is not None
    return True


def _survey(path: Path) -> tuple[int, int, int] | None:
    """An image's lowest and highest counts, and the white that it states. None if it holds only 8 bits."""
    with opened(path) as image:
        counts, white = counts_of(image)
    if counts.itemsize == 1 or not ((counts % 257).any() and (counts % 256).any()):
        return None
    low, high = np.quantile(counts, [_STUCK, 1 - _STUCK], method="nearest")
    return int(low), int(high), white or 0
