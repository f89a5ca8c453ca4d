"""The choice of backend, the reference check, and the CPU backends with their cache."""

import importlib.util
import logging
import os
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import onnx
import pytest

import normocc.runtime._backends as backends
from normocc.runtime import BackendError, Detector
from normocc.runtime._backends.cache import CacheEntry
from normocc.runtime._backends.openvino import OpenVinoBackend, OpenVinoBf16Backend, import_openvino
from normocc.runtime._backends.ort import CpuBackend
from normocc.runtime._backends.reference import sample_outputs
from normocc.runtime.model_file import open_model
from tests.runtime.samples import noise, part, python
from tests.tiny_graph import edit_card, write_tiny_graph

needs_openvino = pytest.mark.skipif(
    not importlib.util.find_spec("openvino"), reason="OpenVINO is not installed"
)
ON_CPU = ["cpu", pytest.param("openvino", marks=needs_openvino)]


@pytest.fixture(autouse=True)
def no_gpu(monkeypatch, caplog):
    """The same choices on any machine."""
    monkeypatch.setattr(backends, "BACKENDS", ("openvino-bf16", "openvino", "cpu"))
    monkeypatch.setattr(backends, "advise", lambda *_: None)
    caplog.set_level(logging.INFO, "normocc")


def pretend_bf16(monkeypatch, gain):
    """BF16 on any CPU: FP32 with its scores off by `gain`."""

    def run(self, images, with_map=True):
        scores, maps = OpenVinoBackend.run(self, images, with_map)
        return scores * gain, maps

    def start(self, model, options):
        OpenVinoBackend.__init__(self, model, options)
        self.precision = "bf16"

    for name, value in {
        "run": run,
        "__init__": start,
        "_arithmetic": "f32",
        "_check_supported": lambda *_: None,
    }.items():
        monkeypatch.setattr(OpenVinoBf16Backend, name, value)


@needs_openvino
def test_auto_says_when_it_lowers_the_precision(tiny_graph, monkeypatch, caplog):
    pretend_bf16(monkeypatch, 1.01)
    assert Detector(tiny_graph).backend == "openvino-bf16"
    (record,) = caplog.records
    assert (
        record.levelname == "WARNING"
        and "lowered the precision to BF16, which is within 1.00%" in record.message
    )


@needs_openvino
@pytest.mark.parametrize("gain", [1.1, np.nan])
def test_auto_passes_over_a_precision_that_fails_the_check(tiny_graph, tmp_path, monkeypatch, caplog, gain):
    pretend_bf16(monkeypatch, gain)
    with pytest.raises(BackendError, match="differ from the references"):
        Detector(tiny_graph, "openvino-bf16", cache_dir=tmp_path / "cache")
    assert not (tmp_path / "cache").exists()
    assert Detector(tiny_graph).backend == "openvino"
    assert caplog.messages[0].startswith("Passing over openvino-bf16")
    assert caplog.messages[1] == "Backend: openvino (FP32)"


def test_a_missing_library_is_quiet_for_auto_and_an_error_when_named(tiny_graph, monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "openvino", None)
    assert Detector(tiny_graph).backend == "cpu" and caplog.messages == ["Backend: cpu (FP32)"]
    with pytest.raises(BackendError, match="pip install openvino"):
        Detector(tiny_graph, "openvino")
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    with pytest.raises(
        BackendError, match=r"(?s)no backend can run it.*pip install openvino.*runtime\[cpu\]"
    ):
        Detector(tiny_graph)


def test_a_gpu_that_is_asked_for_never_becomes_the_cpu(tiny_graph):
    code = """
        import sys
        from normocc.runtime._archive.command import main
        print([main([sys.argv[1], "a.png", "--backend", name]) for name in ("cuda", "tensorrt")])
    """
    done = python(code, tiny_graph, env={**os.environ, "CUDA_VISIBLE_DEVICES": ""})
    assert done.stdout == "[1, 1]\n" and "Traceback" not in done.stderr


def test_an_unknown_backend_lists_the_known(tiny_graph):
    with pytest.raises(BackendError, match=r"Unknown backend 'gpu'\. Use auto, .*cpu"):
        Detector(tiny_graph, "gpu")


@pytest.mark.parametrize("backend", [*ON_CPU, "auto"])
@pytest.mark.parametrize("index", [0, 16], ids=["score", "map"])
def test_wrong_numbers_are_refused(tiny_graph, backend, index):
    outputs = list(open_model(tiny_graph).card.references[1].outputs)
    outputs[index] += 0.1
    edit_card(tiny_graph, **{"reference.1.outputs": " ".join(map(str, outputs))})
    with pytest.raises(BackendError, match=r"tiny\.onnx: on \w+, the outputs differ from the references"):
        Detector(tiny_graph, backend)


def test_a_refused_backend_is_closed(tiny_graph, monkeypatch):
    closed = []
    monkeypatch.setattr(CpuBackend, "close", lambda self: closed.append(self))
    with pytest.raises(BackendError):
        Detector(edit_card(tiny_graph, **{"reference.0.outputs": "9 " * 17}), "cpu")
    assert len(closed) == 1


@pytest.mark.parametrize("backend", ON_CPU)
@pytest.mark.parametrize("fault", ["operator", "no graph", "output name", "map rank", "input size"])
def test_a_broken_graph_behind_a_sound_card_is_refused(tiny_graph, backend, fault):
    if fault == "input size":
        edit_card(tiny_graph, input_size="20 20")
    model = onnx.load(tiny_graph)
    if fault == "operator":
        model.graph.node[3].op_type = "Unheard"
    elif fault == "no graph":
        model.ClearField("graph")
    elif fault == "output name":
        model.graph.node[-1].output[0] = model.graph.output[0].name = "renamed"
    elif fault == "map rank":
        model.graph.node[-2].output[0] = model.graph.node[-1].input[0] = "smooth"
        model.graph.node.append(onnx.helper.make_node("Flatten", ["smooth"], ["anomaly_map"]))
        model.graph.output[1].type.tensor_type.ClearField("shape")
    onnx.save(model, tiny_graph)
    with pytest.raises(BackendError, match=r"tiny\.onnx: "):
        Detector(tiny_graph, backend)


def test_references_sample_the_centres_of_a_grid():
    anomaly_map = np.arange(8 * 16, dtype=np.float32).reshape(8, 16)
    assert sample_outputs(0.5, anomaly_map) == (0.5, *anomaly_map[1::2, 2::4].ravel())


@pytest.mark.parametrize("backend", ON_CPU)
def test_threads_are_set_and_fp32_stays_fp32(tiny_graph, backend):
    detector = Detector(tiny_graph, backend, threads=1)
    assert detector.engine.conditions()["threads"] == "1" and detector.engine.precision == "fp32"
    frame = noise(48, 32)
    distance = np.abs(frame - 128.0) @ [3, 2, 1] / 768
    assert detector(frame).graph_map[5, 5] == pytest.approx(distance[4:7, 4:7].mean(), rel=1e-5)


def test_onnx_runtime_telemetry_is_off_before_it_loads():
    code = """
        import os, sys
        import normocc.runtime
        print(os.environ["ORT_DISABLE_TELEMETRY"], "onnxruntime" in sys.modules)
    """
    environment = {name: value for name, value in os.environ.items() if name != "ORT_DISABLE_TELEMETRY"}
    assert python(code, env=environment).stdout == "1 False\n"


@needs_openvino
def test_openvino_telemetry_is_never_imported(tiny_graph):
    code = """
        import sys
        from normocc.runtime import Detector

        class Refuse:
            def find_spec(self, name, *_):
                if "telemetry" in name:
                    raise SystemExit(f"tried to import {name}")

        sys.meta_path.insert(0, Refuse())
        print(Detector(sys.argv[1], "openvino").backend)
    """
    done = python(code, tiny_graph)
    assert done.stdout == "openvino\n", done.stderr


@needs_openvino
def test_the_cache_spares_the_compile_for_the_same_model_only(tiny_graph, tmp_path, monkeypatch):
    options = {"backend": "openvino", "cache_dir": tmp_path / "cache"}
    expected = Detector(tiny_graph, **options)(noise()).score
    compiles = []
    core = import_openvino().Core
    compile_model = core.compile_model
    monkeypatch.setattr(core, "compile_model", lambda *given: compiles.append(1) or compile_model(*given))
    assert Detector(tiny_graph, **options)(noise()).score == expected and not compiles
    assert Detector(write_tiny_graph(tiny_graph, (24, 16)), **options)(noise()).score != expected and compiles


@needs_openvino
@pytest.mark.parametrize("damage", ["empty", "cut", "flipped", "not a model"])
def test_a_damaged_cache_entry_is_replaced(tiny_graph, tmp_path, damage):
    options = {"backend": "openvino", "cache_dir": tmp_path / "cache"}
    expected = Detector(tiny_graph, **options)(noise()).score
    entry = CacheEntry(tmp_path, "", [])
    (entry.path,) = (tmp_path / "cache").iterdir()
    whole = entry.path.read_bytes()
    if damage == "not a model":
        entry.write(b"sound checksum")
    else:
        spoilt = {"empty": b"", "cut": whole[:-9], "flipped": whole[:-1] + bytes([whole[-1] ^ 1])}
        entry.path.write_bytes(spoilt[damage])
    assert Detector(tiny_graph, **options)(noise()).score == expected
    assert len(entry.read()) > len(whole) // 2


@needs_openvino
def test_a_cache_that_cannot_be_written_is_a_warning(tiny_graph, caplog):
    assert Detector(tiny_graph, "openvino", cache_dir=tiny_graph)(part(defect=True)).anomalous
    assert "NORMOCC_CACHE" in caplog.text


@needs_openvino
def test_processes_share_a_cache(tiny_graph, tmp_path):
    code = """
        import sys
        from normocc.runtime import Detector
        for _ in range(3):
            Detector(sys.argv[1], "openvino", cache_dir=sys.argv[2])
    """
    with ThreadPoolExecutor(2) as pool:
        runs = list(pool.map(lambda _: python(code, tiny_graph, tmp_path / "cache"), range(2)))
    assert [(run.returncode, run.stderr) for run in runs] == [(0, "")] * 2
    assert len(os.listdir(tmp_path / "cache")) == 1


@needs_openvino
def test_a_signal_is_handled_after_detectors_were_closed_out_of_order_or_by_another_thread(tiny_graph):
    code = """
        import signal, sys, threading
        from normocc.runtime import Detector
        signal.signal(signal.SIGTERM, lambda *_: print("handled"))
        first, second, third = (Detector(sys.argv[1], "openvino") for _ in range(3))
        (closing := threading.Thread(target=third.close)).start()
        closing.join()
        signal.raise_signal(signal.SIGTERM)
        first.close()
        second.close()
        signal.raise_signal(signal.SIGTERM)
    """
    done = python(code, tiny_graph)
    assert (done.returncode, done.stdout.split()) == (0, ["handled"] * 2)


def test_a_graph_that_every_installed_backend_refuses_is_not_blamed_on_a_missing_one(tiny_graph, monkeypatch):
    monkeypatch.setitem(sys.modules, "openvino", None)
    edit_card(tiny_graph, **{"reference.0.outputs": " ".join(["9"] * 17)})
    with pytest.raises(BackendError, match="differ from the references") as raised:
        Detector(tiny_graph)
    assert "pip install" not in str(raised.value)
