"""Finding a subfolder that stands apart, such as one of rejects, from its images and whatever its name."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from scipy.stats import mannwhitneyu
from torch import Tensor

from normocc.train._fit.held_out import HeldOut

_LEAST = 3  # A smaller folder has no median to compare.
_MOST_GROUPS = 64  # The largest folders. Each is compared with every other.
_SAME_PART = 1.5
"""Two folders show the same part if their mean embeddings lie within this many times their scatter. Defects
scatter embeddings every way, while another product or day moves them all one way."""
_OFTEN = 0.75  # A folder is unlike the others if it scores higher in this share of the pairs of images,
_NEARLY_ALWAYS = 0.85  # and may hold defects from this share on.
_CHANCE = 0.01  # The level of the Mann-Whitney test behind both, shared among the folders.
_HIGHER = 1.05  # Defects raise the image score by at least this factor,
_LOCAL = 0.6  # and the median patch by at most this share of that. Another light raises all patches alike.


class Apart(NamedTuple):
    """Each bool [n]."""

    defective: Tensor
    """Its folder shows the same part as another, with local differences that do not repeat."""
    unlike: Tensor
    """Its folder looks like no other, or scores higher in some other way."""


def stand_apart(images: HeldOut, log_medians: Tensor, folders: Sequence[str]) -> Apart:
    """From held-out scores, for which each image had the rest of its own folder to vouch for it.

    `log_medians` [n] is the log of each one's median patch distance.
    """
    logs = torch.stack([images.logs[:, 0], log_medians], 1)
    if images.moved.any() and not images.moved.all():
        logs[images.moved] -= _rise(logs, images.moved, ~images.moved)
    defective, unlike = (torch.zeros(len(folders), dtype=torch.bool) for _ in range(2))
    # By its path; and by its last name alone, for a few rejects under each of many days.
    for names in (folders, [each.rpartition("/")[2] for each in folders]):
        groups = list(_groups(names))
        for own in groups if len(groups) > 1 else ():
            alike = [
                other
                for other in groups
                if other is not own and _show_the_same(images.embeddings, own, other)
            ]
            unlike |= own & (not alike and 2 * int(own.sum()) <= len(own))
            if calmer := [other for other in alike if _rise(logs, own, other)[0] > 0]:
                others = torch.stack(calmer).any(0)
                higher = _how_often_higher(logs[own, 0], logs[others, 0], len(groups))
                peak, median = _rise(logs, own, others)
                is_local = peak.exp() >= _HIGHER and median <= _LOCAL * peak
                defective |= own & bool(higher >= _NEARLY_ALWAYS and is_local)
                unlike |= own & (higher >= _OFTEN)
    return Apart(defective, unlike & ~defective)


def _rise(logs: Tensor, own: Tensor, others: Tensor) -> Tensor:
    return logs[own].median(0).values - logs[others].median(0).values


def _groups(names: Sequence[str]) -> Iterator[Tensor]:
    for name, count in Counter(names).most_common(_MOST_GROUPS):
        if count >= _LEAST:
            yield torch.tensor([each == name for each in names])


def _show_the_same(embeddings: Tensor, own: Tensor, other: Tensor) -> bool:
    scatter = max(float(embeddings[each].var(0).sum()) for each in (own, other)) ** 0.5
    return float((embeddings[own].mean(0) - embeddings[other].mean(0)).norm()) <= _SAME_PART * scatter


def _how_often_higher(own: Tensor, others: Tensor, trials: int) -> float:
    """From 0 to 1; and a half if chance could explain it."""
    test = mannwhitneyu(own, others, alternative="greater")
    return float(test.statistic / (len(own) * len(others))) if test.pvalue * trials <= _CHANCE else 0.5
