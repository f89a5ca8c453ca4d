"""Most patches leave a transformer after its first blocks, and only the least usual ones go on.

Those still attend to every patch: the keys and values that the others would have had are predicted
from their early tokens, by least squares on the part's own images.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from normocc.train._model.constants import FULL_WEIGHT, LEAST_FADE
from normocc.train._model.encoders import TransformerEncoder
from normocc.train._model.head import Head, Modes
from normocc.train._model.network import Network

MAX_TOP_K = 3839
"""TensorRT sorts no more."""
UNUSED = -1e4
"""Added to the priority of a patch that is not inspected."""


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


class Selection(NamedTuple):
    """What became of B windows of p patches, of which m went on."""

    features: Tensor
    """float32 [B,m,D]."""
    cells: Tensor
    """int64 [B,m]: which patches those are."""
    weights: Tensor
    """float32 [B,m], from 0 to 1. They reach 0 at the cut, so rounding that swaps two patches there
    changes nothing."""
    screen_distances: Tensor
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

    def run(self, network: Network, early: Tensor) -> Selection:
        """From the early tokens [B,T,D] of whole frames."""
        windows = network.layout.windows
        parts = [self._run(network, part) for part in early.split(windows * max(1, 16 // windows))]
        return Selection(*map(torch.cat, zip(*parts, strict=True)))

    def _run(self, network: Network, early: Tensor) -> Selection:
        encoder, early, count = transformer_of(network), early.float(), deep_count(network)
        prefix = encoder.net.num_prefix_tokens
        normed = encoder.layer_norm(early[:, prefix:])
        screened = self.head.distances(normed)
        # A defect's neighbours go on with it, since it is told by them.
        around = F.avg_pool2d(screened.view(-1, 1, *network.shapes[-1][1:]), 3, 1, 1, count_include_pad=False)
        unused = UNUSED * ~used_cells(network).repeat(len(early) // network.layout.windows, 1)
        priority, order = (screened + around.flatten(1) + unused).sort(descending=True, stable=True)
        cut = priority[:, count : count + 1].clamp(min=0)
        fade = (priority[:, full_count(count) - 1, None] - cut).clamp(min=0) + LEAST_FADE * cut + 1e-6
        weights = F.pad(((priority - cut) / fade).clamp(0, 1), (prefix, 0), value=1.0)[..., None]

        tokens = torch.cat([early[:, :prefix], _take(early[:, prefix:], order[:, :count])], 1)
        codes = F.pad(_take(with_one(normed) @ self.code, order), (0, 0, prefix, 0)) * (1 - weights)
        weights, context = weights[:, : prefix + count], self.context.to(network.device)
        (features,) = network.in_batches(
            lambda *batch: [_finish(encoder, context, *batch)], tokens, weights, codes
        )
        features = features.cpu()
        return Selection(
            features[:, prefix:], order[:, :count], weights[:, prefix:, 0], screened, features[:, 0]
        )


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
        normed.append(encoder.layer_norm(tokens))
    return torch.stack(normed).mean(0)


def transformer_of(network: Network) -> TransformerEncoder:
    assert isinstance(network.encoder, TransformerEncoder)
    return network.encoder


def _take(rows: Tensor, order: Tensor) -> Tensor:
    return rows.take_along_dim(order[..., None], 1)


def with_one(rows: Tensor) -> Tensor:
    return F.pad(rows, (0, 1), value=1.0)
