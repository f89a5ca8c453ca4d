"""The early exit of format 2, whose models still score, export and update with it.

Most patches leave a transformer after its first blocks, and only the least usual ones go on.
Those still attend to every patch: the keys and values that the others would have had are predicted
from their early tokens, by least squares on the part's own images.
"""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from normocc.train._model.constants import FULL_WEIGHT, LEAST_FADE
from normocc.train._model.encoders import TransformerEncoder
from normocc.train._model.head import Head, Modes
from normocc.train._model.network import Network
from normocc.train._model.selection import MAX_TOP_K, Selection, priorities, transformer_of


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

    def run(self, network: Network, early: Tensor) -> tuple[Selection, Tensor]:
        """From the early tokens [B,T,D] of whole frames. Also gives the class tokens' features [B,D]."""
        windows = network.layout.windows
        parts = [self._run(network, part) for part in early.split(windows * max(1, 16 // windows))]
        *selected, class_tokens = map(torch.cat, zip(*parts, strict=True))
        return Selection(*selected), class_tokens

    def _run(self, network: Network, early: Tensor) -> tuple[Tensor, ...]:
        encoder, early, count = transformer_of(network), early.float(), deep_count(network)
        prefix = encoder.net.num_prefix_tokens
        normed = encoder.layer_norm(early[:, prefix:])
        screened = self.head.distances(normed)
        priority, order = priorities(network, screened).sort(descending=True, stable=True)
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
        return features[:, prefix:], order[:, :count], weights[:, prefix:, 0], screened, features[:, 0]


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


def _take(rows: Tensor, order: Tensor) -> Tensor:
    return rows.take_along_dim(order[..., None], 1)


def with_one(rows: Tensor) -> Tensor:
    return F.pad(rows, (0, 1), value=1.0)
