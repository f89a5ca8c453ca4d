"""The peer benchmark with a small graph in each peer's place: anomalib is too large to install here."""

import ctypes
import json
import subprocess
import sys

import onnx
import pytest

from normocc.benchmarks._research.peers import backends as peer_backends
from normocc.benchmarks._research.peers import command as peers
from normocc.benchmarks._research.peers import environment as peer_environment
from normocc.benchmarks._research.peers.environment import ANOMALIB, PeerEnvironment
from normocc.benchmarks._research.peers.plot import read_accuracy
from normocc.benchmarks._research.peers.training import time_process
from normocc.benchmarks.speed.latency import Schedule, clocked
from normocc.runtime import BackendError, NormoccError
from tests.tiny_peer import PEER


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(peer_backends, "_TRIAL", Schedule(0.001, 3, 0.001))
    (tmp_path / f"anomalib-{ANOMALIB}").mkdir()
    for name in ("padim", "patchcore"):
        onnx.save(onnx.parser.parse_model(PEER), tmp_path / f"anomalib-{ANOMALIB}/{name}.onnx")
    return tmp_path


def test_a_run_gives_ratios_of_p50_and_can_be_drawn_later(folder, tiny_graph, capsys):
    saved, accuracy, plot = (str(folder / name) for name in ("run.json", "accuracy.json", "plot.svg"))
    options = ["--peer=padim", "--peer=patchcore", "--seconds=0.01", "--frame=96x64", "--backend=cpu"]
    assert peers.main([str(tiny_graph), *options, "--folder", str(folder), "-o", saved]) == 0
    run = json.loads((folder / "run.json").read_text())
    (ours,) = run["ours"]
    assert [peer["label"] for peer in run["peers"]] == ["PaDiM", "PatchCore"]
    table = capsys.readouterr().out
    for peer in run["peers"]:
        ratio = peer["p50_ms"] / ours["p50_ms"]
        assert ours["times_faster_than"][peer["label"]] == pytest.approx(ratio) and f"{ratio:.2f}x" in table
        assert peer["trials_ms"][peer["backend"]] == min(peer["trials_ms"].values())
    assert 0 < ours["outside_graph_share"] < 1

    (folder / "accuracy.json").write_text('{"tiny": 0.9, "PaDiM": 85, "gone": 1}')
    assert peers.main(["--replot", saved, "--accuracy", accuracy, "--plot", plot]) == 0
    assert "not drawn: gone" in capsys.readouterr().err
    assert all(words in (folder / "plot.svg").read_text() for words in ("tiny, ", "PaDiM, ", "PatchCore, "))
    assert peers.main(["--replot", accuracy, "--accuracy", accuracy, "--plot", plot]) == 1


def test_a_backend_that_fails_on_a_peer_is_named(folder, monkeypatch, caplog):
    def broken(graph, threads):
        raise RuntimeError("no such operator")

    monkeypatch.setitem(peer_backends._BACKENDS, "openvino", broken)
    choice = peer_backends.fastest_backend(PeerEnvironment(folder).graph("padim"), 1)
    assert "openvino" not in choice.trials_ms and "no such operator" in caplog.text
    assert clocked(choice.run)() > 0
    with pytest.raises(BackendError, match="no backend"):
        peer_backends.fastest_backend(folder / "absent.onnx", 1)


def test_an_install_is_repeated_until_it_succeeds_and_then_never(tmp_path, monkeypatch):
    installs = []

    def run(command, **_):
        if "pip" in command:
            installs.append(command)
        return subprocess.CompletedProcess(command, int(installs == [command]), b"No space left")

    monkeypatch.setattr(peer_environment.subprocess, "run", run)
    with pytest.raises(NormoccError, match="No space left"):
        PeerEnvironment(tmp_path).worker()
    python = PeerEnvironment(tmp_path).worker()[0]
    PeerEnvironment(tmp_path).worker()
    assert len(installs) == 2 and installs[1][0] == python and python.startswith(str(tmp_path))
    assert [word.partition("==")[0] for word in installs[1] if "==" in word] == [
        "anomalib",
        "torch",
        "torchvision",
    ]


def test_a_process_is_measured_and_its_failure_is_never_a_time():
    found = time_process("a", [sys.executable, "-c", "import time; x = b'x' * 10**8; time.sleep(0.1)"])
    assert found["seconds"] > 0.1 and found["peak_memory_mb"] > 100
    with pytest.raises(NormoccError, match="out of luck"):
        time_process("a", [sys.executable, "-c", "raise SystemExit('out of luck')"])


@pytest.mark.parametrize("content", ["", "[1]", '{"a": "high"}', '{"a": 101}', '{"a": NaN}', '{"b": 1}'])
def test_an_unusable_accuracy_file_is_refused(tmp_path, content):
    (tmp_path / "accuracy.json").write_text(content)
    with pytest.raises(NormoccError, match=r"accuracy\.json"):
        read_accuracy(tmp_path / "accuracy.json", ["a"])


@pytest.mark.parametrize("call", ["", "a.onnx --train good", "a.onnx --plot p.png", "x/a.onnx y/a.onnx"])
def test_a_wrong_call_exits_with_2(call):
    with pytest.raises(SystemExit, match="2"):
        peers.main(call.split())


@pytest.mark.skipif(sys.platform != "linux", reason="only there does OpenVINO set a signal stack")
def test_a_peer_on_openvino_leaves_the_signal_stack_as_it_was(tmp_path):
    """OpenVINO unmaps its own when it is freed, and the next signal would end the process."""

    def stack():
        found = ctypes.create_string_buffer(64)
        assert ctypes.CDLL(None).sigaltstack(None, found) == 0
        return found.raw

    before = stack()
    onnx.save(onnx.parser.parse_model(PEER), tmp_path / "peer.onnx")
    assert "openvino" in peer_backends.fastest_backend(tmp_path / "peer.onnx", 1).trials_ms
    assert stack() == before
