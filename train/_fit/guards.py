"""Fitting each guard's memory bank: a metric that forgives usual variation, and a k-center coreset."""

from typing import NamedTuple

import torch
from torch import Tensor

from normocc.train._model.guards import MemoryBank, by_place

_MAX_PAIRED = 128  # Images whose nearest neighbours give the metric. The work grows with their square.
_PAIRED_SHARE = 0.9  # The longest steps between neighbours may be defects, and must not be forgiven.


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


def fit_memory_bank(guard: Guard, features: Tensor, earlier: MemoryBank | None) -> MemoryBank:
    """Cover `features` [N,G,Q,D] and the `earlier` examples, whose scale stays."""
    rows = by_place(features)
    if len(rows) == 1 and guard.of_pixels:
        rows = _thinned(rows[0], guard.floor / 4)[None]
    if earlier:
        points = _k_center(torch.cat([earlier.points, rows @ earlier.weight], 1), guard.examples)
        return MemoryBank(earlier.weight, points, earlier.floor, earlier.spreads)
    weight, floor = torch.eye(rows.shape[2]), torch.tensor(guard.floor)
    if not guard.of_pixels:
        weight, floor = _shrinking(rows[:, :_MAX_PAIRED]), floor * (rows.norm(dim=2).mean() + 1e-3)
    return MemoryBank(weight, _k_center(rows @ weight, guard.examples), floor, torch.ones(len(rows)))


def of_pixels(check: str) -> bool:
    return check in GUARDS and GUARDS[check].of_pixels


def place_spreads(distances: Tensor) -> Tensor:
    """float32 [G], around 1, from held-out distances [N,G,Q]. Each is blended with the usual one."""
    highs = distances.amax(2).quantile(0.8, dim=0)
    return (highs / highs.median()).hypot(torch.tensor(1.0)) / 2**0.5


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


def _k_center(rows: Tensor, count: int) -> Tensor:
    """A greedy k-center coreset of `count` at each place of [G,n,D], starting from the most central."""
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
