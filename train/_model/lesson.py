"""What known defects teach: the directions in which their patches leave the good ones."""

from dataclasses import dataclass, field
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from normocc.runtime._onnx.outputs import KIND_CELLS
from normocc.train._model.constants import KIND_REACH, LEADING, LEADING_FADE, SOFTNESS, SQUARE_FLOOR
from normocc.train._model.head import HeadWithRadii
from normocc.train._model.network import Network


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
    return Leads(highest, _unit(points - nearness @ modes).view(*which.shape, -1).cpu()), which


def _unit(vectors: Tensor) -> Tensor:
    return vectors / (vectors.square().sum(-1, keepdim=True) + SQUARE_FLOOR).sqrt()


def kind_places(network: Network) -> tuple[Tensor, Tensor]:
    """The y and x of the cells of all windows, [cells,2], and of the grid of kinds, [G,2].

    They are in units in which a patch's weight at a point is `exp(-distance ** 2)`.
    """
    middles = (torch.arange(KIND_CELLS) + 0.5) / KIND_CELLS
    sides = torch.tensor(network.layout.size[::-1]) / (KIND_REACH * network.encoder.stride)
    # In a frame of many tiles, the grid is coarser than that reach.
    scales = sides.clamp(max=KIND_CELLS) / 2**0.5
    return network.centres * scales, torch.cartesian_prod(middles, middles) * scales


def pooled(leads: Leads, places: Tensor, points: Tensor) -> Tensor:
    """[N,G,D]: the direction of the leads around each of `points` [G,2], by their `places` [N,t,2]."""
    excess = leads.distances[:, :-1] - leads.distances[:, -1:]
    weights = excess / (excess.sum(1, keepdim=True) + SQUARE_FLOOR)
    nearness = (-(places[:, None] - points[:, None]).square().sum(3)).exp()
    return _unit((nearness * weights[:, None]) @ leads.residuals)


def leading_count(patches: int) -> int:
    return min(LEADING, patches)


@dataclass(frozen=True)
class Lesson:
    directions: Tensor
    """float32 [J,D], of length 1: one for each known defect that the patches show."""
    kinds: tuple[str, ...] = ()
    kind_weights: Tensor = field(default_factory=lambda: torch.empty(0))
    """float32 [D+1, kinds]: takes a `pooled` direction over 0 for its kind. The last row is a bias."""

    def raised(self, leads: Leads) -> Tensor:
        """The leads' distances [N,t], each raised by up to itself as it points the way of a known defect."""
        cosines = (leads.residuals @ self.directions.T).amax(2).clamp(min=0)
        return leads.distances[:, :-1] * (1 + leads.shares * cosines)
