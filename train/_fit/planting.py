"""Small made-up defects, to learn from good images alone how fine a scale a part needs."""

import cv2
import numpy as np
from numpy.typing import NDArray

from normocc.train._fit.box import Box

_ACROSS = 3  # Defects along each side of the box: nine a frame, and all far apart.
_SIZES = (0.012, 0.03)
"""A defect's length, as a share of the box's side: from a fifth to a half of a usual patch."""


def plant(
    frame: NDArray[np.uint8], box: Box, generator: np.random.Generator
) -> tuple[NDArray[np.uint8], list[tuple[float, float]]]:
    """A copy of a frame uint8 [H,W,3] with several defects far apart, and their x and y as shares of it.

    Each is a spot or a stroke with the pixels of another place nearby, so that it has the part's own
    contrast. They fall where the frame has detail, since any scale finds a mark on a plain ground.
    """
    height, width = frame.shape[:2]
    side = np.sqrt((box[2] - box[0]) * width * (box[3] - box[1]) * height)
    grey = frame.mean(2, dtype=np.float32)
    detail = cv2.blur(np.abs(grey - cv2.GaussianBlur(grey, (0, 0), side / 100)), (int(side / 20) + 1,) * 2)
    xs, ys = (
        np.linspace(box[axis] * size, box[axis + 2] * size, _ACROSS + 1)
        for axis, size in enumerate((width, height))
    )
    planted, places = frame.astype(np.float32), []
    for row, column in np.ndindex(_ACROSS, _ACROSS):
        # The middle of each ninth of the box, so that no two defects share a patch.
        x, y = (
            (edges[at] + generator.uniform(0.15, 0.85, 32) * (edges[at + 1] - edges[at])).astype(int)
            for edges, at in ((xs, column), (ys, row))
        )
        best = int((detail[y, x] * generator.random(32)).argmax())
        if detail[y[best], x[best]] < 0.25 * np.quantile(detail[::4, ::4], 0.95):
            continue
        point = (int(x[best]), int(y[best]))
        _mark(planted, point, side, generator)
        places.append(((point[0] + 0.5) / width, (point[1] + 0.5) / height))
    return planted.round().astype(np.uint8), places


def _mark(
    frame: NDArray[np.float32], point: tuple[int, int], side: float, generator: np.random.Generator
) -> None:
    """Paint an ellipse in the shade, of those found around it, that differs most from its own."""
    reach = int(side / 12) + 2
    left, top = max(0, point[0] - reach), max(0, point[1] - reach)
    around = frame[top : point[1] + reach, left : point[0] + reach]
    length = side * generator.uniform(*_SIZES)
    mask = np.zeros(around.shape[:2], np.uint8)
    shape = (
        (point[0] - left, point[1] - top),
        (length, length * generator.uniform(0.4, 1)),
        generator.uniform(0, 180),
    )
    cv2.ellipse(mask, shape, (255,), -1, cv2.LINE_AA)
    share = mask[..., None] / np.float32(255)
    own = (around * share).sum((0, 1)) / max(share.sum(), 1e-6)
    ends = np.quantile(around.reshape(-1, 3), [0.02, 0.98], axis=0)
    shade = max(ends, key=lambda end: np.abs(end - own).sum())
    around += share * (shade - around)
