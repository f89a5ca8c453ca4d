"""Fitting a cascade's screen: a memory bank of good patches' textures, half usual and half rare."""

from typing import NamedTuple

import torch
from torch import Tensor

from normocc.train._fit.prototypes import k_center, with_radii
from normocc.train._model.head import Head, HeadWithRadii
from normocc.train._model.network import Network
from normocc.train._model.selection import used_cells
from normocc.train._model.texture import ENERGIES

_SAMPLE = 40_000  # Patches to choose from, which bounds the time.
_COLOUR_WEIGHT = 0.5  # Against the texture's 1. The lamp changes a colour more than it does an energy.
_LEAST_SPREAD = 0.1  # About what a sensor's noise gives. A blank part's is not magnified further.


class FittedScreen(NamedTuple):
    head: HeadWithRadii
    sources: Tensor
    """int64 [K]: the group whose frame gave each example, or -1 for one of an earlier round."""

    def unseen_distances(self, textures: Tensor, groups: Tensor) -> Tensor:
        """Textures [N,cells,E] to distances [N,cells], each frame without the examples of its group [N].

        A training frame's odd patches are then selected as those of a new frame would be.
        """
        distances = []
        for own, group in zip(textures, groups, strict=True):
            others = self.sources != group
            distances.append((self.head.select(others) if others.any() else self.head).distances(own))
        return torch.stack(distances)


def fit_screen(
    network: Network, textures: Tensor, groups: Tensor, earlier: HeadWithRadii | None, new_share: float
) -> FittedScreen:
    """Fit to the textures [N,cells,E] of frames in `groups` [N], and to the `earlier` examples.

    These frames are `new_share` of all so far, and get that share of the usual examples.
    """
    generator, total = torch.Generator().manual_seed(network.recipe.seed), network.recipe.screen_modes
    cells = used_cells(network).flatten().nonzero()[:, 0]
    drawn = torch.randperm(len(textures) * len(cells), generator=generator)[:_SAMPLE]
    frames = drawn // len(cells)
    sample = textures[frames, cells[drawn % len(cells)]]
    weight = earlier.weight if earlier else _scaling(sample)
    old = -earlier.biases if earlier else sample[:0]
    points, sources = (
        torch.cat([old, sample @ weight.T]),
        torch.cat([torch.full((len(old),), -1), groups[frames]]),
    )

    # The usual examples come first in a bank, so a later round knows which they are.
    kept = torch.randperm(len(old) // 2, generator=generator)[: round((1 - new_share) * (total // 2))]
    usual = torch.cat([kept, len(old) + torch.arange(total // 2 - len(kept)) % len(sample)])
    chosen = torch.cat([usual, k_center(points, points[usual], total - len(usual))])
    head = Head(weight, -points[chosen], torch.zeros(len(weight)))
    return FittedScreen(with_radii(head, is_whitened=False), sources[chosen])


def _scaling(sample: Tensor) -> Tensor:
    """A diagonal [E,E] that gives the energies together a spread of 1, and the colours theirs."""
    energies, colours = (
        torch.ones(part.shape[1]) / (part - part.mean(0)).norm(dim=1).mean().clamp(min=_LEAST_SPREAD)
        for part in sample.tensor_split([ENERGIES], 1)
    )
    return torch.cat([energies, _COLOUR_WEIGHT * colours]).diag()
