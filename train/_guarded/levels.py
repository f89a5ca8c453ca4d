"""How high each check may go on a good part. Products in one folder each get their own limits."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.cluster.hierarchy import fcluster, linkage
from torch import Tensor

from normocc.train._format import SHARPNESS
from normocc.train.threshold import _MAD_TO_DEVIATION, pick_threshold, scores_needed

LEAST_PRODUCT = 5
"""Fewer distinct images than this are never taken for a product."""
_MAX_PRODUCTS, _MAX_CLUSTERED = 16, 2000
_PRODUCT_COST = 3.0
_SHARED_WEIGHT = 8
_PATCH_RATE, _GUARD_RATE = 0.02, 0.005
_BERTH = 1.15
"""Each guard adds its false alarms to those that were asked for, and what it looks for is not subtle."""
_LEAST_RISE = 0.08
"""A rig is steady if moving a frame raises its unrest so much."""
_RAMP = (0.4, 0.9)
"""Between these shares of that rise the allowance sets in. A defect alone can give the first."""

Floats = NDArray[np.float64]


class HeldOut(NamedTuple):
    """Of n images, each by a fit that did not see it."""

    logs: Tensor
    """float32 [n,C]: the log of each check's raw score. The patch check comes first."""
    looks: Tensor
    """float32 [n,D]."""
    unrest: Tensor
    """float32 [n]: the log of its mean patch distance. Moving a frame raises it more than a defect."""
    moved: Tensor
    """bool [n]: it was scored shifted, turned and in another light."""

    def select(self, which: Tensor | slice) -> "HeldOut":
        return HeldOut(*(each[which] for each in self))

    def joined(self, other: "HeldOut") -> "HeldOut":
        return HeldOut(*(torch.cat(pair) for pair in zip(self, other, strict=True)))


@dataclass(frozen=True)
class Levels:
    centres: Tensor
    """float32 [products, D]: each one's mean look."""
    reaches: Tensor
    """float32 [products]: how far from it nearly all of its images lie."""
    limits: Tensor
    """float32 [products, C]: the log of the raw score that each check turns into 1, on an unmoved frame."""
    allowances: Tensor
    """float32 [products, C]: what is added to that on a usual moved frame."""
    ramps: Tensor
    """float32 [products, 2]: a slope and an offset that take unrest to 0 if unmoved and to 1 if so moved."""

    @property
    def sharpness(self) -> float:
        """A frame halfway between the two closest products is judged by both; any other, by one."""
        gaps = torch.pdist(self.centres)
        return SHARPNESS / max(float(gaps.min()) ** 2, 1e-6) if len(gaps) else 0.0

    def limits_for(self, looks: Tensor, unrest: Tensor) -> Tensor:
        """[N,D] and [N] to [N,C]."""
        shares = (-self.sharpness * _gaps(looks, self.centres).square()).softmax(1)
        return shares @ self.limits + _how_moved(unrest, shares @ self.ramps) * (shares @ self.allowances)

    def excess(self, images: HeldOut) -> Tensor:
        """[n,C]: the log of each raw score over its limit."""
        return images.logs - self.limits_for(images.looks, images.unrest)


def find_products(held_out: HeldOut) -> Tensor:
    """The centres [products, D] of the groups of looks that best explain the patch scores.

    Looks alone could be cut in many ways. A cut is kept only if the scores on its sides really differ.
    """
    logs, looks, _, moved = held_out.select(slice(-_MAX_CLUSTERED, None))
    scores = logs[:, :1].double().numpy()
    if moved.any() and not moved.all():  # Or moved frames would be taken for a product of their own.
        scores = scores - _by_owner(scores, moved.long().numpy(), 2)[0][moved.long().numpy()]
    count, candidates = len(logs), [looks.mean(0, keepdim=True)]
    if count >= 2 * LEAST_PRODUCT:
        tree = linkage(looks.double().numpy(), "ward")
        for clusters in range(2, _MAX_PRODUCTS + 1):
            labels = torch.from_numpy(fcluster(tree, clusters, "maxclust")).long()
            large = (labels.bincount() >= LEAST_PRODUCT).nonzero()[:, 0]
            if len(large) > 1:
                candidates.append(torch.stack([looks[labels == label].mean(0) for label in large]))

    def cost(centres: Tensor) -> float:
        owners = owners_of(looks, centres)
        if len(centres) > 1 and np.bincount(owners, minlength=len(centres)).min() < LEAST_PRODUCT:
            return math.inf
        error = np.abs(scores - _by_owner(scores, owners, len(centres))[0][owners]).mean()
        return 2 * count * math.log(error + 1e-6) + _PRODUCT_COST * len(centres) * math.log(count)

    return min(candidates, key=cost)


def owners_of(looks: Tensor, centres: Tensor) -> NDArray[np.int64]:
    return _gaps(looks, centres).argmin(1).numpy()


def deviations(held_out: HeldOut, peers: HeldOut) -> tuple[Floats, Floats]:
    """Logs [n,C] of both, less what their product and being moved explain, and on one scale."""
    centres, both = find_products(peers), held_out.joined(peers)
    logs, known = both.logs.double().numpy(), slice(len(held_out.logs), None)
    for owners, count in ((owners_of(both.looks, centres), len(centres)), (both.moved.long().numpy(), 2)):
        if np.bincount(owners[known], minlength=count).min() < LEAST_PRODUCT:
            owners, count = np.zeros_like(owners), 1
        medians, spreads = _by_owner(logs[known], owners[known], count)
        logs = (logs - medians[owners]) * (np.median(spreads[owners[known]], 0) / spreads[owners])
    return logs[: known.start], logs[known]


def fit_levels(held_out: HeldOut, least: Tensor) -> Levels:
    """From good images' scores. A patch score of 1 is what one good part in fifty exceeds.

    No limit is under `least` [C], in logs.
    """
    centres, logs = find_products(held_out), held_out.logs.double().numpy()
    owners = owners_of(held_out.looks, centres)
    fitted = (_allowance(held_out.select(torch.from_numpy(owners == each))) for each in range(len(centres)))
    allowances, ramps = map(torch.stack, zip(*fitted, strict=True))
    logs = logs - (_how_moved(held_out.unrest, ramps[owners]) * allowances[owners]).numpy()
    medians, spreads = _by_owner(logs, owners, len(centres))
    gaps = _gaps(held_out.looks, centres)
    reaches = torch.stack([gaps[owners == each, each].quantile(0.9) for each in range(len(centres))])
    # All products share one tail, counted in each one's own deviations.
    stretches = spreads / np.median(spreads[owners], 0)
    alike = torch.from_numpy(np.exp((logs - medians[owners]) / stretches[owners]))
    patches, *guards = map(without_low_tail, alike.T)
    margin = _BERTH + 2 / len(logs)
    rest = [
        pick_threshold(patches, _PATCH_RATE),
        *(margin * pick_threshold(each, _GUARD_RATE) for each in guards),
    ]
    if 1 < int(held_out.moved.sum()) < scores_needed(_PATCH_RATE):
        # So few moved frames do not show how high they go, and the others would hide their wider spread.
        for index, each in enumerate(guards, 1):
            rest[index] = max(rest[index], margin * pick_threshold(each[held_out.moved], _GUARD_RATE))
    limits = torch.from_numpy(medians + stretches * np.log(rest)).float()
    return Levels(centres, reaches, limits.maximum(least), allowances, ramps)


def _allowance(images: HeldOut) -> tuple[Tensor, Tensor]:
    """One product's allowances [C] and ramp [2].

    On a steady rig, moved frames score far above the others. One limit for both would miss defects on every
    frame for the sake of a rare day, so the limit rises only on a frame that shows it has moved.
    """
    moved, plain = images.select(images.moved), images.select(~images.moved)
    allowances = torch.zeros(images.logs.shape[1])
    if min(len(moved.logs), len(plain.logs)) >= LEAST_PRODUCT:
        calm = plain.unrest.median()
        if (rise := moved.unrest.median() - calm) >= _LEAST_RISE:
            # The guards keep one limit: a dimmer lamp moves them, but not the patches.
            allowances[0] = (moved.logs[:, 0].median() - plain.logs[:, 0].median()).clamp(min=0)
            start, stop = (calm + share * rise for share in _RAMP)
            return allowances, torch.stack([torch.tensor(1.0), -start]) / (stop - start)
    return allowances, torch.zeros(2)


def _how_moved(unrest: Tensor, ramps: Tensor) -> Tensor:
    return (unrest[:, None] * ramps[:, :1] + ramps[:, 1:]).clamp(0, 1)


def without_low_tail(scores: Tensor) -> Tensor:
    """Scores [n], none farther under their median than nine in ten are over it.

    A part that resembles another scores very low. That says nothing of how high a good part can score,
    but it would widen the tail that is fitted to few scores.
    """
    return (
        scores.clamp(min=scores.median() ** 2 / scores.quantile(0.9))
        if len(scores) > 2 * LEAST_PRODUCT
        else scores
    )


def with_new_products(old: Levels, held_out: HeldOut, least: Tensor) -> Levels:
    """Add those products among new images that lie apart from every old one. Old limits stay."""
    known = (_gaps(held_out.looks, old.centres) <= 2 * old.reaches).any(1)
    if int((~known).sum()) < LEAST_PRODUCT:
        return old
    new = fit_levels(held_out.select(~known), least)
    return Levels(*(torch.cat(pair) for pair in zip(vars(old).values(), vars(new).values(), strict=True)))


def _by_owner(logs: Floats, owners: NDArray[np.int64], count: int) -> tuple[Floats, Floats]:
    """Each group's median and deviation, [count,C]. A small group's deviation leans on that of all."""
    medians = np.stack([np.median(logs[owners == each], 0) for each in range(count)])
    errors = np.abs(logs - medians[owners])
    own = np.stack([np.median(errors[owners == each], 0) for each in range(count)])
    sizes = np.bincount(owners, minlength=count)[:, None]
    blended = (sizes * own + _SHARED_WEIGHT * np.median(errors, 0)) / (sizes + _SHARED_WEIGHT)
    return medians, np.maximum(_MAD_TO_DEVIATION * blended, 0.01)


def _gaps(looks: Tensor, centres: Tensor) -> Tensor:
    return torch.cdist(looks, centres, compute_mode="donot_use_mm_for_euclid_dist")
