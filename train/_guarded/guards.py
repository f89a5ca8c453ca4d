"""Checks for what no single patch shows. Each is the distance to the nearest of a few good examples."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from normocc.train._format import FADE, GROSS, PLATEAU

_MAX_PAIRED, _PAIRED_SHARE = 128, 0.9


class Guard(NamedTuple):
    examples: int
    """How many are kept for each place."""
    floor: float
    """No difference under this matters. For an encoder's features it is a share of their length."""
    of_pixels: bool


GUARDS = {
    "whole": Guard(256, 0.005, False),
    "layout": Guard(48, 0.005, False),
    "colour": Guard(128, 0.04, True),
    "surroundings": Guard(24, 0.1, True),
}


def alarm(logs: Tensor) -> Tensor:
    """The log of a guard's distance over its limit, to its score as a multiple of the threshold.

    Under the limit it fades fast, so as to hide no faint defect that the patches show. Past it, it rejects
    but hardly rises, because a changed scene moves a guard far and should not outrank a real defect.
    Only a gross difference, such as an empty frame, scores high.
    """
    return (FADE * logs).minimum(PLATEAU * logs).exp().maximum(logs.exp() / GROSS)


@dataclass(frozen=True)
class Examples:
    """A guard's features are [N,G,Q,D]: Q vectors at each of G places, which have their own examples."""

    weight: Tensor
    """float32 [D,D]: features are multiplied by it, which shrinks the ways in which good ones vary."""
    points: Tensor
    """float32 [G,K,D], so multiplied."""
    floor: Tensor
    """float32 []."""
    spreads: Tensor
    """float32 [G]: distances are divided by these, so that a place which always varies counts less."""

    def distances(self, features: Tensor) -> Tensor:
        """float32 [N,G,Q]."""
        origin = self.points.mean(1, keepdim=True)
        parts = (_by_place(features) @ self.weight - origin).split(8192, 1)
        gaps = torch.cat([torch.cdist(part, self.points - origin).amin(2) for part in parts], 1)
        gaps = gaps.hypot(self.floor) / self.spreads[:, None]
        return gaps.unflatten(1, (len(features), -1)).transpose(0, 1)


def fit_examples(guard: Guard, features: Tensor, earlier: Examples | None) -> Examples:
    """Cover `features` [N,G,Q,D] and the `earlier` examples, whose scale stays."""
    rows = _by_place(features)
    if len(rows) == 1 and guard.of_pixels:
        rows = _thinned(rows[0], guard.floor / 4)[None]
    if earlier:
        points = _farthest(torch.cat([earlier.points, rows @ earlier.weight], 1), guard.examples)
        return Examples(earlier.weight, points, earlier.floor, earlier.spreads)
    weight, floor = torch.eye(rows.shape[2]), torch.tensor(guard.floor)
    if not guard.of_pixels:
        weight, floor = _shrinking(rows[:, :_MAX_PAIRED]), floor * (rows.norm(dim=2).mean() + 1e-3)
    return Examples(weight, _farthest(rows @ weight, guard.examples), floor, torch.ones(len(rows)))


def place_spreads(distances: Tensor) -> Tensor:
    """float32 [G], around 1, from held-out distances [N,G,Q]. Each is blended with the usual one."""
    highs = distances.amax(2).quantile(0.8, dim=0)
    return (highs / highs.median()).hypot(torch.tensor(1.0)) / 2**0.5


def _by_place(features: Tensor) -> Tensor:
    return features.float().transpose(0, 1).flatten(1, 2)


def _shrinking(rows: Tensor) -> Tensor:
    """[D,D] from the steps between neighbours among [G,n,D]. A direction that none takes keeps its length."""
    rows = rows - rows.mean(1, keepdim=True)
    gaps, nearest = (torch.cdist(rows, rows) + 1e9 * torch.eye(rows.shape[1])).min(2)
    steps = (rows - rows.take_along_dim(nearest[..., None], 1))[gaps <= gaps.quantile(_PAIRED_SHARE)]
    variances, axes = torch.linalg.eigh((steps.T @ steps).double())
    ridge = variances.mean() + 1e-12
    return (axes * (ridge / (variances.clamp(min=0) + ridge)).sqrt()).float().contiguous()


def _thinned(rows: Tensor, step: float) -> Tensor:
    """One point [n,D] for each cell of a fine grid that holds any."""
    cells = (rows / step).round()
    keys = (cells.long() * 4096 ** torch.arange(rows.shape[1])).sum(1)
    unique, owners = keys.unique(return_inverse=True)
    return torch.empty(len(unique), rows.shape[1]).index_copy_(0, owners, cells * step)


def _farthest(rows: Tensor, count: int) -> Tensor:
    """From [G,n,D], `count` at each place: the most central, then each the farthest from those before."""
    centred = rows - rows.mean(1, keepdim=True)
    squares, places = centred.square().sum(2), torch.arange(len(rows))
    picks, gaps = [squares.argmin(1)], torch.full_like(squares, torch.inf)
    for _ in range(count - 1):
        last = places, picks[-1]
        gaps = gaps.minimum(
            squares + squares[last][:, None] - 2 * (centred @ centred[last][..., None])[..., 0]
        )
        picks.append(gaps.argmax(1))
    return rows.take_along_dim(torch.stack(picks, 1)[..., None], 1)
