"""A station in a process of its own, and the real peers that talk to it."""

import json
import re
import shutil
import socket
import struct
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.request
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import cv2
import pytest

from tests.runtime.samples import part

STATUS = "ready valid ok ng error cause part tag heartbeat recipe drift faults".split()  # noqa: SIM905
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))

_NUMBERS = count(1)


def new_part(defect=False, width=96, height=64):
    """A frame that equals no other, as a real camera's does not."""
    frame, number = part(defect, width, height), next(_NUMBERS)
    for bit in range(16):
        frame[48:56, 6 * bit : 6 * bit + 6] += 12 * (number >> bit & 1)
    return frame


def encoded(suffix, frame):
    return cv2.imencode(suffix, frame[:, :, ::-1])[1].tobytes()


def drop(path, defect=False, **size):
    """Write a new part's file in place, as an FTP server does."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(encoded(path.suffix, new_part(defect, **size)))
    return path


def by_name(rows):
    return [(Path(row["source"]).name, row.get("anomalous", "error")) for row in rows]


def need(program):
    return (
        shutil.which(program)
        or shutil.which(program, path="/usr/sbin:build/promtool")
        or pytest.skip(f"{program} is not installed")
    )


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def until(condition, seconds=40):
    """The first true value of `condition()`."""
    end = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < end, f"waited in vain at line {condition.__code__.co_firstlineno}"
        time.sleep(0.02)
    return value


class Line:
    def __init__(self, folder, *arguments, host="127.0.0.1", environment=None, before=(), patch=""):
        """`patch` is code that runs in its process first."""
        self.port, self.data, self._log = free_port(), folder / "data", folder / "log"
        self.url, self._environment = f"http://127.0.0.1:{self.port}", environment
        main = f"{patch}\nfrom normocc.runtime._line.command import main\nraise SystemExit(main())"
        entry = ["-c", main] if patch else ["-m", "normocc.runtime._line.command"]
        program = [*before, sys.executable, *entry, "--backend", "cpu"]
        self._command = [*program, *map(str, arguments), "--data", self.data, "--web", f"{host}:{self.port}"]

    def start(self):
        with open(self._log, "ab") as log:
            self.process = subprocess.Popen(self._command, stderr=log, env=self._environment)
        until(self._is_up)
        return self

    def _is_up(self):
        assert self.process.poll() is None, self.log
        try:
            return self.ask("/health")[0] == 200 or "Starting" not in str(self.ask("/api/status")[1])
        except OSError:
            return False

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        self.process.terminate()
        assert self.process.wait(30) == 0 and "Traceback" not in self.log, self.log

    @property
    def log(self):
        return self._log.read_text()

    def ask(self, path, body=None, **headers):
        """The status code, and JSON or bytes. With a `body` it is a POST."""
        content = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
        named = {name.replace("_", "-"): value for name, value in headers.items()}
        try:
            answer = _DIRECT.open(urllib.request.Request(self.url + path, content, named), timeout=30)
        except urllib.error.HTTPError as error:
            answer = error
        with answer:
            is_json = answer.headers.get_content_type() == "application/json"
            return answer.status, json.load(answer) if is_json else answer.read()

    @property
    def status(self):
        return self.ask("/api/status")[1]

    def upload(self, path, query=""):
        return self.ask(f"/api/model?name={path.name}{query}", path.read_bytes())

    def switch(self, recipe):
        assert self.ask("/api/recipe", {"recipe": recipe})[0] == 200
        until(lambda: (each := self.status)["recipe"] == recipe and each["state"] != "loading")

    def results(self, at_least=0):
        """Oldest first."""
        until(lambda: not at_least or len(self.ask("/api/results?limit=100000")[1]["results"]) >= at_least)
        return self.ask("/api/results?limit=100000")[1]["results"][::-1]


class Plc:
    """Debian's mbpoll, which shares no code with the station."""

    def __init__(self):
        self.port = free_port()
        self._command = [need("mbpoll"), "-0", "-1", "-q", "-o", "5", "-p", str(self.port)]

    def _run(self, *words):
        return subprocess.run([*self._command, *map(str, words)], capture_output=True, text=True)

    def write(self, address, *values):
        return self._run("-r", address, "127.0.0.1", *values).returncode == 0

    def read(self):
        """None if the station does not answer."""
        values = [
            int(each)
            for each in re.findall(r"\]:\s+(\d+)", self._run("-r", 100, "-c", 18, "127.0.0.1").stdout)
        ]
        return (
            SimpleNamespace(**dict(zip(STATUS, values, strict=False)), rest=values[12:]) if values else None
        )

    def result(self):
        return until(lambda: (each := self.read()).valid and each)

    def inspect(self, tag):
        assert self.write(0, 1, 0, 0, tag)
        answer = self.result()
        assert self.write(0, 0, 1)
        return answer


class Wire:
    """A Modbus client that keeps its connection, and is quick enough to see every answer."""

    def __init__(self, port):
        self.socket, self._lock = socket.create_connection(("127.0.0.1", port), 20), threading.Lock()

    def request(self, body):
        """The answer's bytes, from its function code on."""
        with self._lock:
            self.socket.sendall(struct.pack(">HHHB", 1, 0, len(body) + 1, 1) + body)
            length = struct.unpack(">4xHx", self.socket.recv(7, socket.MSG_WAITALL))[0]
            return self.socket.recv(length - 1, socket.MSG_WAITALL)

    def write(self, address, *values):
        body = struct.pack(f">BHHB{len(values)}H", 16, address, len(values), 2 * len(values), *values)
        assert self.request(body)[0] == 16

    def read(self):
        values = struct.unpack(">2x12HffI", self.request(struct.pack(">BHH", 3, 100, 18)))
        return SimpleNamespace(**dict(zip([*STATUS, "score", "threshold", "id"], values, strict=True)))

    def result(self):
        return until(lambda: (each := self.read()).valid and each)

    def listen(self, seconds):
        """What it is told meanwhile of each part: "ok", "ng" or an error's cause."""
        told, end = {}, time.monotonic() + seconds
        while time.monotonic() < end:
            if (each := self.read()).valid:
                told[each.part] = each.cause or ("ok" if each.ok else "ng")
            time.sleep(0.005)
        return told


class Mosquitto:
    """A broker that keeps its state over a restart, and a lasting subscriber to everything."""

    def __init__(self, folder, settings="allow_anonymous true", options=()):
        self.port, self._folder, self._options = free_port(), folder, list(map(str, options))
        lines = ["user root", "persistence true", f"persistence_location {folder}", "max_queued_messages 0"]
        (folder / "broker.conf").write_text(
            "\n".join([*lines, f"listener {self.port} 127.0.0.1", settings, ""])
        )
        self.start()
        self.take()

    def start(self):
        command = [need("mosquitto"), "-c", self._folder / "broker.conf"]
        self._process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
        assert any("running" in line for line in self._process.stderr)

    def stop(self):
        self._process.terminate()
        self._process.communicate()

    def _subscribe(self, *words):
        command = [need("mosquitto_sub"), "-h", "localhost", "-p", str(self.port), *self._options, *words]
        return list(
            map(json.loads, subprocess.run(command, capture_output=True, text=True).stdout.splitlines())
        )

    def take(self):
        """The results that have come since the last call."""
        return self._subscribe("-c", "-i", "listener", "-q", "1", "-t", "cell/results", "-W", "1")

    def status(self):
        return next(iter(self._subscribe("-t", "cell/status", "-C", "1", "-W", "1")), {})

    def all_of(self, count):
        """Each id once, as a consumer must take them."""
        got = {}
        until(lambda: got.update({row["id"]: row for row in self.take()}) or len(got) >= count)
        return sorted(got.values(), key=lambda row: row["id"])
