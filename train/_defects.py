"""Known bad parts: keeping them out of the good images, and placing the threshold by them."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from normocc.runtime._console import progress
from normocc.runtime.errors import ImageError, NormoccError
from normocc.runtime.files import PathLike
from normocc.runtime.imaging.images import find_images, read_ahead
from normocc.train.checkpoint import Model, _with_threshold
from normocc.train.data import GoodImages, _identify
from normocc.train.threshold import pick_threshold

log = logging.getLogger("normocc")

RATE_ALLOWED = 2.5
"""To catch a known defect, false alarms may rise to this many times the rate asked for."""
_BELOW = 0.98


def find_defects(folder: PathLike) -> list[Path]:
    paths = find_images(folder)
    if not paths:
        raise NormoccError(
            f"{folder}: holds no images. Give a folder of defective parts, or leave out --defects."
        )
    return paths


def without_defects(images: GoodImages, defects: Sequence[Path], least: int) -> GoodImages:
    """The good images, less any file that has the same bytes as a defect."""
    marks = {each[1] for _, each in read_ahead(defects, _identify) if not isinstance(each, ImageError)}
    same = {
        path
        for path, each in read_ahead(images.paths, _identify)
        if not isinstance(each, ImageError) and each[1] in marks
    }
    for path in sorted(same):
        log.warning("%s: is among the defects too, so it is not learnt.", path)
    images.require(len(images.paths) - len(same), least)
    return replace(images, paths=[path for path in images.paths if path not in same])


def with_defects(model: Model, images: GoodImages, defects: Sequence[Path]) -> Model:
    """Score the defects, and lower the threshold under those that can be caught at a fair price.

    It is never raised: a few gross defects say nothing of the faint ones yet to come.
    """
    scores = _scores(model, images, defects)
    lowest = pick_threshold(model.held_out, min(0.5, RATE_ALLOWED * model.network.recipe.false_alarm_rate))
    within_reach = [
        max(_BELOW * score, lowest) for score in scores.values() if lowest < score <= model.threshold
    ]
    lowered = _with_threshold(model, min([model.threshold, *within_reach]))
    # A guard's score follows the threshold.
    return replace(
        lowered, defects=scores if lowered.threshold == model.threshold else _scores(lowered, images, defects)
    )


def _scores(model: Model, images: GoodImages, defects: Sequence[Path]) -> dict[str, float]:
    network = model.network
    frames = images.read(progress(defects, "Scoring defects"), network.layout.size, network.recipe.bit_depth)
    return {str(path): float(network.score(model.head, [pixels])[0]) for path, pixels in frames}
