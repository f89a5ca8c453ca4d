"""The comparison with Python runs, and its tables make sense. No time is asserted."""

import numpy as np
import pytest
from PIL import Image

from normocc.benchmarks._research.hosts import c_library
from tests.runtime.c.tools import ONNXRUNTIME


@pytest.fixture
def table(build, tiny_graph, capsys, monkeypatch):
    monkeypatch.setenv("NORMOCC_ONNXRUNTIME", str(ONNXRUNTIME))

    def rows(*arguments):
        assert c_library.main([str(build / "libnormocc.so"), str(tiny_graph), *map(str, arguments)]) == 0
        return [line.split() for line in capsys.readouterr().out.splitlines()[1:-1]]

    return rows


@pytest.mark.parametrize(("measurement", "count"), [("latency", 2), ("resize", 5)])
def test_each_ratio_is_of_the_times_beside_it(table, monkeypatch, measurement, count):
    monkeypatch.setattr(
        c_library,
        "interleave",
        lambda tasks, _: {name: [task() and len(name)] for name, task in tasks.items()},
    )
    assert [row[-3:] for row in table(measurement)] == [["1.00", "6.00", "0.17"]] * count


def test_parity_covers_each_format_at_two_sizes(table, tmp_path):
    Image.fromarray(np.arange(6000, dtype=np.uint8).reshape(60, 100)).save(tmp_path / "ramp.png")
    [[name, frames, score, anomaly_map]] = table("parity", tmp_path)
    assert (name, frames) == ("ramp.png", "18") and float(score) < 1e-3 and float(anomaly_map) < 1e-3


def test_memory_is_read_as_the_frames_go_by(table):
    assert [row[0] for row in table("memory", "--frames", 200)] == ["2", "20", "100", "200"]
