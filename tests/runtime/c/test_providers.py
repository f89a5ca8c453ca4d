"""Finding ONNX Runtime, and setting up its GPU providers against pretend_gpu.c."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import onnxruntime
import pytest

from normocc.benchmarks._research.hosts.c_binding import CError, as_frame
from tests.runtime.c.tools import ONNXRUNTIME, TESTS, run
from tests.tiny_graph import edit_card, write_tiny_graph

WHITE = as_frame(np.full((64, 96), 255, np.uint8), "mono8")


@pytest.fixture(scope="module")
def pretend_library(header, tmp_path_factory):
    library = tmp_path_factory.mktemp("pretend") / "libonnxruntime.so.1"
    run("cc", "-shared", "-fPIC", f"-I{header}", TESTS / "pretend_gpu.c", "-o", library, "-ldl")
    return library


@pytest.fixture
def told(pretend_library, tmp_path, monkeypatch):
    """Makes the pretend GPU the default. `told(key)` lists the values that it has logged for a key."""
    log = tmp_path / "log"
    log.touch()
    monkeypatch.setenv("PRETEND_LOG", str(log))
    monkeypatch.setenv("REAL_ONNXRUNTIME", str(next(ONNXRUNTIME.glob("libonnxruntime.so*"))))
    monkeypatch.setenv("NORMOCC_ONNXRUNTIME", str(pretend_library))
    monkeypatch.setenv("NORMOCC_CACHE", str(tmp_path / "cache"))
    return lambda key: [
        line.partition("=")[2] for line in log.read_text().splitlines() if line.startswith(key + "=")
    ]


@pytest.fixture
def frame_file(tmp_path):
    (tmp_path / "grey.pgm").write_bytes(b"P5 96 64 255\n" + b"\x80" * 96 * 64)
    return tmp_path / "grey.pgm"


@pytest.mark.skipif("CUDAExecutionProvider" in onnxruntime.get_available_providers(), reason="a GPU build")
def test_a_cpu_build_serves_auto_and_refuses_a_gpu(outcome, tiny_graph):
    used, warnings = outcome(tiny_graph, "auto")
    assert used not in ("tensorrt", "cuda") and "Passing over" not in warnings
    for provider in ("tensorrt", "cuda"):
        status, message = outcome(tiny_graph, provider)
        assert (
            status == "NO_PROVIDER" and f"no {provider} provider" in message and "onnxruntime-gpu" in message
        )


def test_the_option_comes_before_the_variable(open_c, told, tiny_graph):
    for options, version in [({}, "1.19.0"), ({"onnxruntime": ONNXRUNTIME}, onnxruntime.__version__)]:
        with open_c(tiny_graph, **options) as detector:
            assert detector.info.onnxruntime_version.decode() == version


def test_the_loaders_path_comes_before_the_configured_one(
    build, told, pretend_library, tiny_graph, frame_file
):
    variables = {
        "NORMOCC_ONNXRUNTIME": None,
        "LD_LIBRARY_PATH": pretend_library.parent,
        "ORT_DISABLE_TELEMETRY": None,
    }
    assert "ONNX Runtime 1.19.0" in run(build / "normocc-score", tiny_graph, frame_file, **variables).stderr
    assert told("ORT_DISABLE_TELEMETRY") == ["1"]


@pytest.mark.parametrize("place", ["", "lib", "lib/python3.12/site-packages/onnxruntime/capi"])
def test_a_release_or_a_python_environment_may_be_named(
    open_c, told, pretend_library, tiny_graph, tmp_path, place
):
    (tmp_path / "named" / place).mkdir(parents=True)
    (tmp_path / "named" / place / "libonnxruntime.so.1.19.0").symlink_to(pretend_library)
    with open_c(tiny_graph, onnxruntime=tmp_path / "named") as detector:
        assert detector.info.onnxruntime_version == b"1.19.0"


def test_a_runtime_that_is_named_and_unusable_is_an_error(
    build, outcome, told, tiny_graph, tmp_path, monkeypatch
):
    for path in (tmp_path / "absent.so", tmp_path, tiny_graph, build / "libnormocc.so"):
        status, message = outcome(tiny_graph, onnxruntime=path)
        assert status == "NO_RUNTIME" and str(path) in message and "NORMOCC_ONNXRUNTIME" in message
    monkeypatch.setenv("PRETEND_FAULTS", "old-release")
    status, message = outcome(tiny_graph)
    assert status == "NO_RUNTIME" and "1.16.3" in message


def test_tensorrt_gets_a_profile_a_cache_and_the_whole_graph(outcome, told, tiny_graph, tmp_path):
    cache = tmp_path / "检测 é/engines"
    assert outcome(tiny_graph, "auto", device=1, max_batch=4, cache_dir=cache) == ("tensorrt", "")
    expected = {
        "device_id": "1",
        "trt_profile_min_shapes": "image:1x32x48x3",
        "trt_profile_opt_shapes": "image:1x32x48x3",
        "trt_profile_max_shapes": "image:4x32x48x3",
        "trt_fp16_enable": "0",
        "trt_engine_cache_enable": "1",
        "trt_timing_cache_enable": "1",
        "session.disable_cpu_ep_fallback": "1",
    }
    assert {key: told(key)[0] for key in expected} == expected
    assert len(list(cache.glob("onnxruntime-*/*.engine"))) == 1


def test_cuda_keeps_full_precision(outcome, told, tiny_graph):
    assert outcome(tiny_graph, "cuda", device=2) == ("cuda", "")
    assert (told("session"), told("device_id"), told("use_tf32")) == (["cuda"], ["2"], ["0"])


@pytest.mark.parametrize(
    ("faults", "provider", "status"),
    [
        ("no-tensorrt", "cuda", "NO_PROVIDER"),
        ("no-tensorrt no-cuda", "cpu", "NO_PROVIDER"),
        ("wrong-tensorrt", "cuda", "REFERENCE"),
        ("wrong-tensorrt wrong-cuda", "cpu", "REFERENCE"),
    ],
)
def test_only_auto_passes_over_a_provider_and_it_says_so(
    outcome, told, tiny_graph, tmp_path, monkeypatch, faults, provider, status
):
    monkeypatch.setenv("PRETEND_FAULTS", faults)
    used, warnings = outcome(tiny_graph, "auto")
    broken = [fault.partition("-")[2] for fault in faults.split()]
    assert used == provider if provider == "cuda" else used not in ("tensorrt", "cuda")
    assert [line.partition(":")[0] for line in warnings.splitlines() if "BF16" not in line] == [
        f"Passing over {name}" for name in broken
    ]
    assert [outcome(tiny_graph, name)[0] for name in broken] == [status] * len(broken)
    assert not list((tmp_path / "cache").glob("*onnxruntime*"))


@pytest.mark.parametrize("precision", ["fp16", "int8"])
def test_precision_flags_are_set_only_for_a_tensorrt_8_that_needs_them(
    outcome, told, tiny_graph, tmp_path, monkeypatch, precision
):
    def on(major, device):
        library = tmp_path / f"libnvinfer.so.{major}"
        run("cc", "-shared", "-xc", "/dev/null", f"-Wl,-soname,{library.name}", "-o", library)
        monkeypatch.setenv("PRETEND_NVINFER", str(library))
        return outcome(tiny_graph, "tensorrt", device=device)

    edit_card(tiny_graph, precision=precision)
    assert on(10, device=0) == ("tensorrt", "")
    monkeypatch.setenv("PRETEND_FAULTS", "needs-flags")
    used, warnings = on(8, device=1)
    assert used == "tensorrt" and ("may lower any layer" in warnings) == (precision == "fp16")
    assert on(10, device=2)[0] == "RUNTIME"
    assert told(f"trt_{precision}_enable") == ["0", "0", "1", "0"]


def test_each_model_and_batch_has_its_own_engine(outcome, told, tiny_graph, tmp_path):
    other = write_tiny_graph(tmp_path / "other.onnx", (40, 32))
    for model, batch in [
        (tiny_graph, 8),
        (write_tiny_graph(tmp_path / "new card.onnx", threshold=0.6).read_bytes(), 8),
        (other, 8),
        (tiny_graph, 2),
        (other, 8),
    ]:
        assert outcome(model, "tensorrt", max_batch=batch) == ("tensorrt", "")
    assert told("engine") == ["built", "loaded", "built", "built", "loaded"]


def test_a_failed_build_forgets_the_timings_behind_it(outcome, told, tiny_graph, tmp_path):
    outcome(tiny_graph, "tensorrt")
    timings = Path(told("trt_timing_cache_path")[0], "TensorrtExecutionProvider_cache_sm87.timing")
    timings.write_bytes(b"damaged")
    assert outcome(tiny_graph, "tensorrt", max_batch=2)[0] == "tensorrt" and timings.exists()
    outcome(edit_card(tiny_graph, **{"reference.0.outputs": " ".join(["9"] * 17)}), "tensorrt", max_batch=3)
    assert not timings.exists()


def test_a_corrupt_engine_is_replaced(outcome, told, tiny_graph, tmp_path):
    outcome(tiny_graph, "tensorrt")
    next(tmp_path.glob("cache/*/*.engine")).write_bytes(b"")
    used, warnings = outcome(tiny_graph, "tensorrt")
    assert used == "tensorrt" and "built again" in warnings
    assert outcome(tiny_graph, "tensorrt") == ("tensorrt", "")
    assert told("engine") == ["built", "corrupt", "built", "loaded"]


def test_a_cache_that_cannot_be_written_is_a_warning(outcome, told, tiny_graph):
    used, warnings = outcome(tiny_graph, "tensorrt", cache_dir=tiny_graph / "inside a file")
    assert used == "tensorrt" and "cannot be written" in warnings
    assert told("trt_engine_cache_enable") == []


def test_processes_share_a_cache(sanitized, told, tiny_graph, frame_file, tmp_path):
    def score(_):
        return run(sanitized / "normocc-score", tiny_graph, frame_file, "--backend", "tensorrt").stdout

    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(score, range(4)))) == 1
    score(None)
    assert told("engine")[-1] == "loaded"
    assert len(list((tmp_path / "cache").iterdir())) == 1


def test_a_gpu_gets_the_cards_batch_and_copies_the_map_only_on_request(open_c, told, tmp_path):
    with open_c(write_tiny_graph(tmp_path / "a.onnx", max_batch=2), "cuda") as detector:
        anomaly_map = np.zeros((64, 96), np.float32)
        detector.batch([WHITE] * 4 + [as_frame(WHITE.arrays[0], "mono8", anomaly_map)])
    assert told("run")[-3:] == ["2 frames, no map", "2 frames, no map", "1 frames, with map"]
    assert anomaly_map.max() == pytest.approx(127 / 128)


def test_a_failed_run_is_an_error_and_the_next_may_work(open_c, told, tiny_graph, monkeypatch):
    with open_c(tiny_graph, "cuda") as detector:
        monkeypatch.setenv("PRETEND_FAULTS", "lost-device")
        with pytest.raises(CError, match=r"frames\[0\].*CUDA failure 719") as error:
            detector.batch([WHITE] * 2)
        assert error.value.status == "RUNTIME"
        monkeypatch.delenv("PRETEND_FAULTS")
        assert detector.score(WHITE).score == pytest.approx(127 / 128)
