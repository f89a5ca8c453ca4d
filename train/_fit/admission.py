"""Which images are learnt and which count toward the threshold, in a first training and in an update."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from scipy.stats import binom
from torch import Tensor

from normocc.train._fit.threshold import (
    inlier_limit,
    outlier_limit,
    supported_rate,
    suspect_limit,
)
from normocc.train.checkpoint import Model

_FED_BACK_MARGIN = 1.5  # A false alarm scores up to this many times the threshold; a higher one is doubted.
_FEW_FED_BACK = 10  # Fewer images than this were picked by a person, so all are learnt.
_LEAST_SAMPLE = 5  # Fewer are too few to show whether they are a random sample of the line.
_BY_CHANCE = 0.01  # The level of the binomial test which finds that they hold too many rejects to be one.


class Judgement(NamedTuple):
    """Of a round's images, each bool [n]."""

    learnt: Tensor
    doubted: Tensor
    """Learnt, though it looks defective."""
    inlier: Tensor
    """Its score counts toward the threshold."""


@dataclass(frozen=True)
class Admission:
    """The rules of a first training."""

    keep_suspects: bool
    keeps_projector: bool = False
    earlier_scores: Tensor = field(default_factory=lambda: torch.empty(0))

    def judge(self, scores: Tensor, held_out: Tensor) -> Judgement:
        """From a round's cross-fitted `scores` [n], and the inlier scores so far."""
        peers = torch.cat([held_out, scores])
        odd = ~(scores <= suspect_limit(peers))
        return Judgement(~odd | self.keep_suspects, odd & self.keep_suspects, scores <= inlier_limit(peers))


@dataclass(frozen=True)
class _Update(Admission):
    old_threshold: float = math.inf
    rate: float = 0.02
    """The share of good parts that the old threshold rejects."""

    def judge(self, scores: Tensor, held_out: Tensor) -> Judgement:
        # False alarms are fed back because they scored high, so a high score alone is no cause for
        # suspicion.
        margin = _FED_BACK_MARGIN * self.old_threshold
        return Judgement(
            learnt=(scores <= max(suspect_limit(scores), margin)) | self.keep_suspects,
            doubted=(scores > margin) & self.keep_suspects,
            inlier=self._inliers(scores),
        )

    def _inliers(self, scores: Tensor) -> Tensor:
        """A sample of the line counts whole, and a choice of false alarms not at all.

        Counting those would lift the threshold over defects; counting only the parts that pass would
        lower it with every update.
        """
        if not self.keeps_projector:
            return scores <= outlier_limit(scores)
        rejected = int((scores > self.old_threshold).sum())
        is_sample = (
            len(scores) >= _LEAST_SAMPLE and binom.sf(rejected - 1, len(scores), self.rate) > _BY_CHANCE
        )
        return (scores <= outlier_limit(torch.cat([self.earlier_scores, scores]))) & bool(is_sample)


def admission(old: Model | None, images: int, keep_suspects: bool) -> Admission:
    """The rules for fitting this many `images`, on top of `old` if there is one."""
    if old is None:
        return Admission(keep_suspects)
    keep_suspects |= images < _FEW_FED_BACK
    if images >= 2 * old.images:
        # So many images make the old scores stale, and the threshold starts over.
        return _Update(keep_suspects, old_threshold=old.threshold)
    return _Update(
        keep_suspects,
        keeps_projector=True,
        earlier_scores=old.held_out,
        old_threshold=old.threshold,
        # The guards add their own, and few scores support no low rate.
        rate=min(1.0, 2 * max(old.network.recipe.false_alarm_rate, supported_rate(len(old.held_out)))),
    )
