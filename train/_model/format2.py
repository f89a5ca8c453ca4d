"""How checkpoints of format 2 turn their checks into a score, so that they keep their scores."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from normocc.train._model.constants import FADE, GROSS, LAYOUT_FADE, LAYOUT_YIELD, PLATEAU, SHARPNESS
from normocc.train._model.limits import exact_distances, graded


@dataclass(frozen=True)
class ProductLimits:
    """For C checks, the patches first. A limit is the log of the raw score that counts as 1."""

    centres: Tensor
    """float32 [products, D]: each one's mean embedding."""
    extents: Tensor
    """float32 [products]: how far from its centre nine in ten of its images lie."""
    unmoved: Tensor
    """float32 [products, C]: the limits for a frame that has not moved."""
    allowances: Tensor
    """float32 [products, C]: what is added to them for a frame that has."""
    ramps: Tensor
    """float32 [products, 2]: a slope and an offset that take a frame's `log_mean_distance` to 0 if it has not
    moved, and to 1 if it has."""

    @property
    def sharpness(self) -> float:
        """A frame halfway between the two closest products is judged by both; any other, by one."""
        gaps = torch.pdist(self.centres)
        return SHARPNESS / max(float(gaps.min()) ** 2, 1e-6) if len(gaps) else 0.0

    def for_frames(self, embeddings: Tensor, log_means: Tensor) -> Tensor:
        """The limits [N,C] of frames with these embeddings [N,D] and this `log_mean_distance` [N]."""
        shares = torch.ones(len(embeddings), 1)
        if len(self.centres) > 1:
            shares = (-self.sharpness * exact_distances(embeddings, self.centres).square()).softmax(1)
        return shares @ self.unmoved + how_moved(log_means, shares @ self.ramps) * (shares @ self.allowances)

    def raised(self, logs: Tensor) -> "ProductLimits":
        """By so much for each check, [C]."""
        return replace(self, unmoved=self.unmoved + logs)


RAW_SCORES = ProductLimits(*(torch.zeros(shape) for shape in ((1, 0), (1,), (1, 1), (1, 1), (1, 2))))
"""The limits of a model without guards, which leave its patch score as it is."""


def log_mean_distance(weighted: Tensor, weights: Tensor) -> Tensor:
    """[N], from weighted patch distances and weights [N,m]. Movement raises it more than a defect."""
    return ((weighted.sum(1) + 1e-6) / (weights.sum(1) + 1e-6)).log()


def how_moved(log_means: Tensor, ramps: Tensor) -> Tensor:
    """[N] and [N,2] to [N,1], from 0 to 1."""
    return (log_means[:, None] * ramps[:, :1] + ramps[:, 1:]).clamp(0, 1)


def flattened(logs: Tensor) -> Tensor:
    """The log of a guard's distance over its limit, to its score as a multiple of the threshold.

    Under the limit it fades fast. Past it, it rejects but hardly rises, until the difference is gross.
    """
    return graded(logs, FADE, PLATEAU).maximum(logs.exp() / GROSS)


def layout_heat(ratios: Tensor, patch_score: Tensor, threshold: float) -> Tensor:
    """[N,P], from the layout guard's distances over its limit."""
    height = threshold - (patch_score - threshold).clamp(0, LAYOUT_YIELD * threshold)
    return height * graded((ratios + 1e-6).log(), LAYOUT_FADE, PLATEAU)
