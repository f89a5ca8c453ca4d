"""The one scorer: every check of a model, and how they make one score and one map."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from normocc.train._model.constants import LAYOUT_FADE, LAYOUT_YIELD, PLATEAU, SQUARE_FLOOR
from normocc.train._model.early_exit import EarlyExit, Selection
from normocc.train._model.features import FeatureExtractor, Features
from normocc.train._model.guards import MemoryBank, guard_score
from normocc.train._model.head import ROWS, Head, image_scores
from normocc.train._model.limits import RAW_SCORES, Limits, log_mean_distance
from normocc.train._model.network import Network


class Queries(NamedTuple):
    """Of N frames: the vectors whose nearest good neighbours the checks search for."""

    patches: Tensor
    """[N,m,D]: the inspected patches, or with an early exit those that went on."""
    weights: Tensor
    """float32 [N,m]."""
    guarded: dict[str, Tensor]
    selection: Selection | None = None


def make_queries(network: Network, features: Features, early_exit: EarlyExit | None) -> Queries:
    if early_exit is None:
        return Queries(features.patches, torch.ones(features.patches.shape[:2]), features.guarded)
    count, selection = len(features.early), early_exit.run(network, features.early.flatten(0, 1))
    places = network.places[_among_all(selection, count)]
    patches = torch.cat([selection.features.reshape(count, places.shape[1], -1), places], 2)
    whole = {"whole": selection.whole.unflatten(0, (count, -1)).mean(1)[:, None, None]}
    return Queries(patches, selection.weights.reshape(count, -1), features.guarded | whole, selection)


def _among_all(selection: Selection, frames: int) -> Tensor:
    """int64 [N,m]: the deep patches among the cells of all of a frame's windows."""
    cells = selection.cells.unflatten(0, (frames, -1))
    return (cells + selection.screen_distances.shape[1] * torch.arange(cells.shape[1])[:, None]).flatten(1)


def check_scores(logs: Tensor, threshold: float) -> Tensor:
    """Each check's log over its limit [N,C] to its score [N,C]. A frame's score is the highest."""
    return torch.cat([logs[:, :1].exp(), threshold * guard_score(logs[:, 1:])], 1)


@dataclass(frozen=True)
class Scorer(Head):
    """A head with all else that scores a frame. In the paper and in format 1 there is nothing else."""

    radii: Tensor | None = None
    """float32 [K]: each mode's distances are divided by its own. Where good patches lie far apart, a new one
    may lie farther out too."""
    guards: dict[str, MemoryBank] = field(default_factory=dict)
    limits: Limits = RAW_SCORES
    early_exit: EarlyExit | None = None
    threshold: float = 1.0
    """What a guard scores at its limit. A `Model` fills in its own."""

    @classmethod
    def of(cls, head: Head) -> "Scorer":
        return cls(
            **{each.name: getattr(head, each.name) for each in fields(cls) if hasattr(head, each.name)}
        )

    def to(self, device: torch.device | str) -> "Scorer":
        """The patch check goes there. The rest is small, and stays on the CPU."""
        return replace(
            self, **vars(super().to(device)), radii=None if self.radii is None else self.radii.to(device)
        )

    def distances(self, features: Tensor) -> Tensor:
        if self.radii is None:
            return super().distances(features)
        squares = _nearest_squares(*self.project(features), self.radii**-2)
        return (squares + SQUARE_FLOOR).sqrt().view(features.shape[:-1])

    def extractor(self, network: Network) -> FeatureExtractor:
        return FeatureExtractor(network, guarded=bool(self.guards))

    def score(self, network: Network, images: Sequence[NDArray[np.uint8]]) -> tuple[Tensor, Tensor]:
        """Frames uint8 [H,W,3] at the input size to scores float32 [N] and maps float32 [N,H,W]."""
        scorer, extractor = self.to(network.device), self.extractor(network)
        checks, maps = zip(*(scorer.inspect(extractor, image[None]) for image in images), strict=True)
        return torch.cat(checks).amax(1), torch.cat(maps)

    def inspect(self, extractor: FeatureExtractor, images: NDArray[np.uint8]) -> tuple[Tensor, Tensor]:
        """Frames uint8 [N,H,W,3] to each check's score [N,C], patches first, and maps [N,H,W]."""
        network, features = extractor.network, extractor.extract(images)
        queries = make_queries(network, features, self.early_exit)
        deep = self.distances(queries.patches.to(self.weight.device)).cpu() * queries.weights
        limits = self.limits.for_frames(features.embedding, log_mean_distance(deep, queries.weights))
        unit = limits[:, :1].exp()
        patch_score = image_scores(deep, network.recipe, len(extractor.inspected_cells))[:, None] / unit
        cells = _patch_cells(extractor, queries, deep) / unit
        if not self.guards:
            return patch_score, network.maps(cells)

        logs = {
            name: self.guards[name].distances(queries.guarded[name]).flatten(1).log() - limit[:, None]
            for name, limit in zip(extractor.guards, limits.T[1:], strict=True)
        }
        heat = {name: self.threshold * guard_score(each) for name, each in logs.items()}
        layout = (logs["layout"].exp() @ extractor.from_regions + 1e-6).log()
        height = self.threshold - (patch_score - self.threshold).clamp(0, LAYOUT_YIELD * self.threshold)
        inside = network.maps(cells.maximum(height * (LAYOUT_FADE * layout).minimum(PLATEAU * layout).exp()))
        checks = torch.cat([patch_score, *(each.amax(1, keepdim=True) for each in heat.values())], 1)
        return checks, inside.maximum(_pixel_maps(extractor, heat))


def _nearest_squares(points: Tensor, modes: Tensor, gains: Tensor) -> Tensor:
    """float32 [P]: the least squared distance to a mode, each multiplied by that mode's gain [K]."""
    factors = torch.cat([2 * modes.T, -torch.ones_like(gains)[None]]) * gains
    offsets, squares = -modes.square().sum(1) * gains, []
    for rows in points.split(ROWS):
        widened = torch.cat([rows, rows.square().sum(1, keepdim=True)], 1)
        best = torch.addmm(offsets, widened, factors).cpu().numpy().argmax(1)
        squares.append((rows - modes[best]).square().sum(1) * gains[best])
    return torch.cat(squares)


def _patch_cells(extractor: FeatureExtractor, queries: Queries, deep: Tensor) -> Tensor:
    """[N,P]. A patch that left early shows its distance at the screen, in the units of the deep ones."""
    if queries.selection is None:
        return deep
    screened = queries.selection.screen_distances.reshape(len(deep), -1)
    cells, weights = _among_all(queries.selection, len(deep)), queries.weights
    gain = deep.sum(1, keepdim=True) / ((weights * screened.gather(1, cells)).sum(1, keepdim=True) + 1e-6)
    screened = (gain * screened).minimum(deep.amax(1, keepdim=True))
    blended = screened.scatter(1, cells, deep + (1 - weights) * screened.gather(1, cells))
    return blended[:, extractor.inspected_cells]


def frame_matrices(extractor: FeatureExtractor) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """As `Network.map_matrices`, for the grid over the whole frame. A blur would sink a lone cell."""
    down, across = (
        np.eye(cells, dtype=np.float32)[np.arange(side) * cells // side]
        for cells, side in zip(extractor.outside.shape, extractor.network.layout.size[::-1], strict=True)
    )
    return down, across


def _pixel_maps(extractor: FeatureExtractor, heat: dict[str, Tensor]) -> Tensor:
    cells, outside = heat["colour"].clone(), extractor.outside.flatten()
    if "surroundings" in heat:
        cells[:, outside] = cells[:, outside].maximum(heat["surroundings"])
    down, across = map(torch.from_numpy, frame_matrices(extractor))
    maps = down @ cells.view(-1, *extractor.outside.shape) @ across.T
    return maps if extractor.network.roi is None else maps * extractor.network.roi
