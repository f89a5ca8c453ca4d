"""Which images are learnt and which count toward the threshold, in a first training and in an update."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from normocc.train.checkpoint import Model
from normocc.train.threshold import outlier_limit, pick_threshold, suspect_limit

_FED_BACK_MARGIN = 1.5
_FEW_FED_BACK = 10


class Judgement(NamedTuple):
    """Of a round's images, each bool [n]."""

    learnt: Tensor
    doubted: Tensor
    """Learnt, though they look defective."""
    fair: Tensor
    """Their scores count toward the threshold."""


@dataclass(frozen=True)
class Admission:
    """The rules of a first training."""

    keep_suspects: bool
    keeps_projector: bool = False
    earlier_scores: Tensor = field(default_factory=lambda: torch.empty(0))
    highest_threshold: float = math.inf

    def judge(self, scores: Tensor, held_out: Tensor) -> Judgement:
        """From a round's cross-fitted `scores` [n], and the fair scores so far."""
        peers = torch.cat([held_out, scores])
        odd = ~(scores <= suspect_limit(peers))
        return Judgement(~odd | self.keep_suspects, odd & self.keep_suspects, scores <= outlier_limit(peers))

    def threshold(self, held_out: Tensor, rate: float) -> float:
        return min(pick_threshold(held_out, rate), self.highest_threshold)


@dataclass(frozen=True)
class _Update(Admission):
    old_threshold: float = math.inf

    def judge(self, scores: Tensor, held_out: Tensor) -> Judgement:
        # False alarms are fed back because they scored high, so a high score alone is no cause for
        # suspicion. Nor are they a fair sample: counting them would lift the threshold over defects.
        margin = _FED_BACK_MARGIN * self.old_threshold
        return Judgement(
            learnt=(scores <= max(suspect_limit(scores), margin)) | self.keep_suspects,
            doubted=(scores > margin) & self.keep_suspects,
            fair=scores <= min(outlier_limit(scores), self.highest_threshold),
        )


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
        highest_threshold=old.threshold,  # What was rejected stays rejected.
        old_threshold=old.threshold,
    )
