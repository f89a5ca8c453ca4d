"""The head of every model: one projector, one centre and K biases."""

from dataclasses import dataclass

import torch
from torch import Tensor

from normocc.train._format import SQUARE_FLOOR
from normocc.train.recipe import Recipe

_ROWS = 1024  # Points a step: their products with every mode then stay in the cache.


def nearest(points: Tensor, modes: Tensor) -> tuple[Tensor, Tensor]:
    """For points [P,E] and modes [K,E]: the distance to the nearest mode, float32 [P], and its index."""
    offsets = modes.square().sum(1) / -2
    distances = modes.new_empty(len(points))
    indices = torch.empty(len(points), dtype=torch.long, device=modes.device)
    for start in range(0, len(points), _ROWS):
        rows = points[start : start + _ROWS].float()
        products = torch.addmm(offsets, rows, modes.T)
        # NumPy's argmax is vectorised, and several times faster than PyTorch's on a CPU.
        best = products.argmax(1) if products.is_cuda else torch.from_numpy(products.numpy().argmax(1))
        # Subtracting again avoids the cancellation in the expanded square.
        distances[start : start + _ROWS] = (rows - modes[best]).norm(dim=1)
        indices[start : start + _ROWS] = best
    return distances, indices


@dataclass(frozen=True)
class Head:
    """A feature `f` scores `min_k |W f + b_k - c|`. With one bias this is the paper's method."""

    weight: Tensor
    """W, float32 [D,D]."""
    biases: Tensor
    """float32 [K,D]."""
    center: Tensor
    """c, float32 [D]."""

    def to(self, device: torch.device | str) -> "Head":
        return Head(self.weight.to(device), self.biases.to(device), self.center.to(device))

    def distances(self, features: Tensor) -> Tensor:
        """Features [...,D] to distances float32 [...]."""
        modes = self.center - self.biases
        origin = modes.mean(0)
        projected = features.flatten(0, -2).float() @ self.weight.T - origin
        distances = nearest(projected, modes - origin)[0].view(features.shape[:-1])
        return (distances.square() + SQUARE_FLOOR).sqrt() if len(modes) > 1 else distances


def rank_weights(recipe: Recipe, patches: int) -> Tensor:
    """float32 [k], summing to 1: what the highest of an image's `patches` distances weigh in its score."""
    weights = torch.arange(1.0, min(recipe.top_patches, patches) + 1) ** -recipe.rank_decay
    return weights / weights.sum()


def image_scores(distances: Tensor, recipe: Recipe, inspected: int | None = None) -> Tensor:
    """Patch distances [N,P] to scores [N]. If only so many are `inspected`, the others are 0."""
    count = min(distances.shape[1], inspected or distances.shape[1])
    weights = rank_weights(recipe, count).to(distances.device)
    return (distances.topk(len(weights)).values * weights).sum(1)
