"""The whole fused graph in FP32: pixels, encoder, head, score and map."""

import numpy as np
import onnx
from onnx import TensorProto, helper

from normocc.export._building.builder import Builder, make_model, replace_contents, without_unused
from normocc.export._building.pixels import add_pixels
from normocc.export._building.scorer import add_scorer
from normocc.runtime._imaging.resize import Size
from normocc.runtime._onnx.outputs import KIND_CELLS, KIND_MAP
from normocc.train.checkpoint import Model


def build_graph(model: Model, frame: Size | None = None, small_map: bool = False) -> onnx.ModelProto:
    """The graph for inputs of size `frame`, or else of the model's own input size. It has no card yet.

    Its map has the input's size, or with `small_map` the model's own.
    """
    network = model.network
    width, height = size = frame or network.layout.size
    graph = Builder()
    with graph.stage("pixels"):
        pixels = add_pixels(graph, "image", network, size)
    anomaly_map = add_scorer(graph, pixels, network, model.scorer)
    map_size = network.layout.size if small_map else size
    if map_size != network.layout.size:
        # Scales leave the batch size out of it; they are nudged up so that the sizes never round down.
        scales = np.divide(size, network.layout.size)[::-1] * (1 + 3e-7)
        with graph.stage("result"):
            graph.op("Resize", anomaly_map, "", [1.0, 1.0, *scales], mode="linear")
    graph.nodes[-1].output[0] = "anomaly_map"
    inputs = [helper.make_tensor_value_info("image", TensorProto.UINT8, ["N", height, width, 3])]
    outputs = [
        helper.make_tensor_value_info("score", TensorProto.FLOAT, ["N", 1]),
        helper.make_tensor_value_info("anomaly_map", TensorProto.FLOAT, ["N", 1, *map_size[::-1]]),
    ]
    if kinds := len(model.scorer.kinds):
        outputs.append(
            helper.make_tensor_value_info(KIND_MAP, TensorProto.FLOAT, ["N", kinds, KIND_CELLS, KIND_CELLS])
        )
    return replace_contents(
        make_model(helper.make_graph([], "normocc", inputs, outputs)),
        without_unused(graph.nodes),
        graph.constants,
    )
