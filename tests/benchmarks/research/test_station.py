import json
import socket

import pytest

from normocc.benchmarks._research.hosts.station import main
from tests.runtime.samples import part, save


def test_a_short_run_times_each_task_and_reads_the_memory(loopback_only, tiny_graph, tmp_path, monkeypatch):
    pytest.importorskip("pypylon")
    if len(socket.if_nameindex()) > 1:
        pytest.skip("this needs a network with loopback alone")
    monkeypatch.setenv("PYLON_CAMEMU", "1")
    save(tmp_path / "parts/a.png", part())
    words = [
        tiny_graph,
        tmp_path / "parts",
        "--parts",
        5,
        "--frames",
        10,
        "--no-page",
        "-o",
        tmp_path / "out.json",
    ]
    assert main(list(map(str, words))) == 0
    ((command, entry),) = json.loads((tmp_path / "out.json").read_text()).items()
    assert command.endswith("station tiny.onnx parts --parts 5 --frames 10 --no-page")
    results = entry["figures"]
    assert list(results["times"]) == ["detector", "both", "station"]
    assert results["times"]["station"]["runs"] >= 5 and results["resident_mb_by_frame"]["10"] > 20
