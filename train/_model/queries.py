"""The vectors whose nearest good neighbours the checks search for."""

from typing import NamedTuple

import torch
from torch import Tensor

from normocc.train._model.cascade import run_cascade
from normocc.train._model.constants import SCREEN_POWER
from normocc.train._model.early_exit import EarlyExit
from normocc.train._model.features import Features, Windows
from normocc.train._model.network import Network
from normocc.train._model.selection import Selection


class Queries(NamedTuple):
    """Of N frames."""

    patches: Tensor
    """[N,m,D]: the selected patches, or without a selection all that are inspected."""
    weights: Tensor
    """float32 [N,m]: their distances are multiplied by these."""
    examples: Tensor
    """[N,n,D]: the patches from which modes are learnt."""
    embedding: Tensor
    """float32 [N,D]. It stands for the whole image, and tells products apart."""
    guarded: dict[str, Tensor]
    selection: Selection | None = None
    coarse: Tensor | None = None
    """float32 [N,c,D]: a cascade's coarse views."""


def cascade_queries(network: Network, windows: Windows, screened: Tensor) -> Queries:
    """`screened` [N,cells] has the distances of the windows' textures at the screen."""
    count, pixels = len(screened), windows.pixels.flatten(0, 1)
    selection, coarse = run_cascade(network, pixels, screened.view(len(pixels), -1))
    patches, coarse = _with_places(network, selection, count), coarse.reshape(count, -1, coarse.shape[2])
    # A patch that lacks its neighbours can look odd to the encoder, but its texture is then usual.
    weights = (
        selection.weights.view(count, -1) * screened.gather(1, selection.among_all(count)) ** SCREEN_POWER
    )
    return Queries(patches, weights, patches, coarse.mean(1), windows.guarded, selection, coarse)


def dense_queries(network: Network, features: Features, early_exit: EarlyExit | None) -> Queries:
    """For an encoder that every patch enters."""
    examples, count = features.patches, len(features.patches)
    if early_exit is None:
        return Queries(
            examples, torch.ones(examples.shape[:2]), examples, features.embedding, features.guarded
        )
    selection, class_tokens = early_exit.run(network, features.early.flatten(0, 1))
    guarded = features.guarded | {"whole": class_tokens.unflatten(0, (count, -1)).mean(1)[:, None, None]}
    patches, weights = _with_places(network, selection, count), selection.weights.reshape(count, -1)
    return Queries(patches, weights, examples, features.embedding, guarded, selection)


def _with_places(network: Network, selection: Selection, frames: int) -> Tensor:
    places = network.places[selection.among_all(frames)]
    features = selection.features.reshape(frames, places.shape[1], -1)
    return torch.cat([features, places], 2) if places.numel() else features  # A round's copy is large.
