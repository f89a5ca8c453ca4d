"""A guarded model's head: every check, and how they make one score and one map."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from normocc.train._format import LAYOUT_FADE, LAYOUT_YIELD, PLATEAU
from normocc.train._guarded.early_exit import EarlyExit, Picks
from normocc.train._guarded.features import Eye, Seen
from normocc.train._guarded.guards import Examples, alarm
from normocc.train._guarded.levels import Levels
from normocc.train._guarded.patches import ScaledHead
from normocc.train.head import image_scores
from normocc.train.network import Network


class Queries(NamedTuple):
    """What the checks are asked about N frames."""

    patches: Tensor
    """[N,m,D]: the inspected patches, or with an early exit those that went on."""
    weights: Tensor
    """float32 [N,m]."""
    guarded: dict[str, Tensor]
    picks: Picks | None = None


def ask(eye: Eye, seen: Seen, early_exit: EarlyExit | None) -> Queries:
    if early_exit is None:
        return Queries(seen.patches, torch.ones(seen.patches.shape[:2]), seen.guarded)
    network, count = eye.network, len(seen.early)
    picks = early_exit.run(network, seen.early.flatten(0, 1))
    places = network.places[_among_all(picks, count)]
    patches = torch.cat([picks.features.reshape(count, places.shape[1], -1), places], 2)
    whole = picks.whole.unflatten(0, (count, -1)).mean(1)[:, None, None]
    return Queries(patches, picks.weights.reshape(count, -1), seen.guarded | {"whole": whole}, picks)


def _among_all(picks: Picks, frames: int) -> Tensor:
    """int64 [N,m]: the deep patches among the cells of all of a frame's windows."""
    cells = picks.cells.unflatten(0, (frames, -1))
    return (cells + picks.rough.shape[1] * torch.arange(cells.shape[1])[:, None]).flatten(1)


def unrest(deep: Tensor, weights: Tensor) -> Tensor:
    """[N]: the log of the mean patch distance, from weighted distances and their weights, both [N,m]."""
    return ((deep.sum(1) + 1e-6) / (weights.sum(1) + 1e-6)).log()


def combined(logs: Tensor, threshold: float) -> Tensor:
    """Each check's log over its limit [N,C] to its score [N,C]. A frame's score is the highest."""
    return torch.cat([logs[:, :1].exp(), threshold * alarm(logs[:, 1:])], 1)


@dataclass(frozen=True)
class Inspector(ScaledHead):
    """All on the CPU. As a `Head` it is the patch check alone, in raw units."""

    guards: dict[str, Examples]
    levels: Levels
    early_exit: EarlyExit | None
    threshold: Tensor
    """float64 []: the model's. A guard at its limit scores this, wherever the threshold is put."""

    def to(self, device: torch.device | str) -> "Inspector":
        return replace(self, **vars(super().to(device)))

    def score(self, network: Network, images: Sequence[NDArray[np.uint8]]) -> tuple[Tensor, Tensor]:
        """As `Network.score`."""
        eye = Eye(network)
        checks, maps = zip(*(self.inspect(eye, image[None]) for image in images), strict=True)
        return torch.cat(checks).amax(1), torch.cat(maps)

    def inspect(self, eye: Eye, images: NDArray[np.uint8]) -> tuple[Tensor, Tensor]:
        """Frames uint8 [N,H,W,3] to each check's score [N,C], patches first, and maps [N,H,W]."""
        network, seen = eye.network, eye.see(images)
        queries = ask(eye, seen, self.early_exit)
        deep = self.distances(queries.patches) * queries.weights
        limits = self.levels.limits_for(seen.look, unrest(deep, queries.weights))
        patches = image_scores(deep, network.recipe, len(eye.chosen))
        logs = {
            name: self.guards[name].distances(queries.guarded[name]).flatten(1).log() - limit[:, None]
            for name, limit in zip(eye.guards, limits.T[1:], strict=True)
        }
        highest = torch.stack([patches.log() - limits[:, 0], *(each.amax(1) for each in logs.values())], 1)
        checks = combined(highest, float(self.threshold))

        threshold = float(self.threshold)
        heat = {name: threshold * alarm(each) for name, each in logs.items()}
        cells = self._patch_cells(eye, queries, deep) / limits[:, :1].exp()
        layout = (logs["layout"].exp() @ eye.from_regions + 1e-6).log()
        height = threshold - (checks[:, :1] - threshold).clamp(0, LAYOUT_YIELD * threshold)
        inside = network.maps(cells.maximum(height * (LAYOUT_FADE * layout).minimum(PLATEAU * layout).exp()))
        return checks, inside.maximum(_pixel_maps(eye, heat))

    def _patch_cells(self, eye: Eye, queries: Queries, deep: Tensor) -> Tensor:
        """[N,P]. A patch that left early shows its distance at the screen, in the units of the deep ones."""
        if queries.picks is None:
            return deep
        rough, cells = queries.picks.rough.reshape(len(deep), -1), _among_all(queries.picks, len(deep))
        gain = deep.sum(1, keepdim=True) / (
            (queries.weights * rough.gather(1, cells)).sum(1, keepdim=True) + 1e-6
        )
        rough = (gain * rough).minimum(deep.amax(1, keepdim=True))
        return rough.scatter(1, cells, deep + (1 - queries.weights) * rough.gather(1, cells))[:, eye.chosen]


def frame_matrices(eye: Eye) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """As `Network.map_matrices`, for the grid over the whole frame. A blur would sink a lone cell."""
    down, across = (
        np.eye(cells, dtype=np.float32)[np.arange(side) * cells // side]
        for cells, side in zip(eye.outside.shape, eye.network.layout.size[::-1], strict=True)
    )
    return down, across


def _pixel_maps(eye: Eye, heat: dict[str, Tensor]) -> Tensor:
    cells, outside = heat["colour"].clone(), eye.outside.flatten()
    if "surroundings" in heat:
        cells[:, outside] = cells[:, outside].maximum(heat["surroundings"])
    down, across = map(torch.from_numpy, frame_matrices(eye))
    maps = down @ cells.view(-1, *eye.outside.shape) @ across.T
    return maps if eye.network.roi is None else maps * eye.network.roi
