"""Ways in which a PLC might be told OK for a part that was not scored, each through a running station."""

import http.server
import os
import re
import shutil
import signal
import sqlite3
import threading
import time
from contextlib import closing

import cv2
import pytest

from tests.runtime.line.rig import by_name, drop, encoded, free_port, new_part, until
from tests.runtime.samples import part, save
from tests.tiny_graph import write_tiny_graph

pytestmark = pytest.mark.slow
NO_EVENTS = """
import inotify_simple, os
def refuse(*_, **__): raise OSError(28, "No space left on device")
inotify_simple.INotify.add_watch = refuse
"""
"""As on a network share, whose files come with no event."""
EITHER = pytest.mark.parametrize("patch", ["", NO_EVENTS], ids=["events", "scans"])


@EITHER
@pytest.mark.parametrize("how", ["in place", "by renaming"])
def test_a_bad_file_that_is_replaced_by_a_good_one_is_a_part_of_its_own(
    how, patch, with_plc, incoming, tiny_graph
):
    station, plc = with_plc(tiny_graph, "--source", incoming, patch=patch)
    for defect in True, False:
        path = drop(incoming / ("latest.jpg" if how == "in place" else ".upload.jpg"), defect)
        path.replace(incoming / "latest.jpg")
        time.sleep(0.15)
    until(lambda: plc.read().ok)
    assert plc.read().part == 2
    rows = station.results(2)
    assert [(row["part"], row.get("anomalous", True)) for row in rows] == [(1, True), (2, False)]


def test_a_file_that_is_written_over_or_removed_before_it_is_read_has_an_error(
    with_plc, incoming, tiny_graph
):
    station, plc = with_plc(tiny_graph, "--source", incoming)
    station.process.send_signal(signal.SIGSTOP)
    time.sleep(0.15)
    drop(incoming / "brief.png", defect=True).unlink()
    for defect in True, False:
        drop(incoming / "latest.png", defect)
    station.process.send_signal(signal.SIGCONT)
    assert plc.result().part == 3
    rows = sorted(station.results(3), key=lambda row: row["part"])
    assert by_name(rows) == [("brief.png", "error"), ("latest.png", "error"), ("latest.png", False)]


def archive(path):
    (path.parent / "done").mkdir(exist_ok=True)
    return path.parent / "done" / path.name


DISGUISES = {
    "renamed": lambda path: path.rename(path.with_name("fresh.png")),
    "renamed and touched": lambda path: path.rename(path.with_name("fresh.png")).touch(),
    "moved": lambda path: path.rename(archive(path)),
    "copied": lambda path: shutil.copy(path, archive(path)),
    "linked": lambda path: os.link(path, path.with_name("fresh.png")),
    "touched": lambda path: path.touch(),
    "made private": lambda path: path.chmod(0o600),
    "in a renamed folder": lambda path: path.parent.rename(path.parent.with_name("tuesday")),
}


@EITHER
def test_an_old_good_file_is_never_a_new_part(patch, with_plc, incoming, tiny_graph):
    # With no event to tell of the rename, only its content is left, and that makes it a frozen camera's.
    names = [each for each in DISGUISES if not patch or each != "renamed and touched"]
    old = {name: drop(incoming / f"{number}/{number}.png") for number, name in enumerate(names)}
    station, plc = with_plc(tiny_graph, "--source", incoming, patch=patch)
    station.results(len(old))
    drop(incoming / "bad.png", defect=True)
    time.sleep(0.1)
    for name, path in old.items():
        DISGUISES[name](path)
    plc.result()
    assert plc.listen(1) == {1: "ng"} and len(station.results()) == len(old) + 1
    station.kill()
    drop(incoming / "last.png")
    assert by_name(station.start().results(len(old) + 2)[len(old) :]) == [
        ("bad.png", True),
        ("last.png", False),
    ]


def test_a_copy_of_an_old_good_file_under_a_new_name_is_an_error(with_plc, incoming, tiny_graph):
    old = drop(incoming / "old.png")
    station, plc = with_plc(tiny_graph, "--source", incoming)
    drop(incoming / "bad.png", defect=True)
    station.results(2)
    shutil.copy(old, incoming / "new.png")
    assert "identical to" in station.results(3)[2].get("error", "") and plc.read().cause == 9


def test_a_file_that_a_scan_finds_late_is_no_ok(with_plc, incoming, tiny_graph, tmp_path):
    station, plc = with_plc(tiny_graph, "--source", incoming, "--deadline-ms", 500)
    # A folder that is moved in is like a share that lists its files late: they come with no event.
    drop(tmp_path / "elsewhere/a.png")
    time.sleep(0.7)
    (tmp_path / "elsewhere").rename(incoming / "found")
    assert plc.result().cause == 5 and by_name(station.results(1)) == [("a.png", "error")]


def test_a_name_that_is_not_utf_8_does_not_end_the_events(with_plc, incoming, tiny_graph):
    station, _ = with_plc(tiny_graph, "--source", incoming)
    drop(incoming / os.fsdecode(b"caf\xe9.png"))
    station.results(1)
    # Only an event can tell of this one.
    drop(incoming / "brief.png").unlink()
    assert by_name(station.results(2))[1][0] == "brief.png"


@pytest.mark.parametrize("is_allowed", [False, True])
def test_a_frozen_camera_gets_one_ok(is_allowed, with_plc, emulator, incoming, tiny_graph):
    environment, camera = emulator
    save(incoming / "a.png", part())
    station, plc = with_plc(
        tiny_graph, *camera(incoming), *["--allow-repeats"] * is_allowed, environment=environment
    )
    causes = []
    for _ in range(5):
        plc.write(0, 1, 0)
        causes.append(plc.result().cause)
        plc.write(0, 0, 1)
    assert causes == [0] + [0 if is_allowed else 9] * 4
    assert ["frozen" in row.get("error", "") for row in station.results(5)] == list(map(bool, causes))


def test_a_frozen_camera_that_writes_one_file_again_gets_errors(with_plc, incoming, tiny_graph):
    station, plc = with_plc(tiny_graph, "--source", incoming)
    content = encoded(".png", part())
    for number in range(1, 4):
        (incoming / "latest.png").write_bytes(content)
        station.results(number)
    assert ["error" in row for row in station.results()] == [False, True, True] and plc.read().cause == 9


@pytest.mark.parametrize("name", ["record.sqlite", "record.sqlite-wal"])
def test_nothing_passes_while_the_record_is_moved_away(name, with_plc, incoming, tiny_graph, tmp_path):
    station, plc = with_plc(tiny_graph, "--source", incoming)
    drop(incoming / "before.png")
    station.results(1)
    (station.data / name).rename(tmp_path / "moved")
    drop(incoming / "during.png")
    until(lambda: plc.read().faults & 4 or plc.read().part == 2)
    assert plc.listen(1).get(2) != "ok" and not plc.read().ready
    assert "was moved" in station.status["faults"]["record"] and not (station.data / name).exists()
    (tmp_path / "moved").rename(station.data / name)
    until(lambda: plc.read().ready)
    assert [name for name, _ in by_name(station.results(2))] == ["before.png", "during.png"]


def test_a_record_that_was_moved_away_has_its_last_rows(line, incoming, tiny_graph, tmp_path):
    station = line(tiny_graph, "--source", incoming)
    drop(incoming / "a.png")
    station.results(1)
    (station.data / "record.sqlite").rename(tmp_path / "moved.sqlite")
    station.stop()
    with closing(sqlite3.connect(tmp_path / "moved.sqlite")) as moved:
        assert moved.execute("SELECT count(*) FROM results").fetchone() == (1,)


def test_a_triggered_stream_is_scored_on_a_frame_from_after_the_trigger(
    with_plc, tiny_graph, tmp_path, stack
):
    # Only the key frames are used, as each stands alone and so can be sent at any time.
    video = cv2.VideoWriter(str(tmp_path / "a.m4v"), cv2.VideoWriter_fourcc(*"mp4v"), 25, (96, 64))
    for number in range(240):
        video.write(new_part(defect=number >= 120))
    video.release()
    body = (tmp_path / "a.m4v").read_bytes().partition(b"mdat")[2].partition(b"moov")[0][:-4]
    header = re.search(rb"(?s)\x00\x00\x01\xb0.*?Lavc[\d.]+", (tmp_path / "a.m4v").read_bytes())[0]
    whole = re.findall(rb"(?s)\x00\x00\x01\xb6[\x00-\x3f].*?(?=\x00\x00\x01|\Z)", body)
    frames, shown, stop = [whole[:5], whole[-5:]], [0], threading.Event()

    class Camera(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.end_headers()
            self.wfile.write(header + b"".join(frames[0]) * 30)
            for number in range(10**6):
                if stop.wait(0.04):
                    return
                self.wfile.write(frames[shown[0]][number % 5])

    server = stack.enter_context(http.server.ThreadingHTTPServer(("127.0.0.1", free_port()), Camera))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    stack.callback(server.shutdown)
    stack.callback(stop.set)
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    url = f"http://127.0.0.1:{server.server_port}/a.m4v"
    _, plc = with_plc(tiny_graph, "--source", url, environment=environment | {"OPENCV_FFMPEG_THREADS": "16"})
    for defect in 1, 0, 1:
        shown[0] = defect
        plc.write(0, 1, 0)
        answer = plc.result()
        assert (answer.ok, answer.cause) == (1 - defect, 0)
        plc.write(0, 0, 1)


@pytest.fixture
def triggered(with_plc, emulator, incoming, tiny_graph):
    environment, camera = emulator
    for number in range(5):
        drop(incoming / f"{number}.png")
    return with_plc(tiny_graph, *camera(incoming), environment=environment)


def test_a_second_client_does_not_read_the_first_ones_ok(triggered):
    station, first = triggered
    second = station.connect()
    first.write(0, 1, 0, 0, 0)
    time.sleep(0.02)
    second.write(0, 1, 0, 0, 0)
    assert vars(second.result()).items() >= {"part": 2, "ok": 0, "cause": 1}.items()
    assert sorted(row["part"] for row in station.results(2)) == [1, 2]
    # Each may go on writing in every cycle.
    first.write(0, 1, 0, 0, 0)
    second.write(0, 1, 0, 0, 0)
    assert second.read().part == 2


def test_a_client_that_connects_anew_for_each_request_triggers_once(triggered):
    station, plc = triggered
    for _ in range(3):
        client = station.connect()
        client.write(0, 1, 0, 0, 7)
        client.socket.close()
        time.sleep(0.1)
    assert vars(plc.result()).items() >= {"part": 1, "ok": 1, "tag": 7}.items()


@pytest.mark.parametrize("ending", ["kill", "stop"])
def test_a_trigger_that_is_held_across_a_restart_takes_no_frame(ending, triggered):
    station, plc = triggered
    plc.write(0, 1, 0, 0, 41)
    plc.result()
    getattr(station, ending)()
    plc = station.start().connect()
    until(lambda: plc.read().ready)
    plc.write(0, 1, 0, 0, 41)
    assert vars(plc.result()).items() >= {"ok": 0, "cause": 1}.items()
    plc.write(0, 0, 1)
    plc.write(0, 1, 0, 0, 42)
    assert vars(plc.result()).items() >= {"ok": 1, "tag": 42}.items()


@EITHER
def test_a_plc_may_trigger_a_folder_and_gets_the_next_new_file(patch, with_plc, incoming, tiny_graph):
    station, plc = with_plc(tiny_graph, "--source", incoming, patch=patch)
    for tag, defect in (5, True), (6, False), (7, True):
        if tag > 5:
            drop(incoming / f"stray-{tag}.png", not defect)
        plc.write(0, 1, 0, 0, tag)
        drop(incoming / f"{tag}.png", defect)
        assert (
            vars(plc.result()).items() >= {"tag": tag, "part": tag - 4, "ok": not defect, "cause": 0}.items()
        )
        plc.write(0, 0, 1)
    parts = {name: row.get("part") for row in station.results(5) for name, _ in by_name([row])}
    assert parts == {"5.png": 1, "6.png": 2, "7.png": 3, "stray-6.png": None, "stray-7.png": None}


def test_a_part_that_a_kill_cut_short_gets_its_row_at_the_next_start(with_plc, incoming, tiny_graph):
    station, plc = with_plc(tiny_graph, "--source", incoming, "--trigger", "software")
    plc.write(0, 1)
    station.kill()
    (row,) = station.start().results(1)
    assert row["part"] == 1 and "stopped before" in row["error"]


def test_an_empty_recipe_is_still_in_force_after_a_restart(line, incoming, tiny_graph):
    station = line(tiny_graph, "--source", incoming)
    station.switch(2)
    station.stop()
    drop(incoming / "lid.png")
    (row,) = station.start().results(1)
    assert row["recipe"] == 2 and "no model" in row["error"]


SLOW = """
import time
from normocc.runtime import Detector
score = Detector.score_prepared
Detector.score_prepared = lambda *given: time.sleep(0.05) or score(*given)
"""


@pytest.mark.parametrize("is_killed", [False, True])
def test_waiting_files_are_judged_by_the_recipe_that_they_came_under(
    is_killed, line, incoming, tiny_graph, tmp_path
):
    lenient = write_tiny_graph(tmp_path / "lenient.onnx", threshold=9.0)
    for number in range(40):
        drop(incoming / f"{number}.png", defect=True)
    station = line(tiny_graph, "--recipe", f"2={lenient}", "--source", incoming, patch=SLOW)
    station.switch(2)
    if is_killed:
        station.kill()
        station.start()
    drop(incoming / "lid.png", defect=True)
    verdicts = {row["source"]: (row["recipe"], row["anomalous"]) for row in station.results(41)}
    assert verdicts.pop(str(incoming / "lid.png")) == (2, False) and set(verdicts.values()) == {(1, True)}


@pytest.mark.parametrize("when", ["while collecting", "after a restart", "before the first part"])
def test_a_model_of_another_frame_size_passes_nothing(when, line, incoming, tmp_path):
    square = write_tiny_graph(tmp_path / "square.onnx", frame_size=(512, 512))
    station, size = line("--source", incoming), {"width": 1920, "height": 1080}
    if when == "before the first part":
        station.upload(square)
        drop(incoming / "a.jpg", **size)
        said = station.results(1)[0]
    else:
        drop(incoming / "a.jpg", **size)
        until(lambda: station.status["folders"]["good"]["count"])
        if when == "after a restart":
            station.stop()
            station.start()
        said = station.upload(square)[1]
    assert "512x512, and this line gives 1920x1080" in said.get("error", "")


@pytest.mark.parametrize("is_restarted", [False, True])
def test_a_model_that_rejects_the_last_frames_is_taken_only_when_confirmed(
    is_restarted, line, incoming, tiny_graph, tmp_path
):
    station, other = (
        line(tiny_graph, "--source", incoming),
        write_tiny_graph(tmp_path / "b.onnx", threshold=0.01),
    )
    for number in range(3):
        drop(incoming / f"{number}.png")
        station.results(number + 1)
    if is_restarted:
        station.stop()
        station.start()
    code, answer = station.upload(other)
    assert (
        code == 409
        and "another product" in answer["error"]
        and station.status["model"]["name"] == "tiny.onnx"
    )
    assert station.upload(other, "&confirm=1")[0] == 200 and station.status["model"]["name"] == "b.onnx"
