"""K-fold cross-fitting: each image of a round is scored by a fit of every check that did not see it."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import torch
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.spatial.distance import squareform
from torch import Tensor

from normocc.runtime._cli.console import progress
from normocc.train._fit.guards import GUARDS, fit_memory_bank, place_spreads
from normocc.train._fit.held_out import LEAST_RAW, HeldOut
from normocc.train._fit.prototypes import fit_modes, with_radii
from normocc.train._fit.rounds import Round
from normocc.train._model.early_exit import EarlyExit
from normocc.train._model.features import FeatureExtractor
from normocc.train._model.format2 import log_mean_distance
from normocc.train._model.guards import MemoryBank
from normocc.train._model.head import Head, HeadWithRadii, Modes, image_scores
from normocc.train._model.lesson import find_leads, leading_count
from normocc.train._model.queries import Queries

_FOLDS = 4  # Each costs one more fit.
_FEW = 32  # With up to so many distinct shots, a quarter that is left out would be missed,
_FOLDS_IF_FEW = 10  # so they get more folds.
_COARSE_SHARE = 4  # The coarse view has one mode for so many of the patches'.
_AT_ONCE = 32  # Images that are scored together, which bounds memory.
_SAMPLED = 64  # Patches of an image that give its median distance closely enough.


@dataclass(frozen=True)
class FitState:
    """What the rounds so far have taught."""

    extractor: FeatureExtractor
    modes: Modes | None = None
    guards: dict[str, MemoryBank] = field(default_factory=dict)
    early_exit: EarlyExit | None = None
    keeps_projector: bool = False
    """Scores from different rounds must share one scale."""
    screen: HeadWithRadii | None = None
    coarse: Modes | None = None

    def with_more(self, batch: Round, queries: Queries, images: Tensor) -> "FitState":
        """Having learnt every view of the round's `images`, bool [n]."""
        recipe, coarse, views = self.extractor.network.recipe, None, images[batch.owners]
        is_used = views.repeat_interleave(queries.examples.shape[1])
        guards = {
            name: fit_memory_bank(GUARDS[name], queries.guarded[name][views], self.guards.get(name))
            for name in self.extractor.guards
        }
        modes = fit_modes(queries.examples.flatten(0, 1), recipe, self.modes, self.keeps_projector, is_used)
        if queries.coarse is not None:
            means, rare = (-(-count // _COARSE_SHARE) for count in (recipe.mean_modes, recipe.rare_modes))
            fewer = replace(recipe, mean_modes=means, rare_modes=rare, position=0)
            coarse = fit_modes(queries.coarse[views].flatten(0, 1), fewer, self.coarse, self.keeps_projector)
        return replace(self, modes=modes, guards=guards, keeps_projector=True, coarse=coarse)

    def coarse_head(self) -> HeadWithRadii | None:
        return with_radii(self.coarse.head(torch.zeros(len(self.coarse.weight)))) if self.coarse else None

    def head(self, center: Tensor | None = None) -> Head:
        """The centre [D] cancels out of every distance, so only a head that is kept needs one."""
        assert self.modes is not None
        head = self.modes.head(torch.zeros(len(self.modes.weight)) if center is None else center)
        return with_radii(head) if self.extractor.guarded else head


def assign_folds(groups: Tensor, embeddings: Tensor | None) -> Tensor:
    """A fold for each image, int64 [n], from its group [n]. Repeats of one shot share a group, and so a fold.

    With `embeddings` [n,D] the folds are stratified: distinct parts that look alike are kept apart, so that
    two of a rare variant can vouch for each other, and no product is left out whole.
    """
    groups = groups.unique(return_inverse=True)[1]
    count = int(groups.max()) + 1
    if embeddings is not None and count > 1:
        sums = torch.zeros(count, embeddings.shape[1]).index_add_(0, groups, embeddings - embeddings.mean(0))
        means = sums / groups.bincount()[:, None]
        gaps = squareform(torch.cdist(means, means).numpy(), checks=False)
        groups = torch.from_numpy(leaves_list(linkage(gaps, "average"))).argsort()[groups]
    return groups % (_FOLDS_IF_FEW if count <= _FEW else _FOLDS)


class CrossFit:
    """A fit to all but each fold of a round. Only `trusted` images, bool [n], are in any."""

    def __init__(
        self, batch: Round, queries: Queries, earlier: FitState, trusted: Tensor | bool = True
    ) -> None:
        views, layout = batch.judged, queries.guarded.get("layout", queries.coarse)
        self._extractor = earlier.extractor
        self._folds = assign_folds(batch.groups, None if layout is None else layout[views].flatten(1))
        self._fits: list[tuple[Head, Head | None, dict[str, MemoryBank]]] = []
        for fold in progress(self._folds.unique(), "Cross-fitting", unit="fold"):
            others = (self._folds != fold) & trusted
            if earlier.modes is None and not others.any():
                others = self._folds != fold
            fit = earlier.with_more(batch, queries, others) if others.any() else earlier
            self._fits.append((fit.head(), fit.coarse_head(), fit.guards))

        self._groups = batch.groups
        everyone = torch.arange(len(views))
        self.new_spreads: dict[str, Tensor] = {}
        """For each guard's places, in a first round. The banks of a later one have theirs."""
        if not earlier.guards:
            is_trusted = torch.ones(len(views), dtype=torch.bool) & trusted
            guarded = self._guard_distances(everyone, queries, views)
            self.new_spreads = {name: place_spreads(each[is_trusted]) for name, each in guarded.items()}
        self.scores = self.score(everyone, queries, views, batch.moved[views])
        """Of the view by which each image is judged."""

    def score(self, images: Tensor, queries: Queries, views: Tensor, moved: Tensor) -> HeldOut:
        """For `images` of the round, int64 [k], from one each of the queries' `views`, int64 [k]."""
        recipe, weights = self._extractor.network.recipe, queries.weights[views]
        leading = leading_count(weights.shape[1]) * self._extractor.guarded
        deep, distances = torch.empty_like(weights), torch.zeros(len(images), leading + 1)
        residuals = torch.empty(len(images), leading, queries.patches.shape[2], dtype=torch.int8)
        coarse = torch.empty(len(images), 0 if queries.coarse is None else queries.coarse.shape[1])
        for fold, held in self._by_fold(images):
            head, coarse_head, _ = self._fits[fold]
            patches = queries.patches[views[held]]
            deep[held] = head.distances(patches) * weights[held]
            if isinstance(head, HeadWithRadii):
                leads = find_leads(head, patches, deep[held])[0]
                distances[held], residuals[held] = leads.distances, _stored(leads.residuals, head)
            if coarse_head and queries.coarse is not None:
                coarse[held] = coarse_head.distances(queries.coarse[views[held]])

        raw = [image_scores(deep, recipe, len(self._extractor.inspected_cells))]
        if coarse.numel():
            raw.append(image_scores(coarse, recipe))
        for name, each in self._guard_distances(images, queries, views).items():
            raw.append((each / self.new_spreads.get(name, torch.ones(1))[:, None]).flatten(1).amax(1))
        logs, log_means = torch.stack(raw, 1).clamp(min=LEAST_RAW).log(), log_mean_distance(deep, weights)
        embeddings = queries.embedding[views]
        return HeldOut(logs, embeddings, self._groups[images], moved, log_means, distances, residuals)

    def log_medians(self, batch: Round, queries: Queries) -> Tensor:
        """float32 [n]: the log of each image's median patch distance, on a sample of its patches."""
        patches, medians = queries.examples, torch.empty(len(batch.paths))
        sample = patches[:, :: max(1, patches.shape[1] // _SAMPLED) | 1]
        views = batch.judged
        for fold, held in self._by_fold(torch.arange(len(views))):
            head, _, _ = self._fits[fold]
            medians[held] = head.distances(sample[views[held]]).median(1).values
        return medians.log()

    def _guard_distances(self, images: Tensor, queries: Queries, views: Tensor) -> dict[str, Tensor]:
        guarded = {
            name: torch.empty(len(images), *queries.guarded[name].shape[1:3])
            for name in self._extractor.guards
        }
        for fold, held in self._by_fold(images):
            for name, bank in self._fits[fold][2].items():
                guarded[name][held] = bank.distances(queries.guarded[name][views[held]])
        return guarded

    def _by_fold(self, images: Tensor) -> Iterator[tuple[int, Tensor]]:
        """Each fold with the places in `images` [k] that it holds out, int64 [h], a few at a time."""
        folds = self._folds[images]
        for fold in folds.unique().tolist():
            for held in (folds == fold).nonzero()[:, 0].split(_AT_ONCE):
                yield fold, held


def _stored(residuals: Tensor, head: Head) -> Tensor:
    """Directions [...,D] as int8, before this fold's projector, since the final model has another."""
    plain = residuals @ head.weight.inverse().T
    return (127 * plain / (plain.abs().amax(-1, keepdim=True) + 1e-12)).round().to(torch.int8)
