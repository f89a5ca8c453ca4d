"""Noticing that the line no longer looks as it did in training."""

from collections import deque
from collections.abc import Sequence
from statistics import median

import numpy as np

from normocc.runtime.card import ModelCard
from normocc.runtime.result import Result

_WINDOW = (
    30  # The latest verdicts, which the alarm looks at: enough for a median, and few enough to be prompt.
)
_NEARLY_ALL = 24  # Rejects in the window that no run of defects explains.
_MANY = 12  # Rejects in the window that make a smaller rise of the passing scores count.
_LEAST_PASSING = 12  # Passing parts that give a median worth comparing, before the window is full.
_BASELINE = 60  # The first passing parts here, which stand in for training where the card has no scores.
_FALL = 0.7  # Scores under this share of the first parts' suggest a covered lens or another, plainer scene.
_BARELY = 1.05  # Rejects within this multiple of the threshold are how a guard scores a changed scene.
_CURE = "Check the focus, the light and the camera's position. If the parts are good, update the model."


class Drift:
    """Watches one model's verdicts. Medians of a window keep single parts from raising or ending an alarm."""

    def __init__(self, card: ModelCard, baseline: Sequence[float] = ()) -> None:
        self._window: deque[tuple[float, bool]] = deque(maxlen=_WINDOW)
        self._first = list(baseline)
        """Scores of the first parts that passed on this line."""
        self._trained = card.training.get("good_scores")
        self._calm = _WINDOW
        self._message: str | None = None

    @property
    def baseline(self) -> list[float] | None:
        """Those first scores, once there are enough."""
        return self._first if len(self._first) == _BASELINE else None

    @property
    def alarm(self) -> str | None:
        return self._message if self._calm < _WINDOW else None

    def update(self, result: Result) -> str | None:
        """The alarm, if there is one. It lasts until a whole window has given no cause."""
        self._window.append((result.score, result.anomalous))
        if not result.anomalous and len(self._first) < _BASELINE:
            self._first.append(result.score)
        if cause := self._cause(result.threshold):
            self._message, self._calm = f"{cause} {_CURE}", 0
        else:
            self._calm += 1
        return self.alarm

    def _cause(self, threshold: float) -> str | None:
        passing = [score for score, is_rejected in self._window if not is_rejected]
        rejected = len(self._window) - len(passing)
        if rejected >= _NEARLY_ALL:
            return "Nearly every part is rejected."
        # A changed scene trips the guards, which score just over the threshold. Most defects score far over.
        barely = sum(is_rejected and score < _BARELY * threshold for score, is_rejected in self._window)
        if barely >= _WINDOW // 2:
            return "Half of the parts score just higher than the threshold."
        has_baseline = self.baseline is not None
        is_enough = len(passing) >= _LEAST_PASSING or len(self._window) == _WINDOW
        if not is_enough or not (self._trained or has_baseline):
            return None
        # A model from the first release has no scores in its card, so the line's first parts stand in.
        low, middle, high = self._trained or np.percentile(self._first, [5, 50, 95])
        now, halfway = median(passing), (middle + threshold) / 2
        # Where `high` is near the threshold, parts are rejected before those that pass can reach it.
        if now > (halfway if rejected >= _MANY else max(high, halfway)):
            return "Parts that pass score higher than good parts did."
        # Training scores each image with fewer examples than the model has, so lower alone proves nothing.
        if has_baseline and now < min(low, _FALL * median(self._first)):
            return "Parts score far lower than good parts did, so defects may be hidden."
        return None
