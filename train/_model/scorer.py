"""The one scorer: every check of a model, and how they make one score and one map."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from normocc.train._model.cascade import coarse_to_fine
from normocc.train._model.constants import COARSE_POWER, LAYOUT_FADE, LAYOUT_YIELD, PLATEAU
from normocc.train._model.early_exit import EarlyExit
from normocc.train._model.features import FeatureExtractor, Features, Windows
from normocc.train._model.guards import MemoryBank, guard_score
from normocc.train._model.head import Head, HeadWithRadii, image_scores
from normocc.train._model.limits import RAW_SCORES, Limits, log_mean_distance
from normocc.train._model.network import Network
from normocc.train._model.queries import Queries, cascade_queries, dense_queries


def check_scores(logs: Tensor, checks: Sequence[str], threshold: float) -> Tensor:
    """Each check's log over its limit [N,C] to its score [N,C]. A frame's score is the highest."""
    graded = graded_scores(logs, checks)
    return torch.cat([graded, threshold * guard_score(logs[:, graded.shape[1] :])], 1)


def graded_scores(logs: Tensor, checks: Sequence[str]) -> Tensor:
    """The scores of the patches and of any coarse view, from which the threshold is set."""
    powers = torch.tensor([1.0, COARSE_POWER] if "coarse" in checks else [1.0])
    return (powers * logs[:, : len(powers)]).exp()


@dataclass(frozen=True)
class Scorer(HeadWithRadii):
    """A head with all else that scores a frame. In the paper and in format 1 there is nothing else."""

    guards: dict[str, MemoryBank] = field(default_factory=dict)
    limits: Limits = RAW_SCORES
    early_exit: EarlyExit | None = None
    threshold: float = 1.0
    """What a guard scores at its limit. A `Model` fills in its own."""
    screen: HeadWithRadii | None = None
    """A cascade's examples of good textures,"""
    coarse: HeadWithRadii | None = None
    """and the modes of its coarse view."""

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

    def extractor(self, network: Network) -> FeatureExtractor:
        return FeatureExtractor(network, guarded=bool(self.guards))

    def score(self, network: Network, images: Sequence[NDArray[np.uint8]]) -> tuple[Tensor, Tensor]:
        """Frames uint8 [H,W,3] at the input size to scores float32 [N] and maps float32 [N,H,W]."""
        scorer, extractor = self.to(network.device), self.extractor(network)
        checks, maps = zip(*(scorer.inspect(extractor, image[None]) for image in images), strict=True)
        return torch.cat(checks).amax(1), torch.cat(maps)

    def queries(self, network: Network, features: Features | Windows) -> Queries:
        if isinstance(features, Features):
            return dense_queries(network, features, self.early_exit)
        assert self.screen
        return cascade_queries(network, features, self.screen.distances(features.textures))

    def inspect(self, extractor: FeatureExtractor, images: NDArray[np.uint8]) -> tuple[Tensor, Tensor]:
        """Frames uint8 [N,H,W,3] to the scores [N,C] of the extractor's checks, and maps [N,H,W]."""
        network = extractor.network
        queries = self.queries(network, extractor.extract(images))
        deep = self.distances(queries.patches.to(self.weight.device)).cpu() * queries.weights
        logs = self.limits.for_frames(queries.embedding, log_mean_distance(deep, queries.weights))
        limits = dict(zip(extractor.checks, logs.split(1, 1), strict=True))
        unit = limits["patches"].exp()
        checks = [image_scores(deep, network.recipe, len(extractor.inspected_cells))[:, None] / unit]
        cells = _patch_cells(extractor, queries, deep) / unit
        if self.coarse and queries.coarse is not None:
            coarse = self.coarse.distances(queries.coarse) / limits["coarse"].exp()
            checks.append(image_scores(coarse, network.recipe)[:, None] ** COARSE_POWER)
            # As a multiple of the distance that the threshold stands for.
            wide = _enlarged(extractor, coarse) / self.threshold ** (1 / COARSE_POWER)
            cells = cells.maximum(self._wide_heat(wide, checks[0]))
        if not self.guards:
            return checks[0], network.maps(cells)

        over = {
            name: self.guards[name].distances(queries.guarded[name]).flatten(1).log() - limits[name]
            for name in extractor.guards
        }
        heat = {name: self.threshold * guard_score(each) for name, each in over.items()}
        if "layout" in over:
            cells = cells.maximum(self._wide_heat(over["layout"].exp() @ extractor.from_regions, checks[0]))
        checks += [each.amax(1, keepdim=True) for each in heat.values()]
        return torch.cat(checks, 1), network.maps(cells).maximum(_pixel_maps(extractor, heat))

    def _wide_heat(self, ratios: Tensor, patch_score: Tensor) -> Tensor:
        """[N,P], from a wide check's distances over those at which it rejects."""
        logs = (ratios + 1e-6).log()
        height = self.threshold - (patch_score - self.threshold).clamp(0, LAYOUT_YIELD * self.threshold)
        return height * (LAYOUT_FADE * logs).minimum(PLATEAU * logs).exp()


def _patch_cells(extractor: FeatureExtractor, queries: Queries, deep: Tensor) -> Tensor:
    """[N,P]. A patch that was not selected shows its distance at the screen, in the others' units."""
    if queries.selection is None:
        return deep
    screened = queries.selection.screen_distances.reshape(len(deep), -1)
    cells, weights = queries.selection.among_all(len(deep)), queries.selection.weights.reshape(len(deep), -1)
    gain = deep.sum(1, keepdim=True) / ((weights * screened.gather(1, cells)).sum(1, keepdim=True) + 1e-6)
    screened = (gain * screened).minimum(deep.amax(1, keepdim=True))
    blended = screened.scatter(1, cells, deep + (1 - weights) * screened.gather(1, cells))
    return blended[:, extractor.inspected_cells]


def _enlarged(extractor: FeatureExtractor, coarse: Tensor) -> Tensor:
    """Values [N,c] of the coarse views to the inspected patches, [N,P]."""
    enlarging = coarse_to_fine(extractor.network)
    return (coarse.view(-1, len(enlarging)) @ enlarging).view(len(coarse), -1)[:, extractor.inspected_cells]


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
