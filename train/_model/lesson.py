"""What known defects teach: the directions in which their patches leave the good ones."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from normocc.train._model.constants import LEADING, LEADING_FADE, SOFTNESS, SQUARE_FLOOR
from normocc.train._model.head import HeadWithRadii


class Leads(NamedTuple):
    """The t patches of each of N frames that lie farthest from the modes, farthest first."""

    distances: Tensor
    """float32 [N,t+1]: their weighted distances, and that of the next one."""
    residuals: Tensor
    """[N,t,D]: the direction from the nearest modes to each, after the projector, of length 1."""

    @property
    def shares(self) -> Tensor:
        """float32 [N,t], from 0 to 1. They reach 0 at the next patch, so that no tie decides."""
        own, cut = self.distances.tensor_split([-1], 1)
        return ((own - cut) / (LEADING_FADE * cut + SQUARE_FLOOR)).clamp(max=1)


def find_leads(head: HeadWithRadii, features: Tensor, distances: Tensor) -> tuple[Leads, Tensor]:
    """From features [N,m,D] and their weighted distances [N,m]. Also gives which they are, int64 [N,t]."""
    assert head.radii is not None
    highest, which = F.pad(distances, (0, 1), value=-SQUARE_FLOOR).topk(leading_count(distances.shape[1]) + 1)
    which = which[:, :-1]
    points, modes = head.project(features.take_along_dim(which[..., None], 1).to(head.weight.device))
    squares = (torch.cdist(points, modes) / head.radii).square()
    # Modes that are about as near share a patch, or rounding could swap its direction for another.
    nearness = (-squares / (SOFTNESS * (squares.amin(1, keepdim=True) + SQUARE_FLOOR))).softmax(1)
    residuals = points - nearness @ modes
    residuals = residuals / (residuals.square().sum(1, keepdim=True) + SQUARE_FLOOR).sqrt()
    return Leads(highest, residuals.view(*which.shape, -1).cpu()), which


def leading_count(patches: int) -> int:
    return min(LEADING, patches)


@dataclass(frozen=True)
class Lesson:
    directions: Tensor
    """float32 [J,D], of length 1: one for each known defect."""

    def raised(self, leads: Leads) -> Tensor:
        """The leads' distances [N,t], each raised by up to itself as it points the way of a known defect."""
        cosines = (leads.residuals @ self.directions.T).amax(2).clamp(min=0)
        return leads.distances[:, :-1] * (1 + leads.shares * cosines)
