"""How high each check may go on a good part that looks like this one."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from normocc.train._model.constants import NEIGHBOURS

LEAST_NEARNESS = 1e-9
"""Keeps the sum of the weights over 0."""


@dataclass(frozen=True)
class Limits:
    """For C checks, the patches first. A limit is the log of the raw score that counts as 1.

    A frame's limits are a mean over the good images that look most like it, so each product has its own.
    """

    anchors: Tensor
    """float32 [K,D]: the embeddings of those images."""
    table: Tensor
    """float32 [K,C]: what each one says the limits are."""
    powers: Tensor
    """float32 [C]: a raw score over its limit is raised to this to give a score."""

    def for_frames(self, embeddings: Tensor) -> Tensor:
        """The limits [N,C] of frames with these embeddings [N,D]."""
        return neighbour_weights(exact_distances(embeddings, self.anchors)) @ self.table

    def raised(self, logs: Tensor) -> "Limits":
        """By so much for each check, [C]."""
        return replace(self, table=self.table + logs)


def neighbour_weights(distances: Tensor) -> Tensor:
    """[N,K] to weights whose rows sum to 1. They fall to 0 past the nearest few, so that no tie decides."""
    squares = distances.square()
    cut = squares.topk(min(NEIGHBOURS + 1, squares.shape[1]), largest=False).values[:, -1:]
    weights = (cut - squares).clamp(min=0) + LEAST_NEARNESS
    return weights / weights.sum(1, keepdim=True)


def graded(logs: Tensor, under: Tensor | float, over: Tensor | float) -> Tensor:
    """Logs of ratios to those ratios, with one power `under` 1 and a lower one `over` it."""
    return (under * logs).minimum(over * logs).exp()


def exact_distances(rows: Tensor, others: Tensor) -> Tensor:
    """[N,D] and [M,D] to [N,M], without the cancellation of an expanded square."""
    return torch.cdist(rows, others, compute_mode="donot_use_mm_for_euclid_dist")
