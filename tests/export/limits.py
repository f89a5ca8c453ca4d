"""What TensorRT's ONNX parser takes, from 8.6 on and with no plugin."""

import onnx
from onnx import TensorProto, helper, numpy_helper

OPERATORS = {
    "Abs", "Add", "AveragePool", "Cast", "Clip", "Concat", "Conv", "DequantizeLinear", "Div", "Erf", "Exp",
    "Flatten", "Floor", "Gather", "GatherElements", "GatherND", "Gemm", "GlobalAveragePool",
    "LayerNormalization", "Log", "MatMul", "Max", "MaxPool", "Min", "Mul", "Pad", "QuantizeLinear",
    "ReduceMax", "ReduceMean", "ReduceSum", "ReduceSumSquare", "Relu", "Reshape", "Resize",
    "ScatterElements", "Slice", "Softmax", "Split", "Sqrt", "Sub", "TopK", "Transpose", "Unsqueeze",
}  # fmt: skip


def describe(value):
    kind = value.type.tensor_type
    return value.name, kind.elem_type, [dim.dim_param or dim.dim_value for dim in kind.shape.dim]


def check_limits(path, width, height):
    model = onnx.load(path)
    onnx.checker.check_model(model, full_check=True)
    graph = model.graph
    assert (model.ir_version, [(each.domain, each.version) for each in model.opset_import]) == (8, [("", 17)])
    assert [describe(value) for value in (*graph.input, *graph.output)] == [
        ("image", TensorProto.UINT8, ["N", height, width, 3]),
        ("score", TensorProto.FLOAT, ["N", 1]),
        ("anomaly_map", TensorProto.FLOAT, ["N", 1, height, width]),
    ]
    assert {node.op_type for node in graph.node} <= OPERATORS  # So no shape arithmetic either.
    assert [node.op_type for node in graph.node if "image" in node.input] == ["Cast"]
    constants = {each.name: numpy_helper.to_array(each) for each in graph.initializer}
    assert {str(value.dtype) for value in constants.values()} <= {"float32", "float16", "int64", "int8"}
    for node in graph.node:
        attributes = {each.name: helper.get_attribute_value(each) for each in node.attribute}
        if node.op_type == "Resize":
            assert attributes["mode"] in (b"nearest", b"linear") and not attributes.get("antialias")
        elif node.op_type == "TopK":
            assert constants[node.input[1]] < 3840 and attributes.get("sorted", 1)
        elif node.op_type.endswith("uantizeLinear"):
            assert constants[node.input[2]].dtype == "int8" and not constants[node.input[2]].any()
            assert (constants[node.input[1]] > 0).all()
