"""Where in the frame the part is."""

from collections.abc import Sequence

import cv2
import numpy as np
from numpy.typing import NDArray

from normocc.runtime._imaging.resize import Size, resize
from normocc.train._model.layout import Layout, fit_budget

Box = tuple[float, float, float, float]
"""Left, top, right and bottom, as shares of the frame."""
WHOLE: Box = (0.0, 0.0, 1.0, 1.0)
_SIDE = 128  # Edges are found at this size, at which grain and sensor noise have averaged out.
_MARGIN = 0.02  # A share of the frame around the part: the shift that a model tolerates.
_LARGEST_AREA = 0.7  # A larger box would gain too little detail to be worth the blind spot around it.
_LEAST_SIDE = 0.3
"""The graph's input is the whole frame at the box's scale, so a smaller box would make it large."""


def find_box(frames: Sequence[NDArray[np.uint8]]) -> Box | None:
    """The box in which frames uint8 [H,W,3] have edges, or `WHOLE` if little would be gained.

    None if they have no plain background at all, as a texture that fills the frame has not.
    """
    height, width = frames[0].shape[:2]
    size = (
        max(8, round(_SIDE * width / max(width, height))),
        max(8, round(_SIDE * height / max(width, height))),
    )
    # A high quantile covers a part that moves, and yet not a stray object in one frame.
    edges = np.quantile([_edges(resize(frame, size)) for frame in frames], 0.9, axis=0)
    quiet, busy = np.quantile(edges, [0.2, 0.99])
    if busy <= 4 * quiet:
        return None
    rows, columns = np.nonzero(edges > max(2 * quiet, quiet + 0.15 * (busy - quiet)))
    (left, right), (top, bottom) = _span(columns, size[0]), _span(rows, size[1])
    return (left, top, right, bottom) if (right - left) * (bottom - top) <= _LARGEST_AREA else WHOLE


def box_layout(frame: Size, box: Box, stride: int, patches: int) -> Layout:
    """Spend `patches` on the box. The frame is whole cells, so that the guards share the encoder's grid."""
    cells = fit_budget(box_size(frame, box), patches)
    totals = [max(count, int(count / (box[axis + 2] - box[axis]))) for axis, count in enumerate(cells)]
    left, top = (
        stride * min(max(round((box[axis] + box[axis + 2]) / 2 * total - count / 2), 0), total - count)
        for axis, (count, total) in enumerate(zip(cells, totals, strict=True))
    )
    return Layout(
        (totals[0] * stride, totals[1] * stride), (cells[0] * stride, cells[1] * stride), (left,), (top,)
    )


def box_size(frame: Size, box: Box) -> Size:
    return max(1, round(frame[0] * (box[2] - box[0]))), max(1, round(frame[1] * (box[3] - box[1])))


def _edges(pixels: NDArray[np.uint8]) -> NDArray[np.float32]:
    # The root lets a dark part on a dark ground show.
    smooth = cv2.GaussianBlur(np.sqrt(pixels, dtype=np.float32), (0, 0), 1)
    steps = np.hypot(cv2.Sobel(smooth, -1, 1, 0), cv2.Sobel(smooth, -1, 0, 1)).max(2)
    return np.asarray(cv2.blur(steps, (5, 5)))


def _span(marked: NDArray[np.int64], side: int) -> tuple[float, float]:
    start, stop = marked.min() / side - _MARGIN, (marked.max() + 1) / side + _MARGIN
    length = min(1.0, max(stop - start, _LEAST_SIDE))
    start = min(max((start + stop - length) / 2, 0.0), 1 - length)
    return float(start), float(start + length)
