"""The mean and second moment of features: all that the paper's loss needs of the data."""

from dataclasses import dataclass
from itertools import accumulate

import torch
import torch.nn.functional as F
from torch import Tensor


@dataclass(frozen=True)
class Moments:
    """Sums over images of each image's mean `f` and mean `f f^T`. They add up across batches."""

    images: int
    first: Tensor
    """float64 [D]."""
    second: Tensor
    """float64 [D,D]."""

    @classmethod
    def of(cls, maps: list[Tensor]) -> "Moments":
        """From an encoder's maps [N,C,h,w], coarse to fine, as if they were upsampled and concatenated.

        A coarse cell is constant over the fine cells under it, so its product with them is its
        product with their mean. Each block is therefore computed on the coarser of its two grids.
        """
        maps = [each.float() for each in maps]
        edges = [0, *accumulate(each.shape[1] for each in maps)]
        second = maps[0].new_empty(edges[-1], edges[-1])
        for index, coarse in enumerate(maps):
            pooled = [
                F.adaptive_avg_pool2d(each, (coarse.shape[2], coarse.shape[3])) for each in maps[index + 1 :]
            ]
            rest = torch.cat([coarse, *pooled], 1).permute(0, 2, 3, 1).flatten(0, 2)
            start, stop = edges[index : index + 2]
            block = rest[:, : stop - start].T @ rest / coarse[0, 0].numel()
            second[start:stop, start:], second[start:, start:stop] = block, block.T
        first = torch.cat([each.mean((2, 3)).sum(0) for each in maps])
        return cls(len(maps[0]), first.double(), second.double())

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(self.images + other.images, self.first + other.first, self.second + other.second)

    @property
    def mean(self) -> Tensor:
        """float32 [D]."""
        return (self.first / self.images).float()

    @property
    def covariance(self) -> Tensor:
        """float32 [D,D]."""
        mean = self.first / self.images
        return (self.second / self.images - torch.outer(mean, mean)).float()
