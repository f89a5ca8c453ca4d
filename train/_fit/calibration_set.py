"""The held-out scores of a model, as they add up over its rounds and updates."""

import torch
from torch import Tensor

from normocc.train._fit.admission import Judgement, is_new_product, judge, judge_update
from normocc.train._fit.calibration import Calibration, calibrate
from normocc.train._fit.earlier_formats import KeptLimits, with_new_product
from normocc.train._fit.held_out import HeldOut
from normocc.train._fit.teaching import as_taught
from normocc.train._model.features import FeatureExtractor
from normocc.train._model.format2 import RAW_SCORES, ProductLimits
from normocc.train.checkpoint import Model

_MOST_KEPT = 5000  # The latest images: enough for a rate of 0.02%, in 40 MB.


class CalibrationSet:
    """`old` is the model whose scores these add to, if any."""

    def __init__(self, extractor: FeatureExtractor, old: Model | None) -> None:
        self._extractor, self._old = extractor, old
        self._images = HeldOut.from_state(old.state) if old else None
        self._first_group = int(self._images.groups.max()) + 1 if self._images else 0
        # A model of an earlier format has only its limits and its scores to go on from.
        limits = old.scorer.limits if old else None if extractor.guarded else RAW_SCORES
        self._kept = limits if isinstance(limits, ProductLimits) else None
        self._kept_scores = old.held_out if old and self._kept else torch.empty(0)

    def renumbered(self, new: HeldOut) -> HeldOut:
        """With groups that no earlier training has used."""
        return new._replace(groups=new.groups + self._first_group)

    def judge(self, new: HeldOut, distinct: Tensor) -> Judgement:
        """A round's images, as if those that are `distinct` shots, bool [n], had been added."""
        peers = self._with(new.select(distinct if distinct.any() or self._images else ~distinct))
        images = self._images
        if self._old and images:  # The new images were rejected, or not, with the lesson.
            new, peers, images = (
                as_taught(each, self._old.scorer, self._extractor) for each in (new, peers, images)
            )
        calibration = self._calibration(peers)
        scores = calibration.scores(self.renumbered(new))
        if not self._old:
            return judge(scores, calibration.scores(peers))
        earlier = self._scores(calibration, images)
        suspect, is_sample = judge_update(scores, earlier, self._extractor.network.recipe.false_alarm_rate)
        if images and not is_sample:
            is_sample = is_new_product(new.embeddings[distinct], images.embeddings)
        return Judgement(suspect, is_sample)

    def add(self, new: HeldOut) -> None:
        self._images = self._with(new).select(slice(-_MOST_KEPT, None))

    def close(self) -> tuple[Calibration | KeptLimits, Tensor, dict[str, Tensor]]:
        """The limits, the scores [n] that set the threshold, and what a checkpoint keeps for an update."""
        calibration = self._calibration(self._images)
        state = self._images.to_state() if self._images and not self._kept else {}
        return calibration, self._scores(calibration, self._images)[-_MOST_KEPT:], state

    def _with(self, new: HeldOut) -> HeldOut:
        return self._images.joined(self.renumbered(new)) if self._images else self.renumbered(new)

    def _calibration(self, images: HeldOut | None) -> Calibration | KeptLimits:
        if not self._kept:
            assert images
            return calibrate(images, self._extractor.checks)
        limits = with_new_product(self._kept, images, self._extractor.checks) if images else self._kept
        return KeptLimits(limits, self._old.threshold if self._old else 1.0)

    def _scores(self, calibration: Calibration | KeptLimits, images: HeldOut | None) -> Tensor:
        if images is None:
            return self._kept_scores
        if isinstance(calibration, KeptLimits):
            return torch.cat([self._kept_scores, calibration.patch_scores(images)])
        return calibration.scores(images)
