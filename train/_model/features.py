"""From frames to what each check looks at."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor

from normocc.train._model.cascade import selected_count
from normocc.train._model.constants import DARK, REGIONS
from normocc.train._model.early_exit import deep_count
from normocc.train._model.encoders import TransformerEncoder, concatenate
from normocc.train._model.network import Network
from normocc.train._model.texture import textures


class Encoded(NamedTuple):
    """Of B windows."""

    early: Tensor
    """[B,T,D]: the tokens at the early exit. T is 0 without one."""
    cells: Tensor
    """[B,p,D]: every cell's feature from the whole encoder."""


def encode(network: Network, windows: Tensor) -> Encoded:
    """Windows [B,h,w,3] to float32 on the CPU."""
    encoder = network.encoder

    def layers(part: Tensor) -> Encoded:
        if not (isinstance(encoder, TransformerEncoder) and deep_count(network)):
            cells = concatenate(encoder(part)).flatten(1, 2)
            return Encoded(cells[:, :0], cells)
        early = encoder.early_tokens(encoder.normalise(part))
        return Encoded(early, encoder.late_tokens(early).mean(0)[:, encoder.net.num_prefix_tokens :])

    return Encoded(*(each.cpu() for each in network.in_batches(layers, windows)))


class Windows(NamedTuple):
    """Of N frames, for a cascade, whose encoder must wait for its screen."""

    pixels: Tensor
    """[N, windows, h, w, 3], from 0 to 255."""
    textures: Tensor
    """float32 [N,cells,E], of all windows."""
    guarded: dict[str, Tensor]
    """Each guard's features, float32 [N,G,Q,D]."""


class Features(NamedTuple):
    """Of N frames, from an encoder that every patch enters. All are float32."""

    early: Tensor
    """[N, windows, T, D]."""
    patches: Tensor
    """[N,P,D]: the inspected ones."""
    embedding: Tensor
    """[N,D]: their mean before the exit."""
    guarded: dict[str, Tensor]
    """Each guard's features [N,G,Q,D]. With an early exit, `whole` is yet to come."""


@dataclass(frozen=True)
class FeatureExtractor:
    """A network, with the grids on which the guards look."""

    network: Network
    guarded: bool = True
    """Without guards, as in the paper and in format 1, only the patches are looked at."""

    @cached_property
    def inspected_cells(self) -> Tensor:
        """int64 [P]: the inspected patches, among the cells of all windows."""
        return torch.from_numpy(self.network.stitch_index)[self.network.inspected]

    @cached_property
    def regions(self) -> Tensor:
        """float32 [R,P], rows summing to 1: regions a quarter of the box wide, overlapping by half."""
        down, across = (_overlaps(cells) for cells in self.network.inspected.shape)
        shares = torch.kron(down, across)[:, self.network.inspected.flatten()]
        shares = shares[shares.sum(1) >= shares.sum(1).max() / 4]
        return shares / shares.sum(1, keepdim=True)

    @cached_property
    def from_regions(self) -> Tensor:
        """float32 [R,P], columns summing to 1 or 0: from the regions' values back to the patches."""
        return self.regions / self.regions.sum(0).clamp(min=1e-9)

    @cached_property
    def outside(self) -> Tensor:
        """bool [rows, columns], on a grid of patch-sized cells over the whole frame: those past the box."""
        side, layout = self.network.encoder.stride, self.network.layout
        left, top, right, bottom = (edge // side for edge in layout.box)
        outside = torch.ones(layout.size[1] // side, layout.size[0] // side, dtype=torch.bool)
        outside[top:bottom, left:right] = False
        return outside

    @cached_property
    def light_basis(self) -> Tensor:
        """float32 [cells outside, 1 or 3], orthonormal: what the lamp alone does to their log brightness."""
        places = self.outside.nonzero().double()[:, : 2 * self.network.recipe.steadies]
        axes, lengths, _ = torch.linalg.svd(F.pad(places, (1, 0), value=1), full_matrices=False)
        return axes[:, lengths > 1e-6].float()

    @property
    def dust_size(self) -> int:
        """Outside the box, squares of this many pixels are averaged, so that dust raises no alarm."""
        side = self.network.encoder.stride
        return side if side % 2 else side // 2

    @property
    def has_cascade(self) -> bool:
        return self.guarded and selected_count(self.network) > 0

    @property
    def guards(self) -> list[str]:
        """A cascade's coarse view does the work of the first two."""
        if not self.guarded:
            return []
        of_pixels = ["colour", *["surroundings"] * bool(self.outside.any())]
        return of_pixels if self.has_cascade else ["whole", "layout", *of_pixels]

    @property
    def checks(self) -> list[str]:
        """In the order of their limits and scores."""
        return ["patches", *["coarse"] * self.has_cascade, *self.guards]

    def extract(self, images: NDArray[np.uint8]) -> Features | Windows:
        """Frames uint8 [N,H,W,3] at the input size."""
        network, count = self.network, len(images)
        pixels = network.paint_outside(images)
        windows = network.cut_windows(pixels, network.poses(pixels))
        if self.has_cascade:
            parts = [textures(each, network.encoder.stride) for each in windows.split(network.batch_windows)]
            described = torch.cat(parts).reshape(count, len(network.places), -1)
            return Windows(windows.unflatten(0, (count, -1)), described, self._of_pixels(pixels))
        early, cells = encode(network, windows)
        cells = shallow = cells.reshape(count, -1, cells.shape[2])[:, self.inspected_cells]
        if isinstance(network.encoder, TransformerEncoder) and early.numel():
            tokens = early[:, network.encoder.net.num_prefix_tokens :]
            shallow = network.encoder.layer_norm(tokens).reshape(count, -1, cells.shape[2])[
                :, self.inspected_cells
            ]
        embedding, guarded = shallow.mean(1), {}
        if self.guarded:
            guarded = {"whole": embedding[:, None, None], "layout": (self.regions @ shallow)[:, :, None]}
            guarded |= self._of_pixels(pixels)
        patches = torch.cat([cells, network.places[self.inspected_cells].expand(count, -1, -1)], 2)
        return Features(early.unflatten(0, (count, -1)), patches, embedding, guarded)

    def _of_pixels(self, pixels: Tensor) -> dict[str, Tensor]:
        """All are ratios of brightness, so a dimmer lamp leaves them alone."""
        side, planes = self.network.encoder.stride, pixels.permute(0, 3, 1, 2).float()
        means = F.avg_pool2d(planes, side).flatten(2).mT
        grey = means.mean(2, keepdim=True)
        colour = (means - grey) / (grey + DARK)
        if not self.outside.any():
            return {"colour": colour[:, None]}
        fine, parts = (
            F.avg_pool2d(planes.mean(1, keepdim=True), self.dust_size) + DARK,
            side // self.dust_size,
        )
        ends = torch.cat([F.max_pool2d(fine, parts), -F.max_pool2d(-fine, parts)], 1).flatten(2).mT
        outside = self.outside.flatten()
        ends = ends[:, outside].log()
        light = ends.mean(2) @ self.light_basis @ self.light_basis.T
        cells = torch.cat([ends - light[..., None], colour[:, outside]], 2)
        return {"colour": colour[:, None], "surroundings": cells[:, :, None]}


def _overlaps(cells: int) -> Tensor:
    """[regions, cells]: how much of each cell lies in each region, along one axis."""
    starts = torch.arange(REGIONS)[:, None] * cells / (REGIONS + 1)
    stops, edges = starts + 2 * cells / (REGIONS + 1), torch.arange(cells)
    return (stops.minimum(edges + 1) - starts.maximum(edges)).clamp(min=0)
