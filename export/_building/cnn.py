"""Any timm CNN, traced by PyTorch and joined to the graph."""

import io
import warnings
from typing import Any

import numpy as np
import onnx
import torch
from numpy.typing import NDArray
from onnx import numpy_helper
from onnx.reference import ReferenceEvaluator
from torch import Tensor, nn

from normocc.export._building.builder import OPSET, Builder
from normocc.runtime.errors import NormoccError
from normocc.train._model.encoders import Encoder
from normocc.train._model.network import Network


class _Features(nn.Module):
    def __init__(self, encoder: Encoder) -> None:
        super().__init__()
        self.encoder = encoder

    def forward(self, normalised: Tensor) -> tuple[Tensor, ...]:
        return tuple(self.encoder.features(normalised))


def trace(module: nn.Module, example: Tensor) -> onnx.ModelProto:
    """`module` as PyTorch exports it, with a dynamic batch and batch norms folded."""
    file = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The tracer warns of each size that it fixes, as we want it to.
        torch.onnx.export(
            module.eval(),
            (example,),
            file,  # type: ignore[arg-type]
            input_names=["input"],
            dynamic_axes={"input": {0: "N"}},
            opset_version=OPSET,
            dynamo=False,
        )
    return onnx.load_from_string(file.getvalue())


def _fold_constants(graph: onnx.GraphProto) -> tuple[list[onnx.NodeProto], dict[str, NDArray[Any]]]:
    """The nodes that depend on the input, and the values of everything else."""
    constants = {each.name: numpy_helper.to_array(each) for each in graph.initializer}
    nodes = []
    for node in graph.node:
        if all(name in constants for name in node.input if name):
            inputs = {name: constants[name] for name in node.input if name}
            values = ReferenceEvaluator(node, opsets={"": OPSET}).run(None, inputs)
            constants.update(zip(node.output, map(np.asarray, values), strict=False))
        else:
            nodes.append(node)
    return nodes, constants


def add_cnn(graph: Builder, windows: str, network: Network) -> list[str]:
    """Windows float32 [N,h,w,3] to the encoder's maps [N,C,h,w], coarse to fine."""
    encoder, (width, height) = network.encoder, network.layout.window
    try:
        traced = trace(_Features(encoder), torch.zeros(1, 3, height, width)).graph
    except RuntimeError as error:
        raise NormoccError(
            f"{network.recipe.encoder} has no ONNX form ({error}). Train with another encoder."
        ) from error
    nodes, constants = _fold_constants(traced)
    first, *others = (node for node in nodes if "input" in node.input)
    with graph.stage("stem"):
        # The mean cannot be folded as well: the first convolution pads with zeros after it.
        planes = graph.op("Sub", graph.op("Transpose", windows, perm=[0, 3, 1, 2]), encoder.mean)
        if first.op_type == "Conv" and not others and constants[first.input[1]].shape[1] == 3:
            constants[first.input[1]] = constants[first.input[1]] / encoder.std.numpy()
        else:
            planes = graph.op("Div", planes, encoder.std)

    def rename(name: str) -> str:
        return {"input": planes, "": ""}.get(name, f"encoder/{name}")

    graph.constants += [numpy_helper.from_array(value, rename(name)) for name, value in constants.items()]
    for node in nodes:
        node.name = f"{'stem' if node is first else 'encoder'}/{node.op_type}_{len(graph.nodes)}"
        node.input[:], node.output[:] = list(map(rename, node.input)), list(map(rename, node.output))
        graph.nodes.append(node)
    return [rename(output.name) for output in traced.output]
