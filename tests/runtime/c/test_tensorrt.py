"""The native TensorRT provider, on the pretend GPU of pretend.h and under the sanitizers."""

import json
import re
import shutil
import sys

import numpy as np
import pytest

from normocc.export import export
from normocc.runtime import Detector
from normocc.runtime._backends.cache import CacheEntry
from normocc.train import load_checkpoint
from tests import gpu_doubles
from tests.fixtures.outputs import EVERYTHING
from tests.gpu_doubles.graphs import frames, write_graph
from tests.runtime.c.tools import ONNXRUNTIME, ROOT, SOURCE, TESTS, cmake_build, run
from tests.tiny_graph import edit_card, write_tiny_graph

CASES = re.findall(r"CASE\((?!function)(\w+)\)", (TESTS / "tensorrt_test.c").read_text())
FRAME = frames(1, (96, 64))[0]


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("REAL_ONNXRUNTIME", str(next(ONNXRUNTIME.glob("libonnxruntime.so*"))))
    monkeypatch.setenv("NORMOCC_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def builds(tmp_path, monkeypatch):
    """Gives the lines of those that C has made so far."""
    monkeypatch.setenv("PRETEND_LOG", str(tmp_path / "log"))
    (tmp_path / "log").touch()
    return lambda: (tmp_path / "log").read_text().splitlines()


@pytest.fixture
def score(sanitized, tmp_path):
    """Runs normocc-score on FRAME, and gives its score and what it says on stderr."""
    (tmp_path / "frame.ppm").write_bytes(b"P6 96 64 255\n" + FRAME.tobytes())

    def score(model, backend="tensorrt", folder=sanitized, code=0, **variables):
        variables = {"NORMOCC_TENSORRT": sanitized / "libcuda.so.1"} | variables
        command = folder / "normocc-score", model, tmp_path / "frame.ppm", "--backend", backend
        done = run(*command, code=code, **variables)
        return None if code else json.loads(done.stdout)["score"], done.stderr

    return score


@pytest.fixture
def python_gpu(monkeypatch):
    yield gpu_doubles.install(monkeypatch)
    gpu_doubles.forget_libraries()


@pytest.mark.parametrize("case", CASES)
def test_the_provider_keeps_its_promises_and_prints_nothing(sanitized, tmp_path, case):
    graph = write_tiny_graph(tmp_path / "tiny.onnx", kinds=("light", "dark"))
    done = run(sanitized / "tensorrt_test", graph, case, NORMOCC_TENSORRT=sanitized / "libcuda.so.1")
    assert done.stdout + done.stderr == ""


def test_threads_do_not_race(under_thread_sanitizer, tiny_graph):
    program, module = (under_thread_sanitizer.folder / name for name in ("tensorrt_test", "libcuda.so.1"))
    assert under_thread_sanitizer.run(program, tiny_graph, "threads", NORMOCC_TENSORRT=module) == ""


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("tests/fixtures/format*/*.onnx")), ids=lambda path: path.name
)
def test_python_takes_the_engine_that_c_built_for_a_stored_graph(score, python_gpu, path):
    with Detector(path, "cpu") as cpu:
        if cpu.card.levels:
            assert "Backend: tensorrt" in score(path, code=1)[1]  # It opens, and refuses a frame of 8 bits.
        else:
            assert score(path)[0] == pytest.approx(cpu(FRAME).score, rel=1e-4)
    with Detector(path, "tensorrt") as detector:
        assert detector.engine.is_from_cache and python_gpu.builds == []


def test_c_takes_the_engine_that_python_built_and_gives_it_another_threshold(
    score, builds, python_gpu, tmp_path
):
    model, path, scores = load_checkpoint(EVERYTHING), tmp_path / "part.onnx", []
    for factor in 1, 3:
        export(model, path, threshold=factor * model.threshold)
        with Detector(path, "tensorrt") as detector:
            scores.append(detector(FRAME).score)
        assert score(path)[0] == pytest.approx(scores[-1], rel=1e-4)
    assert (builds(), len(python_gpu.builds)) == ([], 1) and scores[1] != pytest.approx(scores[0], rel=0.02)


def test_each_precision_gets_its_own_build(score, builds, tmp_path):
    for precision in "fp32", "fp16", "int8", "int8+fp16", "fp16":
        assert f"({precision}), TensorRT 10.3.0" in score(write_graph(tmp_path / "a.onnx", precision))[1]
    assert builds() == [f"fp16={half} int8={whole}" for whole in (0, 1) for half in (0, 1)]


@pytest.mark.parametrize(
    ("damage", "warning"),
    [
        (lambda entry: entry.path.write_bytes(b"short"), "damaged"),
        (lambda entry: entry.path.write_bytes(entry.path.read_bytes()[:-1]), "damaged"),
        (lambda entry: entry.write(b"a good checksum over something that is no engine"), "built again"),
        (lambda entry: entry.write(entry.read().replace(b'"gain": 1.0', b'"gain": 1.5')), "built again"),
    ],
)
def test_a_bad_entry_is_replaced(score, builds, tiny_graph, cache, damage, warning):
    expected, entry = score(tiny_graph)[0], CacheEntry(cache, "", [])
    [entry.path] = cache.glob("tensorrt*")
    damage(entry)
    got, said = score(tiny_graph)
    assert got == expected and warning in said and "warning" not in score(tiny_graph)[1]
    assert len(builds()) == 2 and len(list(cache.iterdir())) == 2


def test_a_cache_that_cannot_be_written_is_a_warning(score, tiny_graph):
    assert "cannot be written" in score(tiny_graph, NORMOCC_CACHE=tiny_graph / "inside a file")[1]


def test_an_output_that_is_not_the_cards_is_refused_before_any_run(score, tiny_graph):
    edit_card(tiny_graph, format_version="2", map_size="8 8")
    assert "its tensors are not those in its card" in score(tiny_graph, code=1)[1]


def test_only_a_machine_with_no_gpu_is_passed_over_quietly(score, tiny_graph):
    assert "tensorrt" not in score(tiny_graph, "auto", PRETEND_DRIVER=100)[1]
    assert "no NVIDIA GPU can be used" in score(tiny_graph, code=1, PRETEND_DRIVER=100)[1]
    assert re.search("Passing over tensorrt.*Reboot", score(tiny_graph, "auto", PRETEND_DRIVER=803)[1])


@pytest.mark.parametrize("backend", ["auto", "tensorrt"])
def test_a_module_that_is_named_and_unusable_is_an_error(score, build, tiny_graph, tmp_path, backend):
    for path in tmp_path / "absent.so", tmp_path, build / "libnormocc.so":
        said = score(tiny_graph, backend, code=1, NORMOCC_TENSORRT=path)[1]
        assert "TensorRT cannot be loaded" in said and str(path) in said


def test_without_onnx_runtimes_header_it_builds_and_finds_the_module_beside_it(
    score, header, tiny_graph, tmp_path
):
    no_header = {"NORMOCC_APT_SOURCES": tmp_path / "absent", "CFLAGS": "-Werror -O0"}
    options = "-DCMAKE_BUILD_TYPE=Debug", "-DNORMOCC_WITH_TENSORRT=OFF", "-DNORMOCC_OPENVINO="
    folder = cmake_build(SOURCE, tmp_path / "build", *options, target="normocc-score", **no_header)
    beside = {"folder": folder, "NORMOCC_TENSORRT": None, "VIRTUAL_ENV": sys.prefix}
    assert "built without ONNX Runtime" in score(tiny_graph, "cpu", code=1, **beside)[1]
    assert "no native TensorRT provider" in score(tiny_graph, code=1, **beside)[1]
    module, sources = folder / "libnormocc_tensorrt.so", TESTS.glob("pretend_[ct]*.c")
    shutil.copy(tiny_graph, module)
    assert "Passing over tensorrt: TensorRT cannot be loaded" in score(tiny_graph, "auto", **beside)[1]
    run("cc", "-shared", "-fPIC", f"-I{header}", *sources, "-Wl,-soname,libcuda.so.1", "-o", module)
    got, said = score(tiny_graph, "auto", **beside)
    assert "Backend: tensorrt" in said and np.isclose(got, Detector(tiny_graph, "cpu")(FRAME).score)
    alone = score(tiny_graph, "auto", code=1, PRETEND_DRIVER=803, **beside | {"VIRTUAL_ENV": None})[1]
    assert re.search("Reboot.*No other provider", alone)
