"""What a GPU backend must do. It runs on the doubles, and with `pytest -m gpu` on real hardware."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from normocc.runtime import BackendError, Detector
from normocc.runtime.errors import MissingBackendError
from tests.gpu_doubles import ort_cuda
from tests.gpu_doubles.graphs import frames, write_graph
from tests.gpu_doubles.tensorrt import VERSIONS
from tests.tiny_graph import edit_card

EXPORTED = sorted((Path(__file__).parents[3] / "fixtures").glob("format*/*.onnx"))
TARGETS = [
    *(f"tensorrt-double-{version}" for version in VERSIONS),
    "tensorrt-double-without-graphs",
    "tensorrt-rtx-double",
    "cuda-double",
    pytest.param("tensorrt", marks=pytest.mark.gpu),
    pytest.param("tensorrt-rtx", marks=pytest.mark.gpu),
    pytest.param("cuda", marks=pytest.mark.gpu),
]


@pytest.fixture(params=TARGETS)
def backend(request, install, monkeypatch, tiny_graph, tmp_path_factory):
    name, _, variant = request.param.partition("-double")
    if request.param == "cuda-double":
        ort_cuda.install(monkeypatch)
    elif request.param == "tensorrt-rtx-double":
        install()
    elif variant == "-without-graphs":
        install(graphs=False)
    elif variant:
        install(variant[1:])
    else:
        try:
            Detector(tiny_graph, name, cache_dir=tmp_path_factory.getbasetemp() / "probe").close()
        except MissingBackendError as error:
            pytest.skip(f"{name} is not available: {error}")
    return name


def assert_same(results, expected, card):
    for result, wanted in zip(results, expected, strict=True):
        limit = card.tolerance * max(wanted.score, card.threshold)
        assert result.score == pytest.approx(wanted.score, abs=limit)
        np.testing.assert_allclose(result.anomaly_map, wanted.anomaly_map, rtol=0, atol=limit)


def check_against_cpu(path, backend, counts):
    with Detector(path, backend) as detector, Detector(path, "cpu") as cpu:
        assert (detector.backend, detector.engine.precision) == (backend, cpu.card.precision)
        for seed, count in enumerate(counts):
            images = frames(count, cpu.card.input_size, seed)
            assert_same(detector.batch(images), cpu.batch(images), cpu.card)


@pytest.mark.parametrize("precision", ["fp32", "fp16", "int8"])
def test_scores_and_maps_match_the_cpu_as_the_batch_changes(backend, precision, tmp_path):
    check_against_cpu(write_graph(tmp_path / "a.onnx", precision), backend, [1, 3, 3, 3, 8, 8, 1, 1, 11])


@pytest.mark.parametrize("path", EXPORTED, ids=lambda path: path.name)
def test_exported_graphs_match_the_cpu(backend, path):
    check_against_cpu(path, backend, [2, 2, 1])


def test_the_score_is_the_same_without_the_map(backend, tiny_graph):
    with Detector(tiny_graph, backend) as detector:
        scores, maps = detector.engine.run(frames(3), with_map=False)
        assert maps is None
        assert scores.tolist() == detector.engine.run(frames(3))[0].tolist()


def test_outputs_belong_to_the_caller(backend, tiny_graph):
    with Detector(tiny_graph, backend) as detector:
        scores, maps = detector.engine.run(frames(2))
        kept = scores.copy(), maps.copy()
        detector.engine.run(frames(2, seed=1))
    assert (scores.dtype, scores.shape, maps.dtype, maps.shape) == ("float32", (2,), "float32", (2, 32, 48))
    assert np.array_equal(scores, kept[0]) and np.array_equal(maps, kept[1])


def test_a_strided_read_only_input_works(backend, tiny_graph):
    images = frames(4)[::2, :, :, ::-1]
    images.flags.writeable = False
    with Detector(tiny_graph, backend) as detector:
        assert np.array_equal(detector.engine.run(images)[1], detector.engine.run(images.copy())[1])


def test_an_input_of_the_wrong_size_is_an_error_and_the_next_run_works(backend, tiny_graph):
    with Detector(tiny_graph, backend) as detector:
        before = detector(frames(1)[0]).score
        for size in (47, 32), (1, 1):
            with pytest.raises(BackendError, match=r"tiny\.onnx"):
                detector.engine.run(frames(1, size))
            assert detector(frames(1)[0]).score == before


def test_threads_share_a_detector_that_others_open_and_close(backend, tiny_graph):
    batches = [frames(1 + seed % 3, seed=seed) for seed in range(24)]
    with ThreadPoolExecutor(1) as opener:
        detector = opener.submit(Detector, tiny_graph, backend).result()
    with ThreadPoolExecutor(4) as pool, Detector(tiny_graph, "cpu") as cpu:
        for results, images in zip(list(pool.map(detector.batch, batches)), batches, strict=True):
            assert_same(results, cpu.batch(images), cpu.card)
        pool.submit(detector.close).result()


def test_threads_open_and_use_their_own_detectors_at_once(backend, tiny_graph):
    def score(seed):
        with Detector(tiny_graph, backend) as detector:
            return [detector(frame) for frame in frames(4, seed=seed)]

    with ThreadPoolExecutor(3) as pool, Detector(tiny_graph, "cpu") as cpu:
        for seed, results in enumerate(list(pool.map(score, range(3)))):
            assert_same(results, cpu.batch(frames(4, seed=seed)), cpu.card)


def test_a_second_start_uses_the_cache_and_a_damaged_entry_is_replaced(backend, tiny_graph, cache):
    check_against_cpu(tiny_graph, backend, [1])
    entries = {path: path.stat().st_ino for path in cache.glob("tensorrt*")}
    assert len(entries) == (backend != "cuda")
    check_against_cpu(tiny_graph, backend, [1])
    assert {path: path.stat().st_ino for path in cache.glob("tensorrt*")} == entries
    for path in entries:
        path.write_bytes(path.read_bytes()[:100])
        check_against_cpu(tiny_graph, backend, [1])
        assert path.stat().st_size > 100


def test_a_mismatch_with_the_references_is_refused_and_not_cached(backend, tiny_graph, cache):
    edit_card(tiny_graph, **{"reference.1.outputs": " ".join(["9.0"] * 17)})
    with pytest.raises(BackendError, match="differ from the references"):
        Detector(tiny_graph, backend)
    assert not list(cache.glob("*"))


def test_auto_takes_a_gpu(backend, tiny_graph):
    with Detector(tiny_graph) as detector:
        assert detector.backend in ("tensorrt", "tensorrt-rtx", backend)


def test_device_timing_is_by_stage(backend, tiny_graph):
    with Detector(tiny_graph, backend) as detector:
        timings = [detector.engine.time_on_device(frames(2)) for _ in range(3)]
    if backend == "cuda":
        assert timings == [None] * 3
    else:
        assert all(0 < stage < 10_000 for timing in timings for stage in timing)


def test_conditions_name_the_device_and_library_after_close_too(backend, tiny_graph):
    detector = Detector(tiny_graph, backend)
    detector.close()
    detector.engine.close()
    conditions = detector.engine.conditions()
    assert conditions["device"] and conditions["onnxruntime" if backend == "cuda" else backend]
    assert conditions.get("cuda_graph") != "off (capture failed)"
    with pytest.raises(BackendError):
        detector.engine.run(frames(1))
