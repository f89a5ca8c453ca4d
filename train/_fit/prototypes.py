"""The closed-form fit of K modes: whiten, take k-means, and cover rare patches with a k-center coreset."""

import numpy as np
import torch
from torch import Tensor

from normocc.train._model.head import Head, HeadWithRadii, Modes, nearest
from normocc.train._model.limits import exact_distances
from normocc.train.recipe import Recipe

_WHITENING_CLUSTERS = 256  # Enough that what is left around a mean is noise, and not another look.
_NOISE_SHARE = 0.8  # The share of those residuals, from the smallest on, that the whitening is fitted to.
_CLUSTER_SAMPLE = 24_000  # Patches for k-means, which bounds its time: some twenty for each mean.
_PICKS = 256  # Modes that the coreset takes between two passes over all the patches.
_SHORTLIST = 1024  # The farthest patches, from which it takes them.
_NEIGHBOURS = 3  # A mode's radius comes from the gaps to so many others, so that no one gap decides.
_RADIUS_POWER = 0.25  # Far under 1, or a defect near a lone mode would be forgiven.
_LEAST_GAP = 0.25  # In usual distances. Without it, noise on a plain background would score high.
_SAME_MODE = 0.05  # Modes within this are the copies that fill up a small set's model.
_ROWS = 1024  # Modes whose gaps are found at once, which bounds memory.


def fit_modes(
    patches: Tensor,
    recipe: Recipe,
    earlier: Modes | None = None,
    keep_projector: bool = False,
    is_used: Tensor | None = None,
) -> Modes:
    """Fit the recipe's number of modes to `patches` [P,D], and to what `earlier` knew.

    `is_used`, bool [P], leaves some out without a copy of the rest.
    """
    generator = torch.Generator().manual_seed(recipe.seed)
    used = torch.arange(len(patches)) if is_used is None else is_used.nonzero()[:, 0]
    sample = patches[used[torch.randperm(len(used), generator=generator)[:_CLUSTER_SAMPLE]]].float()
    origin = sample.mean(0)
    sample -= origin
    weight = earlier.weight if earlier and keep_projector else _projector(sample, recipe)

    def project(features: Tensor) -> Tensor:
        return (features.float() - origin) @ weight.T

    old = project(earlier.points) if earlier else sample[:0]
    old_counts = earlier.counts if earlier else sample[:0, 0]
    is_mean = old_counts > 0
    # Clusters are worth having only with several patches each; the rest of K goes to rare patches.
    wanted = min(recipe.mean_modes, int(is_mean.sum()) + max(1, len(sample) // 4))
    means, counts = _cluster(
        sample @ weight.T, wanted, old[is_mean], old_counts[is_mean], len(used) / len(sample)
    )

    total = recipe.mean_modes + recipe.rare_modes
    # Only the worst covered patches can be picked, so the search leaves the others out.
    gaps = torch.cat([nearest(project(patches[rows]), means)[0] for rows in used.split(8192)])
    worst = gaps.topk(min(len(gaps), max(len(gaps) // 4, 3 * total))).indices
    candidates = torch.cat([old[~is_mean], project(patches[used[worst]])])
    rare = candidates[k_center(candidates, means, total - len(means))]

    projected = torch.cat([means, rare])
    points = torch.linalg.solve(weight.double(), projected.double().T).T.float() + origin
    return Modes(weight, points.contiguous(), torch.cat([counts, counts.new_zeros(len(rare))]))


def with_radii(head: Head, is_whitened: bool = True) -> HeadWithRadii:
    """Give each mode a radius that grows with its gap to the nearest others.

    Whitening makes the usual distance 1. Without it, the gaps are counted in their own mean.
    """
    points, closest = head.biases - head.biases.mean(0), []
    for part in points.split(_ROWS):
        between = torch.cdist(part, points) if is_whitened else exact_distances(part, points)
        between.masked_fill_(between <= _SAME_MODE * is_whitened, torch.inf)
        closest.append(between.topk(min(_NEIGHBOURS, len(points)), largest=False).values)
    gaps = torch.cat(closest).nan_to_num(posinf=1.0).mean(1)
    radii = (gaps if is_whitened else gaps / gaps.mean()).clamp(min=_LEAST_GAP) ** _RADIUS_POWER
    return HeadWithRadii(head.weight, head.biases, head.center, radii)


def _projector(sample: Tensor, recipe: Recipe) -> Tensor:
    if not recipe.position:
        return _whiten(sample, recipe.ridge)
    # The last two channels are the patch's place, whose weight is set and not learnt.
    place = recipe.position * torch.eye(2, device=sample.device)
    return torch.block_diag(_whiten(sample[:, :-2].contiguous(), recipe.ridge), place)


def _whiten(sample: Tensor, ridge: float) -> Tensor:
    """W [D,D] that evens out the spread around cluster means, scaled so that a usual distance is near 1."""
    wanted = min(_WHITENING_CLUSTERS, max(1, len(sample) // 16))
    means, _ = _cluster(sample, wanted, sample[:0], sample[:0, 0], 1.0)
    gaps, owners = nearest(sample, means)
    # The largest residuals are structure, or defects. Whitening by them would mute what we look for.
    residuals = (sample - means[owners])[gaps <= gaps.quantile(_NOISE_SHARE)]
    variances, axes = torch.linalg.eigh((residuals.T @ residuals).double() / len(residuals))
    # Frames of one flat colour leave no spread; the floor keeps W finite, and within FP16.
    variances = variances.clamp(min=0) + 1e-6
    gains = (variances + ridge * variances.mean()).rsqrt()
    return (axes * gains / (variances * gains**2).sum().sqrt()).T.float().contiguous()


def _cluster(
    points: Tensor, count: int, old: Tensor, old_counts: Tensor, share: float
) -> tuple[Tensor, Tensor]:
    """Two rounds of k-means on shuffled `points` [P,E], each of which stands for `share` patches.

    `old` means take part as points that weigh `old_counts`. Gives means [k,E] and counts [k], k <= `count`.
    """
    means = torch.cat([old, points[: max(0, count - len(old))]])
    weights = torch.cat([old_counts, points.new_full((len(points),), share)])
    points = torch.cat([old, points])
    weighted = (points * weights[:, None]).cpu()
    for _ in range(2):
        # Summed on the CPU, since CUDA adds in no fixed order and the same seed must give the same model.
        owners = nearest(points, means)[1].cpu()
        counts = torch.bincount(owners, weights.cpu(), len(means)).float()
        sums = torch.zeros(means.shape).index_add_(0, owners, weighted)
        means = (sums[counts > 0] / counts[counts > 0, None]).to(points.device)
    return means, counts[counts > 0].to(points.device)


def k_center(points: Tensor, modes: Tensor, count: int) -> Tensor:
    """A greedy k-center coreset of `points` [P,E], int64 [count]: each the farthest from all so far.

    Picks are made many at a time from a shortlist, which keeps the work in large matrix products.
    Once every point is taken, picks repeat, so that the model has one size for any data.
    """
    gaps = nearest(points, modes)[0]
    picked = [gaps[:0].long()]
    for start in range(0, count, _PICKS):
        values, indices = gaps.topk(min(_SHORTLIST, len(gaps)))
        shortlist, left = points[indices], values.cpu().numpy()
        between = torch.cdist(shortlist, shortlist).fill_diagonal_(0).cpu().numpy()
        picks = []
        for _ in range(min(_PICKS, count - start)):
            picks.append(int(left.argmax()))
            left = np.minimum(left, between[picks[-1]])
        picked.append(indices[picks])
        gaps = torch.minimum(gaps, nearest(points, shortlist[picks])[0])
    return torch.cat(picked)
