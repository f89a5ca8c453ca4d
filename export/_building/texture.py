"""The patches' textures in the graph. `train/_model/texture.py` is their plain form."""

import torch

from normocc.export._building.builder import Builder
from normocc.train._model.constants import BLACK_LEVEL, ENERGY_FLOOR
from normocc.train._model.layout import area_means
from normocc.train._model.network import Network
from normocc.train._model.texture import ENERGIES, gabor_filters


def add_textures(graph: Builder, planes: str, network: Network) -> str:
    """Windows float32 [B,3,h,w] to [B, patches, ENERGIES + 3]."""
    (_, rows, columns), side = network.shapes[-1], network.encoder.stride
    width, half = network.layout.window[0], side // 2
    grey = graph.op("Sqrt", graph.op("Add", graph.op("ReduceMean", planes, axes=[1]), BLACK_LEVEL))
    grey = graph.op("Pad", grey, [0, 0, half, half] * 2, mode="edge")
    waves = graph.op("Conv", grey, gabor_filters(side), strides=[half, half])
    squares = graph.op("AveragePool", graph.op("Mul", waves, waves), kernel_shape=[2, 2], strides=[2, 2])
    squares = graph.op(
        "Reshape", graph.op("Transpose", squares, perm=[0, 2, 3, 1]), [-1, rows * columns, 2 * ENERGIES]
    )
    energies = graph.op("Add", graph.op("MatMul", squares, torch.eye(ENERGIES).repeat(2, 1)), ENERGY_FLOOR)

    # Not a pooling, for which OpenVINO would pad the three planes to eight.
    means = graph.op("ReduceMean", graph.op("Reshape", planes, [-1, 3 * rows, side, width]), axes=[2])
    means = graph.op(
        "Reshape", graph.op("MatMul", means, area_means(width, columns).T), [-1, 3, rows * columns]
    )
    colours = graph.op("Add", graph.op("Transpose", means, perm=[0, 2, 1]), BLACK_LEVEL)
    return graph.op("Sqrt", graph.op("Concat", graph.op("Sqrt", energies), colours, axis=2))
