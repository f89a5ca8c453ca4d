"""The one loop of our presets: cross-fit each round, keep suspects out, and set the limits from the rest.

Each round builds on the one before, so memory does not grow with the set, and an update is more rounds.
A model without guards, as those of format 1 are, takes the same loop and keeps its raw scores.
"""

import logging
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from normocc.train._data.folders import folder_of
from normocc.train._data.images import GoodImages
from normocc.train._fit.admission import admission
from normocc.train._fit.calibration import fit_limits, with_new_products, without_low_tail
from normocc.train._fit.cross_fitting import CrossFit, FitState, HeldOut
from normocc.train._fit.early_exit import fit_exit
from normocc.train._fit.rounds import Round, read_rounds
from normocc.train._fit.screen import FittedScreen, fit_screen
from normocc.train._fit.subfolders import stand_apart
from normocc.train._fit.suspects import Triage, shots_of, triage
from normocc.train._fit.threshold import pick_threshold
from normocc.train._model.early_exit import deep_count
from normocc.train._model.features import FeatureExtractor, Features, Windows
from normocc.train._model.head import Modes, make_center
from normocc.train._model.limits import RAW_SCORES, Limits
from normocc.train._model.network import Network
from normocc.train._model.queries import Queries, cascade_queries, dense_queries
from normocc.train._model.scorer import Scorer, check_scores, graded_scores
from normocc.train.checkpoint import Model

log = logging.getLogger("normocc")

ROUND_PATCHES = 300_000  # Their pixels and features take about 250 MB, and a usual set is one round.
_MAX_HELD_OUT = 10_000  # The latest scores that are kept: enough for a rate of 0.01%.
_DEFECTIVE = "Its images stand apart: they look like defective parts. If they are, give it as --defects."
_UNLIKE = "Its images stand apart, and are learnt as another product or day. If they are bad, move it out."

_Ask = Callable[[Features | Windows, Tensor], Queries]
"""Makes the queries of views, given the image of the round that each shows, int64 [v]."""


def train_modes(network: Network, images: GoodImages, old: Model | None, keep_suspects: bool) -> Model:
    """Fit the network's modes and guards to `images`, on top of `old` if there is one."""
    extractor = old.scorer.extractor(network) if old else FeatureExtractor(network, network.recipe.guarded)
    fit = _Fit(extractor, images, old, keep_suspects)
    # Not a loop, whose variable would hold one round in memory while the next is read.
    deque(map(fit.learn, read_rounds(extractor, images, ROUND_PATCHES, with_plain=bool(old))), maxlen=0)
    images.require(len(images.paths) - len(images.unreadable.intersection(images.paths)), 1 if old else 2)
    return fit.model()


class _Fit:
    def __init__(
        self, extractor: FeatureExtractor, images: GoodImages, old: Model | None, keep_suspects: bool
    ) -> None:
        self._extractor, self._images, self._old = extractor, images, old
        self._rules = admission(old, len(images.paths), keep_suspects)
        self._state = FitState(extractor)
        self._old_limits = None
        """An update keeps them, unless its images are so many that all starts over."""
        if old:
            scorer, is_kept = old.scorer, self._rules.keeps_projector
            modes = Modes(scorer.weight, old.state["points"], old.state["counts"])
            self._state = FitState(extractor, modes, scorer.guards, scorer.early_exit, is_kept, scorer.screen)
            if scorer.coarse:
                coarse = Modes(scorer.coarse.weight, old.state["coarse.points"], old.state["coarse.counts"])
                self._state = replace(self._state, coarse=coarse)
            self._old_limits = scorer.limits if is_kept else None
        self._fitted, self._repeated = old.images if old else 0, 0
        self._inliers: HeldOut | None = None
        """The scores that count toward the limits and the threshold."""
        self._suspects: list[tuple[str, bool, HeldOut]] = []
        """Each one's path, whether it was learnt even so, and its scores."""
        self._remarks: dict[str, str] = {}

    def learn(self, batch: Round) -> None:
        if self._state.modes is None:
            self._images.require(len(batch.paths), 2)
        state, ask = self._selecting(batch)
        queries = ask(batch.features, batch.owners)
        folds = CrossFit(batch, queries, state)
        rejects = self._in_folders_of_defects(batch, queries, folds)
        if rejects.any():
            # Again without them, or they would be a product of their own, and vouch for each other.
            folds = CrossFit(batch, queries, state, ~rejects)
        distinct = folds.scores.select(batch.is_first & ~rejects)
        scores = self._rescored(self._triage(folds.scores, distinct).suspect, batch, ask, folds)
        suspect, patches_usable, inlier = self._triage(scores, distinct)
        barred = rejects | (shots_of(suspect, batch.groups) & ~suspect)

        keep = ~(suspect | barred) | self._rules.keep_suspects
        for at in (suspect | barred).nonzero()[:, 0].tolist():
            self._suspects.append((str(batch.paths[at]), bool(keep[at]), scores.select(slice(at, at + 1))))
        if keep.any():
            for_patches = keep | (patches_usable & ~barred)
            state = state.with_more(batch, queries, for_patches, keep)
            if isinstance(batch.features, Windows):
                # Again without the suspects, or the screen would take their defects for usual.
                state = replace(state, screen=self._screen(batch, batch.features, for_patches).head)
            spread = {
                name: replace(state.guards[name], spreads=new) for name, new in folds.new_spreads.items()
            }
            self._state = replace(state, guards=state.guards | spread)
        inliers = self._with_inliers(scores.select(inlier & ~barred & batch.is_first))
        self._inliers = inliers.select(slice(-_MAX_HELD_OUT, None))
        self._fitted += int(keep.sum())
        self._repeated += int((~batch.is_first).sum())

    def _selecting(self, batch: Round) -> tuple[FitState, _Ask]:
        """Fit what selects the round's patches, if anything does."""
        network, state = self._extractor.network, self._state
        if isinstance(batch.features, Windows):
            screen = self._screen(batch, batch.features, torch.ones(len(batch.paths), dtype=torch.bool))
        elif self._extractor.guarded and deep_count(network):
            early_exit = fit_exit(network, batch.features.early.flatten(0, 1), state.early_exit)
            state = replace(state, early_exit=early_exit)

        def ask(features: Features | Windows, images: Tensor) -> Queries:
            if isinstance(features, Features):
                return dense_queries(network, features, state.early_exit)
            screened = screen.unseen_distances(features.textures, batch.groups[images])
            return cascade_queries(network, features, screened)

        return state, ask

    def _screen(self, batch: Round, windows: Windows, images: Tensor) -> FittedScreen:
        """With the round's `images`, bool [n], on top of the screen so far."""
        views, count = images[batch.owners], int(images.sum())
        groups, share = batch.groups[batch.owners][views], count / (count + self._fitted)
        return fit_screen(self._extractor.network, windows.textures[views], groups, self._state.screen, share)

    def _in_folders_of_defects(self, batch: Round, queries: Queries, folds: CrossFit) -> Tensor:
        """bool [n]: the images of subfolders that hold defects, unless suspects are to be learnt."""
        folders = [folder_of(path, self._images) for path in batch.paths]
        if len(set(folders)) == 1 or not self._extractor.guarded:
            return torch.zeros(len(folders), dtype=torch.bool)
        defective, unlike = stand_apart(folds.scores, folds.log_medians(batch, queries), folders)
        for name, is_defective, is_unlike in zip(folders, defective, unlike, strict=True):
            if is_defective or (is_unlike and name not in self._remarks):
                self._remarks[name] = _DEFECTIVE if is_defective else _UNLIKE
        # An update's false alarms look just so, and are there to be learnt.
        is_doubted = torch.tensor([self._remarks.get(name) == _DEFECTIVE for name in folders])
        return is_doubted & (not self._rules.keep_suspects and not self._old and int((~is_doubted).sum()) > 1)

    def _rescored(self, suspect: Tensor, batch: Round, ask: _Ask, folds: CrossFit) -> HeldOut:
        """Score the suspects that were judged moved again as they are, in case moving them was the cause."""
        logs, embeddings, log_means, moved = (each.clone() for each in folds.scores)
        network = self._extractor.network
        indices = {batch.paths[index]: index for index in (suspect & moved).nonzero()[:, 0].tolist()}
        for path, pixels in self._images.read(indices, network.layout.size, network.recipe.depth):
            at = torch.tensor([indices[path]])
            queries = ask(self._extractor.extract(pixels[None]), at)
            logs[at], log_means[at] = folds.score(at, queries)
            embeddings[at], moved[at] = queries.embedding, False
        return HeldOut(logs, embeddings, log_means, moved)

    def _with_inliers(self, new: HeldOut) -> HeldOut:
        return self._inliers.joined(new) if self._inliers else new

    def _triage(self, scores: HeldOut, distinct: HeldOut) -> Triage:
        """By the limits if the model has some already, and otherwise by the other images."""
        checks, guarded = self._extractor.checks, self._extractor.guarded
        limits = self._old_limits if guarded else RAW_SCORES
        if limits is None:
            return triage(scores, self._with_inliers(distinct), checks)
        if guarded and len(distinct.logs):
            # New images that make a product of their own are judged by its limits.
            limits = self._limits(distinct.select(triage(distinct, distinct, checks).inlier))
        highest = check_scores(scores.over(limits), checks, self._old.threshold if self._old else 1.0).amax(1)
        earlier = graded_scores(self._with_inliers(scores.select(slice(0))).over(limits), checks).amax(1)
        learnt, doubted, inlier = self._rules.judge(highest, earlier)
        return Triage(~learnt | doubted, learnt, inlier)

    def _limits(self, inliers: HeldOut) -> Limits:
        if not self._extractor.guarded:
            return RAW_SCORES
        if self._old_limits:
            return with_new_products(self._old_limits, inliers, self._extractor.checks)
        return fit_limits(inliers, self._extractor.checks)

    def model(self) -> Model:
        network, state, old = self._extractor.network, self._state, self._old
        assert state.modes is not None and self._inliers is not None
        recipe, limits = network.recipe, self._limits(self._inliers)
        self._tell(limits)
        scores = graded_scores(self._inliers.over(limits), self._extractor.checks).amax(1)
        scores = without_low_tail(scores) if state.guards else scores
        held_out = torch.cat([self._rules.earlier_scores, scores])[-_MAX_HELD_OUT:]
        threshold = pick_threshold(held_out, recipe.false_alarm_rate)
        suspects = self._kept_out(limits, threshold)

        drawn = replace(recipe, center="normal") if recipe.center == "mean" else recipe
        head = state.head(make_center(drawn, network.dimensions))
        if state.guards:
            head = replace(Scorer.of(head), guards=state.guards, limits=limits, early_exit=state.early_exit)
        statistics = {"points": state.modes.points, "counts": state.modes.counts}
        if state.coarse:
            head = replace(Scorer.of(head), screen=state.screen, coarse=state.coarse_head())
            statistics |= {"coarse.points": state.coarse.points, "coarse.counts": state.coarse.counts}
        clean = [path for path in self._images.paths if str(path) not in suspects]
        return Model(
            network,
            head,
            threshold,
            held_out,
            self._fitted,
            old.frame_size if old else self._images.frame_size,
            old.samples if old else self._images.samples(clean, network.layout.size, recipe.depth),
            statistics,
            suspects,
            folders=self._remarks,
        )

    def _tell(self, limits: Limits) -> None:
        for name, remark in self._remarks.items():
            log.warning("%s: %s", Path(self._images.folder, name), remark)
        if self._repeated:
            log.info(
                "Repeated shots: %d. They are learnt, but count once toward the threshold.", self._repeated
            )
        if len(limits.centres) > 1:
            log.info(
                "The images show %d products or looks, and each gets its own limits.", len(limits.centres)
            )

    def _kept_out(self, limits: Limits, threshold: float) -> dict[str, float]:
        """The suspects that were not learnt, with their scores. The others get a warning."""
        kept_out = {}
        for path, is_learnt, scores in self._suspects:
            score = float(check_scores(scores.over(limits), self._extractor.checks, threshold).max())
            if is_learnt:
                log.warning("%s: looks defective (score %.3f) but is learnt as good. Check it.", path, score)
            else:
                kept_out[path] = score
        return kept_out
