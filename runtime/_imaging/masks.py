"""What a mask marks, however it was drawn. docs/scoring.md has the rules."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from normocc.runtime._imaging.decode import decode, opened
from normocc.runtime._imaging.resize import Size
from normocc.runtime.errors import ImageError
from normocc.runtime.files import PathLike

_MOST_CLASSES = 32
_LEAST_CLEAR = 0.01
"""With a smaller share of clear pixels, a mask is a drawing and not a shape on a clear layer."""
_NEARLY_ALL = 0.9  # The share of the edge that must be white for a mask of defects to be black on white.
_NEAR = 16  # Grey levels by which compression can change a flat colour.
_SOFT_CUT = 64  # The most grey levels by which a soft mark must differ from the background.


class Mask(NamedTuple):
    marked: NDArray[np.bool_]
    """[H,W]."""
    background: str
    """In words. Empty if the mask is of one colour, and so shows none."""
    colour: str = ""
    """That one colour."""


def parse_mask(path: PathLike, frame: Size | None = None, marks_defects: bool = False) -> Mask:
    """Read a mask, which must have the shape of `frame`. Defects are small, so may be black on white."""
    with opened(path) as image:
        plain = image.mode in ("1", "L") and "transparency" not in image.info
        pixels = decode(image, "L" if plain else "RGBA")
        if image.mode == "P" and not pixels[:, :, :3].any() and pixels[:, :, 3].all():
            pixels = decode(image, "P")  # The palette is blank, so the indices are class numbers.
        mask = _mask_of(pixels.reshape(*pixels.shape[:2], -1), image.format == "JPEG", marks_defects)
    height, width = mask.marked.shape
    if frame and not 0.95 < (width / height) / (frame[0] / frame[1]) < 1.05:
        raise ImageError(
            f"{path}: is {width}x{height}, which is not the shape of its {frame[0]}x{frame[1]} image. "
            "Draw the mask on the upright, uncropped image."
        )
    return mask


def _mask_of(pixels: NDArray[Any], is_lossy: bool, marks_defects: bool) -> Mask:
    """From [H,W,1], RGB or RGBA."""
    colours, shown = pixels[:, :, :3], np.ones(pixels.shape[:2], bool)
    if pixels.shape[2] == 4:
        painted, shown = _over_half(pixels[:, :, 3]), pixels[:, :, 3] > 0
        # A shape on a clear layer, in whatever colour; and not a drawing with a few clear pixels.
        if painted.mean() <= 1 - _LEAST_CLEAR and (
            _border(painted).mean() < 0.5 or not np.ptp(colours[painted], axis=0).any()
        ):
            return Mask(painted, "clear")
    if colours.shape[2] == 3 and (colours[:, :, :1] == colours).all():
        colours = colours[:, :, :1]
    if not np.ptp(colours[shown], axis=0).any():
        return Mask(np.full(shown.shape, colours[shown][0].any()), "", _name(colours[shown][0]))
    ground = _background(colours, shown, marks_defects)
    steps = np.where(colours > ground, colours - ground, ground - colours).max(2) * shown
    is_flat = not is_lossy and np.count_nonzero(np.bincount(steps.ravel())) <= _MOST_CLASSES
    if not ground.any() and (colours.shape[2] == 1 or not is_flat):
        return Mask(_over_half(steps), "black")
    return Mask(steps > (0 if is_flat else np.clip(steps.max() // 2, _NEAR, _SOFT_CUT)), _name(ground))


def _background(colours: NDArray[Any], shown: NDArray[np.bool_], marks_defects: bool) -> NDArray[Any]:
    """Black if there is any, as is usual; but else, and for marks on white, the commonest edge colour."""
    edge = _border(colours)
    kinds, counts = np.unique(edge, axis=0, return_counts=True)
    commonest, brightest = kinds[counts.argmax()], colours.max(2)[shown]
    black, white = np.zeros_like(commonest), np.iinfo(colours.dtype).max
    has_classes = brightest.max() < _MOST_CLASSES
    if brightest.min() > (0 if has_classes else _NEAR):
        return np.asarray(commonest)
    on_white = (edge.min(1) >= white - _NEAR).mean()
    if colours.shape[2] == 3 and np.ptp(colours, axis=2).max() > _NEAR:
        return np.asarray(commonest if on_white > 0.5 else black)
    return np.asarray(commonest if marks_defects and on_white >= _NEARLY_ALL else black)


def _border(pixels: NDArray[Any]) -> NDArray[Any]:
    return np.concatenate([pixels[0], pixels[-1], pixels[:, 0], pixels[:, -1]])


def _over_half(levels: NDArray[Any]) -> NDArray[np.bool_]:
    """Small values are class numbers, all of which count. Larger ones are shades, cut at half."""
    peak = int(levels.max())
    return np.asarray(levels > (0 if peak < _MOST_CLASSES else peak // 2))


def _name(colour: NDArray[Any]) -> str:
    if not colour.any():
        return "black"
    if colour.min() >= np.iinfo(colour.dtype).max - _NEAR:
        return "white"
    return f"level {colour[0]}" if len(colour) == 1 else "RGB ({}, {}, {})".format(*colour)
