"""The patches' textures in the graph. `train/_model/texture.py` is their plain form."""

import torch

from normocc.export._building.builder import Builder
from normocc.train._model.constants import BLACK_LEVEL, ENERGY_FLOOR
from normocc.train._model.network import Network
from normocc.train._model.texture import ENERGIES, gabor_filters


def add_textures(graph: Builder, windows: str, network: Network) -> str:
    """Windows float32 [B,h,w,3] to [B, patches, ENERGIES + 3]."""
    (_, rows, columns), side = network.shapes[-1], network.encoder.stride
    (width, height), half = network.layout.window, side // 2
    # As products with short rows, since a mean over three channels is slow on a CPU.
    lines = graph.op("Reshape", windows, [-1, height * columns, 3 * side])
    grey = graph.op("MatMul", lines, torch.eye(side).repeat_interleave(3, 0) / 3)
    grey = graph.op("Reshape", graph.op("Sqrt", graph.op("Add", grey, BLACK_LEVEL)), [-1, 1, height, width])
    grey = graph.op("Pad", grey, [0, 0, half, half] * 2, mode="edge")
    waves = graph.op("Conv", grey, gabor_filters(side), strides=[half, half])
    squares = graph.op("AveragePool", graph.op("Mul", waves, waves), kernel_shape=[2, 2], strides=[2, 2])
    squares = graph.op(
        "Reshape", graph.op("Transpose", squares, perm=[0, 2, 3, 1]), [-1, rows * columns, 2 * ENERGIES]
    )
    energies = graph.op("Add", graph.op("MatMul", squares, torch.eye(ENERGIES).repeat(2, 1)), ENERGY_FLOOR)

    means = graph.op("ReduceMean", graph.op("Reshape", windows, [-1, rows, side, 3 * width]), axes=[2])
    means = graph.op("Reshape", means, [-1, rows * columns, 3 * side])
    colours = graph.op("Add", graph.op("MatMul", means, torch.eye(3).repeat(side, 1) / side), BLACK_LEVEL)
    return graph.op("Sqrt", graph.op("Concat", graph.op("Sqrt", energies), colours, axis=2))
