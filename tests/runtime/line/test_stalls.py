"""Ways in which a station might stop or stall, each through a running station."""

import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import onnx
import pytest

from tests.runtime.line.rig import by_name, drop, encoded, new_part, until
from tests.tiny_graph import write_tiny_graph

pytestmark = pytest.mark.slow


def test_it_stops_in_order_after_a_model_was_replaced_on_openvino(line, incoming, tiny_graph, tmp_path):
    pytest.importorskip("openvino")
    station = line(tiny_graph, "--source", incoming, "--backend", "openvino")
    assert station.upload(write_tiny_graph(tmp_path / "new.onnx", threshold=0.7))[0] == 200
    drop(incoming / "a.png")
    station.results(1)
    station.stop()


def test_files_are_scored_where_no_lease_is_granted(line, incoming, tiny_graph):
    as_on_nfs = """
import fcntl
call = fcntl.fcntl
def refusing(file, command, *rest):
    if command == fcntl.F_SETLEASE: raise BlockingIOError(11, "Resource temporarily unavailable")
    return call(file, command, *rest)
fcntl.fcntl = refusing
"""
    drop(incoming / "a.png")
    assert by_name(line(tiny_graph, "--source", incoming, patch=as_on_nfs).results(1)) == [("a.png", False)]


HELD_PICTURES = """
import cv2, os, time
encode = cv2.imencode
def held(*given):
    while not os.path.exists({gate!r}): time.sleep(0.02)
    return encode(*given)
cv2.imencode = held
"""


def test_rejects_are_scored_while_their_pictures_wait_and_each_is_written(
    line, incoming, tiny_graph, tmp_path
):
    station = line(tiny_graph, "--source", incoming, patch=HELD_PICTURES.format(gate=str(tmp_path / "gate")))
    for number in range(100):
        drop(incoming / f"{number}.png", defect=True)
    station.results(100)
    (tmp_path / "gate").touch()
    station.stop()
    assert len(list(station.data.glob("rejects/*.map.jpg"))) == 100


def test_pictures_past_the_memory_for_them_are_given_up_with_a_fault(line, incoming, tiny_graph, tmp_path):
    patch = HELD_PICTURES.format(gate=str(tmp_path / "gate"))
    patch += "from normocc.runtime._line.store import writer; writer._MOST_WAITING = 100_000"
    station = line(tiny_graph, "--source", incoming, patch=patch)
    for number in range(20):
        drop(incoming / f"{number}.png", defect=True)
    station.results(20)
    (tmp_path / "gate").touch()
    until(lambda: "A picture is lost" in station.status["faults"].get("disk", ""))
    assert station.status["state"] == "running"


def test_a_live_part_goes_ahead_of_a_backlog(with_plc, incoming, tiny_graph):
    count = int(os.environ.get("NORMOCC_BACKLOG", 3000))
    content = encoded(".png", new_part())
    for number in range(count):
        (incoming / f"{number}.png").write_bytes(content + b"%d" % number)
    station, plc = with_plc(tiny_graph, "--source", incoming)
    station.results(1)
    drop(incoming / "live.png")
    answer = plc.result()
    assert (answer.ok, answer.part) == (1, 1) and answer.id < count / 2


def test_a_recipe_switch_on_a_full_disk_ends_once_there_is_space(with_plc, incoming, tiny_graph, small_disk):
    station, plc = with_plc(
        tiny_graph, "--recipe", f"2={tiny_graph}", "--source", incoming, before=small_disk
    )
    filler = Path(f"/proc/{station.process.pid}/root{station.data}/filler")
    with pytest.raises(OSError, match="No space"):
        filler.write_bytes(bytes(13 << 20))
    until(
        lambda: (
            station.ask("/api/counts/reset", {})[0] != 200 or drop(incoming / f"{time.time()}.png") is None
        )
    )
    plc.write(2, 2)
    until(lambda: plc.read().faults & 6)
    filler.unlink()
    until(lambda: (each := plc.read()).ready and each.recipe == 2, 15)
    drop(incoming / "lid.png")
    until(lambda: plc.read().ok)


@pytest.mark.parametrize("stored", ["the command line's", "an upload"])
def test_a_damaged_stored_model_gives_way_to_the_command_lines(stored, line, incoming, tiny_graph, tmp_path):
    station = line(tiny_graph, "--source", incoming)
    if stored == "an upload":
        station.upload(write_tiny_graph(tmp_path / "new.onnx", threshold=0.7))
    path = station.data / f"models/{station.status['model']['id']}.onnx"
    station.stop()
    path.write_bytes(path.read_bytes()[:500])
    assert station.start().status["model"]["name"] == "tiny.onnx" and "is damaged" in station.log


def test_a_damaged_stored_model_is_a_fault_that_an_upload_mends(line, incoming, tiny_graph):
    station = line("--source", incoming)
    station.upload(tiny_graph)
    station.stop()
    next(station.data.glob("models/*")).write_bytes(b"")
    assert "Give the station tiny.onnx again" in station.start().status["faults"]["model"]
    assert station.upload(tiny_graph)[0] == 200 and station.status["state"] == "running"


def test_a_damaged_upload_is_not_blamed_on_a_missing_backend(line, incoming, tiny_graph):
    station, model = line(tiny_graph, "--source", incoming, "--backend", "auto"), onnx.load(tiny_graph)
    model.graph.node[3].op_type = "Abz"
    code, answer = station.ask("/api/model", model.SerializeToString())
    assert code == 422 and "xport" in answer["error"] and "pip install" not in answer["error"]


def test_idle_connections_shut_nobody_out(with_plc, incoming, tiny_graph, stack):
    station, plc = with_plc(tiny_graph, "--source", incoming)
    for port in [station.port, station.modbus] * 205:
        stack.enter_context(socket.create_connection(("127.0.0.1", port)))
    assert station.ask("/health")[0] == 200 and plc.read().ready and station.connect().read().ready


def test_deleting_the_lock_admits_no_second_station(line, incoming, tiny_graph):
    station = line(tiny_graph, "--source", incoming)
    (station.data / "lock").unlink()
    command = [sys.executable, "-m", "normocc.runtime._line.command", "--source", incoming, "--web", "0"]
    second = subprocess.run([*command, "--data", station.data], capture_output=True, text=True, timeout=20)
    assert second.returncode == 1 and "another station" in second.stderr


def test_a_kill_during_an_upload_leaves_nothing_behind(line, incoming, tiny_graph, tmp_path):
    (scratch := tmp_path / "scratch").mkdir()
    station = line(tiny_graph, "--source", incoming, environment=os.environ | {"TMPDIR": str(scratch)})
    before = set(station.data.rglob("*"))
    with socket.create_connection(("127.0.0.1", station.port)) as raw:
        raw.sendall(
            b"POST /api/model HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9999999\r\n\r\n" + bytes(2**20)
        )
        time.sleep(0.5)
        station.kill()
    assert not list(scratch.rglob("*.onnx")) and set(station.data.rglob("*")) == before


def test_a_restart_keeps_the_drift_alarm_and_the_chart(line, incoming, tiny_graph):
    station = line(tiny_graph, "--source", incoming)
    for number in range(30):
        drop(incoming / f"{number}.png", defect=True)
    before = until(lambda: len((status := station.status)["ratios"]) == 30 and status)
    station.kill()
    after = station.start().status
    assert before["drift"] and (after["drift"], after["ratios"]) == (before["drift"], before["ratios"])
