"""What is fixed before training: the encoder, and where in the frame it looks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from normocc.runtime._cli.console import progress
from normocc.runtime.errors import BackendError
from normocc.train._model.alignment import Aligner, box_grid, map_grid, thumbnails
from normocc.train._model.constants import BLANK
from normocc.train._model.encoders import Encoder, concatenate
from normocc.train._model.head import Head
from normocc.train._model.layout import Layout
from normocc.train.recipe import Recipe


@dataclass(frozen=True)
class Network:
    """Everything that is fixed before training: from input pixels to features, and from distances to maps."""

    recipe: Recipe
    layout: Layout
    encoder: Encoder
    roi: Tensor | None = None
    """bool [H,W] at the input size."""
    aligner: Aligner | None = None

    @property
    def device(self) -> torch.device:
        return self.encoder.mean.device

    @property
    def batch_windows(self) -> int:
        """How many windows the encoder gets at once: few enough on a CPU to stay in its cache."""
        width, height = self.layout.window
        return max(1, (32 if self.device.type == "cuda" else 4) * 256 * 256 // (width * height))

    @cached_property
    def shapes(self) -> list[tuple[int, int, int]]:
        """Channels, rows and columns of each of the encoder's maps, coarse to fine."""
        width, height = self.layout.window
        maps = self.encoder(torch.zeros(1, height, width, 3, dtype=torch.uint8, device=self.device))
        return [(each.shape[1], each.shape[2], each.shape[3]) for each in maps]

    @property
    def dimensions(self) -> int:
        return sum(shape[0] for shape in self.shapes) + self.places.shape[1]

    @cached_property
    def places(self) -> Tensor:
        """The `centres` as a feature has them, after the encoder's channels: none, unless they count."""
        return self.centres[:, : 2 if self.recipe.position else 0]

    @cached_property
    def centres(self) -> Tensor:
        """float32 [windows * rows * columns, 2]: each cell's y and x in the frame, from 0 to 1."""
        (_, rows, columns), layout = self.shapes[-1], self.layout
        ys = (
            torch.tensor(layout.tops)[:, None] + (torch.arange(rows) + 0.5) * layout.window[1] / rows
        ) / layout.size[1]
        xs = (
            torch.tensor(layout.lefts)[:, None] + (torch.arange(columns) + 0.5) * layout.window[0] / columns
        ) / layout.size[0]
        places = torch.stack(torch.broadcast_tensors(ys[:, None, :, None], xs[None, :, None, :]), -1)
        return places.flatten(0, -2)

    @cached_property
    def stitch_index(self) -> NDArray[np.int64]:
        """int64 [rows, columns] of the frame's patch grid; see `Layout.stitch_index`."""
        _, rows, columns = self.shapes[-1]
        return self.layout.stitch_index((columns, rows))

    @cached_property
    def inspected(self) -> Tensor:
        """bool [rows, columns]: the patches that touch the region of interest."""
        rows, columns = self.stitch_index.shape
        if self.roi is None:
            return torch.ones(rows, columns, dtype=torch.bool)
        left, top, right, bottom = self.layout.box
        covered = self.roi[None, top:bottom, left:right].float()
        return torch.nn.functional.adaptive_max_pool2d(covered, (rows, columns))[0] > 0

    def encode(self, images: NDArray[np.uint8]) -> list[Tensor]:
        """uint8 [N,H,W,3] at the input size to the encoder's maps, float32 [N * windows, C, h, w]."""
        pixels = self.paint_outside(images)
        return self.in_batches(self.encoder, self.cut_windows(pixels, self.poses(pixels)))

    def paint_outside(self, images: NDArray[np.uint8]) -> Tensor:
        """uint8 [N,H,W,3], grey outside the region of interest."""
        pixels = torch.tensor(images)
        if self.roi is not None:
            # Attention and wide receptive fields would otherwise carry clutter into the region.
            pixels[:, ~self.roi] = BLANK
        return pixels

    def poses(self, pixels: Tensor) -> Tensor:
        """Frames [N,H,W,3] to how each has moved, float32 [N,3]. All 0 without an aligner."""
        if not self.aligner:
            return torch.zeros(len(pixels), 3)
        return self.aligner.poses(thumbnails(pixels, self.layout, *self.aligner.shape), self.layout)

    def cut_windows(self, pixels: Tensor, poses: Tensor | None = None) -> Tensor:
        """Frames [N,H,W,3] to the encoder's inputs [N * windows, h, w, 3]: float32 if aligned by `poses`."""
        layout, (width, height) = self.layout, self.layout.window
        left, top, right, bottom = layout.box
        if self.aligner and poses is not None:
            box = box_grid(layout).sample(pixels.permute(0, 3, 1, 2).float(), poses).permute(0, 2, 3, 1)
        else:
            box = pixels[:, top:bottom, left:right]
        cuts = [box[:, y - top :, x - left :][:, :height, :width] for y in layout.tops for x in layout.lefts]
        return torch.stack(cuts, 1).flatten(0, 1)

    def in_batches(
        self, work: Callable[..., Sequence[Tensor]], *inputs: Tensor, shows_progress: bool = False
    ) -> list[Tensor]:
        """Run layers of the encoder on its device, a few windows at a time. The outputs are float32."""
        batches = list(zip(*(each.split(self.batch_windows) for each in inputs), strict=True))
        stream = progress(batches, "Encoding", unit="batch") if shows_progress else batches
        outputs: list[Tensor] = []
        for index, batch in enumerate(stream):
            parts = work(*(each.to(self.device) for each in batch))
            if not outputs:  # Made once, in the parts' layout, since joining them would double the memory.
                whole = (part[:1].expand(len(inputs[0]), *part.shape[1:]) for part in parts)
                outputs = [torch.empty_like(each, dtype=torch.float32) for each in whole]
            for output, part in zip(outputs, parts, strict=True):
                output.narrow(0, index * self.batch_windows, len(part)).copy_(part)
        if not all(each.sum().isfinite() for each in outputs):
            raise BackendError(
                f"The encoder {self.recipe.encoder} gave NaN or infinity on {self.device}. Check its "
                "weights, or use --device cpu."
            )
        return outputs

    def patches(self, maps: list[Tensor]) -> Tensor:
        """The features of each frame's inspected patches, float32 [N,P,D], from `encode`'s maps."""
        cells = concatenate(maps).reshape(len(maps[0]) // self.layout.windows, len(self.places), -1)
        cells = torch.cat([cells, self.places.to(cells.device).expand(len(cells), -1, -1)], -1)
        return cells[:, torch.from_numpy(self.stitch_index)[self.inspected]]

    def score(self, head: Head, images: Sequence[NDArray[np.uint8]]) -> tuple[Tensor, Tensor]:
        """Frames uint8 [H,W,3] at the input size to scores float32 [N] and maps float32 [N,H,W]."""
        from normocc.train._model.scorer import Scorer  # Late, as the scorer is built on this class.

        return Scorer.of(head).score(self, images)

    def maps(self, distances: Tensor, poses: Tensor | None = None) -> Tensor:
        """Inspected patches' distances [N,P] to maps float32 [N,H,W]; 0 where nothing is inspected."""
        grid = torch.zeros(len(distances), *self.inspected.shape)
        grid[:, self.inspected] = distances
        down, across = (torch.from_numpy(matrix) for matrix in self.map_matrices())
        maps = down @ grid @ across.T
        if self.aligner and poses is not None:
            maps = map_grid(self.layout).sample(maps[:, None], poses)[:, 0]
        return maps if self.roi is None else maps * self.roi

    def map_matrices(self) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        """[H,rows] and [W,columns]: `down @ grid @ across.T` upsamples, smooths and places a map."""
        left, top, right, bottom = self.layout.box
        rows, columns = self.stitch_index.shape
        width, height = self.layout.size
        return (
            spread(rows, top, bottom, height, self.recipe.smoothing),
            spread(columns, left, right, width, self.recipe.smoothing),
        )


def spread(cells: int, start: int, stop: int, side: int, sigma: float) -> NDArray[np.float32]:
    """Along an axis of `side` pixels, the weight on each of `cells` that lie from `start` to `stop`."""
    positions = np.arange(side) + 0.5
    offsets = np.linspace(-3, 3, 25)
    blur = np.exp(-(offsets**2) / 2)
    matrix = np.zeros((side, cells))
    for offset, weight in zip(offsets * sigma, blur / blur.sum(), strict=True):
        # Clipping repeats the outer cells, so the map stays as warm at an edge as in the middle.
        at = np.clip((positions + offset - start) / (stop - start) * cells - 0.5, 0, cells - 1)
        matrix += weight * np.maximum(0, 1 - np.abs(at[:, None] - np.arange(cells)))
    matrix[(positions < start) | (positions > stop)] = 0
    return matrix.astype(np.float32)
