"""From the scores of good images that a fit did not see, to a threshold and a limit for suspects."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

USUAL_RATE = 0.02
"""The false-alarm rate whose threshold is a score of about 1."""
_FITTED_TO = 0.1
"""The tail is fitted up to the score that this share exceeds, so that a few defects cannot widen it. In case
there are more, it is at most twice as wide as it is up to twice that share."""
_USUAL_SCALE = 0.06  # A few scores can lie close by chance, so their scale is blended with this one,
_USUAL_WEIGHT = 4  # which counts as so many scores. Fewer than that name no suspect.
_OUTLIER_CHANCE = 0.004  # The share of good parts that are taken for outliers, if the tail fits.


class Tail(NamedTuple):
    """A Gumbel distribution of log scores: the law of a maximum, as a score is one over many patches."""

    median: float
    scale: float

    @classmethod
    def of(cls, logs: ArrayLike) -> "Tail":
        logs = np.asarray(logs, np.float64)
        median = float(np.median(logs))
        far = float(np.quantile(logs, 1 - _FITTED_TO)) - median
        near = max(float(np.quantile(logs, 1 - 2 * _FITTED_TO, method="lower")) - median, 0)
        own = min(far / steps(_FITTED_TO), 2 * near / steps(2 * _FITTED_TO))
        doubt = _USUAL_WEIGHT / (len(logs) + _USUAL_WEIGHT)
        return cls(median, math.sqrt((1 - doubt) * own**2 + doubt * _USUAL_SCALE**2))

    def score(self, scales: float) -> float:
        """The score that lies so many scales past the median."""
        return math.exp(self.median + scales * self.scale)


def steps(chance: float) -> float:
    """How many scales past the median a Gumbel distribution is exceeded with this chance."""
    return math.log(math.log(2) / -math.log1p(-chance))


def _logs(scores: ArrayLike) -> NDArray[np.float64]:
    return np.log(np.maximum(np.asarray(scores, np.float64), 1e-6))


def supported_rate(count: int) -> float:
    """The lowest false-alarm rate that `count` scores can vouch for: a new one tops them all this often."""
    return 1 / (count + 1)


def scores_needed(rate: float) -> int:
    return math.ceil(1 / rate - 1e-9) - 1


def pick_threshold(scores: ArrayLike, rate: float) -> float:
    """The threshold that a new good image exceeds with probability `rate`, from held-out scores [n].

    With enough scores this is the split-conformal quantile, interpolated between two ranks. With too few, the
    tail leads on from the highest score to that rate. Outliers are left out of both.
    """
    logs = _logs(inliers(scores, rate))
    if len(logs) >= scores_needed(rate):
        return math.exp(np.quantile(logs, 1 - rate, method="weibull"))
    return math.exp(logs.max() + Tail.of(logs).scale * (steps(rate) - steps(supported_rate(len(logs)))))


def inliers(scores: ArrayLike, rate: float) -> NDArray[np.float64]:
    """Those of the scores [n] that count toward the threshold for this `rate`."""
    scores = np.asarray(scores, np.float64)
    return scores[scores <= outlier_limit(scores, rate)]


def suspect_limit(scores: ArrayLike) -> float:
    """The score above which an image is too odd to learn, by held-out scores [n].

    In a small set that is Chauvenet's criterion. Leaving so many out of the threshold would break the rate.
    """
    logs = _logs(scores)
    return _far_out(logs, steps(min(max(0.5 / max(len(logs), 1), _OUTLIER_CHANCE), USUAL_RATE)))


def outlier_limit(scores: ArrayLike, rate: float = USUAL_RATE) -> float:
    """The score above which an image does not count toward the threshold for this `rate`.

    A rate under the usual one depends on the very scores that a heavy tail has out there, so the limit
    moves out with the square of the threshold's distance. Too few scores hold no such tail, so it stops at
    the rate that they support.
    """
    logs = _logs(scores)
    farther = (steps(min(max(rate, supported_rate(len(logs))), USUAL_RATE)) / steps(USUAL_RATE)) ** 2
    return _far_out(logs, farther * steps(_OUTLIER_CHANCE))


def _far_out(logs: NDArray[np.float64], scales: float) -> float:
    """The score so many scales past the median, and more the fewer the scores, as their scale is unsure."""
    if len(logs) < _USUAL_WEIGHT:
        return math.inf
    return Tail.of(logs).score((1 + _USUAL_WEIGHT / len(logs)) * scales)
