"""Where the encoder looks: the input size, and the crop or tiles that are cut from it."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from normocc.runtime._imaging.resize import Size
from normocc.runtime.errors import NormoccError

MAX_WINDOW_PIXELS = 2048 * 2048
MAX_TILES = 256
_PAPER_SIZE = 256  # The paper resizes every image to this side,
_PAPER_CROP = 224  # and keeps this much of its middle.
_TILE_OVERLAP = 0.2  # Tiles share so much of their side, so that each patch has context in one of them.


@dataclass(frozen=True)
class Layout:
    """A frame is resized to `size`; the encoder sees a `window` at every pair of `lefts` and `tops`."""

    size: Size
    window: Size
    lefts: tuple[int, ...] = (0,)
    tops: tuple[int, ...] = (0,)

    @property
    def windows(self) -> int:
        return len(self.lefts) * len(self.tops)

    @property
    def box(self) -> tuple[int, int, int, int]:
        """Left, top, right and bottom of the area that the windows cover."""
        return self.lefts[0], self.tops[0], self.lefts[-1] + self.window[0], self.tops[-1] + self.window[1]

    @property
    def box_size(self) -> Size:
        left, top, right, bottom = self.box
        return right - left, bottom - top

    def stitch_index(self, grid: Size) -> NDArray[np.int64]:
        """How windows of `grid` cells join into one grid over `box`, as int64 [rows, columns].

        Each value indexes the flattened [window, row, column] cells. Where windows overlap, a cell
        comes from the one in which it is most central, so that it has context on all sides.
        """
        across, column = _stitch_axis(self.lefts, self.window[0], grid[0])
        down, row = _stitch_axis(self.tops, self.window[1], grid[1])
        return ((down[:, None] * len(self.lefts) + across) * grid[1] + row[:, None]) * grid[0] + column


def _stitch_axis(
    starts: tuple[int, ...], window: int, cells: int
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    origins, cell = np.array(starts) - starts[0], window / cells
    centres = (np.arange(round((origins[-1] + window) / cell)) + 0.5) * cell
    nearest = np.abs(centres[:, None] - origins - window / 2).argmin(axis=1)
    return nearest, np.clip((centres - origins[nearest]) // cell, 0, cells - 1).astype(np.int64)


def plan_layout(
    frame: Size, stride: int, patches: int, size: Size | None = None, tile: int | None = None
) -> Layout:
    """Choose the layout for frames of size `frame` and an encoder whose coarsest cell is `stride` pixels.

    `patches` is the budget for a window; 0 means the paper's resize and crop. `size` sets the
    window instead, to the nearest whole cells. `tile` is how many of the frame's pixels a window spans.
    """
    if size:
        cells = (max(1, round(size[0] / stride)), max(1, round(size[1] / stride)))
    elif not patches:
        cells = (_PAPER_CROP // stride,) * 2
    else:
        cells = fit_budget((min(tile, frame[0]), min(tile, frame[1])) if tile else frame, patches)
    window = (cells[0] * stride, cells[1] * stride)
    if window[0] * window[1] > MAX_WINDOW_PIXELS:
        raise NormoccError(
            f"--size {window[0]}x{window[1]} is past the limit of {MAX_WINDOW_PIXELS:,} pixels. "
            "Use --tile for large frames."
        )
    if tile:
        scale = max(cells) / min(tile, max(frame))
        spans = [max(count, round(side * scale)) for count, side in zip(cells, frame, strict=True)]
        lefts, tops = (_tile_starts(span, count, stride) for span, count in zip(spans, cells, strict=True))
        if len(lefts) * len(tops) > MAX_TILES:
            raise NormoccError(
                f"--tile {tile} cuts a {frame[0]}x{frame[1]} frame into {len(lefts) * len(tops)} tiles, "
                f"past the limit of {MAX_TILES}. Use larger tiles."
            )
        return Layout((spans[0] * stride, spans[1] * stride), window, lefts, tops)
    if size or patches:
        return Layout(window, window)
    margin = (_PAPER_SIZE - window[0]) // 2
    return Layout((_PAPER_SIZE, _PAPER_SIZE), window, (margin,), (margin,))


def fit_budget(frame: Size, patches: int) -> Size:
    short = max(1, round(math.sqrt(patches * min(frame) / max(frame))))
    long = patches // short
    return (
        (max(short, long), min(short, long)) if frame[0] >= frame[1] else (min(short, long), max(short, long))
    )


def area_means(before: int, after: int) -> Tensor:
    """float32 [after, before], rows summing to 1: shrinks an axis."""
    starts, edges = torch.arange(after + 1.0, dtype=torch.float64) * before / after, torch.arange(before)
    shares = (starts[1:, None].minimum(edges + 1) - starts[:-1, None].maximum(edges)).clamp(min=0)
    return (shares * after / before).float()


def _tile_starts(span: int, cells: int, stride: int) -> tuple[int, ...]:
    step = max(1, math.floor(cells * (1 - _TILE_OVERLAP)))
    count = math.ceil((span - cells) / step) + 1
    return tuple(int(start) * stride for start in np.linspace(0, span - cells, count).round())
