"""Finding two images that share something which no third one has. Apart, each would vouch for the other."""

import torch
from torch import Tensor

from normocc.train._fit.threshold import USUAL_RATE, Tail, steps
from normocc.train._model.head import image_scores
from normocc.train.recipe import Recipe

_RAREST = 32  # The patches of a view that are compared, as the work grows with the square of their number.
_SAMPLE = 512  # A patch is rare by its mean distance to the nearest hundredth of so many.


def with_twins(groups: Tensor, features: Tensor, owners: Tensor, recipe: Recipe) -> Tensor:
    """The `groups` [n] of images, with each such pair made one.

    `features` [v,m,D] are those of views, which show the images `owners` [v].
    """
    numbers, members = groups.unique(return_inverse=True)
    if len(numbers) < 3:
        return groups
    rare, of_view = _rarest(features, recipe.seed), members[owners]
    # For each group: how far it lies from the others without its best witness, and which that is.
    lonely, witnesses = torch.empty(len(numbers)), torch.empty(len(numbers), dtype=torch.long)
    lengths = rare.square().sum(2)
    for group in range(len(numbers)):
        own = rare[of_view == group][0]
        squares = (lengths[..., None] - 2 * rare @ own.T).amin(1) + own.square().sum(1)
        by_group = torch.full((len(numbers), len(own)), torch.inf)
        by_group.scatter_reduce_(0, of_view[:, None].expand_as(squares), squares, "amin")[group] = torch.inf
        (best, second), (nearest, _) = by_group.clamp(min=0).sqrt().topk(2, 0, largest=False)
        lonely[group], witnesses[group] = (
            image_scores(second[None], recipe),
            nearest[(second - best).argmax()],
        )
    is_odd = lonely > Tail.of((lonely + 1e-6).log()).score(steps(USUAL_RATE))
    own_place = torch.arange(len(numbers))
    is_twin = is_odd & is_odd[witnesses] & (witnesses[witnesses] == own_place)
    return numbers[own_place.minimum(witnesses).where(is_twin, own_place)][members]


def _rarest(features: Tensor, seed: int) -> Tensor:
    """float32 [v,r,D], from their mean."""
    rows = features.flatten(0, 1)
    sample = rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(seed))[:_SAMPLE]].float()
    origin, kept = sample.mean(0), []
    for view in features:
        gaps = torch.cdist(view.float() - origin, sample - origin)
        rarity = gaps.topk(1 + len(sample) // 100, largest=False).values.mean(1)
        kept.append(view[rarity.topk(min(_RAREST, len(view))).indices].float() - origin)
    return torch.stack(kept)
