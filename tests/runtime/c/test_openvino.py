"""The OpenVINO providers: finding the library, the choice of `auto`, the cache, and Python's scores."""

import json
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import onnx
import pytest

from normocc.benchmarks._research.hosts.c_binding import CError, as_frame
from normocc.runtime import Detector
from normocc.runtime._backends.advice import has_bf16, has_vnni
from tests.runtime.c.tools import SOURCE, TESTS, cmake_build, run
from tests.runtime.samples import noise
from tests.runtime.samples import python as run_python
from tests.tiny_graph import edit_card, write_tiny_graph

if not (SPEC := find_spec("openvino")):
    pytest.skip("OpenVINO is not installed", allow_module_level=True)
LIBRARY = next(Path(SPEC.origin).parent.glob("libs/libopenvino_c.so*"))
FIXTURES = TESTS.parents[1] / "fixtures"


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NORMOCC_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.mark.parametrize("name", ["format1/fast-tiled.onnx", "format2/default-fp16.onnx"])
def test_scores_and_maps_are_pythons_compiled_and_cached(open_c, name):
    frames = [noise(120, 96), noise(200, 150) // 2]
    expected = Detector(FIXTURES / name, "openvino", threads=1).batch(frames)
    for _ in range(2):
        maps = [np.empty(each.shape[:2], np.float32) for each in frames]
        with open_c(FIXTURES / name, "openvino") as detector:
            results = detector.batch(
                [as_frame(each, "rgb", into) for each, into in zip(frames, maps, strict=True)]
            )
            assert detector.info.openvino_version.startswith(b"20") and not detector.info.warnings
        for result, anomaly_map, python in zip(results, maps, expected, strict=True):
            assert result.score == pytest.approx(python.score, rel=1e-6)
            np.testing.assert_allclose(anomaly_map, python.anomaly_map, atol=1e-5 * python.score)


@pytest.mark.skipif(not has_bf16(), reason="this CPU has no BF16 instructions")
@pytest.mark.parametrize(
    "name", ["belt", "format1/fast-tiled.onnx", "format1/default-int8.onnx", "format2/default-fp16.onnx"]
)
def test_bf16_lowers_what_it_lowers_in_python(open_c, belt, name):
    graph, frames = belt if name == "belt" else (FIXTURES / name, [noise(120, 96)])
    expected = [each.score for each in Detector(graph, "openvino-bf16", threads=1).batch(frames)]
    with open_c(graph, "openvino-bf16") as detector:
        scores = [detector.score(as_frame(each)).score for each in frames]
    assert scores == pytest.approx(expected, rel=1e-6)


def test_auto_picks_what_python_picks(outcome, tiny_graph):
    assert outcome(tiny_graph, "auto")[0] == Detector(tiny_graph).backend != "cpu"
    assert outcome(tiny_graph, "openvino-bf16")[0] == ("openvino-bf16" if has_bf16() else "NO_PROVIDER")


@pytest.mark.parametrize(
    ("gain", "used", "words"),
    [("1.01", "openvino-bf16", "lowered the precision"), ("1.1", "openvino", "Passing over openvino-bf16")],
)
def test_bf16_is_taken_aloud_or_passed_over(outcome, tiny_graph, tmp_path, monkeypatch, gain, used, words):
    pretend = tmp_path / "libopenvino_c.so"
    flags = ["-std=gnu11", "-shared", "-fPIC", f"-Wl,-rpath,{LIBRARY.parent}"]
    run("cc", *flags, TESTS / "pretend_bf16.c", LIBRARY, "-o", pretend, "-ldl")
    monkeypatch.setenv("PRETEND_GAIN", gain)
    provider, warnings = outcome(tiny_graph, "auto", openvino=pretend)
    assert provider == used and words in warnings


@pytest.mark.parametrize("place", ["", "runtime/lib/intel64", "lib/python3.12/site-packages/openvino/libs"])
def test_a_release_or_a_python_environment_may_be_named(outcome, tiny_graph, tmp_path, place):
    named = tmp_path / "named"
    (named / place).parent.mkdir(parents=True, exist_ok=True)
    (named / place).symlink_to(LIBRARY.parent)
    assert outcome(tiny_graph, "openvino", openvino=named) == ("openvino", "")


@pytest.mark.parametrize("provider", ["auto", "openvino"])
def test_a_library_that_is_named_and_unusable_is_an_error(build, outcome, tiny_graph, tmp_path, provider):
    for path in (tmp_path / "absent.so", tmp_path, build / "libnormocc.so"):
        status, message = outcome(tiny_graph, provider, openvino=path)
        assert status == "NO_RUNTIME" and str(path) in message and "NORMOCC_OPENVINO" in message


def test_either_library_is_enough_and_the_faster_is_recommended(header, tiny_graph, tmp_path):
    options = [f"-DONNXRUNTIME_INCLUDE_DIR={header}", "-DNORMOCC_ONNXRUNTIME=", "-DNORMOCC_OPENVINO="]
    bare = cmake_build(
        SOURCE, tmp_path / "bare", *options, "-DCMAKE_BUILD_TYPE=Debug", target="normocc-score"
    )
    (tmp_path / "a.pgm").write_text("P2 1 1 255 128")

    def messages(code=0, **variables):
        return run(
            bare / "normocc-score", tiny_graph, tmp_path / "a.pgm", code=code, VIRTUAL_ENV=None, **variables
        ).stderr

    assert "Backend: openvino" in messages(NORMOCC_OPENVINO=LIBRARY)
    slower = messages(NORMOCC_ONNXRUNTIME=LIBRARY.parents[2] / "onnxruntime/capi")
    assert "Backend: cpu" in slower and "pip install openvino" in slower
    assert "cannot be loaded" in messages(code=1)


@pytest.mark.parametrize("damage", ["cut", "flipped", "gone"])
def test_a_damaged_cache_entry_is_replaced(outcome, tiny_graph, cache, damage):
    outcome(tiny_graph, "openvino")
    (blob,) = cache.glob("*/*")
    whole = blob.read_bytes()
    blob.write_bytes(whole[:-9] if damage == "cut" else whole[:-1] + bytes([whole[-1] ^ 1]))
    if damage == "gone":
        blob.unlink()
    assert "built again" in outcome(tiny_graph, "openvino")[1]
    assert outcome(tiny_graph, "openvino") == ("openvino", "") and len(list(cache.glob("*/*"))) == 1
    assert "cannot be written" in outcome(tiny_graph, "openvino", cache_dir=tiny_graph / "in a file")[1]


def test_a_graph_that_fails_its_card_is_refused_and_not_cached(open_c, outcome, tmp_path, cache, capfd):
    wrong = edit_card(write_tiny_graph(tmp_path / "a"), **{"reference.0.outputs": " ".join("9" * 17)})
    assert outcome(wrong, "openvino")[0] == "REFERENCE"
    model = onnx.load(write_tiny_graph(tmp_path / "b"))
    model.graph.node[5].attribute[1].ints[:] = [0] * 4
    assert outcome(model.SerializeToString(), "openvino")[0] == "RUNTIME"
    model.graph.node[3].op_type = "Unheard"
    with pytest.raises(CError, match=r"(?s)OpenVINO cannot compile it.*Export it again"):
        open_c(model.SerializeToString(), "openvino")
    assert not list(cache.iterdir()) and capfd.readouterr() == ("", "")


def test_int8_without_vnni_and_a_raised_threshold_are_warned_of(outcome, tmp_path):
    graph = write_tiny_graph(tmp_path / "a.onnx", precision="int8")
    assert ("no VNNI" in outcome(graph, "openvino")[1]) != has_vnni()
    assert "normocc-export --threshold" not in outcome(graph, threshold=2)[1]
    edit_card(graph, training=json.dumps({"guarded": True}))
    assert "normocc-export --threshold" in outcome(graph, threshold=2)[1]
    assert "normocc-export --threshold" not in outcome(graph, threshold=0.4)[1]


def test_the_sanitizers_find_nothing(sanitized, tiny_graph, tmp_path):
    (tmp_path / "a.pgm").write_text("P2 1 1 255 0")
    # OpenVINO's thread pool keeps its CPU masks if a worker outlives it, which is a matter of chance.
    (tmp_path / "known").write_text("leak:libtbb\nleak:libhwloc\n")
    command = sanitized / "normocc-score", tiny_graph, tmp_path / "a.pgm", "--backend", "openvino"
    for _ in range(2):
        done = run(*command, LSAN_OPTIONS=f"suppressions={tmp_path / 'known'}")
        assert json.loads(done.stdout)["score"] == pytest.approx(1)


def test_a_signal_is_handled_after_another_thread_closed_the_detector(build, tiny_graph):
    code = """
        import signal, sys, threading
        from pathlib import Path
        from normocc.benchmarks._research.hosts.c_binding import CDetector
        signal.signal(signal.SIGTERM, lambda *_: print("handled"))
        detector = CDetector(Path(sys.argv[1]), Path(sys.argv[2]), "openvino")
        (closing := threading.Thread(target=detector.__exit__)).start()
        closing.join()
        signal.raise_signal(signal.SIGTERM)
    """
    done = run_python(code, build / "libnormocc.so", tiny_graph)
    assert (done.returncode, done.stdout) == (0, "handled\n"), done.stderr
