"""Choosing the patches that are worth a transformer's time. The cascade and the early exit both do it."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from normocc.train._model.encoders import TransformerEncoder
from normocc.train._model.network import Network

MAX_TOP_K = 3839
"""TensorRT sorts no more."""
UNUSED = -1e4
"""Added to the priority of a patch that is not inspected."""


class Selection(NamedTuple):
    """What became of B windows of p patches, of which m went on."""

    features: Tensor
    """float32 [B,m,D]."""
    cells: Tensor
    """int64 [B,m]: which patches those are."""
    weights: Tensor
    """float32 [B,m], from 0 to 1. They reach 0 at the cut, so rounding that swaps two patches there
    changes nothing."""
    screen_distances: Tensor
    """float32 [B,p]: every patch's distance at the screen."""

    def among_all(self, frames: int) -> Tensor:
        """int64 [N, windows * m]: those patches among the cells of all of a frame's windows."""
        cells = self.cells.unflatten(0, (frames, -1))
        return (cells + self.screen_distances.shape[1] * torch.arange(cells.shape[1])[:, None]).flatten(1)


def priorities(network: Network, screened: Tensor) -> Tensor:
    """Distances [B,p] at the screen, of whole frames, to the order in which patches go on, highest first."""
    # A defect's neighbours go on with it, since it is told by them.
    around = F.avg_pool2d(screened.view(-1, 1, *network.shapes[-1][1:]), 3, 1, 1, count_include_pad=False)
    unused = UNUSED * ~used_cells(network).repeat(len(screened) // network.layout.windows, 1)
    return screened + around.flatten(1) + unused


def used_cells(network: Network) -> Tensor:
    """bool [windows, p]: the cells of each window that reach the score."""
    used = torch.zeros(len(network.places), dtype=torch.bool)
    used[torch.from_numpy(network.stitch_index)[network.inspected]] = True
    return used.view(network.layout.windows, -1)


def transformer_of(network: Network) -> TransformerEncoder:
    assert isinstance(network.encoder, TransformerEncoder)
    return network.encoder
