"""A ViT written out with every constant folded into its matrix products.

Normalisation goes into the patch embedding; each layer norm's scale and shift into the product after
it; layer scales and the attention scale into the product before. That leaves plain layer norms,
which are also the features, so those cost nothing more.
"""

import math
from functools import partial, reduce
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from normocc.export._building.builder import Builder
from normocc.runtime.errors import NormoccError
from normocc.train._model.encoders import TransformerEncoder


class _Context(Protocol):
    """Supplies the keys and values of tokens that are not in the blocks."""

    length: int

    def widen(self, exact: str, block: int, part: int) -> str:
        """The keys (`part` 0) or values (1) of the tokens that are, [N,count,D], to all, [N,length,D]."""


def add_transformer(graph: Builder, windows: str, encoder: TransformerEncoder) -> tuple[str, int]:
    """Windows float32 [N,h,w,3] to the sum of the normed patch tokens [N,P,D], and how many were summed."""
    net = encoder.net
    count = net.patch_embed.num_patches + net.num_prefix_tokens
    tokens, normed = add_early(graph, windows, encoder)
    blocks = net.blocks[encoder.first_block :]
    total = add_sum(graph, add_blocks(graph, tokens, normed, blocks, count)[1])
    with graph.stage("features"):
        return graph.op("Slice", total, [net.num_prefix_tokens], [count], [1]), len(blocks)


def check_blocks(encoder: TransformerEncoder) -> None:
    net, block = encoder.net, encoder.net.blocks[0]
    plain = all(isinstance(each, nn.Identity) for each in (net.norm_pre, block.attn.q_norm, block.mlp.norm))
    if not (plain and hasattr(block.mlp, "act") and "GELU" in type(block.mlp.act).__name__):
        raise NormoccError("This transformer's blocks cannot be exported. Train with DINOv2 or a CNN.")


def add_early(graph: Builder, windows: str, encoder: TransformerEncoder) -> tuple[str, str]:
    """The tokens [N,T,D] that enter the first block of the feature, and the same normed."""
    net, block = encoder.net, encoder.net.blocks[0]
    check_blocks(encoder)
    with graph.stage("stem"):
        tokens = _embed(graph, windows, encoder)
    (into, back), width = encoder.band_indices(), net.embed_dim
    count = into.shape[1]
    with graph.stage("encoder"):
        if encoder.bands > 1:
            tokens = graph.op("Reshape", graph.op("Gather", tokens, into, axis=1), [-1, count, width])
        normed = add_norm(graph, tokens, block)
        tokens, outputs = add_blocks(graph, tokens, normed, net.blocks[: encoder.first_block], count)
        if encoder.bands == 1:
            return tokens, [normed, *outputs][-1]
        banded = graph.op("Reshape", tokens, [-1, encoder.bands, count, width])
        first = graph.op("Slice", banded, [0], [net.num_prefix_tokens], [2])
        patches = graph.op("Gather", graph.op("Reshape", tokens, [-1, into.numel(), width]), back, axis=1)
        tokens = graph.op("Concat", graph.op("ReduceMean", first, axes=[1], keepdims=0), patches, axis=1)
        return tokens, add_norm(graph, tokens, block)


def add_blocks(
    graph: Builder,
    tokens: str,
    normed: str,
    blocks: Any,
    count: int,
    context: _Context | None = None,
    bias: str | None = None,
) -> tuple[str, list[str]]:
    """The last tokens [N,count,D], and the normed ones after each block.

    `bias` [N,1,count,count] is added to the logits of attention.
    """
    outputs = []
    with graph.stage("encoder"):
        for index, block in enumerate(blocks):
            tokens = graph.op("Add", tokens, _attention(graph, normed, block, count, context, index, bias))
            tokens = graph.op("Add", tokens, _perceptron(graph, add_norm(graph, tokens, block), block))
            normed = add_norm(graph, tokens, block)
            outputs.append(normed)
    return tokens, outputs


def add_sum(graph: Builder, tensors: list[str]) -> str:
    with graph.stage("features"):
        return reduce(partial(graph.op, "Add"), tensors)


def add_norm(graph: Builder, tokens: str, block: Any) -> str:
    ones = torch.ones_like(block.norm1.weight)
    return graph.op("LayerNormalization", tokens, ones, 0 * ones, axis=-1, epsilon=block.norm1.eps)


def add_patch_rows(graph: Builder, pixels: str, side: int, rows: int, columns: int) -> str:
    """Pixels [N, rows * side, columns * side, 3] to one row for each patch, [N, patches, side * side * 3]."""
    lines = graph.op(
        "Transpose", graph.op("Reshape", pixels, [-1, side, columns, side * 3]), perm=[0, 2, 1, 3]
    )
    return graph.op("Reshape", lines, [-1, rows * columns, side * side * 3])


def embedding_weight(encoder: TransformerEncoder) -> Tensor:
    """[side * side * 3, D], for such rows less 128.

    Centred pixels stay exact in 16 bits, and keep the rounding of the weights from adding up.
    """
    return (
        torch.as_tensor(encoder.net.patch_embed.proj.weight / encoder.std).permute(2, 3, 1, 0).flatten(0, 2)
    )


def _embed(graph: Builder, windows: str, encoder: TransformerEncoder) -> str:
    net, side = encoder.net, encoder.stride
    rows, columns = net.patch_embed.grid_size
    patches = add_patch_rows(graph, graph.op("Sub", windows, 128.0), side, rows, columns)
    # What mid grey gives: the bias, the positions and the class token, in one constant.
    grey = ((128 - encoder.mean) / encoder.std).expand(1, 3, rows * side, columns * side)
    offsets = net._pos_embed(net.patch_embed(grey))
    # A row of zeros stands for the class token, which spares the graph any arithmetic on the batch size.
    patches = graph.op("Pad", patches, [0, net.num_prefix_tokens, 0, 0, 0, 0])
    return graph.op("Add", graph.op("MatMul", patches, embedding_weight(encoder)), offsets)


def _linear(graph: Builder, tokens: str, layer: Any, norm: Any = None, gain: Tensor | float = 1.0) -> str:
    """`gain * layer(norm's scale and shift of tokens)` as one product and one sum."""
    weight = layer.weight.T
    bias = torch.zeros(weight.shape[1]) if layer.bias is None else layer.bias
    if norm is not None:
        weight, bias = weight * norm.weight[:, None], bias + norm.bias @ weight
    return graph.op("Add", graph.op("MatMul", tokens, weight * gain), bias * gain)


def _attention(
    graph: Builder,
    normed: str,
    block: Any,
    count: int,
    context: _Context | None,
    number: int,
    bias: str | None,
) -> str:
    """One product, then MatMul, Softmax, MatMul: the pattern that TensorRT and OpenVINO fuse."""
    heads, depth = block.attn.num_heads, block.attn.head_dim
    width = heads * depth
    gains = torch.tensor([block.attn.scale, 1, 1]).repeat_interleave(width)
    parts = _linear(graph, normed, block.attn.qkv, block.norm1, gains)
    # Split after the reshape, TensorRT keeps the product whole, and lays out all three in one kernel.
    query, *others = graph.split(graph.op("Reshape", parts, [-1, count, 3 * heads, depth]), [heads] * 3, 2)
    if context:
        for index, exact in enumerate(others):
            widened = context.widen(graph.op("Reshape", exact, [-1, count, width]), number, index)
            others[index] = graph.op("Reshape", widened, [-1, context.length, heads, depth])
    query, value = (graph.op("Transpose", each, perm=[0, 2, 1, 3]) for each in (query, others[1]))
    key = graph.op("Transpose", others[0], perm=[0, 2, 3, 1])
    logits = graph.op("MatMul", query, key)
    shares = graph.op("Softmax", graph.op("Add", logits, bias) if bias else logits, axis=-1)
    mixed = graph.op("MatMul", shares, value)
    mixed = graph.op("Reshape", graph.op("Transpose", mixed, perm=[0, 2, 1, 3]), [-1, count, width])
    return _linear(graph, mixed, block.attn.proj, gain=getattr(block.ls1, "gamma", 1.0))


def _perceptron(graph: Builder, normed: str, block: Any) -> str:
    hidden = _linear(graph, normed, block.mlp.fc1, block.norm2)
    # GELU in the very form that the runtimes recognise and fuse, so the half is not folded.
    gate = graph.op("Add", graph.op("Erf", graph.op("Div", hidden, math.sqrt(2))), 1.0)
    hidden = graph.op("Mul", graph.op("Mul", hidden, gate), 0.5)
    return _linear(graph, hidden, block.mlp.fc2, gain=getattr(block.ls2, "gamma", 1.0))
