"""Most patches leave a transformer after its first blocks, and only the least usual ones go on.

Those still attend to every patch: the keys and values that the others would have had are predicted
from their early tokens, by least squares on the part's own images.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from normocc.train._format import FULL_WEIGHT, LEAST_FADE
from normocc.train.encoders import TransformerEncoder
from normocc.train.head import Head
from normocc.train.modes.closed_form import Modes, fit_modes
from normocc.train.network import Network

MAX_TOP_K = 3839
"""TensorRT sorts no more."""
UNUSED = -1e4
"""Added to the priority of a patch that is not inspected."""
_SCREEN_MODES, _SCREEN_KEPT, _SCREEN_SAMPLE, _PATCHES_A_MODE = 256, 192, 24_000, 32
_CONTEXT_TOKENS, _RANK, _RIDGE = 7_500, 95, 0.01


def deep_count(network: Network) -> int:
    """How many patches of a window go on, or 0 if all do."""
    encoder = network.encoder
    if not isinstance(encoder, TransformerEncoder) or network.recipe.deep_share >= 1:
        return 0
    patches = encoder.net.patch_embed.num_patches
    count = max(network.recipe.least_deep, round(network.recipe.deep_share * patches))
    return count if 2 * count <= patches <= MAX_TOP_K else 0


def full_count(count: int) -> int:
    """How many of `count` deep patches have their whole weight; the rest fade out toward the cut."""
    return round(FULL_WEIGHT * count)


def used_cells(network: Network) -> Tensor:
    """bool [windows, p]: the cells of each window that reach the score."""
    used = torch.zeros(len(network.places), dtype=torch.bool)
    used[torch.from_numpy(network.stitch_index)[network.inspected]] = True
    return used.view(network.layout.windows, -1)


class Picks(NamedTuple):
    """What became of B windows of p patches, of which m went on."""

    features: Tensor
    """float32 [B,m,D]."""
    cells: Tensor
    """int64 [B,m]: which patches those are."""
    weights: Tensor
    """float32 [B,m], from 0 to 1. They reach 0 at the cut, so rounding that swaps two patches there
    changes nothing."""
    rough: Tensor
    """float32 [B,p]: every patch's distance at the screen."""
    whole: Tensor
    """float32 [B,D]: the feature of the class token."""


@dataclass(frozen=True)
class EarlyExit:
    screen: Modes
    """Cluster means of the normed early tokens. Rare modes would let one image hide its own defect."""
    code: Tensor
    """float32 [D+1,r]: from a normed early token, and a 1, to the little that the prediction needs."""
    context: Tensor
    """float32 [L,r,2D]: from that code to the key and the value in each later block."""
    moments: Tensor
    """float32 [D+1, 1 + L D]: sums of products of such tokens with themselves and with the normed
    inputs of later blocks, for a later fit."""

    @property
    def head(self) -> Head:
        return self.screen.head(torch.zeros(len(self.screen.weight)))

    def run(self, network: Network, early: Tensor) -> Picks:
        """From the early tokens [B,T,D] of whole frames."""
        windows = network.layout.windows
        parts = [self._run(network, part) for part in early.split(windows * max(1, 16 // windows))]
        return Picks(*map(torch.cat, zip(*parts, strict=True)))

    def _run(self, network: Network, early: Tensor) -> Picks:
        encoder, early, count = _transformer(network), early.float(), deep_count(network)
        prefix = encoder.net.num_prefix_tokens
        normed = encoder._normed(early[:, prefix:])
        rough = self.head.distances(normed)
        # A defect's neighbours go on with it, since it is told by them.
        around = F.avg_pool2d(rough.view(-1, 1, *network.shapes[-1][1:]), 3, 1, 1, count_include_pad=False)
        unused = UNUSED * ~used_cells(network).repeat(len(early) // network.layout.windows, 1)
        priority, order = (rough + around.flatten(1) + unused).sort(descending=True, stable=True)
        cut = priority[:, count : count + 1].clamp(min=0)
        fade = (priority[:, full_count(count) - 1, None] - cut).clamp(min=0) + LEAST_FADE * cut + 1e-6
        weights = F.pad(((priority - cut) / fade).clamp(0, 1), (prefix, 0), value=1.0)[..., None]

        tokens = torch.cat([early[:, :prefix], _take(early[:, prefix:], order[:, :count])], 1)
        codes = F.pad(_take(_with_one(normed) @ self.code, order), (0, 0, prefix, 0)) * (1 - weights)
        weights, context = weights[:, : prefix + count], self.context.to(network.device)
        (features,) = network._in_batches(
            lambda *batch: [_finish(encoder, context, *batch)], tokens, weights, codes
        )
        features = features.cpu()
        return Picks(features[:, prefix:], order[:, :count], weights[:, prefix:, 0], rough, features[:, 0])


def _finish(
    encoder: TransformerEncoder, context: Tensor, tokens: Tensor, weights: Tensor, codes: Tensor
) -> Tensor:
    normed = []
    for block, predictor in zip(encoder.net.blocks[encoder.first_block :], context, strict=True):
        query, exact = block.attn.qkv(block.norm1(tokens)).tensor_split([tokens.shape[2]], 2)
        pairs = codes @ predictor + F.pad(weights * exact, (0, 0, 0, codes.shape[1] - tokens.shape[1]))
        parts = (query, *pairs.to(query.dtype).chunk(2, 2))
        by_head = (each.unflatten(2, (block.attn.num_heads, -1)).transpose(1, 2) for each in parts)
        mixed = F.scaled_dot_product_attention(*by_head).transpose(1, 2).flatten(2)
        tokens = tokens + block.ls1(block.attn.proj(mixed))
        tokens = tokens + block.ls2(block.mlp(block.norm2(tokens)))
        normed.append(encoder._normed(tokens))
    return torch.stack(normed).mean(0)


def fit_exit(network: Network, early: Tensor, earlier: EarlyExit | None) -> EarlyExit:
    """Fit to the early tokens [B,T,D] of whole frames, and to what `earlier` knew."""
    generator = torch.Generator().manual_seed(network.recipe.seed)
    windows = torch.randperm(len(early), generator=generator)[: 1 + _CONTEXT_TOKENS // early.shape[1]]
    moments = sum(_moments(network, part.float()) for part in early[windows].split(network.batch_windows))
    moments = torch.as_tensor(moments + (earlier.moments if earlier else 0))
    screen = _fit_screen(network, early, earlier.screen if earlier else None, generator)
    return EarlyExit(screen, *_predictors(_transformer(network), moments.double()), moments)


def _fit_screen(network: Network, early: Tensor, earlier: Modes | None, generator: torch.Generator) -> Modes:
    encoder = _transformer(network)
    places = used_cells(network).repeat(len(early) // network.layout.windows, 1).nonzero()
    windows, cells = places[torch.randperm(len(places), generator=generator)[:_SCREEN_SAMPLE]].T
    sample = encoder._normed(early[windows, cells + encoder.net.num_prefix_tokens].float())
    count = max(2, len(sample) // _PATCHES_A_MODE)
    if earlier:
        # The smallest clusters make room, or a changed scene would never get a mean of its own.
        kept = earlier.counts.argsort(descending=True, stable=True)[:_SCREEN_KEPT]
        earlier, count = Modes(earlier.weight, earlier.points[kept], earlier.counts[kept]), count + len(kept)
    recipe = replace(network.recipe, mean_modes=min(count, _SCREEN_MODES), rare_modes=0, position=0)
    modes = fit_modes(sample, recipe, earlier, keep_projector=True)
    return Modes(modes.weight, modes.points[modes.counts > 0], modes.counts[modes.counts > 0])


def _moments(network: Network, early: Tensor) -> Tensor:
    encoder = _transformer(network)
    prefix = encoder.net.num_prefix_tokens
    (later,) = network._in_batches(lambda part: [encoder._late(part)[:-1].permute(1, 2, 0, 3)], early)
    inputs = _with_one(encoder._normed(early[:, prefix:])).flatten(0, 1)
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


def _transformer(network: Network) -> TransformerEncoder:
    assert isinstance(network.encoder, TransformerEncoder)
    return network.encoder


def _take(rows: Tensor, order: Tensor) -> Tensor:
    return rows.take_along_dim(order[..., None], 1)


def _with_one(rows: Tensor) -> Tensor:
    return F.pad(rows, (0, 1), value=1.0)
