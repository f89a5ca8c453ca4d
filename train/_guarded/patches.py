"""The patch check: modes with a radius each, and the image score from patches that may have left early."""

from dataclasses import dataclass

import torch
from torch import Tensor

from normocc.train.head import SQUARE_FLOOR, Head
from normocc.train.modes.closed_form import Modes

_NEIGHBOURS, _POWER, _LEAST_GAP, _SAME = 3, 0.25, 0.25, 0.05
_ROWS = 1024


@dataclass(frozen=True)
class ScaledHead(Head):
    """A feature `f` scores `min_k |W f + b_k - c| / r_k`."""

    radii: Tensor
    """r, float32 [K]. Where good patches lie far apart, a new one may lie farther from them too."""

    def to(self, device: torch.device | str) -> "ScaledHead":
        return ScaledHead(*(each.to(device) for each in (self.weight, self.biases, self.center, self.radii)))

    def distances(self, features: Tensor) -> Tensor:
        modes = self.center - self.biases
        origin = modes.mean(0)
        modes, gains = modes - origin, self.radii**-2
        factors, offsets = (
            torch.cat([2 * modes.T, -torch.ones_like(gains)[None]]) * gains,
            modes.square().sum(1),
        )
        squares = []
        for part in features.flatten(0, -2).split(_ROWS):
            rows = part.float() @ self.weight.T - origin
            widened = torch.cat([rows, rows.square().sum(1, keepdim=True)], 1)
            best = torch.addmm(-offsets * gains, widened, factors).cpu().numpy().argmax(1)
            squares.append((rows - modes[best]).square().sum(1) * gains[best])
        return (torch.cat(squares) + SQUARE_FLOOR).sqrt().view(features.shape[:-1])


def scaled_head(modes: Modes, center: Tensor) -> ScaledHead:
    """Each radius grows with the gap from its mode to the nearest others."""
    head = modes.head(center)
    points = head.biases - head.biases.mean(0)
    gaps = []
    for part in points.split(_ROWS):
        between = torch.cdist(part, points)
        # A mode is not its own neighbour, nor are the copies that fill up a small set's model.
        nearest = between.masked_fill_(between < _SAME, torch.inf).topk(
            min(_NEIGHBOURS, len(points)), largest=False
        )
        gaps.append(nearest.values.nan_to_num(posinf=1.0).mean(1))
    return ScaledHead(head.weight, head.biases, center, torch.cat(gaps).clamp(min=_LEAST_GAP) ** _POWER)
