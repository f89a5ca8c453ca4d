"""Every backend gives a graph's further outputs."""

import pytest

from normocc.runtime import Detector
from tests.gpu_doubles import ort_cuda
from tests.tiny_graph import with_three_blots, write_tiny_graph


@pytest.mark.parametrize("backend", ["tensorrt", "cuda", "openvino", "cpu"])
def test_each_frame_of_a_batch_keeps_its_own_kinds(backend, install, monkeypatch, tmp_path):
    graph, frame = write_tiny_graph(tmp_path / "part.onnx", kinds=("white", "black")), with_three_blots()
    ort_cuda.install(monkeypatch) if backend == "cuda" else install()
    with Detector(graph, backend) as detector:
        first, second = detector.batch([frame, 255 - frame])
        assert detector(frame[::-1], with_map=False).anomalous
    assert [each.kind for each in first.regions] == ["black", "white", None]
    assert [each.kind for each in second.regions] == ["white", "black", None]
