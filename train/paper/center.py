"""The centre `c`, and the paper's guide to its norm."""

import logging

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from normocc.train.recipe import Recipe

log = logging.getLogger("normocc")

# The paper's two measurements: the mean cosine similarity, and the largest norm that it found feasible.
_SIMILARITIES, _LARGEST_NORMS = (0.19, 0.61), (32.0, 8.0)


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


def mean_similarity(first: Tensor, second: Tensor | None = None) -> float:
    """Mean cosine similarity between rows of `first` [N,D] and `second` [M,D], or within `first`."""
    total = F.normalize(first.double(), dim=1).sum(0)
    if second is not None:
        return float(total @ F.normalize(second.double(), dim=1).sum(0)) / (len(first) * len(second))
    return (float(total @ total) - len(first)) / max(1, len(first) * (len(first) - 1))


def feasible_norms(similarity: float) -> tuple[float, float]:
    """The range of norms that the paper's guide gives: geometric between its two points, level past them."""
    return 1.0, float(2 ** np.interp(similarity, _SIMILARITIES, np.log2(_LARGEST_NORMS)))


def warn_of_norm(norm: float, similarity: float) -> None:
    low, high = feasible_norms(similarity)
    # The paper's range is closed at 32 and open at 8.
    if not (low <= norm < high or norm == high == _LARGEST_NORMS[0]):
        log.warning(
            "--center-norm %g is outside the feasible range, from %g to under %.3g, that the paper gives for "
            "images with a mean cosine similarity of %.2f. Accuracy may fall; 1 is the safe choice.",
            norm,
            low,
            high,
            similarity,
        )
