"""Which images are learnt and which count toward the threshold, in a first training and in an update."""

from typing import NamedTuple

import torch
from scipy.stats import binom
from torch import Tensor

from normocc.train._fit.calibration import LEAST_PRODUCT
from normocc.train._fit.threshold import pick_threshold, supported_rate, suspect_limit
from normocc.train._model.limits import exact_distances

FEW_FED_BACK = 10
"""Fewer new images than this were picked by a person, so all are learnt."""
STARTS_OVER = 2
"""So many times the old images make their scores stale, and the calibration starts over."""
_FED_BACK_MARGIN = 1.5  # A false alarm scores up to this many times the threshold; a higher one is doubted.
_BY_CHANCE = 0.01  # The level of the binomial test which finds that they hold too many rejects for a sample.


class Judgement(NamedTuple):
    suspect: Tensor
    """bool [n]."""
    is_sample: bool
    """The scores count toward the threshold."""


def judge(scores: Tensor, peers: Tensor) -> Judgement:
    """A first training's `scores` [n], by those of all its distinct shots so far."""
    return Judgement(~(scores <= suspect_limit(peers)), True)


def judge_update(scores: Tensor, earlier: Tensor, rate: float) -> Judgement:
    """An update's `scores` [n], by the model's `earlier` ones.

    False alarms are fed back because they scored high, so a high score alone is no cause for suspicion.
    A sample of the line counts whole, and a choice of false alarms not at all. Counting those would lift
    the threshold over defects; counting only the parts that pass would lower it with every update.
    A handful cannot show which they are, and do not count.
    """
    threshold, count = pick_threshold(earlier, rate), len(scores)
    limit = _FED_BACK_MARGIN * threshold
    if count >= FEW_FED_BACK:
        limit = max(limit, suspect_limit(scores))
    # The threshold is itself an estimate, and few scores support no low rate.
    expected, rejected = (
        min(1.0, 2 * max(rate, supported_rate(len(earlier)))),
        int((scores > threshold).sum()),
    )
    can_tell = count >= LEAST_PRODUCT and rejected < count
    is_sample = can_tell and binom.sf(rejected - 1, count, expected) > _BY_CHANCE
    return Judgement(~(scores <= limit), bool(is_sample))


def is_new_product(new: Tensor, old: Tensor) -> bool:
    """Whether most of the embeddings `new` [n,D] have enough others far nearer than any of the `old`.

    Those count however they score, as they are all that is known of their product.
    """
    if len(new) < LEAST_PRODUCT:
        return False
    among_them = exact_distances(new, new).kthvalue(LEAST_PRODUCT).values
    return bool((exact_distances(new, old).amin(1) / among_them).median() > 2)


def shots_of(suspect: Tensor, groups: Tensor) -> Tensor:
    """bool [n]: all repeats of a shot, if half or more are suspects. One could slip under the limit."""
    owners = groups.unique(return_inverse=True)[1]
    return (2 * torch.bincount(owners, suspect.float()) >= owners.bincount())[owners]
