"""anomalib in an environment of its own, and the graphs exported from it."""

import importlib.metadata
import logging
import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from normocc.runtime import NormoccError
from normocc.runtime.files import write_file

log = logging.getLogger("normocc")

ANOMALIB = "2.7.0"
PEERS = {
    "patchcore": "PatchCore",
    "patchcore-r18": "PatchCore ResNet-18 1%",
    "anomalydino": "AnomalyDINO",
    "efficientad-s": "EfficientAD-S",
    "padim": "PaDiM",
}
"""Each peer's name in `worker.py`, and its label."""


class PeerEnvironment:
    """Everything is made on first use and kept under `folder`."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder.absolute() / f"anomalib-{ANOMALIB}"

    def worker(self, *arguments: str) -> list[str]:
        """The command that runs `worker.py`, after installing anomalib if need be."""
        return self._command("worker.py", *arguments)

    def graph(self, peer: str) -> Path:
        path = self._folder / f"{peer}.onnx"
        if not path.is_file():
            with tempfile.TemporaryDirectory(prefix="normocc-") as scratch:
                exported = Path(scratch, path.name)
                self._run(f"Exporting {PEERS[peer]}", self.worker("export", peer, str(exported)))
                write_file(path, exported.read_bytes())
        return path

    def _command(self, program: str, *arguments: str) -> list[str]:
        # -I keeps this folder off the path, where its files would hide packages of the same name.
        return [self._python(), "-I", str(Path(__file__).with_name(program)), *arguments]

    def run_program(self, doing: str, program: str, *arguments: str) -> None:
        self._run(doing, self._command(program, *arguments))

    def _python(self) -> str:
        environment = self._folder / "environment"
        python = str(environment / ("Scripts/python.exe" if os.name == "nt" else "bin/python"))
        wanted, record = " ".join(requirements()).encode(), environment / "requirements.installed"
        if not (record.is_file() and record.read_bytes() == wanted):
            self._run(f"Creating {environment}", [sys.executable, "-m", "venv", str(environment)])
            self._run(
                f"Installing anomalib {ANOMALIB}, about 6 GB",
                [python, "-m", "pip", "install", *requirements()],
            )
            # Written last, so that an interrupted install is taken up again.
            write_file(record, wanted)
        return python

    def _run(self, doing: str, command: Sequence[str]) -> None:
        log.info("%s", doing)
        child = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
        if child.returncode:
            raise failure(doing, child.stdout, f"Mend that, or delete {self._folder} to start afresh.")


def requirements() -> list[str]:
    """anomalib on the same PyTorch as ours, so that neither side trains on a faster one."""
    try:
        # Without a local label such as +cpu, which PyPI does not have.
        same = [f"{n}=={importlib.metadata.version(n).partition('+')[0]}" for n in ("torch", "torchvision")]
    except importlib.metadata.PackageNotFoundError as error:
        raise NormoccError(f"{error.name} is not installed. In the checkout, run: pip install .") from error
    return [f"anomalib=={ANOMALIB}", "onnx", *same]


def failure(doing: str, output: bytes, fix: str) -> NormoccError:
    """The error for a child process that failed, with the end of what it printed."""
    ending = output.decode(errors="replace").strip().splitlines()[-8:]
    return NormoccError("\n".join([f"{doing}: failed.", *(f"  {line}" for line in ending), fix]))
