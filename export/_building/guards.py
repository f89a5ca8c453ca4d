"""The guards in the graph. `train/_model/features.py` and `guards.py` are their plain form."""

import torch

from normocc.export._building.builder import Builder
from normocc.train._model.constants import DARK
from normocc.train._model.features import FeatureExtractor
from normocc.train._model.guards import MemoryBank

_SIGNS = torch.tensor([1.0, -1.0]).view(1, 2, 1, 1)
"""The maximum of the negative is the minimum, for which there is no pooling operator."""


def add_pixel_features(graph: Builder, pixels: str, extractor: FeatureExtractor) -> dict[str, str]:
    """Frames float32 [N,H,W,3] to the features [N,cells,D] of the guards that look at pixels."""
    side, cells = extractor.network.encoder.stride, extractor.outside.numel()
    width, height = extractor.network.layout.size

    # The frame is read once, as bands of rows. OpenVINO would pad a pooling's three planes to eight.
    band = extractor.dust_size if extractor.outside.any() else side
    bands = graph.op(
        "ReduceMean", graph.op("Reshape", pixels, [-1, height // band, band, 3 * width]), axes=[2]
    )

    def block_means(size: int, mix: torch.Tensor) -> str:
        """[N,blocks,channels], with red, green and blue mixed by [3,channels]."""
        rows = bands
        if size > band:
            rows = graph.op("Reshape", bands, [-1, height // size, size // band, 3 * width])
            rows = graph.op("ReduceMean", rows, axes=[2])
        lines = graph.op("Reshape", rows, [-1, width * height // size**2, 3 * size])
        return graph.op("MatMul", lines, mix.repeat(size, 1) / size)

    means = block_means(side, torch.eye(3))
    grey = graph.op("ReduceMean", means, axes=[2])
    colour = graph.op("Div", graph.op("Sub", means, grey), graph.op("Add", grey, DARK))
    if not extractor.outside.any():
        return {"colour": colour}
    specks, outside = [side // extractor.dust_size] * 2, extractor.outside.flatten().nonzero()[:, 0]
    fine = graph.op(
        "Reshape",
        block_means(extractor.dust_size, torch.ones(3, 1) / 3),
        [-1, 1, height // extractor.dust_size, width // extractor.dust_size],
    )
    signed = graph.op("Mul", graph.op("Add", fine, DARK), _SIGNS)
    ends = graph.op("Abs", graph.op("MaxPool", signed, kernel_shape=specks, strides=specks))
    ends = graph.op("Transpose", graph.op("Reshape", ends, [-1, 2, cells]), perm=[0, 2, 1])
    ends = graph.op("Log", graph.op("Gather", ends, outside, axis=1))
    light = graph.op("MatMul", graph.op("ReduceMean", ends, axes=[2], keepdims=0), extractor.light_basis)
    light = graph.op("Unsqueeze", graph.op("MatMul", light, extractor.light_basis.T), [2])
    ends = graph.op("Sub", ends, light)
    surroundings = graph.op("Concat", ends, graph.op("Gather", colour, outside, axis=1), axis=2)
    return {"colour": colour, "surroundings": surroundings}


def add_guard(graph: Builder, features: str, bank: MemoryBank, count: int) -> str:
    """`count` features of each frame, [N,count,D], to the logs of their distances [N,count]."""
    places, _, depth = bank.points.shape
    origin = bank.points.double().mean(1, keepdim=True)
    points = bank.points - origin
    features = graph.op("MatMul", features, bank.weight)
    rows = graph.op("Sub", graph.op("Reshape", features, [-1, places, count // places, depth]), origin[None])
    products = graph.op("MatMul", rows, 2 * points.mT[None])
    closeness = graph.op("Sub", products, points.square().sum(2)[:, None])
    nearest = graph.op("ReduceMax", closeness, axes=[3], keepdims=0)
    squares = graph.op(
        "Abs", graph.op("Sub", graph.op("ReduceSumSquare", rows, axes=[3], keepdims=0), nearest)
    )
    logs = graph.op("Mul", graph.op("Log", graph.op("Add", squares, bank.floor.square())), 0.5)
    return graph.op("Reshape", graph.op("Sub", logs, torch.log(bank.spreads)[:, None]), [-1, count])
