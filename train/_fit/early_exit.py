"""Fitting the early exit: the screen's cluster means, and a reduced-rank ridge regression for the context."""

from dataclasses import replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from normocc.train._fit.prototypes import fit_modes
from normocc.train._model.early_exit import EarlyExit, with_one
from normocc.train._model.encoders import TransformerEncoder
from normocc.train._model.head import Modes
from normocc.train._model.network import Network
from normocc.train._model.selection import transformer_of, used_cells

_SCREEN_MODES = 256  # Every patch is compared with each, so they must cost far less than a block.
_SCREEN_KEPT = 192  # Those that an update keeps, which leaves a quarter for what is new.
_SCREEN_SAMPLE = 24_000  # Patches to cluster: about a hundred for each mean.
_PATCHES_A_MODE = 32  # With fewer, a defect in one training image could get a mean of its own.
_CONTEXT_TOKENS = 7_500  # About twenty for each input of the regression.
_RANK = 95  # With its offset, a code then has 96 channels, which vector units take whole.
_RIDGE = 0.01  # A share of the mean variance. It keeps directions that the sample lacks from blowing up.


def fit_exit(network: Network, early: Tensor, earlier: EarlyExit | None) -> EarlyExit:
    """Fit to the early tokens [B,T,D] of whole frames, and to what `earlier` knew."""
    generator = torch.Generator().manual_seed(network.recipe.seed)
    windows = torch.randperm(len(early), generator=generator)[: 1 + _CONTEXT_TOKENS // early.shape[1]]
    moments = sum(_moments(network, part.float()) for part in early[windows].split(network.batch_windows))
    moments = torch.as_tensor(moments + (earlier.moments if earlier else 0))
    screen = _fit_screen(network, early, earlier.screen if earlier else None, generator)
    return EarlyExit(screen, *_predictors(transformer_of(network), moments.double()), moments)


def _fit_screen(network: Network, early: Tensor, earlier: Modes | None, generator: torch.Generator) -> Modes:
    encoder = transformer_of(network)
    places = used_cells(network).repeat(len(early) // network.layout.windows, 1).nonzero()
    windows, cells = places[torch.randperm(len(places), generator=generator)[:_SCREEN_SAMPLE]].T
    sample = encoder.layer_norm(early[windows, cells + encoder.net.num_prefix_tokens].float())
    count = max(2, len(sample) // _PATCHES_A_MODE)
    if earlier:
        # The smallest clusters make room, or a changed scene would never get a mean of its own.
        kept = earlier.counts.argsort(descending=True, stable=True)[:_SCREEN_KEPT]
        earlier, count = Modes(earlier.weight, earlier.points[kept], earlier.counts[kept]), count + len(kept)
    recipe = replace(network.recipe, mean_modes=min(count, _SCREEN_MODES), rare_modes=0, position=0)
    modes = fit_modes(sample, recipe, earlier, keep_projector=True)
    return Modes(modes.weight, modes.points[modes.counts > 0], modes.counts[modes.counts > 0])


def _moments(network: Network, early: Tensor) -> Tensor:
    encoder = transformer_of(network)
    prefix = encoder.net.num_prefix_tokens
    (later,) = network.in_batches(lambda part: [encoder.late_tokens(part)[:-1].permute(1, 2, 0, 3)], early)
    inputs = with_one(encoder.layer_norm(early[:, prefix:])).flatten(0, 1)
    return inputs.T @ torch.cat([inputs, later.cpu()[:, prefix:].flatten(2).flatten(0, 1)], 1)


def _predictors(encoder: TransformerEncoder, moments: Tensor) -> tuple[Tensor, Tensor]:
    """Ridge regression of low rank, in which every block's keys and values count alike."""
    width = len(moments) - 1
    moments = moments / moments[width, width]
    moments = torch.cat([moments[:, :width], moments[:, width + 1 :]], 1)
    means = moments[width]
    covariance = moments[:width] - torch.outer(means[:width], means)
    variances, axes = torch.linalg.eigh(covariance[:, :width])
    whiten = axes * (variances.clamp(min=0) + _RIDGE * variances.mean() + 1e-6).rsqrt()

    slopes, offsets = [], []
    blocks = encoder.net.blocks[encoder.first_block :]
    for block, part, mean in zip(blocks, covariance.split(width, 1), means.split(width), strict=True):
        weight, bias = _keys_and_values(block)
        slopes.append(whiten.T @ part @ weight)
        offsets.append(mean @ weight + bias)
    balanced = torch.cat([half / (half.norm() + 1e-9) for each in slopes for half in each.chunk(2, 1)], 1)
    kept = torch.linalg.eigh(balanced @ balanced.T)[1][:, -_RANK:]
    code = F.pad(torch.cat([whiten @ kept, -means[None, :width] @ whiten @ kept]), (0, 1))
    code[-1, -1] = 1  # The last channel of a code is always 1, and carries the offset.
    context = torch.cat([kept.T @ torch.stack(slopes), torch.stack(offsets)[:, None]], 1)
    return code.float(), context.float()


def _keys_and_values(block: Any) -> tuple[Tensor, Tensor]:
    """float64 [D,2D] and [2D], that give them from a plainly normed token."""
    layer, width = block.attn.qkv, block.attn.qkv.in_features
    weight = layer.weight[width:].T
    bias = block.norm1.bias @ weight + (0 if layer.bias is None else layer.bias[width:])
    return (weight * block.norm1.weight[:, None]).cpu().double(), bias.cpu().double()
