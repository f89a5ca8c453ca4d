"""A station on pylon's emulator, a PLC for it, and a browser on its page."""

import os
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from pymodbus.client import ModbusTcpClient

from normocc.runtime import NormoccError
from normocc.runtime._line.handshake import TRIGGER
from normocc.runtime._line.outputs.registers import STATUS

_POLL = 0.001  # Seconds between reads, as a fast PLC scans.
_PATIENCE = 600  # Seconds for the station to start, which may compile the model.


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@contextmanager
def running(command: Sequence[str], log: Path) -> Iterator[subprocess.Popen[bytes]]:
    with open(log, "wb") as file, subprocess.Popen(command, stdout=file, stderr=file) as process:
        try:
            yield process
        finally:
            process.terminate()


def station_command(model: Path, camera: dict[str, str], data: Path, web: int, modbus: int) -> list[str]:
    features = [f"--camera={name}={value}" for name, value in camera.items()]
    places = ["--data", str(data), "--web", str(web), "--modbus", str(modbus), "--disk-mb", "300"]
    return [
        sys.executable,
        "-m",
        "normocc.runtime._line.command",
        str(model),
        "--source=pylon:",
        # The emulator repeats its files, and there may be only one.
        *["--allow-repeats"] * (len(os.listdir(camera["ImageFilename"])) == 1),
        *features,
        *places,
    ]


def browser_command(port: int, profile: Path) -> list[str]:
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        raise NormoccError("Chromium is not installed. Install it, or use --no-page.")
    flags = ["--headless", "--disable-gpu", "--no-first-run", "--disable-background-networking"]
    flags += ["--remote-debugging-port=0", f"--user-data-dir={profile}", "--window-size=1280,800"]
    return [browser, *flags, *["--no-sandbox"] * (os.geteuid() == 0), f"http://127.0.0.1:{port}/"]


class Plc:
    def __init__(self, port: int, station: subprocess.Popen[bytes], log: Path) -> None:
        self._client, until = ModbusTcpClient("127.0.0.1", port=port), time.monotonic() + _PATIENCE
        self.parts = self.rejects = 0
        while not (self._client.connect() and self._status()[0]):
            if station.poll() is not None or time.monotonic() > until:
                raise NormoccError(f"The station did not get ready. It said: {log.read_text().strip()}")
            time.sleep(0.2)

    def _status(self) -> list[int]:
        return list(self._client.read_holding_registers(STATUS, count=6).registers)

    def inspect(self, soonest_ms: float) -> float:
        """Milliseconds from a trigger to its result. Asking before `soonest_ms` would only cost time."""
        start = time.perf_counter()
        self._client.write_registers(TRIGGER, [1, 0])
        time.sleep(soonest_ms / 1000)
        while not (status := self._status())[1]:
            time.sleep(_POLL)
        milliseconds = 1000 * (time.perf_counter() - start)
        if status[4]:
            raise NormoccError(f"A part got error {status[5]}, not a verdict. Run nothing else meanwhile.")
        self.parts, self.rejects = self.parts + 1, self.rejects + status[3]
        self._client.write_registers(TRIGGER, [0, 1])
        return milliseconds
