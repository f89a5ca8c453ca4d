"""Learning from known defects, with no masks: a defect is wherever its frame lies farthest from the modes."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray

from normocc.runtime._cli.console import progress
from normocc.train._fit.calibration import calibrate
from normocc.train._fit.held_out import LEAST_RAW, HeldOut
from normocc.train._fit.threshold import pick_threshold
from normocc.train._model.head import image_scores
from normocc.train._model.lesson import Leads, Lesson, find_leads
from normocc.train.checkpoint import Model

log = logging.getLogger("normocc")

_OF_A_DEFECT = 3  # The patches of a bad frame that surely show its defect, however small.


def taught(model: Model, frames: Sequence[NDArray[np.uint8]]) -> Model:
    """The model with a lesson from bad frames uint8 [H,W,3], and calibrated anew so that its rate holds.

    A model of the paper's, or of an earlier format, has nothing to calibrate with, and comes back as it is.
    """
    network, scorer, good = model.network, model.scorer, HeldOut.from_state(model.state)
    if not (good and scorer.guards):
        if network.recipe.solver == "modes":
            log.warning("This model is of an earlier format, so defects only move its threshold. Train anew.")
        return model
    extractor, on_device, bad = scorer.extractor(network), scorer.to(network.device), []
    for pixels in progress(frames, "Learning defects"):
        queries = on_device.queries(network, extractor.extract(pixels[None]))
        bad.append(find_leads(on_device, queries.patches, on_device.patch_distances(queries))[0].residuals)
    own = F.normalize(torch.cat(bad)[:, :_OF_A_DEFECT].mean(1), dim=1)
    usual = Leads(good.distances, F.normalize(good.residuals.float() @ scorer.weight.T, dim=2))
    # One frame is a noisy guide, so each leans on what all have in common. What good parts do is taken out.
    leaning = F.normalize(own + F.normalize(own.mean(0), dim=0), dim=1)
    lesson = Lesson(F.normalize(leaning - usual.residuals.mean((0, 1)), dim=1))

    raw = image_scores(lesson.raised(usual), network.recipe, len(extractor.inspected_cells))
    good = good._replace(logs=torch.cat([raw.clamp(min=LEAST_RAW).log()[:, None], good.logs[:, 1:]], 1))
    calibration = calibrate(good, extractor.checks)
    held_out = calibration.scores(good)
    return replace(
        model,
        head=replace(scorer, lesson=lesson, limits=calibration.limits),
        threshold=pick_threshold(held_out, network.recipe.false_alarm_rate),
        held_out=held_out,
    )
