"""Fitting the aligner: the good frames are aligned to their own mean, which sharpens as they are."""

import math
from dataclasses import replace

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from normocc.train._data.images import GoodImages
from normocc.train._data.views import SHIFT, TURN
from normocc.train._model.alignment import Aligner, thumbnail_grid, thumbnails
from normocc.train._model.layout import Layout, fit_budget
from normocc.train._model.network import Network

_IMAGES = 48  # Their mean is steady enough.
_CELLS = 2400  # Of a thumbnail. The movement that is tolerated is then about one cell.
_BLURS = (2.0, 1.0, 0.7, 0.7)  # In cells, for each step: the first reaches far, and the last are exact.
_SHADING = 4.0  # What changes over this many times that blur is taken for light, and left out.
_ROUNDS = 3
_REACH = 2.5  # Times the movement that is tolerated, as the parts have their own on top.
_MOST_LEFT = 0.3  # If more of a known movement is left in a fifth of the frames, they show no pose.


def with_aligner(network: Network, images: GoodImages) -> Network:
    """The network with an aligner, unless the frames have nothing in common to be aligned by."""
    layout = network.layout
    columns, rows = map(min, fit_budget(layout.box_size, _CELLS), layout.box_size)
    # The same images for any seed, as for the box.
    frames = images.read_first(images.shuffled(0), _IMAGES, layout.size, network.recipe.depth)
    pictures = [thumbnails(network.paint_outside(each[None]), layout, rows, columns) for _, each in frames]
    images.require(len(pictures), 2)
    inside = torch.ones(rows, columns)
    if network.roi is not None:
        # The region's own edge stays where it is, whatever the part does.
        left, top, right, bottom = layout.box
        painted = F.adaptive_max_pool2d((~network.roi)[None, top:bottom, left:right].float(), (rows, columns))
        inside = 1 - F.max_pool2d(painted, 5, 1, 2)[0]
    return replace(network, aligner=fit_aligner(torch.cat(pictures), inside, layout))


def fit_aligner(pictures: Tensor, inside: Tensor, layout: Layout) -> Aligner | None:
    """From thumbnails [n,1,r,c], of which only the cells `inside` [r,c] count.

    It keeps those parts of a pose that it finds again in frames it was not fitted to, once they are moved.
    So a round part is not turned, and a texture is left as it is.
    """
    usual = torch.tensor([SHIFT * layout.size[0], SHIFT * layout.size[1], math.radians(TURN)])
    reach = _REACH * torch.stack([usual[:2].max(), usual[:2].max(), usual[2]])
    unseen = pictures[1::2].repeat(-(-_IMAGES // len(pictures)), 1, 1, 1)
    moves = usual * torch.from_numpy(np.random.default_rng(0).choice([-1, 1], (len(unseen), 3)))
    moved = thumbnail_grid(layout, *inside.shape).sample(unseen, -moves)
    while reach.any():
        trial = _congealed(pictures[::2], inside, layout, reach)
        found = trial.poses(moved, layout) - trial.poses(unseen, layout)
        left = ((found - moves).abs() / usual).quantile(0.8, dim=0) * (reach > 0)
        if left.max() <= _MOST_LEFT:
            return _congealed(pictures, inside, layout, reach)
        reach[left.argmax()] = 0
    return None


def _congealed(pictures: Tensor, inside: Tensor, layout: Layout, reach: Tensor) -> Aligner:
    grid, poses = thumbnail_grid(layout, *inside.shape), torch.zeros(len(pictures), 3)
    nudge = reach / 20
    for _ in range(_ROUNDS):
        aligned = grid.sample(pictures, poses - poses.median(0).values)[:, 0]
        mean = aligned.mean(0)
        ahead, behind = (grid.sample(mean.expand(3, 1, -1, -1), sign * nudge.diag()) for sign in (-1, 1))
        slopes = inside * (ahead - behind)[:, 0] / (2 * nudge[:, None, None] + 1e-12)
        weights = torch.stack([_least_squares(aligned - mean, slopes, blur) for blur in _BLURS])
        aligner = Aligner(weights, -torch.einsum("rc,srci->si", mean, weights), reach)
        poses = aligner.poses(pictures, layout)
    return aligner


def _least_squares(errors: Tensor, slopes: Tensor, blur: float) -> Tensor:
    """Weights [r,c,3] that take a thumbnail's error to its pose, from how a pose changes it, [3,r,c].

    A cell counts less the more that good frames' `errors` [n,r,c] vary in it, and near the edge.
    """
    fine, wide = (_gaussians(errors.shape[1:], sigma) for sigma in (blur, _SHADING * blur))

    def detail(pictures: Tensor) -> Tensor:
        return fine[0] @ pictures @ fine[1].T - wide[0] @ pictures @ wide[1].T

    variances = fine[0] @ detail(errors).square().mean(0) @ fine[1].T
    down, across = (
        (torch.arange(side).minimum(torch.arange(side).flip(0)) / (2 * blur)).clamp(max=1).square()
        for side in variances.shape
    )
    trusted = detail(slopes) * down[:, None] * across / (variances + variances.mean() + 1e-8)
    normal = torch.einsum("irc,jrc->ij", trusted, detail(slopes)).double()
    through_blur = fine[0].T @ trusted @ fine[1] - wide[0].T @ trusted @ wide[1]
    return torch.einsum("ij,jrc->rci", normal.pinverse().float(), through_blur)


def _gaussians(shape: torch.Size, sigma: float) -> list[Tensor]:
    """For each axis a matrix that blurs along it, with rows that sum to 1."""
    gaps = (torch.arange(side)[:, None] - torch.arange(side) for side in shape)
    return [(-each.square() / (2 * sigma**2)).softmax(1) for each in gaps]
