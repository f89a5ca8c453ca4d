"""Fitting a cascade's screen: a memory bank of good patches' textures, half usual and half rare.

The modes know only the patches that this very screen selects. One that was drawn anew would select others,
and good parts would score high. So once modes are fitted, a screen changes as little as it can.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from normocc.train._fit.prototypes import k_center, with_radii
from normocc.train._model.head import Head, HeadWithRadii, nearest
from normocc.train._model.limits import exact_distances
from normocc.train._model.network import Network
from normocc.train._model.selection import used_cells
from normocc.train._model.texture import ENERGIES

_SAMPLE = 40_000  # Patches to choose from, which bounds the time.
_NOVEL = 0.75  # A texture is novel if it is farther from every example than this share are from another.
_COLOUR_WEIGHT = 0.5  # Against the texture's 1. The lamp changes a colour more than it does an energy.
_LEAST_SPREAD = 0.1  # About what a sensor's noise gives. A blank part's is not magnified further.


class FittedScreen(NamedTuple):
    head: HeadWithRadii
    sources: Tensor
    """int64 [K]: the group whose frame gave each example, or -1 for one of an earlier round."""
    sample: Tensor
    """float32 [n,E]: the textures that the examples were chosen from, after the head's weight,"""
    owners: Tensor
    """and int64 [n]: their groups."""

    def unseen_distances(self, textures: Tensor, groups: Tensor) -> Tensor:
        """Textures [N,cells,E] to distances [N,cells], each frame without the examples of its group [N].

        A training frame's odd patches are then selected as those of a new frame would be.
        """
        distances = []
        for own, group in zip(textures, groups, strict=True):
            others = self.sources != group
            distances.append((self.head.select(others) if others.any() else self.head).distances(own))
        return torch.stack(distances)

    def without(self, groups: Tensor) -> HeadWithRadii:
        """With no example from these groups [n], and the same size.

        One may be the only example of a texture that every part has. Its patch was then never selected, and
        no mode knows it. So of the other parts' textures that relied on an example, the nearest takes its
        place. The rest give way to copies of another.
        """
        is_kept, biases = ~torch.isin(self.sources, groups), self.head.biases.clone()
        points = self.sample[~torch.isin(self.owners, groups)]
        if len(points) and not is_kept.all():
            gaps, relied_on = nearest(points, -biases)
            for example in relied_on[~is_kept[relied_on]].unique():
                biases[example] = -points[gaps.where(relied_on == example, torch.inf).argmin()]
                is_kept[example] = True
        kept = torch.arange(len(is_kept)).where(is_kept, is_kept.int().argmax())
        return replace(self.head, biases=biases).select(kept)


def fit_screen(
    network: Network, textures: Tensor, groups: Tensor, earlier: HeadWithRadii | None, new_share: float
) -> FittedScreen:
    """Fit to the textures [N,cells,E] of frames in `groups` [N], and to the `earlier` examples.

    These frames are `new_share` of all so far. Their novel textures replace up to that share of the examples.
    """
    generator, total = torch.Generator().manual_seed(network.recipe.seed), network.recipe.screen_modes
    cells = used_cells(network).flatten().nonzero()[:, 0]
    drawn = torch.randperm(len(textures) * len(cells), generator=generator)[:_SAMPLE]
    frames = drawn // len(cells)
    sample = textures[frames, cells[drawn % len(cells)]]
    weight = earlier.weight if earlier else _scaling(sample)
    points, sources = sample @ weight.T, groups[frames]
    chosen_from, old, count = (points, sources), points[:0], total
    if earlier:
        old = -earlier.biases
        gaps = (exact_distances(old, old) + torch.full((total, total), torch.inf).triu()).amin(1)
        is_novel = nearest(points, old)[0] > gaps.quantile(_NOVEL)
        points, sources = points[is_novel], sources[is_novel]
        count = min(len(points), math.ceil(new_share * total))
        if not count:
            return FittedScreen(earlier, torch.full((total,), -1), *chosen_from)
        # Those that lie closest to another are missed least.
        old = old[gaps.topk(total - count).indices.sort().values]
    usual = torch.arange(count // 2) % len(points)
    chosen = torch.cat([usual, k_center(points, torch.cat([old, points[usual]]), count - len(usual))])
    head = Head(weight, -torch.cat([old, points[chosen]]), torch.zeros(len(weight)))
    sources = torch.cat([torch.full((len(old),), -1), sources[chosen]])
    return FittedScreen(with_radii(head, is_whitened=False), sources, *chosen_from)


def _scaling(sample: Tensor) -> Tensor:
    """A diagonal [E,E] that gives the energies together a spread of 1, and the colours theirs."""
    energies, colours = (
        torch.ones(part.shape[1]) / (part - part.mean(0)).norm(dim=1).mean().clamp(min=_LEAST_SPREAD)
        for part in sample.tensor_split([ENERGIES], 1)
    )
    return torch.cat([energies, _COLOUR_WEIGHT * colours]).diag()
