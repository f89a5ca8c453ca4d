"""A graph that rounds as OpenVINO does in BF16, to study that precision on a CPU which lacks it.

OpenVINO lowers everything but the tail: the nodes between an output and the last product before it. Here
each of those lowered tensors is rounded, even where fusion would spare it, so the errors lean high.
"""

import onnx
from onnx import TensorProto

from normocc.export._building.builder import Builder, replace_contents, tensor_types

_PRODUCTS = ("MatMul", "Gemm", "Conv", "Resize")


def imitate_bf16(model: onnx.ModelProto) -> onnx.ModelProto:
    """From an FP32 graph. The card is kept."""
    floats = {name for name, kind in tensor_types(model).items() if kind.elem_type == TensorProto.FLOAT}
    exact = {each.name for each in model.graph.output}
    for node in reversed(model.graph.node):
        if node.op_type not in _PRODUCTS and exact.intersection(node.output):
            exact.update(node.input)
    exact |= {each.name for each in model.graph.initializer}

    graph, rounded = Builder(), {}
    for original in model.graph.node:
        node = onnx.NodeProto()
        node.CopyFrom(original)
        # A product's third input is its bias, and Resize takes its scales in FP32.
        operands = {"Resize": 1}.get(node.op_type, 2) if node.op_type in _PRODUCTS else 0
        for slot, name in enumerate(original.input):
            if name in floats and (slot < operands or name not in exact):
                if name not in rounded:
                    narrow = graph.op("Cast", name, to=TensorProto.BFLOAT16)
                    rounded[name] = graph.op("Cast", narrow, to=TensorProto.FLOAT)
                node.input[slot] = rounded[name]
        graph.nodes.append(node)
    result = replace_contents(model, graph.nodes, list(model.graph.initializer))
    result.metadata_props.extend(model.metadata_props)
    return result
