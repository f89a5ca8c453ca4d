"""The early exit in the graph. `train/_model/early_exit.py` is its plain form."""

from dataclasses import dataclass

import torch
from torch import Tensor

from normocc.export._building.builder import Builder
from normocc.export._building.head import add_nearest_mode
from normocc.export._building.selection import Selected, add_priorities
from normocc.export._building.transformer import add_blocks, add_early, add_norm, add_sum
from normocc.train._model.constants import LEAST_FADE
from normocc.train._model.early_exit import EarlyExit, deep_count, full_count
from normocc.train._model.encoders import TransformerEncoder
from normocc.train._model.network import Network


@dataclass
class _Predicted:
    graph: Builder
    predictors: Tensor
    codes: list[str]
    """Of the tokens that go on, and of the others."""
    weights: str
    length: int

    def widen(self, exact: str, block: int, part: int) -> str:
        graph = self.graph
        predictor = graph.constant(self.predictors[block].chunk(2, 1)[part])
        deep, others = (graph.op("MatMul", each, predictor) for each in self.codes)
        return graph.op("Concat", graph.op("Add", deep, graph.op("Mul", exact, self.weights)), others, axis=1)


def add_early_exit(
    graph: Builder, windows: str, network: Network, early_exit: EarlyExit
) -> tuple[Selected, str, str]:
    """Also gives the normed early tokens [B,p,D], and the class token's feature [B,1,D]."""
    encoder = network.encoder
    assert isinstance(encoder, TransformerEncoder)
    prefix, patches, count = (
        encoder.net.num_prefix_tokens,
        encoder.net.patch_embed.num_patches,
        deep_count(network),
    )
    tokens, normed = add_early(graph, windows, encoder)
    with graph.stage("screen"):
        shallow = graph.op("Slice", normed, [prefix], [prefix + patches], [1])
    screened = add_nearest_mode(graph, shallow, early_exit.head, torch.zeros(patches, 0))
    with graph.stage("screen"):
        screened = graph.op("Reshape", screened, [-1, patches])
        order, weights = _add_order(graph, screened, network)
        cells, deep_weights = (graph.op("Slice", each, [0], [count], [1]) for each in (order, weights))
        # The class token always goes on, with all its weight.
        weights = graph.op("Unsqueeze", graph.op("Pad", weights, [0, prefix, 0, 0], 1.0), [2])
        own_weights, others = (
            graph.op("Slice", weights, [0], [prefix + count], [1]),
            graph.op("Sub", 1.0, weights),
        )
        indices = [graph.op("Unsqueeze", each, [2]) for each in (cells, order)]
    with graph.stage("head"):
        codes = graph.op("Add", graph.op("MatMul", shallow, early_exit.code[:-1]), early_exit.code[-1])
        codes = graph.op(
            "Pad", graph.op("GatherND", codes, indices[1], batch_dims=1), [0, prefix, 0, 0, 0, 0]
        )
        parts = graph.split(graph.op("Mul", codes, others), [prefix + count, patches - count], axis=1)
    blocks = encoder.net.blocks[encoder.first_block :]
    with graph.stage("encoder"):
        first, rest = graph.split(tokens, [prefix, patches], axis=1)
        tokens = graph.op("Concat", first, graph.op("GatherND", rest, indices[0], batch_dims=1), axis=1)
        normed = add_norm(graph, tokens, blocks[0])
    context = _Predicted(graph, early_exit.context, parts, own_weights, prefix + patches)
    total = add_sum(graph, add_blocks(graph, tokens, normed, blocks, prefix + count, context)[1])
    with graph.stage("features"):
        mean = graph.op("Mul", total, 1 / len(blocks))
        whole, features = (
            graph.op("Slice", mean, [start], [stop], [1])
            for start, stop in ((0, 1), (prefix, prefix + count))
        )
    return Selected(features, cells, deep_weights, screened), shallow, whole


def _add_order(graph: Builder, screened: str, network: Network) -> list[str]:
    """The patches from the least usual on, int64 [B,p], and their weights in that order."""
    count, patches = deep_count(network), len(network.places) // network.layout.windows
    priority, order = graph.top_with_indices(add_priorities(graph, screened, network), patches)
    cut, full = (graph.op("Slice", priority, [at], [at + 1], [1]) for at in (count, full_count(count) - 1))
    cut = graph.op("Relu", cut)
    least = graph.op("Add", graph.op("Mul", cut, LEAST_FADE), 1e-6)
    fade = graph.op("Add", graph.op("Relu", graph.op("Sub", full, cut)), least)
    return [order, graph.op("Clip", graph.op("Div", graph.op("Sub", priority, cut), fade), 0.0, 1.0)]
