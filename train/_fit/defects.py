"""Known bad parts: keeping them out of the good images, and placing the threshold by them."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray

from normocc.runtime._archive.row_files import as_unicode
from normocc.runtime._cli.console import progress
from normocc.runtime._imaging.images import find_images, read_ahead
from normocc.runtime._imaging.parts import sort_out
from normocc.runtime.errors import ImageError, NormoccError
from normocc.runtime.files import PathLike
from normocc.train._data.images import GoodImages, identify
from normocc.train._fit.teaching import taught
from normocc.train._fit.threshold import pick_threshold
from normocc.train.checkpoint import Model

log = logging.getLogger("normocc")

RATE_ALLOWED = 2.5
"""To catch a known defect, false alarms may rise to this many times the rate asked for."""
_BELOW = (
    0.98  # The threshold goes to this share of its score, so that rounding in a graph cannot let it pass.
)
_FRAME = "defect."  # The start of a kept frame's name in the model's state.
_KEPT = 32  # Frames that are kept for later updates, which bounds the checkpoint's size.


def find_defects(folder: PathLike) -> list[Path]:
    paths = sort_out(find_images(folder)).images
    if not paths:
        raise NormoccError(
            f"{folder}: holds no images. Give a folder of defective parts, or leave out --defects."
        )
    return paths


def without_defects(images: GoodImages, defects: Sequence[Path], least: int) -> GoodImages:
    """The good images, less any file that has the same bytes as a defect."""
    marks = {each[1] for _, each in read_ahead(defects, identify) if not isinstance(each, ImageError)}
    same = {path for path in images.paths if images.digest(path) in marks}
    for path in sorted(same):
        log.warning("%s: is among the defects too, so it is not learnt.", path)
    images.require(len(images.paths) - len(same), least)
    return replace(images, paths=[path for path in images.paths if path not in same])


def with_defects(
    model: Model, images: GoodImages, defects: Sequence[Path], old: Model | None = None
) -> Model:
    """Teach the defects and those that `old` keeps, and lower the threshold under any within reach.

    It is never raised: a few gross defects say nothing of the faint ones yet to come.
    """
    network, frames = model.network, _kept_by(old) if old else {}
    for path, pixels in images.read(defects, network.layout.size, network.recipe.depth):
        frames[as_unicode(str(path))] = pixels  # A checkpoint names its tensors in UTF-8.
    if not frames:
        return model
    model = taught(model, list(frames.values()))
    scores = _scores(model, frames)
    lowest = pick_threshold(model.held_out, min(0.5, RATE_ALLOWED * network.recipe.false_alarm_rate))
    within_reach = [
        max(_BELOW * score, lowest) for score in scores.values() if lowest < score <= model.threshold
    ]
    lowered = replace(model, threshold=min([model.threshold, *within_reach]))
    if lowered.threshold != model.threshold:  # In format 2, a guard's score follows the threshold.
        scores = _scores(lowered, frames)
    # The faintest are the ones that a later update could let pass.
    faintest = sorted(scores, key=scores.__getitem__)[:_KEPT]
    kept = {_FRAME + name: torch.tensor(frames[name]) for name in faintest}
    state = {key: each for key, each in model.state.items() if not key.startswith(_FRAME)}
    return replace(lowered, defects=scores, state=state | kept)


def _kept_by(model: Model) -> dict[str, NDArray[np.uint8]]:
    return {
        key.removeprefix(_FRAME): each.numpy() for key, each in model.state.items() if key.startswith(_FRAME)
    }


def _scores(model: Model, frames: dict[str, NDArray[np.uint8]]) -> dict[str, float]:
    named = progress(frames.items(), "Scoring defects")
    return {name: float(model.network.score(model.head, [pixels])[0]) for name, pixels in named}
