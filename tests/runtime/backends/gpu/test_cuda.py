"""The cuda backend's own promises, beyond the contract."""

import ctypes
import sys

import onnxruntime
import pytest

from normocc.runtime import BackendError, Detector
from normocc.runtime._backends.gpu import gpu_name
from normocc.runtime.errors import MissingBackendError
from tests.gpu_doubles import ort_cuda
from tests.gpu_doubles.graphs import frames
from tests.gpu_doubles.machine import Violation
from tests.runtime.samples import pretend_installed


@pytest.fixture
def gpu(monkeypatch):
    return ort_cuda.install(monkeypatch)


def test_tf32_and_the_exhaustive_search_are_off_and_stdout_stays_clean(gpu, tiny_graph, capsys):
    Detector(tiny_graph, "cuda")
    assert gpu.builds == [{"device_id": "0", "use_tf32": "0", "cudnn_conv_algo_search": "HEURISTIC"}]
    assert capsys.readouterr().out == ""


def test_the_map_is_copied_back_only_on_request(gpu, tiny_graph):
    detector = Detector(tiny_graph, "cuda")
    gpu.downloads.clear()
    detector.batch(frames(2), with_map=False)
    detector.batch(frames(3))
    assert gpu.downloads == [2 * 4, 3 * 4, 3 * 4 * 32 * 48]


def test_a_silent_move_to_the_cpu_is_an_error(tiny_graph, monkeypatch):
    ort_cuda.install(monkeypatch, libraries=False)
    with pytest.raises(MissingBackendError, match=r"cuDNN.*onnxruntime-gpu\[cuda,cudnn\]"):
        Detector(tiny_graph, "cuda")


def test_the_cpu_package_names_the_fix(tiny_graph, monkeypatch):
    monkeypatch.setattr(onnxruntime, "get_available_providers", lambda: [ort_cuda.CPU])
    with pytest.raises(MissingBackendError, match=r"uninstall.*pip install onnxruntime-gpu"):
        Detector(tiny_graph, "cuda")


def test_two_builds_over_each_other_are_named_and_auto_says_so(tiny_graph, monkeypatch, tmp_path, caplog):
    pretend_installed(tmp_path / "site", {"onnxruntime-gpu": "1.32.0"})
    monkeypatch.syspath_prepend(tmp_path / "site")
    assert Detector(tiny_graph).backend != "cuda"
    assert "onnxruntime-gpu 1.32.0 and onnxruntime " in caplog.text and "pip uninstall -y" in caplog.text


def test_no_onnxruntime_names_the_fix(tiny_graph, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    with pytest.raises(MissingBackendError, match=r"pip install.*gpu"):
        Detector(tiny_graph, "cuda")


def test_no_driver_names_the_fix(monkeypatch):
    load = ctypes.CDLL
    monkeypatch.setattr(ctypes, "CDLL", lambda name: load(f"absent-{name}"))
    with pytest.raises(MissingBackendError, match=r"libcuda\.so\.1.*nvidia-smi"):
        gpu_name()


def test_an_old_driver_is_not_blamed_on_the_model(gpu, tiny_graph):
    gpu.fail("InferenceSession")
    with pytest.raises(BackendError, match=r"CUDA failure 35.*driver is too old.*nvidia-smi") as caught:
        Detector(tiny_graph, "cuda")
    assert "Export" not in str(caught.value)


def test_a_failed_run_is_an_error_and_the_next_works(gpu, tiny_graph):
    detector = Detector(tiny_graph, "cuda")
    before = detector(frames(1)[0]).score
    gpu.fail("run_with_iobinding")
    with pytest.raises(BackendError, match=r"tiny\.onnx: .*allocate.*smaller batch"):
        detector(frames(1)[0])
    assert detector(frames(1)[0]).score == before


def test_the_double_catches_a_run_that_does_not_wait_for_its_input(gpu, tiny_graph, monkeypatch):
    monkeypatch.setattr(ort_cuda.Binding, "synchronize_inputs", lambda self: None)
    with pytest.raises(Violation, match="before its inputs"):
        Detector(tiny_graph, "cuda")
