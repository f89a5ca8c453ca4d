"""Starting TensorRT and building an engine: failures, Ctrl-C, and what is kept for the next build."""

import logging
import signal
from concurrent.futures import ThreadPoolExecutor

import onnx
import pytest

from normocc.export import export
from normocc.runtime import BackendError, Detector
from normocc.runtime._backends import gpu as driver
from normocc.runtime._backends.cache import CacheEntry
from normocc.runtime.errors import MissingBackendError
from normocc.train import load_checkpoint
from tests.fixtures.outputs import EVERYTHING
from tests.gpu_doubles import pycuda
from tests.gpu_doubles.graphs import frames
from tests.gpu_doubles.tensorrt import VERSIONS
from tests.gpu_doubles.tensorrt_builder import BUILD_STEPS
from tests.runtime.samples import pretend_installed
from tests.tiny_graph import edit_card


def build(path, **keywords):
    Detector(path, "tensorrt", **keywords).close()


@pytest.mark.parametrize("is_cached", [False, True])
@pytest.mark.parametrize(
    ("severity", "logged", "cure"),
    [
        (
            "WARNING",
            "CUDA initialization failure with error: 35. Please",
            r"supports CUDA 12\.6.*CUDA 13.*580",
        ),
        ("ERROR", "CUDA initialization failure with error 35. Please", "driver is too old"),
        ("INTERNAL_ERROR", "CUDA initialization failure with error 2. Please", "memory is full"),
        ("WARNING", "CUDA initialization failure with error: 803", "Reboot"),
        ("ERROR", "Something new", "built for its CUDA"),
    ],
)
def test_a_failed_start_gives_the_logged_cause_the_versions_and_the_cure(
    gpu, tiny_graph, tmp_path, monkeypatch, is_cached, severity, logged, cure
):
    pretend_installed(tmp_path / "site", {"tensorrt-cu13-bindings": "10.16.1"})
    monkeypatch.syspath_prepend(tmp_path / "site")
    if is_cached:
        build(tiny_graph)
    gpu.start_failure = severity, logged
    with pytest.raises(BackendError, match=rf"{logged}.*tensorrt 10\.3\.0.*{cure}") as caught:
        build(tiny_graph)
    assert "nullptr" not in str(caught.value) and "batch" not in str(caught.value)


def test_a_driver_that_fails_is_not_taken_for_a_machine_with_no_gpu(gpu, tiny_graph, caplog):
    gpu.fail(
        "cuInit",
        error=pycuda.Error("cuInit failed: system has unsupported display driver / cuda driver combination"),
    )
    with Detector(tiny_graph) as detector:
        assert detector.backend != "tensorrt"
    assert "Passing over tensorrt" in caplog.text and "Reboot" in caplog.text
    assert isinstance(driver.driver_error("CUDA error 100"), MissingBackendError)
    assert not isinstance(driver.driver_error("CUDA error 803"), MissingBackendError)


@pytest.mark.parametrize("version", VERSIONS)
def test_ctrl_c_ends_a_build_and_auto_goes_no_further(install, version, tiny_graph, cache):
    gpu, handler = install(version), signal.getsignal(signal.SIGINT)
    gpu.during_build = lambda step: step == 1 and signal.raise_signal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        Detector(tiny_graph)
    assert gpu.steps_built == (BUILD_STEPS if version == "8.6.1" else 2)
    assert signal.getsignal(signal.SIGINT) is handler and not cache.exists() and gpu.problems() == []


@pytest.mark.parametrize("exits", [True, False])
def test_a_programs_own_signal_handler_is_obeyed(gpu, tiny_graph, exits):
    def handler(*_):
        seen.append(gpu.steps_built)
        if exits:
            raise SystemExit(3)

    seen, earlier = [], signal.signal(signal.SIGTERM, handler)
    gpu.during_build = lambda step: step == 0 and signal.raise_signal(signal.SIGTERM)
    try:
        build(tiny_graph)
    except SystemExit as stop:
        seen.append(stop.code)
    finally:
        signal.signal(signal.SIGTERM, earlier)
    assert (seen, gpu.steps_built) == (([1, 3], 1) if exits else ([1], BUILD_STEPS))


def test_a_command_shows_the_builds_progress_from_any_thread(gpu, tiny_graph, capsys, caplog):
    with caplog.at_level(logging.INFO, "normocc"), ThreadPoolExecutor(1) as pool:
        pool.submit(build, tiny_graph).result()
    assert "Building engine: 100%" in capsys.readouterr().err


def test_a_second_build_times_no_kernel_again(gpu, tiny_graph):
    build(tiny_graph)
    timed = gpu.timed
    build(tiny_graph, max_batch=2)
    assert len(gpu.builds) == 2 and gpu.timed == timed > 0


def test_timings_that_tensorrt_refuses_are_replaced(gpu, tiny_graph, cache, caplog):
    build(tiny_graph)
    entry = CacheEntry(cache, "", [])
    [entry.path] = cache.glob("timings*")
    entry.write(b"no timings")
    for batch in 2, 3:
        build(tiny_graph, max_batch=batch)
    assert caplog.text.count("refuses its timing cache") == 1


def test_a_new_card_needs_no_new_engine(gpu, tiny_graph):
    build(tiny_graph)
    with Detector(edit_card(tiny_graph, threshold="0.7"), "tensorrt") as detector:
        assert (len(gpu.builds), detector.threshold) == (1, 0.7)


@pytest.mark.parametrize("precision", ["fp32", "fp16"])
def test_a_new_threshold_in_format_2_needs_no_new_engine_and_takes_effect(gpu, tmp_path, precision):
    model, path, maps = load_checkpoint(EVERYTHING), tmp_path / "part.onnx", []
    for factor in 1, 3:
        card = export(model, path, precision, threshold=factor * model.threshold)
        with Detector(path, "tensorrt") as detector, Detector(path, "cpu") as cpu:
            got, expected = (each.engine.run(frames(2, card.input_size))[1] for each in (detector, cpu))
        assert got == pytest.approx(expected, rel=1e-3, abs=1e-3)
        maps.append(got)
    assert len(gpu.builds) == 1 and maps[1] != pytest.approx(maps[0], rel=0.02)


def test_a_cached_engine_that_has_gone_wrong_is_built_again(gpu, tiny_graph, cache, caplog):
    build(tiny_graph)
    entry = CacheEntry(cache, "", [])
    [entry.path] = cache.glob("tensorrt*")
    entry.write(entry.read().replace(b'"gain": 1.0', b'"gain": 1.5'))
    build(tiny_graph)
    assert len(gpu.builds) == 2 and "gives wrong outputs" in caplog.text


def test_on_8_int8_with_fp16_holds_the_distances_and_frees_the_quantised_layers(
    install, tiny_model, calibration, tmp_path
):
    gpu = install("8.6.1")
    export(tiny_model("default"), tmp_path / "part.onnx", "int8+fp16", calibration=calibration)
    build(tmp_path / "part.onnx")
    [made], nodes = gpu.builds, onnx.load(tmp_path / "part.onnx").graph.node
    restored = {node.output[0] for node in nodes if node.op_type == "DequantizeLinear"}
    quantised = {node.output[0] for node in nodes if restored.intersection(node.input)}
    assert made["flags"] == ["FP16", "INT8", "OBEY_PRECISION_CONSTRAINTS"]
    assert quantised and not (quantised | restored).intersection(made["held"]) and "score" in made["held"]
