"""Learning from known defects, with no masks: a defect is wherever its frame lies farthest from the modes."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor

from normocc.runtime._cli.console import progress
from normocc.train._fit.calibration import calibrate
from normocc.train._fit.held_out import LEAST_RAW, HeldOut
from normocc.train._fit.threshold import pick_threshold
from normocc.train._model.features import FeatureExtractor
from normocc.train._model.head import image_scores
from normocc.train._model.lesson import Leads, Lesson, pooled
from normocc.train._model.scorer import Scorer
from normocc.train.checkpoint import Model

log = logging.getLogger("normocc")

_OF_A_DEFECT = 3  # The patches of a bad frame that surely show its defect, however small.
_RIDGE = 0.3  # For directions of length 1.
_LEAST_LIKENESS = 0.2  # A kind's own defects are fitted to 1, and those of the others to 0.


class KnownDefect(NamedTuple):
    pixels: NDArray[np.uint8]
    """uint8 [H,W,3] at the input size."""
    kind: str
    """Empty if it has none."""


def taught(model: Model, defects: Sequence[KnownDefect]) -> Model:
    """The model with a lesson, and calibrated anew so that its rate holds.

    A model of the paper's, or of an earlier format, has nothing to calibrate with, and comes back as it is.
    """
    network, scorer, good = model.network, model.scorer, HeldOut.from_state(model.state)
    if not (good and scorer.guards):
        if network.recipe.solver == "modes":
            log.warning("This model is of an earlier format, so defects only move its threshold. Train anew.")
        return model
    extractor, bad, looks = scorer.extractor(network), [], []
    untaught = replace(scorer, lesson=None, limits=calibrate(good, extractor.checks).limits).to(
        network.device
    )
    for defect in progress(defects, "Learning defects"):
        leads, places = untaught.leads(extractor, defect.pixels[None])
        looks.append(pooled(leads, places, places[0, :1])[0])
        # Where another check sees the defect better, the leads are chance marks, which good parts have too.
        scores = untaught.inspect(extractor, defect.pixels[None])[0][0]
        if scores.argmax() == 0 or scores.max() <= 1:
            bad.append(F.normalize(leads.residuals[0, :_OF_A_DEFECT].mean(0), dim=0))
    lesson = Lesson(_directions(bad, _leads(good, scorer)), *_kinds(defects, torch.cat(looks)))
    scorer = replace(scorer, lesson=lesson)
    good = as_taught(good, scorer, extractor)
    calibration = calibrate(good, extractor.checks)
    held_out = calibration.scores(good)
    return replace(
        model,
        head=replace(scorer, limits=calibration.limits),
        threshold=pick_threshold(held_out, network.recipe.false_alarm_rate),
        held_out=held_out,
    )


def as_taught(images: HeldOut, scorer: Scorer, extractor: FeatureExtractor) -> HeldOut:
    """With the patch check's scores raised by the scorer's lesson, if it has one."""
    if scorer.lesson is None:
        return images
    raised = scorer.lesson.raised(_leads(images, scorer))
    raw = image_scores(raised, extractor.network.recipe, len(extractor.inspected_cells))
    return images._replace(logs=torch.cat([raw.clamp(min=LEAST_RAW).log()[:, None], images.logs[:, 1:]], 1))


def _leads(images: HeldOut, scorer: Scorer) -> Leads:
    return Leads(images.distances, F.normalize(images.residuals.float() @ scorer.weight.T, dim=2))


def _directions(own: list[Tensor], usual: Leads) -> Tensor:
    """[J,D]. One frame is a noisy guide, so each leans on what all share, less what good parts do."""
    if not own:
        return torch.zeros(1, usual.residuals.shape[2])
    leaning = F.normalize(torch.stack(own) + F.normalize(torch.stack(own).mean(0), dim=0), dim=1)
    return F.normalize(leaning - usual.residuals.mean((0, 1)), dim=1)


def _kinds(defects: Sequence[KnownDefect], looks: Tensor) -> tuple[tuple[str, ...], Tensor]:
    """Their names, and a ridge regression from the `looks` [n,D] of those defects that have one."""
    names = tuple(sorted({each.kind for each in defects} - {""}))
    targets = torch.tensor([[each.kind == name for name in names] for each in defects]).float()
    looks = looks * targets.sum(1, keepdim=True)
    weights = torch.linalg.solve(looks.T @ looks + _RIDGE * torch.eye(looks.shape[1]), looks.T @ targets)
    return names, F.pad(weights, (0, 0, 0, 1), value=-_LEAST_LIKENESS)
