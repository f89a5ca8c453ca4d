"""The head of every model: one projector, one centre, and a bias for each of K prototypes, or modes."""

from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from normocc.train._model.constants import SQUARE_FLOOR
from normocc.train.recipe import Recipe

ROWS = 1024  # Points a step: their products with every mode then stay in the cache.


def nearest(points: Tensor, modes: Tensor) -> tuple[Tensor, Tensor]:
    """For points [P,E] and modes [K,E]: the distance to the nearest mode, float32 [P], and its index."""
    offsets = modes.square().sum(1) / -2
    distances = modes.new_empty(len(points))
    indices = torch.empty(len(points), dtype=torch.long, device=modes.device)
    for start in range(0, len(points), ROWS):
        rows = points[start : start + ROWS].float()
        products = torch.addmm(offsets, rows, modes.T)
        # NumPy's argmax is vectorised, and several times faster than PyTorch's on a CPU.
        best = products.argmax(1) if products.is_cuda else torch.from_numpy(products.numpy().argmax(1))
        # Subtracting again avoids the cancellation in the expanded square.
        distances[start : start + ROWS] = (rows - modes[best]).norm(dim=1)
        indices[start : start + ROWS] = best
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
        projected, modes = self.project(features)
        distances = nearest(projected, modes)[0].view(features.shape[:-1])
        return (distances.square() + SQUARE_FLOOR).sqrt() if len(modes) > 1 else distances

    def project(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """Features [...,D] as rows [n,D], and the modes [K,D], both from the middle of the modes."""
        modes = self.center - self.biases
        origin = modes.mean(0)
        return features.flatten(0, -2).float() @ self.weight.T - origin, modes - origin


@dataclass(frozen=True)
class HeadWithRadii(Head):
    radii: Tensor | None = None
    """float32 [K]: each mode's distances are divided by its own. Where good patches lie far apart, a new one
    may lie farther out too."""

    def select(self, modes: Tensor) -> "HeadWithRadii":
        """With only these modes: bool [K], or their indices."""
        return replace(
            self, biases=self.biases[modes], radii=None if self.radii is None else self.radii[modes]
        )

    def distances(self, features: Tensor) -> Tensor:
        if self.radii is None:
            return super().distances(features)
        squares = _nearest_squares(*self.project(features), self.radii**-2)
        return (squares + SQUARE_FLOOR).sqrt().view(features.shape[:-1])


def _nearest_squares(points: Tensor, modes: Tensor, gains: Tensor) -> Tensor:
    """float32 [P]: the least squared distance to a mode, each multiplied by that mode's gain [K]."""
    factors = torch.cat([2 * modes.T, -torch.ones_like(gains)[None]]) * gains
    offsets, squares = -modes.square().sum(1) * gains, []
    for rows in points.split(ROWS):
        widened = torch.cat([rows, rows.square().sum(1, keepdim=True)], 1)
        best = torch.addmm(offsets, widened, factors).cpu().numpy().argmax(1)
        squares.append((rows - modes[best]).square().sum(1) * gains[best])
    return torch.cat(squares)


@dataclass(frozen=True)
class Modes:
    """What a fit knows of good patches. It is all that a later fit needs to build on this one."""

    weight: Tensor
    """The projector, float32 [D,D]."""
    points: Tensor
    """float32 [K,D], before projection."""
    counts: Tensor
    """float32 [K]: how many patches a cluster mean stands for; 0 for a single rare patch."""

    def head(self, center: Tensor) -> Head:
        return Head(self.weight, center - self.points @ self.weight.T, center)


def make_center(recipe: Recipe, dimensions: int, mean_feature: Tensor | None = None) -> Tensor:
    """float32 [D] on the CPU, of norm `recipe.center_norm`. Only the `mean` centre needs `mean_feature`."""
    generator = torch.Generator().manual_seed(recipe.seed)
    if recipe.center == "normal":
        direction = torch.randn(dimensions, generator=generator)
    elif recipe.center == "uniform":
        direction = torch.rand(dimensions, generator=generator)
    elif recipe.center == "ones":
        direction = torch.ones(dimensions)
    else:
        assert mean_feature is not None
        direction = mean_feature.float().cpu()
    return F.normalize(direction, dim=0) * recipe.center_norm


def rank_weights(recipe: Recipe, patches: int) -> Tensor:
    """float32 [k], summing to 1: what the highest of an image's `patches` distances weigh in its score."""
    weights = torch.arange(1.0, min(recipe.top_patches, patches) + 1) ** -recipe.rank_decay
    return weights / weights.sum()


def image_scores(distances: Tensor, recipe: Recipe, inspected: int | None = None) -> Tensor:
    """Patch distances [N,P] to scores [N]. If only so many are `inspected`, the others are 0."""
    count = min(distances.shape[1], inspected or distances.shape[1])
    weights = rank_weights(recipe, count).to(distances.device)
    return (distances.topk(len(weights)).values * weights).sum(1)
