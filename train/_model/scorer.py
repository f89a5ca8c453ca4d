"""The one scorer: every check of a model, and how they make one score and one map."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from normocc.train._model.cascade import coarse_to_fine
from normocc.train._model.constants import FADE, WIDE_PULL
from normocc.train._model.early_exit import EarlyExit
from normocc.train._model.features import FeatureExtractor, Features, Windows
from normocc.train._model.format2 import RAW_SCORES, ProductLimits, flattened, layout_heat, log_mean_distance
from normocc.train._model.guards import MemoryBank
from normocc.train._model.head import Head, HeadWithRadii, image_scores
from normocc.train._model.lesson import Leads, Lesson, find_leads, kind_places
from normocc.train._model.limits import Limits, graded
from normocc.train._model.network import Network
from normocc.train._model.queries import Queries, cascade_queries, dense_queries


def check_scores(logs: Tensor, checks: Sequence[str], powers: Tensor) -> Tensor:
    """Each check's log over its limit [N,C] to its score [N,C]. A frame's score is the highest."""
    is_guard = torch.tensor([name not in ("patches", "coarse") for name in checks])
    return graded(logs, torch.where(is_guard, FADE, powers), powers)


@dataclass(frozen=True)
class Scorer(HeadWithRadii):
    """A head with all else that scores a frame. In the paper and in format 1 there is nothing else."""

    guards: dict[str, MemoryBank] = field(default_factory=dict)
    limits: Limits | ProductLimits = RAW_SCORES
    early_exit: EarlyExit | None = None
    threshold: float = 1.0
    """What a guard of format 2 scores at its limit. A `Model` fills in its own."""
    screen: HeadWithRadii | None = None
    """A cascade's examples of good textures,"""
    coarse: HeadWithRadii | None = None
    """and the modes of its coarse view."""
    lesson: Lesson | None = None

    @classmethod
    def of(cls, head: Head) -> "Scorer":
        return cls(
            **{each.name: getattr(head, each.name) for each in fields(cls) if hasattr(head, each.name)}
        )

    @property
    def is_flattened(self) -> bool:
        """Its guards are those of format 2, which score in multiples of the threshold."""
        return bool(self.guards) and isinstance(self.limits, ProductLimits)

    @property
    def kinds(self) -> tuple[str, ...]:
        """Of defects, if it was taught any."""
        return self.lesson.kinds if self.lesson else ()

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

    def patch_distances(self, queries: Queries) -> Tensor:
        """float32 [N,m]: weighted, and before any lesson."""
        return self.distances(queries.patches.to(self.weight.device)).cpu() * queries.weights

    def leads(self, extractor: FeatureExtractor, images: NDArray[np.uint8]) -> tuple[Leads, Tensor]:
        """Of frames uint8 [N,H,W,3], with their `kind_places` [N,t,2]."""
        queries = self.queries(extractor.network, extractor.extract(images))
        leads, which = find_leads(self, queries.patches, self.patch_distances(queries))
        cells = extractor.inspected_cells.expand(len(images), -1)
        cells = queries.selection.among_all(len(images)) if queries.selection else cells
        return leads, kind_places(extractor.network)[0][cells.gather(1, which)]

    def inspect(self, extractor: FeatureExtractor, images: NDArray[np.uint8]) -> tuple[Tensor, Tensor]:
        """Frames uint8 [N,H,W,3] to the scores [N,C] of the extractor's checks, and maps [N,H,W]."""
        network = extractor.network
        queries = self.queries(network, extractor.extract(images))
        deep = self.patch_distances(queries)
        if self.lesson:
            leads, which = find_leads(self, queries.patches, deep)
            deep = deep.scatter(1, which, self.lesson.raised(leads))
        limits = dict(zip(extractor.checks, self._limits(queries, deep).split(1, 1), strict=True))
        unit = limits["patches"].exp()
        score = image_scores(deep, network.recipe, len(extractor.inspected_cells))[:, None] / unit
        cells = _patch_cells(extractor, queries, deep) / unit
        if not self.guards:
            return score, network.maps(cells)

        distances = {name: bank.distances(queries.guarded[name]) for name, bank in self.guards.items()}
        if self.coarse and queries.coarse is not None:
            distances["coarse"] = self.coarse.distances(queries.coarse)
        logs = {name: each.flatten(1).log() - limits[name] for name, each in distances.items()}
        others, cells, heat = self._other_scores(logs, score, cells, extractor)
        maps = network.maps(cells, network.poses(network.paint_outside(images)))
        checks = torch.cat([score, *(each.amax(1, keepdim=True) for each in others)], 1)
        return checks, maps.maximum(_pixel_maps(extractor, heat))

    def _other_scores(
        self, logs: dict[str, Tensor], patch_score: Tensor, cells: Tensor, extractor: FeatureExtractor
    ) -> tuple[list[Tensor], Tensor, dict[str, Tensor]]:
        """The scores [N,n] of the other checks, `cells` [N,P] with the wide one's heat, and each guard's."""
        name = "coarse" if self.coarse else "layout"
        ratios = logs[name].exp()
        wide = _enlarged(extractor, ratios) if self.coarse else ratios @ extractor.from_regions
        if not isinstance(self.limits, Limits):
            heat = {guard: self.threshold * flattened(logs[guard]) for guard in extractor.guards}
            return list(heat.values()), cells.maximum(layout_heat(wide, patch_score, self.threshold)), heat

        powers = dict(zip(extractor.checks, self.limits.powers, strict=True))
        heat = {guard: graded(logs[guard], FADE, powers[guard]) for guard in extractor.guards}
        scores = list(heat.values())
        if self.coarse:
            scores.insert(0, image_scores(ratios, extractor.network.recipe)[:, None] ** powers[name])
        # Its own map is coarse, so it only lifts that of the patches, and their detail stays.
        wide = (wide + 1e-6) ** powers[name]
        lifted = cells + (wide - patch_score).clamp(min=0)
        return scores, lifted + WIDE_PULL * (wide.clamp(max=1) - lifted).clamp(min=0), heat

    def _limits(self, queries: Queries, deep: Tensor) -> Tensor:
        if isinstance(self.limits, Limits):
            return self.limits.for_frames(queries.embedding)
        return self.limits.for_frames(queries.embedding, log_mean_distance(deep, queries.weights))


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
