"""Scoring a fitted head with the exporter's code: its head alone, or the whole graph in a `Detector`."""

import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from onnx import TensorProto, helper
from torch import Tensor

from normocc.export._building.builder import Builder, make_model
from normocc.export._building.head import Shape, add_triangular
from normocc.export._building.probe import open_graph
from normocc.export.exporting import export
from normocc.runtime import Detector
from normocc.train._model.head import Head
from normocc.train.checkpoint import Model

Output = tuple[float, NDArray[np.float32] | None]
"""An image's score, and its map [H,W] at the network's input size if it has one."""


def fused_distances(head: Head, shapes: Sequence[Shape], batches: Iterable[list[Tensor]]) -> Iterator[Tensor]:
    """Batches of maps to patch distances [N,P], by the exported head: a tenth of `Head.distances`' work."""
    graph, names = Builder(), [f"map_{index}" for index in range(len(shapes))]
    distances = add_triangular(graph, names, list(shapes), head)
    inputs = [
        helper.make_tensor_value_info(name, TensorProto.FLOAT, ["N", *shape])
        for name, shape in zip(names, shapes, strict=True)
    ]
    outputs = [helper.make_tensor_value_info(distances, TensorProto.FLOAT, None)]
    session = open_graph(make_model(helper.make_graph(graph.nodes, "head", inputs, outputs, graph.constants)))
    for maps in batches:
        feed = {name: each.cpu().numpy() for name, each in zip(names, maps, strict=True)}
        yield torch.from_numpy(session.run(None, feed)[0]).flatten(1)


def exported_detector(model: Model) -> Detector:
    """`model` as a line would run it: exported in FP32, verified, and opened from its file."""
    with tempfile.TemporaryDirectory() as folder:
        export(model, Path(folder, "model.onnx"))
        return Detector(Path(folder, "model.onnx"), "cpu")
