"""Finding the products in one folder: Ward's clustering of the embeddings, cut where BIC is least."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.cluster.hierarchy import fcluster, linkage
from torch import Tensor

from normocc.train._fit.cross_fitting import HeldOut
from normocc.train._fit.threshold import MAD_TO_DEVIATION
from normocc.train._model.limits import exact_distances

LEAST_PRODUCT = 5  # Fewer distinct images have no median to trust, and are more likely a few defects.
_MAX_PRODUCTS = 16  # Bounds the cuts that are tried.
_MAX_CLUSTERED = 2000  # The latest images. The clustering's memory grows with their square.
_PRODUCT_COST = 3.0  # Parameters that BIC counts for a product: more than its median, as the cut is chosen.
_SHARED_WEIGHT = 8  # The spread of all the images counts as so many of a group's own.

Floats = NDArray[np.float64]


def find_products(held_out: HeldOut) -> Tensor:
    """The centres [products, D] of the groups of embeddings that best explain the patch scores.

    Embeddings alone could be cut in many ways. A cut is kept only if the scores on its sides really differ.
    """
    logs, embeddings, _, moved = held_out.select(slice(-_MAX_CLUSTERED, None))
    scores = logs[:, :1].double().numpy()
    if moved.any() and not moved.all():  # Or moved frames would be taken for a product of their own.
        scores = scores - median_and_spread(scores, moved.long().numpy(), 2)[0][moved.long().numpy()]
    count, candidates = len(logs), [embeddings.mean(0, keepdim=True)]
    if count >= 2 * LEAST_PRODUCT:
        tree = linkage(embeddings.double().numpy(), "ward")
        for clusters in range(2, _MAX_PRODUCTS + 1):
            labels = torch.from_numpy(fcluster(tree, clusters, "maxclust")).long()
            large = (labels.bincount() >= LEAST_PRODUCT).nonzero()[:, 0]
            if len(large) > 1:
                candidates.append(torch.stack([embeddings[labels == label].mean(0) for label in large]))

    def bic(centres: Tensor) -> float:
        """The Bayesian information criterion, for scores with a Laplace error around each group's median."""
        owners = nearest_product(embeddings, centres)
        if len(centres) > 1 and np.bincount(owners, minlength=len(centres)).min() < LEAST_PRODUCT:
            return math.inf
        error = np.abs(scores - median_and_spread(scores, owners, len(centres))[0][owners]).mean()
        return 2 * count * math.log(error + 1e-6) + _PRODUCT_COST * len(centres) * math.log(count)

    return min(candidates, key=bic)


def nearest_product(embeddings: Tensor, centres: Tensor) -> NDArray[np.int64]:
    return exact_distances(embeddings, centres).argmin(1).numpy()


def deviations(held_out: HeldOut, peers: HeldOut) -> tuple[Floats, Floats]:
    """Logs [n,C] of both, less what their product and being moved explain, and on one scale."""
    centres, both = find_products(peers), held_out.joined(peers)
    logs, known = both.logs.double().numpy(), slice(len(held_out.logs), None)
    for owners, count in (
        (nearest_product(both.embeddings, centres), len(centres)),
        (both.moved.long().numpy(), 2),
    ):
        if np.bincount(owners[known], minlength=count).min() < LEAST_PRODUCT:
            owners, count = np.zeros_like(owners), 1
        medians, spreads = median_and_spread(logs[known], owners[known], count)
        logs = (logs - medians[owners]) * (np.median(spreads[owners[known]], 0) / spreads[owners])
    return logs[: known.start], logs[known]


def median_and_spread(logs: Floats, owners: NDArray[np.int64], count: int) -> tuple[Floats, Floats]:
    """Each group's median and deviation, [count,C]. A small group's deviation leans on that of all."""
    medians = np.stack([np.median(logs[owners == each], 0) for each in range(count)])
    errors = np.abs(logs - medians[owners])
    own = np.stack([np.median(errors[owners == each], 0) for each in range(count)])
    sizes = np.bincount(owners, minlength=count)[:, None]
    blended = (sizes * own + _SHARED_WEIGHT * np.median(errors, 0)) / (sizes + _SHARED_WEIGHT)
    return medians, np.maximum(MAD_TO_DEVIATION * blended, 0.01)
