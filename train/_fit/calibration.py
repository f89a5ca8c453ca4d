"""Setting each check's limit from held-out scores of good images."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from normocc.train._fit.cross_fitting import HeldOut
from normocc.train._fit.guards import GUARDS, least_limits
from normocc.train._fit.products import LEAST_PRODUCT, find_products, median_and_spread, nearest_product
from normocc.train._fit.threshold import pick_threshold, scores_needed
from normocc.train._model.limits import Limits, exact_distances, how_moved

_PATCH_RATE = 0.02  # The share of good parts whose patches score over 1, so that 1 is the usual threshold.
_GUARD_RATE = 0.005  # A quarter of that for each of the other checks.
_GUARD_MARGIN = 1.15
"""A guard's limit is this many times what that rate gives. Its false alarms add to those that were asked
for, and what it looks for is not subtle."""
_LEAST_RISE = 0.08  # A rig counts as steady if moving a frame raises its `log_mean_distance` by so much.
_RAMP = (0.4, 0.9)
"""The allowance for a moved frame sets in between these shares of that rise. A defect alone can give the
first."""


def fit_limits(held_out: HeldOut, checks: Sequence[str]) -> Limits:
    """From good images' scores in these checks. A patch score of 1 is what one good part in fifty exceeds."""
    centres, logs = find_products(held_out), held_out.logs.double().numpy()
    owners = nearest_product(held_out.embeddings, centres)
    fitted = (_allowance(held_out.select(torch.from_numpy(owners == each))) for each in range(len(centres)))
    allowances, ramps = map(torch.stack, zip(*fitted, strict=True))
    logs = logs - (how_moved(held_out.log_means, ramps[owners]) * allowances[owners]).numpy()
    medians, spreads = median_and_spread(logs, owners, len(centres))
    gaps = exact_distances(held_out.embeddings, centres)
    extents = torch.stack([gaps[owners == each, each].quantile(0.9) for each in range(len(centres))])
    # All products share one tail, counted in each one's own deviations.
    stretches = spreads / np.median(spreads[owners], 0)
    alike = torch.from_numpy(np.exp((logs - medians[owners]) / stretches[owners]))
    patches, *others = map(without_low_tail, alike.T)
    # So few moved frames do not show how high they go, and the others would hide their wider spread.
    few_moved = 1 < int(held_out.moved.sum()) < scores_needed(_PATCH_RATE)
    rest = [pick_threshold(patches, _PATCH_RATE)]
    for name, scores in zip(checks[1:], others, strict=True):
        samples = [scores, scores[held_out.moved]] if few_moved else [scores]
        margin = (_GUARD_MARGIN if name in GUARDS else 1) + 2 / len(logs)
        rest.append(margin * max(pick_threshold(each, _GUARD_RATE) for each in samples))
    limits = torch.from_numpy(medians + stretches * np.log(rest)).float()
    return Limits(centres, extents, limits.maximum(least_limits(checks)), allowances, ramps)


def _allowance(images: HeldOut) -> tuple[Tensor, Tensor]:
    """One product's allowances [C] and ramp [2].

    On a steady rig, moved frames score far above the others. One limit for both would miss defects on every
    frame for the sake of a rare day, so the limit rises only on a frame that shows it has moved.
    """
    moved, plain = images.select(images.moved), images.select(~images.moved)
    allowances = torch.zeros(images.logs.shape[1])
    if min(len(moved.logs), len(plain.logs)) >= LEAST_PRODUCT:
        calm = plain.log_means.median()
        if (rise := moved.log_means.median() - calm) >= _LEAST_RISE:
            # The other checks keep one limit: a dimmer lamp moves them, but not the patches.
            allowances[0] = (moved.logs[:, 0].median() - plain.logs[:, 0].median()).clamp(min=0)
            start, stop = (calm + share * rise for share in _RAMP)
            return allowances, torch.stack([torch.tensor(1.0), -start]) / (stop - start)
    return allowances, torch.zeros(2)


def without_low_tail(scores: Tensor) -> Tensor:
    """Scores [n], none farther under their median than nine in ten are over it.

    A part that resembles another scores very low, as does a blank frame. That says nothing of how high a
    good part can score, but it would widen the tail that is fitted to few scores.
    """
    # A few scores have no such percentile, but no good part scores twice the median.
    reach = scores.quantile(0.9) / scores.median() if len(scores) > 2 * LEAST_PRODUCT else 2
    return scores.clamp(min=scores.median() / reach)


def with_new_products(old: Limits, held_out: HeldOut, checks: Sequence[str]) -> Limits:
    """Add those products among new images that lie apart from every old one. Old limits stay."""
    known = (exact_distances(held_out.embeddings, old.centres) <= 2 * old.extents).any(1)
    if int((~known).sum()) < LEAST_PRODUCT:
        return old
    new = fit_limits(held_out.select(~known), checks)
    return Limits(*(torch.cat(pair) for pair in zip(vars(old).values(), vars(new).values(), strict=True)))
