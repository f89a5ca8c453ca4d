"""The paper's guide to the norm of the centre `c`."""

import logging

import numpy as np
import torch.nn.functional as F
from torch import Tensor

from normocc.train._model.head import make_center

__all__ = ["feasible_norms", "make_center", "mean_similarity", "warn_of_norm"]

log = logging.getLogger("normocc")

_SIMILARITIES = (0.19, 0.61)  # The mean cosine similarity in the paper's two measurements.
_LARGEST_NORMS = (32.0, 8.0)  # The largest norm that it found feasible in each.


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
