"""The arithmetic of INT8 for one layer: what its input looks like, and how best to round its weights."""

from dataclasses import dataclass

import torch
from torch import Tensor

LEVELS = 127
_TINY = 1e-8
_BLOCK = 128


@dataclass(frozen=True)
class Inputs:
    """Statistics of the rows [n,K] that a layer multiplies by its weights. They add up across frames."""

    count: int
    low: Tensor
    high: Tensor
    total: Tensor
    products: Tensor

    @classmethod
    def of(cls, rows: Tensor) -> "Inputs":
        return cls(len(rows), rows.amin(0), rows.amax(0), rows.sum(0).double(), (rows.T @ rows).double())

    def __add__(self, other: "Inputs") -> "Inputs":
        low, high = torch.minimum(self.low, other.low), torch.maximum(self.high, other.high)
        return Inputs(
            self.count + other.count, low, high, self.total + other.total, self.products + other.products
        )

    @property
    def mean(self) -> Tensor:
        return (self.total / self.count).float()

    @property
    def covariance(self) -> Tensor:
        mean = self.total / self.count
        return self.products / self.count - torch.outer(mean, mean)


def balance_channels(reach: Tensor, weight_peaks: Tensor) -> Tensor:
    """Divisors [C] for input channels that extend to `reach` [C], after which all fit in 127 steps of 1.

    A few channels run far above the rest, and would leave the others no levels. Three quarters of that
    imbalance moves into the weights (as in SmoothQuant). The rest is headroom for the channels that are
    quiet on good parts, which is where a defect shows.
    """
    reach = reach.clamp(min=1e-3 * float(reach.max()) + _TINY)
    divisors = reach**0.75 / weight_peaks.clamp(min=1e-3 * float(weight_peaks.max()) + _TINY) ** 0.25
    return divisors * (reach / divisors).max() / LEVELS


def round_weights(weight: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Weights [O,K] to whole levels [O,K] and a step for each output [O].

    Each column's rounding error is passed on to the columns whose inputs correlate with it (as in GPTQ).
    `covariance` [K,K] is that of the inputs, in steps; their own rounding adds 1/12 to its diagonal.
    """
    steps = weight.abs().amax(1) / LEVELS + _TINY
    damping = 1 / 12 + 0.01 * covariance.diagonal().mean()
    damped = covariance + damping * torch.eye(len(covariance))
    # The upper Cholesky factor of the inverse, without forming the inverse.
    factor = torch.linalg.cholesky(damped.flip(0, 1)).flip(0, 1).float()
    spread = torch.linalg.solve_triangular(factor, torch.eye(len(factor)), upper=True)
    columns = (weight / steps[:, None]).T.contiguous()
    for start in range(0, len(columns), _BLOCK):
        stop = min(start + _BLOCK, len(columns))
        errors = torch.empty_like(columns[start:stop])
        for index in range(start, stop):
            level = columns[index].round().clamp(-LEVELS, LEVELS)
            errors[index - start] = (columns[index] - level) / spread[index, index]
            columns[index] = level
            columns[index + 1 : stop].addr_(spread[index, index + 1 : stop], errors[index - start], alpha=-1)
        columns[stop:] -= spread[start:stop, stop:].T @ errors
    return columns.T, steps


def output_noise(weight: Tensor, rounded: Tensor, covariance: Tensor) -> float:
    """The noise that rounding inputs and weights [O,K] adds, as a share of the output's own variation."""

    def variance(matrix: Tensor) -> Tensor:
        return ((matrix @ covariance.float()) * matrix).sum()

    return float(
        ((rounded.square().sum() / 12 + variance(weight - rounded)) / (variance(weight) + _TINY)).sqrt()
    )
