"""The comparison runs on a real Triton server and a real Ray cluster. No time is asserted."""

import json
import tempfile
from pathlib import Path

import pytest

from normocc.benchmarks._research.hosts import engines
from normocc.benchmarks._research.hosts.triton_server import SERVER
from tests.runtime.samples import part, save

pytestmark = pytest.mark.slow


@pytest.fixture
def measure(tiny_graph, tmp_path, capsys):
    def call(*options):
        frame = save(tmp_path / "frame.png", part())
        code = engines.main([str(tiny_graph), str(frame), "--backend", "cpu", *map(str, options)])
        out, err = capsys.readouterr()
        return json.loads(out) if code == 0 else err

    return call


def test_tritons_ratio_is_of_the_times_beside_it(measure):
    server = Path(__file__).parents[3] / SERVER
    if not server.is_file():
        pytest.skip("no Triton server; run scripts/fetch-triton.sh")
    row = measure("--engine", "triton", "--frames", 32, "--server", server)
    assert (row["engine"], row["backend"]) == ("triton", "cpu") and row["triton_4_clients_ms"] > 0
    assert row["triton_ms"] / row["ratio"] == pytest.approx(row["in_process_ms"], rel=0.02, abs=0.011)


@pytest.mark.usefixtures("loopback_only")
def test_rays_ratio_is_of_the_times_beside_it(measure, monkeypatch):
    pytest.importorskip("ray")
    with tempfile.TemporaryDirectory(
        ignore_cleanup_errors=True
    ) as folder:  # Ray's sockets need a short path.
        for name in ("HOME", "RAY_TMPDIR"):
            monkeypatch.setenv(name, folder)
        row = measure("--engine", "ray", "--frames", 64)
    assert (row["engine"], row["workers"]) == ("ray", 1) and row["ray_start_s"] > 0
    assert row["one_process_ms"] * row["ratio"] == pytest.approx(row["ray_ms"], rel=0.1, abs=0.02)


def test_too_few_frames_and_a_missing_server_are_named(measure):
    assert "--frames is 31" in measure("--frames", 31)
    pytest.importorskip("tritonclient.http")
    assert "absent: no Triton server" in measure("--engine", "triton", "--server", "absent")
