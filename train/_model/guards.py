"""Checks for what no single patch shows. Each is the distance to the nearest of a few good examples."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class MemoryBank:
    """A guard's good examples. Its features are [N,G,Q,D]: Q vectors at each of G places, a bank each."""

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
        parts = (by_place(features) @ self.weight - origin).split(8192, 1)
        gaps = torch.cat([torch.cdist(part, self.points - origin).amin(2) for part in parts], 1)
        gaps = gaps.hypot(self.floor) / self.spreads[:, None]
        return gaps.unflatten(1, (len(features), -1)).transpose(0, 1)


def by_place(features: Tensor) -> Tensor:
    """[N,G,Q,D] to float32 [G, N Q, D]."""
    return features.float().transpose(0, 1).flatten(1, 2)
