"""Calibrating a model that keeps no `HeldOut`: one of format 1, whose scores are raw, or of format 2."""

from typing import NamedTuple

import torch
from torch import Tensor

from normocc.train._fit.calibration import LEAST_PRODUCT, calibrate
from normocc.train._fit.held_out import HeldOut
from normocc.train._model.format2 import ProductLimits, flattened
from normocc.train._model.limits import exact_distances


class KeptLimits(NamedTuple):
    """Stands in for a `Calibration`."""

    limits: ProductLimits
    threshold: float

    def scores(self, images: HeldOut) -> Tensor:
        """float32 [n]."""
        guards = self.threshold * flattened(self._over(images)[:, 1:])
        return torch.cat([self.patch_scores(images)[:, None], guards], 1).amax(1)

    def patch_scores(self, images: HeldOut) -> Tensor:
        """float32 [n]. The threshold is set from these, and the guards follow it."""
        return self._over(images)[:, 0].exp()

    def _over(self, images: HeldOut) -> Tensor:
        return images.logs - self.limits.for_frames(images.embeddings, images.log_means)


def with_new_product(old: ProductLimits, images: HeldOut, checks: list[str]) -> ProductLimits:
    """One more product, for those new images that lie apart from every old one. Old limits stay."""
    if not old.centres.numel():
        return old
    new = images.select((exact_distances(images.embeddings, old.centres) > 2 * old.extents).all(1))
    if len(new.logs) < LEAST_PRODUCT:
        return old
    centre = new.embeddings.mean(0, keepdim=True)
    limits = calibrate(new, checks).limits.table.mean(0, keepdim=True)
    extent = exact_distances(new.embeddings, centre).quantile(0.9, dim=0)
    added = centre, extent, limits, torch.zeros_like(limits), torch.zeros(1, 2)
    return ProductLimits(*(torch.cat(pair) for pair in zip(vars(old).values(), added, strict=True)))
