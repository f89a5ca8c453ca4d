"""BF16 covers the encoder, and never a distance."""

from pathlib import Path

import numpy as np
import onnx
import pytest
from onnx import TensorProto

from normocc.export._building.builder import stage_of, tensor_types
from normocc.runtime import Detector
from normocc.runtime._backends.advice import has_bf16
from normocc.runtime._onnx.bf16 import with_bf16_encoder

FIXTURES = Path(__file__).parents[2] / "fixtures"
each_released_graph = pytest.mark.parametrize(
    "path", sorted(FIXTURES.glob("format*/*.onnx")), ids=lambda path: f"{path.parent.name}/{path.name}"
)
needs_bf16 = pytest.mark.skipif(not has_bf16(), reason="this CPU has no BF16 instructions")


@each_released_graph
def test_only_the_encoders_layers_are_lowered_and_every_tensor_keeps_its_type(path):
    original = onnx.load(path)
    lowered = onnx.load_from_string(with_bf16_encoder(path.read_bytes()))
    before, after = (
        {name: kind.elem_type for name, kind in tensor_types(each).items()} for each in (original, lowered)
    )
    narrow = [
        node for node in lowered.graph.node if node.name and after.get(node.output[0]) == TensorProto.BFLOAT16
    ]
    stages = set() if "int8" in path.name else {"encoder"}  # That graph has no layer left in float.
    assert {stage_of(node) for node in narrow} == stages and before.items() <= after.items()
    softmaxes = [node for node in lowered.graph.node if node.op_type == "Softmax"]
    around = {name for node in softmaxes for name in (node.input[0].removesuffix(".fp32"), *node.output)}
    assert not [node for node in narrow if around & {node.output[0].removesuffix(".bf16"), *node.input}]
    assert lowered.metadata_props == original.metadata_props


@needs_bf16
@each_released_graph
def test_a_released_graph_gives_its_fp32_score(path):
    exact, lowered = (
        Detector(path, each)(path.with_name("frame.png")) for each in ("openvino", "openvino-bf16")
    )
    assert lowered.score == pytest.approx(exact.score, rel=0.03)


@needs_bf16
def test_a_saturated_belt_scores_as_in_fp32(belt):
    graph, frames = belt
    exact, lowered = (Detector(graph, each).batch(frames) for each in ("openvino", "openvino-bf16"))
    for before, after in zip(exact, lowered, strict=True):
        assert after.score == pytest.approx(before.score, rel=0.02)
        np.testing.assert_allclose(after.graph_map, before.graph_map, atol=0.1 * before.threshold)
