"""Telling a changed scene from a run of defects."""

from collections.abc import Sequence

import cv2
import numpy as np

from normocc.runtime.detector import Detector
from normocc.runtime.files import PathLike
from normocc.runtime.result import Result

LEAST_FRAMES = 5
CURE = (
    "Put the camera and the light back, or teach the model about ten new good frames: "
    "normocc-train NEW_GOOD_DIR --update part.safetensors -o part-2.safetensors"
)
_SAMPLED = 16  # Rejects that are scored again for their maps, which bounds the time that this takes.
_GRID = (64, 64)  # Maps are compared at this size, so that a small shift is no other place.
_NEARLY_ALL = 0.85  # The share of rejects that must mark a place. A few may be real defects.
_LEAST_AREA = 0.01  # The share of the frame that such places must cover, as a few cells can agree by chance.


def differ_alike(detector: Detector, rejected: Sequence[PathLike]) -> bool:
    """Whether these frames are rejected for the same places. Defects lie now here and now there."""
    step = max(1, len(rejected) // _SAMPLED)
    marks = []
    for _, result in detector.score_files(rejected[::step][:_SAMPLED]):
        if isinstance(result, Result) and result.graph_map is not None:
            heat = cv2.resize(result.graph_map, _GRID, interpolation=cv2.INTER_AREA)
            # The wide skirts of gross defects overlap, so only what is near a frame's peak counts.
            peak = float(heat.max())
            marks.append(heat >= max(0.9 * min(result.threshold, peak), 0.7 * peak))
    return len(marks) >= LEAST_FRAMES and bool((np.mean(marks, 0) >= _NEARLY_ALL).mean() >= _LEAST_AREA)
