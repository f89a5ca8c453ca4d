"""A ViT written out with every constant folded into its matrix products.

Normalisation goes into the patch embedding; each layer norm's scale and shift into the product after
it; layer scales and the attention scale into the product before. That leaves plain layer norms,
which are also the features, so those cost nothing more.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn

from normocc.export.building.builder import Builder
from normocc.runtime.errors import NormoccError
from normocc.train.encoders import FIRST_BLOCK, TransformerEncoder


def add_transformer(graph: Builder, windows: str, encoder: TransformerEncoder) -> tuple[str, int]:
    """Windows float32 [N,h,w,3] to the sum of the normed patch tokens [N,P,D], and how many were summed."""
    net = encoder.net
    block = net.blocks[0]
    plain = all(isinstance(each, nn.Identity) for each in (net.norm_pre, block.attn.q_norm, block.mlp.norm))
    if not (plain and hasattr(block.mlp, "act") and "GELU" in type(block.mlp.act).__name__):
        raise NormoccError("This transformer's blocks cannot be exported. Train with DINOv2 or a CNN.")
    width, count = net.embed_dim, net.patch_embed.num_patches + net.num_prefix_tokens

    def norm(tokens: str) -> str:
        return graph.op(
            "LayerNormalization",
            tokens,
            torch.ones(width),
            torch.zeros(width),
            axis=-1,
            epsilon=block.norm1.eps,
        )

    with graph.stage("stem"):
        tokens = _embed(graph, windows, encoder)
    features = []
    with graph.stage("encoder"):
        normed = norm(tokens)
        for each in net.blocks:
            tokens = graph.op("Add", tokens, _attention(graph, normed, each, count))
            tokens = graph.op("Add", tokens, _perceptron(graph, norm(tokens), each))
            normed = norm(tokens)
            features.append(normed)
    with graph.stage("features"):
        total, *others = features[FIRST_BLOCK:]
        for normed in others:
            total = graph.op("Add", total, normed)
        return graph.op("Slice", total, [net.num_prefix_tokens], [count], [1]), 1 + len(others)


def _embed(graph: Builder, windows: str, encoder: TransformerEncoder) -> str:
    net, side = encoder.net, encoder.stride
    rows, columns = net.patch_embed.grid_size
    # Centred pixels stay exact in 16 bits, and keep the rounding of the weights from adding up.
    patches = graph.op("Reshape", graph.op("Sub", windows, 128.0), [-1, side, columns, side * 3])
    patches = graph.op(
        "Reshape", graph.op("Transpose", patches, perm=[0, 2, 1, 3]), [-1, rows * columns, side * side * 3]
    )
    weight = (net.patch_embed.proj.weight / encoder.std).permute(2, 3, 1, 0).flatten(0, 2)
    # What mid grey gives: the bias, the positions and the class token, in one constant.
    grey = ((128 - encoder.mean) / encoder.std).expand(1, 3, rows * side, columns * side)
    offsets = net._pos_embed(net.patch_embed(grey))
    # A row of zeros stands for the class token, which spares the graph any arithmetic on the batch size.
    patches = graph.op("Pad", patches, [0, net.num_prefix_tokens, 0, 0, 0, 0])
    return graph.op("Add", graph.op("MatMul", patches, weight), offsets)


def _linear(
    graph: Builder,
    tokens: str,
    layer: Any,
    norm: Any = None,
    gain: Tensor | float = 1.0,
    part: slice = slice(None),
) -> str:
    """`gain * layer(norm's scale and shift of tokens)[part]` as one product and one sum."""
    weight = layer.weight[part].T
    bias = torch.zeros(weight.shape[1]) if layer.bias is None else layer.bias[part]
    if norm is not None:
        weight, bias = weight * norm.weight[:, None], bias + norm.bias @ weight
    return graph.op("Add", graph.op("MatMul", tokens, weight * gain), bias * gain)


def _attention(graph: Builder, normed: str, block: Any, count: int) -> str:
    """Three products, then MatMul, Softmax, MatMul: the pattern that TensorRT and OpenVINO fuse."""
    heads, depth = block.attn.num_heads, block.attn.head_dim
    width = heads * depth

    def by_head(index: int, order: list[int], gain: float = 1.0) -> str:
        part = _linear(
            graph, normed, block.attn.qkv, block.norm1, gain, slice(index * width, (index + 1) * width)
        )
        return graph.op("Transpose", graph.op("Reshape", part, [-1, count, heads, depth]), perm=order)

    query, key, value = (
        by_head(0, [0, 2, 1, 3], block.attn.scale),
        by_head(1, [0, 2, 3, 1]),
        by_head(2, [0, 2, 1, 3]),
    )
    mixed = graph.op("MatMul", graph.op("Softmax", graph.op("MatMul", query, key), axis=-1), value)
    mixed = graph.op("Reshape", graph.op("Transpose", mixed, perm=[0, 2, 1, 3]), [-1, count, width])
    return _linear(graph, mixed, block.attn.proj, gain=getattr(block.ls1, "gamma", 1.0))


def _perceptron(graph: Builder, normed: str, block: Any) -> str:
    hidden = _linear(graph, normed, block.mlp.fc1, block.norm2)
    # GELU in the very form that the runtimes recognise and fuse, so the half is not folded.
    gate = graph.op("Add", graph.op("Erf", graph.op("Div", hidden, math.sqrt(2))), 1.0)
    hidden = graph.op("Mul", graph.op("Mul", hidden, gate), 0.5)
    return _linear(graph, hidden, block.mlp.fc2, gain=getattr(block.ls2, "gamma", 1.0))
