"""What is known of good images from fits that did not see them. All calibration follows from it."""

from typing import NamedTuple

import torch
from torch import Tensor

LEAST_RAW = 1e-3
"""A blank frame scores 0, and a limit of next to 0 would reject rounding."""
_IN_STATE = "held_out."


class HeldOut(NamedTuple):
    """Of n images."""

    logs: Tensor
    """float32 [n,C]: the log of each check's raw score. The patch check comes first."""
    embeddings: Tensor
    """float32 [n,D]."""
    groups: Tensor
    """int64 [n]: shots of one part share a number."""
    moved: Tensor
    """bool [n]: it was scored shifted, turned and in another light."""
    log_means: Tensor
    """float32 [n]: its `log_mean_distance`, which the limits of format 2 go by."""
    distances: Tensor
    """float32 [n,t+1]: those of its leading patches,"""
    residuals: Tensor
    """and int8 [n,t,D]: their directions before the projector. Known defects are set against these."""

    def select(self, which: Tensor | slice) -> "HeldOut":
        return HeldOut(*(each[which] for each in self))

    def joined(self, other: "HeldOut") -> "HeldOut":
        return HeldOut(*(torch.cat(pair) for pair in zip(self, other, strict=True)))

    def to_state(self) -> dict[str, Tensor]:
        return {_IN_STATE + name: each for name, each in self._asdict().items()}

    @classmethod
    def from_state(cls, state: dict[str, Tensor]) -> "HeldOut | None":
        """None for a model of an earlier format, which kept only its scores."""
        return (
            cls(*(state[_IN_STATE + name] for name in cls._fields)) if _IN_STATE + "logs" in state else None
        )
