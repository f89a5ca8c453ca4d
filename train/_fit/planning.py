"""Choosing where to look: as the user says, or on the box in which the good images show the part."""

import logging

from normocc.runtime._imaging.resize import Size
from normocc.runtime.errors import NormoccError
from normocc.runtime.files import PathLike
from normocc.train._data.images import GoodImages, read_roi
from normocc.train._fit.box import WHOLE, box_layout, find_box
from normocc.train._model.encoders import pretrained_encoder
from normocc.train._model.layout import plan_layout
from normocc.train._model.network import Network
from normocc.train._model.weights import for_weights
from normocc.train.recipe import Recipe

log = logging.getLogger("normocc")

_SURVEYED = 32  # Images that give the box: enough that one stray object does not widen it.
_LARGEST_SIDE = 512  # Pixels. It bounds memory, and the box is found at a quarter of it.


def make_network(
    recipe: Recipe,
    frame_size: Size,
    *,
    weights: PathLike | None = None,
    size: Size | None = None,
    tile: int | None = None,
    roi: PathLike | None = None,
) -> Network:
    """Load the encoder on the CPU and lay it out for frames of `frame_size`."""
    if tile and recipe.features == "pooled":
        raise NormoccError(f"{recipe.preset} gives one score an image, so it has no tiles. Leave out --tile.")
    recipe = for_weights(recipe, weights)
    encoder = pretrained_encoder(recipe, weights)
    layout = plan_layout(frame_size, encoder.stride, recipe.patches, size, tile)
    if size and size != layout.window:
        log.warning(
            "The size is %dx%d, the nearest in whole patches of %d pixels.", *layout.window, encoder.stride
        )
    encoder.set_window(layout.window)
    return Network(
        recipe, layout, encoder, read_roi(roi, frame_size, layout, encoder.stride) if roi else None
    )


def plan_network(recipe: Recipe, images: GoodImages, weights: PathLike | None = None) -> Network:
    """Load the encoder on the CPU and lay it out over the part's box."""
    encoder = pretrained_encoder(recipe, weights)
    shrink = min(1.0, _LARGEST_SIDE / max(images.frame_size))
    size = (max(1, round(images.frame_size[0] * shrink)), max(1, round(images.frame_size[1] * shrink)))
    # The same images for any seed, so that the box does not move with it.
    frames = [pixels for _, pixels in images.read_first(images.shuffled(0), _SURVEYED, size, recipe.depth)]
    images.require(len(frames), 2)
    layout = box_layout(images.frame_size, find_box(frames) or WHOLE, encoder.stride, recipe.patches)
    encoder.set_window(layout.window)
    return Network(recipe, layout, encoder)
