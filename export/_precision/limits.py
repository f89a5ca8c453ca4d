"""Carrying a guarded model's limits over to its quantised graph."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import onnx
import torch
from numpy.typing import NDArray

from normocc.export._building.builder import replace_contents
from normocc.export._building.graph import build_graph
from normocc.export._building.probe import inner_tensors
from normocc.export._building.scorer import CHECK_LOGS
from normocc.runtime._imaging.resize import Size
from normocc.train.checkpoint import Model


def with_room_for_noise(
    model: Model, full: onnx.ModelProto, quantised: onnx.ModelProto, frames: Sequence[NDArray[np.uint8]]
) -> Model:
    """Raise each guard's limit by what rounding adds to the squares of its distances on good `frames`."""
    scorer, extractor = model.scorer, model.scorer.extractor(model.network)
    names = [CHECK_LOGS.format(name) for name in extractor.guards]
    before, after = (
        np.exp(
            [[2 * tensors[name].max() for name in names] for tensors in inner_tensors(graph, names, frames)]
        )
        for graph in (full, quantised)
    )
    room = np.log1p(np.maximum(np.median(after - before, 0), 0)) / 2
    # The checks before the guards are carried over by the threshold.
    raised = torch.tensor([0] * (len(extractor.checks) - len(room)) + list(room)).float()
    return replace(model, head=replace(scorer, limits=scorer.limits.raised(raised)))


def with_constants_of(model: Model, quantised: onnx.ModelProto, frame: Size) -> onnx.ModelProto:
    """The quantised graph with the limits and threshold of `model`, which spares rounding it again."""
    fresh = {each.name: each for each in build_graph(model, frame).graph.initializer}
    constants = [fresh.get(each.name, each) for each in quantised.graph.initializer]
    return replace_contents(quantised, list(quantised.graph.node), constants)
