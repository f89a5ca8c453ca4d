"""Folders, videos, streams and cameras, through a running station."""

import http.server
import os
import signal
import threading
import time
from pathlib import Path

import cv2
import numpy as np
import pytest

from normocc.runtime import Detector
from tests.runtime.line.rig import Plc, by_name, drop, encoded, free_port, new_part, until
from tests.runtime.samples import part, save

pytestmark = pytest.mark.slow


def test_each_file_is_taken_once_and_only_when_it_is_whole(line, incoming, tiny_graph):
    (incoming / "broken.jpg").write_bytes(b"no picture")
    (incoming / "empty.png").touch()
    save(incoming / "monday/waiting.png", part())
    for name in "notes.txt", ".hidden.png", "upload.png.part":
        (incoming / name).write_bytes(encoded(".png", part()))
    station = line(tiny_graph, "--source", incoming)
    station.results(1)

    jpeg, bitmap = encoded(".jpg", part(defect=True)), encoded(".bmp", new_part())
    (incoming / "slow.jpg").write_bytes(jpeg[:-200])
    with open(incoming / "reserved.bmp", "wb", buffering=0) as file:
        # It has its whole length at once, and would read as half black.
        file.write(bitmap[:9000].ljust(len(bitmap), b"\0"))
        (incoming / "two.jpg").write_bytes(encoded(".jpg", new_part(True)) + encoded(".jpg", new_part()))
        assert len(station.results(3)) == 3
        time.sleep(0.6)
        file.seek(0)
        file.write(bitmap)
    with open(incoming / "slow.jpg", "ab") as file:
        file.write(jpeg[-200:])
    os.utime(incoming / "monday/waiting.png", (1, 1))  # As FTP servers do after an upload.
    (incoming / os.fsdecode(b"caf\xe9.png")).write_bytes(encoded(".png", new_part()))
    rows = station.results(8)
    assert sorted(by_name(rows)) == [
        ("broken.jpg", "error"),
        ("caf\\udce9.png", False),
        ("empty.png", "error"),
        ("reserved.bmp", False),
        ("slow.jpg", True),
        ("two.jpg, frame 0", True),
        ("two.jpg, frame 1", False),
        ("waiting.png", False),
    ]
    assert rows[0]["score"] == Detector(tiny_graph, "cpu")(part()).score

    station.stop()
    save(incoming / "monday/waiting.png", part(defect=True))
    save(incoming / "meanwhile.png", part())
    assert by_name(station.start().results(10)[8:]) == [("waiting.png", True), ("meanwhile.png", False)]

    incoming.rename(incoming.with_name("away"))
    until(lambda: station.ask("/health") == (503, {"state": "fault", "faults": ["source"], "drift": False}))
    incoming.with_name("away").rename(incoming)
    drop(incoming / "after.png")
    assert by_name(station.results(11)[10:]) == [("after.png", False)]


def test_the_plc_hears_of_a_new_file_but_not_of_those_that_waited(line, incoming, tiny_graph):
    plc = Plc()
    save(incoming / "old.png", part())
    station = line(tiny_graph, "--source", incoming, "--modbus", f":{plc.port}", "--deadline-ms", 20_000)
    station.results(1)
    assert (plc.read().valid, plc.read().part) == (0, 0)
    drop(incoming / "new.png")
    assert (plc.result().ok, plc.read().part, station.results(2)[1]["part"]) == (1, 1, 1)


def test_of_files_that_come_together_the_plc_hears_of_the_newest(line, incoming, tiny_graph):
    plc = Plc()
    station = line(tiny_graph, "--source", incoming, "--modbus", f":{plc.port}", "--deadline-ms", 20_000)
    until(lambda: plc.read().ready)
    station.process.send_signal(signal.SIGSTOP)
    for age, name in (2, "part-9.png"), (1, "part-10.png"):
        drop(incoming / name)
        os.utime(incoming / name, (time.time() - age,) * 2)
    station.process.send_signal(signal.SIGCONT)
    parts = {Path(row["source"]).name: row["part"] for row in station.results(2)}
    assert parts == {"part-9.png": 1, "part-10.png": 2}


def test_a_file_that_waited_while_the_station_stood_still_is_no_ok_for_the_plc(line, incoming, tiny_graph):
    plc = Plc()
    station = line(tiny_graph, "--source", incoming, "--modbus", f":{plc.port}")
    station.process.send_signal(signal.SIGSTOP)
    save(incoming / "a.png", part())
    time.sleep(2.2)
    station.process.send_signal(signal.SIGCONT)
    assert (plc.result().cause, by_name(station.results(1)), plc.read().ok) == (5, [("a.png", "error")], 0)


def test_a_video_goes_on_where_it_was_stopped(line, tiny_graph, tmp_path):
    video = cv2.VideoWriter(str(tmp_path / "a.avi"), cv2.VideoWriter_fourcc(*"MJPG"), 5, (96, 64))
    for number in range(12):
        video.write(new_part(defect=number == 7))
    video.release()
    station = line(tiny_graph, "--source", tmp_path / "a.avi", "--fps", 10)
    station.results(1)
    station.kill()
    station.start()
    assert by_name(station.results(12)) == [(f"a.avi, frame {number}", number == 7) for number in range(12)]
    until(lambda: station.status["state"] == "ended")


def test_a_stream_that_is_lost_is_a_fault_until_it_is_back_and_its_password_stays_unseen(
    line, tiny_graph, stack
):
    is_on, shown = threading.Event(), [part()]

    class Camera(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200 if is_on.is_set() else 503)
            self.send_header("Content-Type", "multipart/x-mixed-replace; boundary=next")
            self.end_headers()
            while is_on.is_set():
                jpeg = encoded(".jpg", shown[0])
                self.wfile.write(
                    b"--next\r\nContent-Type: image/jpeg\r\nContent-Length: %d\r\n\r\n%b\r\n"
                    % (len(jpeg), jpeg)
                )
                time.sleep(0.02)

    server, plc = (
        stack.enter_context(http.server.ThreadingHTTPServer(("127.0.0.1", free_port()), Camera)),
        Plc(),
    )
    threading.Thread(target=server.serve_forever, daemon=True).start()
    stack.callback(server.shutdown)
    stack.callback(is_on.clear)
    url = f"http://admin:secret@127.0.0.1:{server.server_port}/live?key=secret"
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    station = line(tiny_graph, "--source", url, "--modbus", f":{plc.port}", environment=environment)
    for frame in part(), part(defect=True):
        until(lambda: plc.read().faults == 1)
        assert vars(plc.inspect(0)).items() >= {"ready": 0, "ok": 0, "ng": 1, "cause": 1}.items()
        shown[0] = frame
        is_on.set()
        until(lambda: plc.read().ready)
        assert plc.inspect(0).ok == (frame.max() < 255)
        is_on.clear()
    assert len(station.results()) == 4 and "secret" not in f"{station.log}{station.status}{station.results()}"


@pytest.mark.parametrize(
    "pixel_format", ["Mono8", "Mono12", "BGR8Packed", "BGRA8Packed", "BayerRG8", "BayerGB12"]
)
def test_pylon_gives_each_pixel_format_as_it_is(
    pixel_format, emulator, incoming, tiny_graph, tmp_path, monkeypatch
):
    from normocc.runtime._line.settings import Settings
    from normocc.runtime._line.sources.pylon import Device

    monkeypatch.setenv("PYLON_CAMEMU", "1")
    frame = part(defect=True) if "Mono" not in pixel_format else part(defect=True)[:, :, 1]
    save(incoming / "a.png", frame)
    features = dict(each.split("=")[1:] for each in emulator[1](incoming, pixel_format=pixel_format)[2:])
    camera, detector = Device(Settings("pylon:", tmp_path, camera=features)), Detector(tiny_graph, "cpu")
    camera.open()
    grab = camera.grab(10)
    camera.close()
    got = detector.prepare(grab.pixels, grab.pixel_format).pixels
    assert grab.pixel_format == pixel_format
    assert (
        np.median(np.abs(got.astype(int) - detector.prepare(frame).pixels)) <= 1 and got[13, 34].min() > 250
    )


def test_a_failed_buffer_is_an_error_for_its_own_trigger(line, emulator, incoming, tiny_graph):
    (environment, camera), plc = emulator, Plc()
    save(incoming / "a.png", part())
    failing = ["--camera", "ForceFailedBufferCount=2", "--camera", "ForceFailedBuffer=1"]
    line(tiny_graph, *camera(incoming), *failing, "--modbus", f":{plc.port}", environment=environment)
    answers = [plc.inspect(number) for number in range(3)]
    assert [(each.tag, each.ok, each.ng, each.cause) for each in answers] == [
        (0, 0, 1, 3),
        (1, 0, 1, 3),
        (2, 1, 0, 0),
    ]


def test_a_gentl_camera_runs_free_and_its_frames_are_collected(line, isolated):
    producer = Path(pytest.importorskip("genicam").__file__).with_name("viky.cti")
    station = line("--source", f"gentl:{producer}#1", "--camera", "PixelFormat=Mono8", "--collect", 2)
    assert station.results(3)[0]["source"] == "gentl:1, frame 1" and station.status["state"] == "collecting"
    station.stop()
    assert [cv2.imread(str(path)).shape for path in station.data.glob("recipe-1/good/*")] == [
        (400, 400, 3)
    ] * 2
    station = line("--source", f"gentl:{producer}")
    assert "finds 0, 1, 2; name one" in station.status["faults"]["source"]
