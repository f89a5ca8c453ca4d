"""From the scores of good images that a fit did not see, to a threshold and a list of suspects."""

import math
from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike, NDArray

MAD_TO_DEVIATION = 1.4826  # From the median absolute deviation to the standard one, for a normal sample.
_FLOOR = 1e-6  # Keeps the log of a score finite.
_SUSPECT_DEVIATIONS = 3.25  # A normal score lies so far out once in some 1,700.
_USUAL_SPREAD = 0.08  # Good parts' scores vary by about this share.
_USUAL_WEIGHT = 4  # That prior knowledge counts as so many scores.


def _logs(scores: ArrayLike) -> NDArray[np.float64]:
    return np.log(np.maximum(np.asarray(scores, np.float64), _FLOOR))


def supported_rate(count: int) -> float:
    """The lowest false-alarm rate that `count` scores can vouch for: a new one tops them all this often."""
    return 1 / (count + 1)


def scores_needed(rate: float) -> int:
    return math.ceil(1 / rate - 1e-9) - 1


def pick_threshold(scores: ArrayLike, rate: float) -> float:
    """The threshold that a new good image exceeds with probability `rate`, from held-out scores [n].

    With enough scores this is the split-conformal quantile, which assumes nothing about their
    distribution. With too few it is the highest score, or more if a log-normal tail says so.
    """
    logs = np.sort(_logs(scores))
    count = len(logs)
    if count >= scores_needed(rate):
        return math.exp(logs[math.ceil((count + 1) * (1 - rate) - 1e-9) - 1])
    # A few scores can lie close by chance, so their spread is blended with a usual one.
    squares = np.square(logs - logs.mean()).sum() + _USUAL_WEIGHT * _USUAL_SPREAD**2
    spread = math.sqrt(squares / (count - 1 + _USUAL_WEIGHT) * (1 + 1 / count))
    return math.exp(max(logs[-1], logs.mean() + NormalDist().inv_cdf(1 - rate) * spread))


def suspect_limit(scores: ArrayLike) -> float:
    """The score above which an image is too odd to learn, by the median and spread of held-out scores [n]."""
    logs = _logs(scores)
    return _limit(logs, MAD_TO_DEVIATION * float(np.median(np.abs(logs - np.median(logs)))))


def outlier_limit(scores: ArrayLike) -> float:
    """The score above which an image must not count toward the threshold either.

    Some good parts have a long tail of scores. Cutting it off would break the promised rate, so this
    limit also heeds the 90th percentile, which a few defects cannot move.
    """
    logs = _logs(scores)
    reach = float(np.quantile(logs, 0.9, method="lower") - np.median(logs))
    return max(suspect_limit(scores), _limit(logs, reach / NormalDist().inv_cdf(0.9)))


def inlier_limit(scores: ArrayLike) -> float:
    """`outlier_limit` for patch scores. If over a tenth are suspects, those are defects and not a tail."""
    limit = suspect_limit(scores)
    return limit if np.mean(np.asarray(scores) > limit) > 0.1 else outlier_limit(scores)


def _limit(logs: NDArray[np.float64], spread: float) -> float:
    if len(logs) < 4:
        return math.inf
    # A few scores can lie close by chance, so the margin has a floor that falls as they add up.
    return math.exp(np.median(logs) + max(_SUSPECT_DEVIATIONS * spread, math.log(1.15 + 2 / len(logs))))
