"""FP16 in the graph itself, since TensorRT 11 takes precision from nowhere else."""

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from normocc.export._building.builder import replace_contents, stage_of, tensor_types
from normocc.runtime.errors import NormoccError

_HALF_STAGES = {"stem", "encoder", "head"}
# 256 squared already overflows FP16, so whatever squares or sums over a layer stays in FP32.
_FULL_OPS = {
    "LayerNormalization",
    "InstanceNormalization",
    "Softmax",
    "ReduceL2",
    "ReduceSum",
    "Pow",
    "Sqrt",
    "Cast",
    "ConstantOfShape",
}
HALF_MAX = float(np.finfo(np.float16).max)


def runs_in_half(node: onnx.NodeProto) -> bool:
    return stage_of(node) in _HALF_STAGES and node.op_type not in _FULL_OPS


def to_half(model: onnx.ModelProto) -> onnx.ModelProto:
    """Weights and activations of the encoder and projector in FP16; norms, softmax and distances in FP32.

    Quantised layers are left as they are, since Q/DQ has only FP32 at opset 17.
    """
    quantised = _quantised_outputs(model)
    floats = {name for name, kind in tensor_types(model).items() if kind.elem_type == TensorProto.FLOAT}
    constants = {each.name: each for each in model.graph.initializer}
    nodes: list[onnx.NodeProto] = []
    halves: set[str] = set()
    converted: set[str] = set()

    def as_type(name: str, half: bool) -> str:
        if name not in floats or (name in halves) == half:
            return name
        result = f"{name}.fp{16 if half else 32}"
        if result not in converted:
            converted.add(result)
            if name in constants:
                constants[result] = _halve(constants[name], result)
            else:
                to = TensorProto.FLOAT16 if half else TensorProto.FLOAT
                nodes.append(helper.make_node("Cast", [name], [result], f"cast/{result}", to=to))
        return result

    for original in model.graph.node:
        node, half = onnx.NodeProto(), runs_in_half(original) and original.output[0] not in quantised
        node.CopyFrom(original)
        # Resize takes its scales in FP32, whatever its data.
        data = 1 if node.op_type == "Resize" else len(node.input)
        node.input[:data] = [as_type(name, half) for name in node.input[:data]]
        nodes.append(node)
        if half:
            halves.update(node.output)
    return replace_contents(model, nodes, list(constants.values()))


def _quantised_outputs(model: onnx.ModelProto) -> set[str]:
    """Of each quantised product and of the sum with its bias, as a cast between would stop their fusion."""
    nodes = model.graph.node
    restored = {node.output[0] for node in nodes if node.op_type == "DequantizeLinear"}
    layers = {node.output[0]: node.op_type for node in nodes if restored.intersection(node.input)}
    return {*layers, *(node.output[0] for node in nodes if "MatMul" in map(layers.get, node.input))}


def _halve(constant: onnx.TensorProto, name: str) -> onnx.TensorProto:
    values = numpy_helper.to_array(constant)
    if np.abs(values[np.isfinite(values)]).max(initial=0) > HALF_MAX:
        raise NormoccError("This model has weights past the range of FP16. Export it without --fp16.")
    return numpy_helper.from_array(values.astype(np.float16), name)
