"""Choosing where to look and how finely: as the user says, or by a small trial on some of the good images."""

import copy
import logging
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F

from normocc.runtime._cli.console import progress
from normocc.runtime._imaging.resize import Size, resize
from normocc.runtime.errors import NormoccError
from normocc.runtime.files import PathLike
from normocc.train._data.images import GoodImages, read_roi
from normocc.train._data.repeats import Repeats
from normocc.train._data.views import Pixels
from normocc.train._fit.box import WHOLE, box_layout, box_size, find_box
from normocc.train._fit.planting import plant
from normocc.train._fit.prototypes import fit_modes, with_radii
from normocc.train._model.encoders import Encoder, TransformerEncoder, pretrained_encoder
from normocc.train._model.features import FeatureExtractor
from normocc.train._model.head import image_scores
from normocc.train._model.layout import plan_layout
from normocc.train._model.network import Network
from normocc.train._model.weights import for_weights
from normocc.train.recipe import Recipe

log = logging.getLogger("normocc")

_SURVEYED = 32  # Images that give the box: enough that one stray object does not widen it.
_FITTED = 16  # Of those, the ones that a trial's small model is fitted to. Few, as each is encoded twice.
_HELD_OUT = 6  # And those that get planted defects, nine each.
_LEAST = 6  # With fewer distinct images than this, a trial would be chance.
_KNOWN = 12  # Known defects in a trial, which bounds its time.
_LARGEST_SIDE = 1536  # Pixels. It bounds memory, and no scale looks more finely.
_WORTH_TRYING = 1.5
"""A finer scale is tried only if the frames have pixels for this many times the patches."""
_NOISE = 0.04
"""A difference in the share caught that means nothing."""


class _Frames(NamedTuple):
    fitted: list[Pixels]
    good: list[Pixels]
    planted: list[tuple[Pixels, list[tuple[float, float]]]]
    """Each of `good` with its planted defects, and where they are."""
    known: list[Pixels]


class Caught(NamedTuple):
    planted: float
    """A share."""
    known: int


def make_network(
    recipe: Recipe,
    frame_size: Size,
    *,
    weights: PathLike | None = None,
    size: Size | None = None,
    tile: int | None = None,
    roi: PathLike | None = None,
) -> Network:
    """Load the encoder on the CPU and lay it out for frames of `frame_size`."""
    if tile and recipe.features == "pooled":
        raise NormoccError(f"{recipe.preset} gives one score an image, so it has no tiles. Leave out --tile.")
    recipe = for_weights(recipe, weights)
    encoder = pretrained_encoder(recipe, weights)
    layout = plan_layout(frame_size, encoder.stride, recipe.patches, size, tile)
    if size and size != layout.window:
        log.warning(
            "The size is %dx%d, the nearest in whole patches of %d pixels.", *layout.window, encoder.stride
        )
    encoder.set_window(layout.window)
    return Network(
        recipe, layout, encoder, read_roi(roi, frame_size, layout, encoder.stride) if roi else None
    )


def plan_network(recipe: Recipe, encoder: Encoder, images: GoodImages, defects: Sequence[Path]) -> Network:
    """Lay `encoder` out over the part's box, at the coarser scale unless the finer one earns its time."""
    shrink = min(1.0, _LARGEST_SIDE / max(images.frame_size))
    size = (max(1, round(images.frame_size[0] * shrink)), max(1, round(images.frame_size[1] * shrink)))
    # The same images for any seed, so that the choice does not flip with it.
    frames = [pixels for _, pixels in images.read_first(images.shuffled(0), _SURVEYED, size, recipe.depth)]
    images.require(len(frames), 2)
    box = find_box(frames) or WHOLE

    def network(patches: int, scaled: Recipe = recipe) -> Network:
        layout, own = box_layout(images.frame_size, box, encoder.stride, patches), copy.deepcopy(encoder)
        own.set_window(layout.window)
        if isinstance(own, TransformerEncoder):
            own.bands = scaled.bands
        return Network(scaled, layout, own)

    width, height = box_size(images.frame_size, box)
    finer = min(recipe.finer_patches, width * height // encoder.stride**2)
    coarse, frames = network(recipe.patches), _distinct(frames)
    if finer < _WORTH_TRYING * recipe.patches or len(frames) < _LEAST:
        return coarse
    held, generator = min(_HELD_OUT, len(frames) // 3), np.random.default_rng(0)
    known = [pixels for _, pixels in images.read_first(defects, _KNOWN, size, recipe.depth)]
    planted = [plant(frame, box, generator) for frame in frames[:held]]
    trial = _Frames(frames[held : held + _FITTED], frames[:held], planted, known)

    before = run_trial(coarse, trial)
    needed = recipe.finer_gain * before.planted + _NOISE
    if needed > 1 and before.known == len(known):
        log.info("%d patches catch %s, which is enough.", len(coarse.places), _say(before, trial))
        return coarse
    # Without bands, whose seams so few images would not cover.
    fine = network(finer)
    after = run_trial(fine, trial)
    log.info(
        "%d patches catch %s; %d catch %s.",
        len(coarse.places),
        _say(before, trial),
        len(fine.places),
        _say(after, trial),
    )
    # Known defects can ask for the finer scale but not refuse it, since other kinds may need it.
    if after.planted < needed and after.known <= before.known:
        return coarse
    deep_share = recipe.finer_deep_share or recipe.deep_share
    return network(finer, replace(recipe, deep_share=deep_share, bands=recipe.finer_bands))


def _distinct(frames: list[Pixels]) -> list[Pixels]:
    repeats = Repeats()
    groups = repeats.groups([repeats.add(frame) for frame in frames])
    return [frames[number] for number in sorted(set(groups))]


def _say(caught: Caught, trial: _Frames) -> str:
    known = f" and {caught.known} of {len(trial.known)} known ones" if trial.known else ""
    return f"{caught.planted:.0%} of the small defects planted in a trial{known}"


def run_trial(network: Network, trial: _Frames) -> Caught:
    extractor, recipe, layout = FeatureExtractor(network), network.recipe, network.layout
    frames = [*trial.fitted, *trial.good, *(frame for frame, _ in trial.planted), *trial.known]
    stream, parts = iter(progress(frames, f"Trying {len(network.places)} patches")), []
    while batch := list(islice(stream, network.batch_windows)):
        parts.append(extractor.extract(np.stack([resize(frame, layout.size) for frame in batch])).patches)
    fitted, rest = torch.cat(parts).tensor_split([len(trial.fitted)])
    small = replace(recipe, mean_modes=recipe.mean_modes // 4 + 1, rare_modes=recipe.rare_modes // 3, seed=0)
    head = with_radii(fit_modes(fitted.flatten(0, 1), small).head(torch.zeros(network.dimensions)))
    good, planted, known = head.distances(rest).tensor_split([len(trial.good), 2 * len(trial.good)])

    peaks = F.max_pool2d(planted.view(-1, *network.inspected.shape), 3, 1, 1)
    ratios = [
        peak[_cell(network, place)] / clean.max()
        for peak, clean, (_, places) in zip(peaks, good, trial.planted, strict=True)
        for place in places
    ]
    # A soft count, which a few defects near the line cannot swing.
    share = float(((torch.stack(ratios).log() - 0.04) / 0.025).sigmoid().mean()) if ratios else 1.0
    return Caught(share, int((image_scores(known, recipe) > image_scores(good, recipe).max()).sum()))


def _cell(network: Network, place: tuple[float, float]) -> tuple[int, int]:
    """The row and column of the patch at a place in the frame."""
    layout, grid = network.layout, network.inspected.shape[::-1]
    column, row = (
        min(max(int((share * side - start) / window * cells), 0), cells - 1)
        for share, side, start, window, cells in zip(
            place, layout.size, layout.box[:2], layout.window, grid, strict=True
        )
    )
    return row, column
