"""The cascade in the graph. `train/_model/cascade.py` is its plain form."""

import torch

from normocc.export._building.builder import Builder
from normocc.export._building.head import add_nearest_mode
from normocc.export._building.selection import Selected, add_priorities
from normocc.export._building.texture import add_textures
from normocc.export._building.transformer import (
    add_blocks,
    add_norm,
    add_sum,
    check_blocks,
    embedding_weight,
)
from normocc.train._model.cascade import (
    LEAST_WEIGHT,
    attention_mask,
    coarse_grid,
    positions,
    selected_count,
    shrinking,
)
from normocc.train._model.constants import CUT_FADE, CUT_MARGIN
from normocc.train._model.head import Head
from normocc.train._model.network import Network
from normocc.train._model.selection import transformer_of


def add_cascade(graph: Builder, windows: str, network: Network, screen: Head) -> tuple[Selected, str]:
    """From windows float32 [B,h,w,3]. Also gives the features of their coarse views, [B,c,D]."""
    encoder, count, (rows, columns) = transformer_of(network), selected_count(network), coarse_grid(network)
    check_blocks(encoder)
    blocks, patches = encoder.net.blocks, encoder.net.patch_embed.num_patches
    prefix = encoder.net.num_prefix_tokens
    before = prefix + rows * columns
    with graph.stage("pixels"):
        planes = graph.op("Transpose", windows, perm=[0, 3, 1, 2])  # It cancels the aligner's last step.
    # All of the screen stays in FP32, so that every precision selects the same patches.
    with graph.stage("screen"):
        textures = add_textures(graph, planes, network)
        screened = add_nearest_mode(graph, textures, screen, torch.zeros(patches, 0), stage="screen")
        screened = graph.op("Reshape", screened, [-1, patches])
        cells, weights = _add_cut(graph, screened, network)
        bias = graph.op("Pad", graph.op("Log", graph.op("Add", weights, LEAST_WEIGHT)), [0, before, 0, 0])
        bias = graph.op("Reshape", bias, [-1, 1, 1, before + count])
        bias = graph.op("Add", bias, attention_mask(before, count))
    tokens = _add_tokens(graph, planes, cells, network)
    with graph.stage("encoder"):
        normed = add_norm(graph, tokens, blocks[0])
    outputs = add_blocks(graph, tokens, normed, blocks, before + count, bias=bias)[1][encoder.first_block :]
    with graph.stage("features"):
        mean = graph.op("Mul", add_sum(graph, outputs), 1 / len(outputs))
        coarse, fine = (
            graph.op("Slice", mean, [start], [stop], [1])
            for start, stop in ((prefix, before), (before, before + count))
        )
    return Selected(fine, cells, weights, screened), coarse


def _add_cut(graph: Builder, screened: str, network: Network) -> tuple[str, str]:
    """The selected patches, int64 [B,m], and their weights [B,m]."""
    count, priority = selected_count(network), add_priorities(graph, screened, network)
    has_cut = count < transformer_of(network).net.patch_embed.num_patches
    priority, cells = graph.top_with_indices(priority, count + has_cut)
    priority = graph.op("Relu", priority)
    squares = graph.op("Mul", priority, priority)
    if has_cut:
        squares, cut = graph.split(squares, [count, 1], axis=1)
        cells = graph.op("Slice", cells, [0], [count], [1])
    else:
        cut = graph.constant([[0.0]])
    over = graph.op("Sub", squares, graph.op("Add", cut, CUT_MARGIN))
    fade = graph.op("Add", graph.op("Mul", cut, CUT_FADE), CUT_MARGIN)
    return cells, graph.op("Clip", graph.op("Div", over, fade), 0.0, 1.0)


def _add_tokens(graph: Builder, planes: str, cells: str, network: Network) -> str:
    """Windows [B,3,h,w] to the class token, the coarse view and the selected patches, [B,T,D]."""
    encoder, (_, rows, columns) = transformer_of(network), network.shapes[-1]
    side, height, placed = encoder.stride, network.layout.window[1], positions(network)
    coarse_rows, coarse_columns = coarse_grid(network)
    with graph.stage("pixels"):
        down, across = shrinking(network, side)
        small = graph.op("MatMul", down, graph.op("MatMul", planes, across.T))
        small = graph.op("Reshape", small, [-1, 3, coarse_rows, side, coarse_columns, side])
        small = graph.op("Transpose", graph.op("Sub", small, 128.0), perm=[0, 2, 4, 1, 3, 5])
        coarse = graph.op("Reshape", small, [-1, coarse_rows * coarse_columns, 3 * side**2])
        # A row of zeros stands for the class token, which spares the graph any arithmetic on the batch size.
        coarse = graph.op("Pad", coarse, [0, len(placed.prefix), 0, 0, 0, 0])
        # Each patch is `side` lines of each plane, so the others are never copied.
        lines_of = torch.arange(3 * height * columns).view(3, rows, side, columns).permute(1, 3, 0, 2)
        lines = graph.op("Reshape", planes, [-1, 3 * height * columns, side])
        chosen = graph.op("Gather", lines_of.reshape(-1, 3 * side, 1), cells, axis=0)
        fine = graph.op("GatherND", lines, chosen, batch_dims=1)
        fine = graph.op("Sub", graph.op("Reshape", fine, [-1, selected_count(network), 3 * side**2]), 128.0)
    with graph.stage("stem"):
        weight = graph.constant(embedding_weight(encoder).unflatten(0, (-1, 3)).transpose(0, 1).flatten(0, 1))
        pixel = (128 - encoder.mean) / encoder.std
        grey = encoder.net.patch_embed.proj(pixel.expand(1, 3, side, side)).flatten()
        coarse = graph.op(
            "Add", graph.op("MatMul", coarse, weight), torch.cat([placed.prefix, placed.coarse + grey])
        )
        fine = graph.op(
            "Add", graph.op("MatMul", fine, weight), graph.op("Gather", placed.fine + grey, cells, axis=0)
        )
        return graph.op("Concat", coarse, fine, axis=1)
