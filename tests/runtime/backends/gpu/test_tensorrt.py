"""What only the double can show: how the backend builds, caches, copies, fails and lets go."""

import gc
import os
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import onnx
import pytest

from normocc.runtime import BackendError, Detector
from normocc.runtime._backends import cuda_memory, tensorrt, tensorrt_build
from normocc.runtime._backends.cache import CacheEntry
from normocc.runtime.errors import MissingBackendError
from tests.gpu_doubles.graphs import frames, write_graph
from tests.gpu_doubles.tensorrt import VERSIONS
from tests.tiny_graph import edit_card


def start(path, **keywords):
    return Detector(path, "tensorrt", **keywords)


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize(
    ("precision", "flags_of_8"),
    [("fp32", []), ("fp16", ["FP16", "OBEY_PRECISION_CONSTRAINTS"]), ("int8", ["INT8"])],
)
def test_the_engine_keeps_the_graphs_precisions_without_tf32(
    install, tmp_path, version, precision, flags_of_8
):
    gpu = install(version)
    start(write_graph(tmp_path / "a.onnx", precision), max_batch=5).close()
    [build] = gpu.builds
    assert (build["strong"], build["flags"]) == ((False, flags_of_8) if version == "8.6.1" else (True, []))
    assert build["lowered"] == build["raised"] == []
    assert build["profile"] == {"image": [[1, 32, 48, 3], [1, 32, 48, 3], [5, 32, 48, 3]]}


def test_on_8_an_fp16_graph_would_overflow_without_the_constraints(install, tmp_path, monkeypatch):
    install("8.6.1")
    monkeypatch.setattr(tensorrt_build, "_pin_fp32_layers", lambda trt, network: None)
    with pytest.raises(BackendError, match="differ from the references"):
        start(write_graph(tmp_path / "a.onnx", "fp16"))


@pytest.mark.parametrize(
    ("module", "message"),
    [("tensorrt", "TensorRT cannot be imported"), ("pycuda", "pycuda cannot be imported")],
)
def test_a_missing_library_names_the_fix(gpu, tiny_graph, monkeypatch, module, message):
    monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.setitem(sys.modules, "cuda.bindings", None)
    monkeypatch.setattr(cuda_memory, "driver_version", lambda: "12.6")
    with pytest.raises(MissingBackendError, match=f"{message}.*pip install tensorrt pycuda"):
        start(tiny_graph)
    assert "cuDevicePrimaryCtxRetain" not in gpu.calls


def test_an_old_tensorrt_names_the_fix(install, tiny_graph):
    install("8.5.2.2")
    with pytest.raises(MissingBackendError, match=r"8\.5\.2\.2 is too old\. Install 8\.6"):
        start(tiny_graph)


def test_without_a_device_the_backend_is_missing_and_auto_says_nothing_of_it(gpu, tiny_graph, caplog):
    gpu.devices = 0
    with pytest.raises(MissingBackendError, match=r"no CUDA-capable device.*nvidia-smi"):
        start(tiny_graph)
    assert Detector(tiny_graph).backend != "tensorrt"
    assert "tensorrt" not in caplog.text


def test_an_operator_that_tensorrt_lacks_is_named(gpu, tiny_graph):
    model = onnx.load(tiny_graph)
    model.graph.node[3].op_type = "DynamicQuantizeLinear"
    onnx.save(model, tiny_graph)
    with pytest.raises(BackendError, match=r"tiny\.onnx: .*DynamicQuantizeLinear.*cuda backend"):
        start(tiny_graph)


def test_a_card_that_disagrees_with_its_graph_is_refused(gpu, tiny_graph):
    with pytest.raises(BackendError, match="the profile has"):
        start(edit_card(tiny_graph, input_size="16 16"))


def test_an_output_larger_than_its_buffer_is_refused_before_any_run(gpu, tiny_graph):
    model = onnx.load(tiny_graph)
    model.graph.node.append(onnx.helper.make_node("Concat", ["narrow", "narrow"], ["score"], axis=1))
    model.graph.node[-2].output[0] = "narrow"
    model.graph.output[0].type.tensor_type.shape.dim[1].dim_value = 2
    onnx.save(model, tiny_graph)
    with pytest.raises(BackendError, match=r"score is FLOAT \(8, 2\), not FLOAT \(8, 1\)"):
        start(tiny_graph)
    assert "execute_async_v3" not in gpu.calls


def test_a_wrong_engine_is_passed_over_aloud_and_never_cached(gpu, tiny_graph, cache, caplog):
    gpu.output_gain = 1.02
    assert Detector(tiny_graph).backend != "tensorrt"
    assert "Passing over tensorrt" in caplog.text
    assert not list(cache.glob("tensorrt*"))
    assert gpu.problems() == []


@pytest.mark.parametrize(
    "change",
    [
        {"name": "Another GPU"},
        {"capability": (9, 0)},
        {"multiprocessors": 8},
        {"driver": 13000},
        {"version": "10.4.0"},
        {"max_batch": 2},
        {"weights": 2},
    ],
    ids=str,
)
def test_the_cache_key_covers_gpu_versions_profile_and_model(install, tiny_graph, cache, change):
    install()
    start(tiny_graph).close()
    gpu = install(change.get("version", "10.3.0"))
    vars(gpu).update(change)
    if "weights" in change:
        model = onnx.load(tiny_graph)
        model.graph.initializer[0].raw_data = np.float32(128.001).tobytes()
        onnx.save(model, tiny_graph)
    for _ in range(2):
        start(tiny_graph, max_batch=change.get("max_batch")).close()
    assert (len(gpu.builds), len(list(cache.glob("tensorrt*")))) == (1, 2)


def test_an_entry_that_will_not_deserialise_is_built_again(gpu, tiny_graph, cache, caplog):
    start(tiny_graph).close()
    entry = CacheEntry(cache, "", [])
    [entry.path] = cache.glob("tensorrt*")
    entry.write(b"a good checksum over something that is no engine")
    for _ in range(2):
        start(tiny_graph).close()
    assert len(gpu.builds) == 2
    assert caplog.text.count("kMAGIC_TAG") == 1


def test_a_cache_that_cannot_be_written_is_only_a_warning(gpu, tiny_graph, caplog):
    with start(tiny_graph, cache_dir=tiny_graph / "below a file") as detector:
        assert detector(np.zeros((32, 48), np.uint8)).anomalous
    assert "NORMOCC_CACHE" in caplog.text


def test_a_steady_run_is_one_upload_one_launch_and_what_was_asked_for(gpu, tiny_graph):
    with start(tiny_graph) as detector:
        gpu.calls.clear()
        gpu.downloads.clear()
        detector(frames(1)[0], with_map=False)
        assert gpu.calls == [
            "cuCtxPushCurrent",
            "cuMemcpyHtoDAsync",
            "cuGraphLaunch",
            "cuMemcpyDtoHAsync",
            "cuStreamSynchronize",
        ]
        detector.batch(frames(3))
        assert gpu.downloads == [4, 3 * 4, 3 * 4 * 32 * 48]
        assert [queue.flags for queue in gpu.queues.values()] == [1]


def test_nothing_is_allocated_or_piles_up_over_many_runs(gpu, tiny_graph):
    with start(tiny_graph) as detector:
        for count in 8, 8, 3, 3:
            detector.batch(frames(count))
        live = gpu.live.copy()
        gpu.calls.clear()
        for count in [1, 8, 8, 3, 3, 3, 1, 1] * 10:
            detector.batch(frames(count))
        assert gpu.live == live
        assert not [call for call in gpu.calls if "Alloc" in call or "Create" in call]


@pytest.mark.parametrize("version", VERSIONS)
def test_each_batch_size_keeps_its_graph_once_it_has_come_twice(install, version, tiny_graph):
    gpu = install(version)
    with start(tiny_graph) as detector:
        gpu.calls.clear()
        for count in 2, 3, 2, 3, 1, 2, 3, 1:
            detector.batch(frames(count))
        assert (gpu.calls.count("cuStreamBeginCapture"), gpu.calls.count("cuGraphLaunch")) == (2, 6)
        assert detector.engine.conditions()["cuda_graph"] == "on"


@pytest.mark.parametrize("memory_for", [2, 4])
def test_many_batch_sizes_share_a_few_contexts(gpu, tiny_graph, memory_for):
    with start(tiny_graph) as detector, Detector(tiny_graph, "cpu") as cpu:
        gpu.fail("create_execution_context", after=memory_for - 1)
        for count in [*range(1, 9), 8, 7, 1, 1, 2, 8]:
            assert np.array_equal(detector.engine.run(frames(count))[0], cpu.engine.run(frames(count))[0])
        assert gpu.live["execution context"] == memory_for


def test_an_engine_that_cannot_be_captured_still_runs_and_says_so_once(gpu, tiny_graph, caplog):
    gpu.capturable = False
    with start(tiny_graph) as detector:
        scores = [detector(frame).score for frame in frames(3)]
        assert detector.engine.conditions()["cuda_graph"] == "off (capture failed)"
    assert scores == pytest.approx([result.score for result in Detector(tiny_graph, "cpu").batch(frames(3))])
    assert caplog.text.count("capture failed") == 1


def test_replay_can_be_switched_off(gpu, tiny_graph, monkeypatch):
    monkeypatch.setenv("NORMOCC_CUDA_GRAPH", "0")
    with start(tiny_graph) as detector:
        assert detector.engine.conditions()["cuda_graph"] == "off (NORMOCC_CUDA_GRAPH=0)"
    assert "cuStreamBeginCapture" not in gpu.calls


def test_during_another_build_frames_are_scored_and_capture_waits(gpu, tiny_graph, monkeypatch):
    build, captures = tensorrt.build_engine, []

    def build_beside_runs(*arguments):
        with ThreadPoolExecutor(1) as pool:
            list(pool.map(detector.batch, [frames(2)] * 3))
        captures.append(gpu.calls.count("cuStreamBeginCapture"))
        return build(*arguments)

    with start(tiny_graph) as detector:
        gpu.calls.clear()
        monkeypatch.setattr(tensorrt, "build_engine", build_beside_runs)
        start(tiny_graph, max_batch=1).close()
        gpu.calls.clear()
        detector.batch(frames(2))
    assert (captures, gpu.calls.count("cuStreamBeginCapture")) == ([0], 1)


def test_events_bracket_each_stage(gpu, tiny_graph):
    # The double's clock: a millisecond for 1,000 bytes or for one frame.
    with start(tiny_graph) as detector:
        for _ in range(2):
            assert detector.engine.time_on_device(frames(2)) == pytest.approx((9.216, 2, 12.296))
        assert detector.engine.time_on_device(frames(2), False) == pytest.approx((9.216, 2, 0.008))


def test_a_batch_past_the_profile_is_an_error(gpu, tiny_graph):
    with start(tiny_graph, max_batch=2) as detector, pytest.raises(BackendError, match="profile"):
        detector.engine.run(frames(3))


CAPTURE_CALLS = {"cuStreamBeginCapture", "cuStreamEndCapture", "cuGraphInstantiate"}
SPARED_CALLS = {*CAPTURE_CALLS, "create_timing_cache"}


def each_call(calls):
    return [(call, calls[:index].count(call)) for index, call in enumerate(calls)]


@pytest.mark.parametrize("error", [None, KeyboardInterrupt], ids=["failure", "ctrl-c"])
def test_a_fault_at_any_call_of_the_start_leaves_nothing_behind(install, tiny_graph, tmp_path, error):
    gpu = install()
    with start(tiny_graph):
        calls = each_call(gpu.calls)
    assert len(calls) > 40
    for number, (call, after) in enumerate(calls):
        gpu = install()
        gpu.fail(call, after, error)
        try:
            start(tiny_graph, cache_dir=tmp_path / str(number)).close()
        except (BackendError, KeyboardInterrupt):
            # While the traceback is alive, as it is when `auto` goes on to the next backend.
            assert gpu.problems() == [], call
            assert not (tmp_path / str(number)).exists()
        else:
            assert not error and (call in SPARED_CALLS or (call, after) == ("execute_async_v3", 1))
            assert gpu.problems() == [], call


@pytest.mark.parametrize("error", [None, KeyboardInterrupt], ids=["failure", "ctrl-c"])
def test_after_a_fault_at_any_call_of_a_run_the_next_scores_are_right(install, tiny_graph, error):
    def work(engine):
        engine.run(frames(2))
        engine.time_on_device(frames(2))

    gpu = install()
    with start(tiny_graph) as detector:
        expected = detector.engine.run(frames(2, seed=1))[1]
    with start(tiny_graph) as detector:
        gpu.calls.clear()
        work(detector.engine)
        calls = each_call(gpu.calls)
    for call, after in calls:
        with start(tiny_graph) as detector:
            gpu.fail(call, after, error)
            try:
                work(detector.engine)
            except (BackendError, KeyboardInterrupt):
                pass
            else:
                is_off = detector.engine.conditions()["cuda_graph"] == "off (capture failed)"
                assert is_off or call == "create_execution_context", call
            for _ in range(2):
                assert np.array_equal(detector.engine.run(frames(2, seed=1))[1], expected), call
        assert gpu.problems() == [], call


def test_garbage_collection_in_another_thread_releases_everything(gpu, tiny_graph):
    detector = start(tiny_graph)
    detector.engine.cycle = detector
    assert gpu.live["device memory"] == 3
    del detector
    with ThreadPoolExecutor(1) as pool:
        pool.submit(gc.collect).result()
    assert gpu.problems() == []


def test_a_release_in_the_middle_of_another_detectors_capture_is_harmless(gpu, tiny_graph, monkeypatch):
    with start(tiny_graph) as detector:
        others, enter = [start(tiny_graph)], gpu.enter
        expected = detector.engine.run(frames(2))[0]

        def collect_garbage(call, needs_context=True):
            if call == "execute_async_v3":
                others.clear()
            return enter(call, needs_context)

        monkeypatch.setattr(gpu, "enter", collect_garbage)
        assert np.array_equal(detector.engine.run(frames(2))[0], expected)
        assert gpu.live["engine"] == 1


def spawn(body, path):
    """A process on the double that prints, after everything else at its exit, what was left wrong."""
    script = """
        import atexit, sys
        atexit.register(lambda: print(len(gpu.builds), gpu.problems()))
        import numpy, pytest
        from normocc.runtime import Detector
        from tests import gpu_doubles
        gpu = gpu_doubles.install(pytest.MonkeyPatch())
        black = numpy.zeros((32, 48), "uint8")
    """
    command = [sys.executable, "-c", textwrap.dedent(script) + textwrap.dedent(body), path]
    environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[4])}
    pipe = subprocess.PIPE
    return subprocess.Popen(command, env=environment, stdin=pipe, stdout=pipe, stderr=pipe, text=True)


def test_exit_releases_a_detector_that_a_daemon_thread_is_using(tiny_graph):
    body = """
        import contextlib, threading
        detector, running = Detector(sys.argv[1], "tensorrt"), threading.Event()
        def loop():
            with contextlib.suppress(RuntimeError):
                while detector.engine.run(numpy.zeros((1, 32, 48, 3), "uint8")):
                    running.set()
        threading.Thread(target=loop, daemon=True).start()
        running.wait()
    """
    process = spawn(body, tiny_graph)
    assert (*process.communicate(timeout=120), process.returncode) == ("1 []\n", "", 0)


def test_two_processes_that_build_at_once_leave_one_good_entry(gpu, tiny_graph, cache):
    body = """
        from normocc.runtime._backends.tensorrt import TensorRTBackend
        accept = TensorRTBackend.accept
        TensorRTBackend.accept = lambda self: (print("built", flush=True), input(), accept(self))
        print(Detector(sys.argv[1], "tensorrt")(black).anomalous)
    """
    processes = [spawn(body, tiny_graph) for _ in range(2)]
    assert [process.stdout.readline() for process in processes] == ["built\n"] * 2
    for process in processes:
        print(file=process.stdin, flush=True)
    assert [process.communicate(timeout=120) for process in processes] == [("True\n1 []\n", "")] * 2
    start(tiny_graph).close()
    assert (len(list(cache.iterdir())), gpu.builds) == (2, [])  # The engine and the timings.
