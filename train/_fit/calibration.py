"""The one calibration: standardise each check for each product, take the highest, and scale it to 1.

There is no list of products. A frame's level and spread in a check are those of the good images that look
most like it, as far as such neighbours prove to predict them.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from normocc.train._fit.guards import of_pixels
from normocc.train._fit.held_out import HeldOut
from normocc.train._fit.threshold import USUAL_RATE, Tail, pick_threshold, steps
from normocc.train._model.constants import FADE
from normocc.train._model.limits import Limits, exact_distances, neighbour_weights
from normocc.train._model.scorer import check_scores

LEAST_PRODUCT = 5
"""Fewer images with a look and a level of their own are more likely a few defects."""
_ANCHORS = 1024  # Images that a graph compares a frame with, at most.
_WIDE_SHARE = 1 / 4  # The false alarms of a check that looks at the whole part, beside those of the patches,
_PIXEL_SHARE = 1 / 16  # and of one that looks at pixels. What they find is seldom faint.
_MOVED_SHARE = 4  # A frame at the far end of all that is tolerated may have so many times the others' share.
_LEAST_PIXEL_SCALE = 0.08  # Good parts may not vary at all in those, and noise must not trip them.


class Calibration(NamedTuple):
    limits: Limits
    groups: Tensor
    """int64 [K]: those of the anchors."""
    checks: Sequence[str]
    discounts: Tensor
    """float32 [C]: what is taken off the logs of an image that training moved. No later frame gets it."""

    def scores(self, images: HeldOut) -> Tensor:
        """float32 [n], each by limits in which its own part has no say."""
        limits = neighbour_weights(_gaps(images, self.limits.anchors, self.groups)) @ self.limits.table
        logs = images.logs - images.moved[:, None] * self.discounts
        return check_scores(logs - limits, self.checks, self.limits.powers).amax(1)


def calibrate(images: HeldOut, checks: Sequence[str]) -> Calibration:
    """From good images, of which a few may be defective. About one in fifty then scores over 1."""
    chosen = torch.linspace(0, len(images.logs) - 1, min(_ANCHORS, len(images.logs))).round().long()
    anchors, groups, moved = images.embeddings[chosen], images.groups[chosen], images.moved
    gaps = _gaps(images, anchors, groups)
    weights, usual = neighbour_weights(gaps), _winsorised(images.logs, gaps, chosen)
    least = torch.tensor([_LEAST_PIXEL_SCALE * of_pixels(name) for name in checks])

    # Movement is no look, and must not buy a frame a higher limit. It counts toward the tail of all.
    rises = (usual[moved].mean(0) - usual[~moved].mean(0)).nan_to_num()
    usual = usual - moved[:, None] * rises
    levels = _predicted(usual, weights, chosen)
    errors = (usual - weights @ levels).abs() + least + 1e-3
    typical = torch.where(moved[:, None], errors[moved].mean(0), errors[~moved].mean(0))
    spreads = _predicted(errors / typical, weights, chosen)

    # A Gumbel tail thins by a factor of e with each scale, so a share of the false alarms is an offset.
    discounts = rises.clamp(min=0).minimum(math.log(_MOVED_SHARE) * _tails(usual - weights @ levels)[1])
    # So few have too few others to learn movement from, and would set the limits far over any defect.
    discounts = discounts if moved.sum() >= LEAST_PRODUCT else rises.clamp(min=0)
    deviations = (images.logs - moved[:, None] * discounts - weights @ levels) / (weights @ spreads)
    medians, scales = _tails(deviations)
    scales = scales.maximum(least)
    shares = [1, *(_PIXEL_SHARE if of_pixels(name) else _WIDE_SHARE for name in checks[1:])]
    offsets = -torch.tensor(shares).log()
    highest = ((deviations - medians) / scales - offsets).amax(1)
    top = math.log(pick_threshold((scales[0] * highest).exp(), USUAL_RATE)) / scales[0]
    table = levels + spreads * (medians + scales * (top + offsets))
    # A glint or a changed scene takes a pixel many times past its limit, without being so much worse.
    powers = torch.where(least > 0, 1 / FADE, (scales[0] / scales).clamp(max=1))
    return Calibration(Limits(anchors, table, powers), groups, checks, discounts)


def _gaps(images: HeldOut, anchors: Tensor, groups: Tensor) -> Tensor:
    """[n,K]. A part is no neighbour of its own, so a row may have nothing but ties."""
    gaps, is_own = exact_distances(images.embeddings, anchors), images.groups[:, None] == groups
    return gaps.where(~is_own, gaps.amax(1, keepdim=True))


def _tails(logs: Tensor) -> tuple[Tensor, Tensor]:
    """The median and the scale [C] of each column."""
    medians, scales = torch.tensor([Tail.of(column) for column in logs.T]).T
    return medians, scales


def _winsorised(logs: Tensor, gaps: Tensor, chosen: Tensor) -> Tensor:
    """Logs [n,C], each held near the median of its nearest images, so that a defect lifts no limit.

    A blank frame scores next to nothing, which says as little of how high its like may score.
    """
    medians, scales = _tails(logs)
    logs = logs.maximum(medians - steps(USUAL_RATE) * scales)
    nearest = gaps.topk(min(2 * LEAST_PRODUCT - 3, len(chosen)), largest=False).indices
    around = logs[chosen][nearest].median(1).values
    reach = steps(USUAL_RATE) * _tails(logs - around)[1]
    return logs.clamp(around - reach, around + reach)


def _predicted(values: Tensor, weights: Tensor, chosen: Tensor) -> Tensor:
    """A table [K,C] whose weighted mean predicts `values` [n,C].

    It is the anchors' own values, shrunk toward the mean of all by least squares. For one product that
    leaves next to nothing but this mean.
    """
    mean = values.mean(0)
    guesses = weights @ values[chosen] - mean
    trust = (guesses * (values - mean)).sum(0) / (guesses.square().sum(0) + 1e-9)
    return mean + trust.clamp(0, 1) * (values[chosen] - mean)
