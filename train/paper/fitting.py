"""Training as the paper does, with some images held out of the fit to set the threshold."""

from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from normocc.runtime._cli.console import progress
from normocc.runtime.errors import NormoccError
from normocc.train._data.images import GoodImages
from normocc.train._data.spool import Spool
from normocc.train._fit.threshold import pick_threshold
from normocc.train._model.encoders import concatenate
from normocc.train._model.head import Head
from normocc.train._model.network import Network
from normocc.train.checkpoint import Model
from normocc.train.paper.center import make_center, mean_similarity, warn_of_norm
from normocc.train.paper.moments import Moments
from normocc.train.paper.projector import (
    Projector,
    learn_from_maps,
    mini_batches,
    solve_from_moments,
    step_count,
)

_HELD_OUT_SHARE = 0.2  # A usual split: the paper has no threshold, and so none of its own.
_MAX_HELD_OUT = 500  # Enough for a rate of 0.2%. The rest of a large set goes to the fit.
_SIMILARITY_SAMPLE = 16  # Images. Their 120 pairs give the mean closely enough for a warning.


def train_paper(network: Network, images: GoodImages, old: Model | None) -> Model:
    recipe = network.recipe
    if old and recipe.solver == "literal":
        raise NormoccError("A model from the literal solver keeps no statistics to update. Train it again.")
    # The held-out images are read first, so that a broken file among them costs no more than itself.
    wanted = min(_MAX_HELD_OUT, max(1, round(len(images.paths) * _HELD_OUT_SHARE)))
    size, bit_depth = network.layout.size, recipe.depth
    with closing(Spool()) as aside:
        for path, pixels in images.read_first(images.shuffled(recipe.seed), wanted, size, bit_depth):
            aside.add(path, pixels)
        paths = [path for path in images.paths if path not in aside and path not in images.unreadable]
        samples = old.samples if old else _samples(network, images, aside)
        images.require(len(aside) + len(images.first_readable(paths, 1, bit_depth)), 2)
        if recipe.center_norm != 1:
            warn_of_norm(recipe.center_norm, _similarity(network, images, paths[:_SIMILARITY_SAMPLE]))

        solve = _by_moments if recipe.solver == "moments" else _by_mini_batches
        head, state = solve(network, images, paths, old)

        in_order = progress(sorted(aside), "Scoring held-out images")
        held_out = torch.cat([network.score(head, [aside[path]])[0] for path in in_order])
    return Model(
        network,
        head.to("cpu"),
        pick_threshold(held_out, recipe.false_alarm_rate),
        held_out,
        (old.images if old else 0) + len(set(paths) - images.unreadable),
        old.frame_size if old else images.frame_size,
        samples,
        state,
    )


def _samples(network: Network, images: GoodImages, decoded: Spool) -> Tensor:
    """The first two readable images, uint8 [n,H,W,3]."""

    def frames() -> Iterator[NDArray[np.uint8]]:
        for path in images.paths:
            if path in decoded:
                yield decoded[path]
            else:
                yield from (
                    each for _, each in images.read([path], network.layout.size, network.recipe.depth)
                )

    images.require(len(decoded), 1)
    return torch.from_numpy(np.stack(list(islice(frames(), 2))))


def _similarity(network: Network, images: GoodImages, paths: list[Path]) -> float:
    pooled = [
        torch.cat([each.mean((0, 2, 3)) for each in network.encode(pixels[None])])
        for _, pixels in images.read(paths, network.layout.size, network.recipe.depth)
    ]
    return mean_similarity(torch.stack(pooled))


def _gather(network: Network, images: GoodImages, paths: list[Path]) -> Moments:
    batches = images.batches(progress(paths, "Encoding"), network.layout, network.recipe.depth, 16)
    parts = (Moments.of(network.encode(pixels)) for _, pixels in batches)
    return sum(parts, next(parts))


def _by_moments(
    network: Network, images: GoodImages, paths: list[Path], old: Model | None
) -> tuple[Head, dict[str, Tensor]]:
    moments = _gather(network, images, paths)
    if old:
        first, second = (old.state[name].to(network.device) for name in ("first", "second"))
        moments += Moments(old.images * network.layout.windows, first, second)
    center = make_center(network.recipe, network.dimensions, moments.mean).to(network.device)
    head = solve_from_moments(network.recipe, center, moments, moments.images // network.layout.windows)
    return head, {"first": moments.first, "second": moments.second}


def _by_mini_batches(
    network: Network, images: GoodImages, paths: list[Path], old: Model | None
) -> tuple[Head, dict[str, Tensor]]:
    """The paper's literal loop, which encodes every image in every epoch; online, one pass in file order."""
    recipe = network.recipe
    mean = _gather(network, images, paths).mean if recipe.center == "mean" else None
    projector = Projector(recipe, make_center(recipe, network.dimensions, mean).to(network.device))
    if old:
        projector.restore(old.head, old.state)
    online = recipe.solver == "online"
    order = ([index] for index in range(len(paths))) if online else mini_batches(recipe, len(paths))
    for batch in progress(order, "Fitting", step_count(recipe, len(paths)), "step"):
        stream = images.read([paths[index] for index in batch], network.layout.size, recipe.depth)
        if frames := [pixels for _, pixels in stream]:
            maps = network.encode(np.stack(frames))
            if online:
                learn_from_maps(projector, maps)
            else:
                projector.learn(concatenate(maps))
    return projector.head(), projector.state() if online else {}
