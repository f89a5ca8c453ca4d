"""Accuracy metrics, in NumPy alone. All run from 0 to 1, and a higher score means more defective."""

from typing import Any

import cv2
import numpy as np
from numpy.typing import ArrayLike, NDArray

PRO_LIMIT = 0.3
"""AUPRO covers false-positive rates up to this, as the MVTec AD papers define it."""
_DROPPED_BITS = 10  # Leaves 13 of float32's 23: values 0.012% apart fall in different bins.
_CHUNK = 1 << 20

Curve = tuple[NDArray[np.float64], NDArray[np.float64]]


def _curve(negatives: NDArray[Any], positives: NDArray[Any]) -> Curve:
    """From weights by rising score to the share of each class that a falling threshold rejects."""
    false, true = (np.r_[0.0, np.cumsum(weights[::-1], dtype=float)] for weights in (negatives, positives))
    return false / false[-1], true / true[-1]


def _area(curve: Curve, limit: float = 1.0) -> float:
    """The mean height of a curve from 0 to `limit`."""
    x, y = curve
    end = int(np.searchsorted(x, limit))
    last = np.interp(limit, x[end - 1 : end + 1], y[end - 1 : end + 1])
    x, y = np.r_[x[:end], limit], np.r_[y[:end], last]
    # Rounded, so that the sum's own error cannot keep a perfect result from being exactly 1.
    return round(float(np.sum(np.diff(x) * (y[1:] + y[:-1])) / (2 * limit)), 12)


def roc_curve(good: ArrayLike, defective: ArrayLike) -> Curve:
    """False-alarm rate and recall at every threshold, from the scores of each class; neither is empty."""
    scores = np.ravel(good), np.ravel(defective)
    levels = np.unique(np.concatenate(scores))
    return _curve(*(np.bincount(np.searchsorted(levels, each), minlength=len(levels)) for each in scores))


def auroc(good: ArrayLike, defective: ArrayLike) -> float | None:
    """The chance that a defective score is above a good one, ties counting half; None if a class is empty."""
    return _area(roc_curve(good, defective)) if np.size(good) and np.size(defective) else None


def rejected_share(scores: ArrayLike, threshold: float) -> float | None:
    """The false-alarm rate of good scores, or the recall of defective ones; None if there are none."""
    return float(np.mean(np.asarray(scores, float) > threshold)) if np.size(scores) else None


class PixelMetrics:
    """Pixel AUROC and AUPRO over any number of maps, in at most 50 MB.

    Pixels are counted in bins named by the leading bits of their float32 value. The bins are as fine at
    any scale, so the range of the scores need not be known and one pass is enough.
    """

    def __init__(self) -> None:
        bins = 1 << (31 - _DROPPED_BITS)
        self._clean, self._defect = np.zeros(bins, np.int64), np.zeros(bins, np.int64)
        self._overlap = np.zeros(bins)

    def add(self, anomaly_map: NDArray[np.float32], mask: NDArray[np.bool_] | None = None) -> None:
        """Count a finite map [H,W] of distances, 0 or more, with its mask [H,W]; None is a clean frame."""
        values = np.ravel(np.asarray(anomaly_map, np.float32))
        if mask is not None:
            if mask.shape != anomaly_map.shape:
                raise ValueError(f"A mask of shape {mask.shape} does not fit a map of {anomaly_map.shape}.")
            _, labels, stats, _ = cv2.connectedComponentsWithStats(mask.astype(np.uint8), connectivity=8)
            regions, areas = np.asarray(labels, np.int32).ravel(), stats[:, cv2.CC_STAT_AREA]
        for start in range(0, len(values), _CHUNK):
            # As integers, floats keep their order, and any with the sign bit set come out below 0.
            bins = np.maximum(values[start : start + _CHUNK].view(np.int32), 0) >> _DROPPED_BITS
            if mask is not None:
                region = regions[start : start + _CHUNK]
                marked = region > 0
                _count(self._defect, bins[marked])
                # Every region weighs 1 in all, however small it is.
                _count(self._overlap, bins[marked], 1 / areas[region[marked]])
                bins = bins[~marked]
            _count(self._clean, bins)

    def auroc(self) -> float | None:
        """None until both clean and defective pixels have been seen."""
        return self._area_against_clean(self._defect, 1.0)

    def aupro(self, limit: float = PRO_LIMIT) -> float | None:
        """The covered share of each 8-connected defect, averaged over false-positive rates to `limit`."""
        return self._area_against_clean(self._overlap, limit)

    def _area_against_clean(self, positives: NDArray[Any], limit: float) -> float | None:
        if not (self._clean.any() and self._defect.any()):
            return None
        used = np.flatnonzero(np.logical_or(self._clean, self._defect))
        return _area(_curve(self._clean[used], positives[used]), limit)


def _count(totals: NDArray[Any], bins: NDArray[np.int32], weights: ArrayLike | None = None) -> None:
    if bins.size:
        low = int(bins.min())
        counts = np.bincount(bins - low, weights)
        totals[low : low + len(counts)] += counts
