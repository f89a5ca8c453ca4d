"""Training time and peak memory, beside anomalib's PatchCore on the same folder."""

import logging
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from normocc.benchmarks._research.peers.environment import PEERS, PeerEnvironment, failure
from normocc.benchmarks.report.text import figure, text_table
from normocc.runtime import ImageError, NormoccError
from normocc.runtime._imaging.images import find_images
from normocc.runtime._system.conditions import machine_conditions

log = logging.getLogger("normocc")
TRAIN = (sys.executable, "-c", "import sys; from normocc.train.command import main; sys.exit(main())")


def time_process(label: str, command: Sequence[str]) -> dict[str, Any]:
    """Seconds from launch to exit, and peak memory, which on Linux is never below this process's own."""
    if not hasattr(os, "wait4"):
        raise NormoccError("Peak memory cannot be read on this system. Use Linux or macOS.")
    log.info("Training %s", label)
    with tempfile.TemporaryFile() as output:
        start = time.perf_counter()
        with subprocess.Popen(command, stdout=output, stderr=subprocess.STDOUT) as child:
            _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - start
        if status:
            output.seek(0)
            raise failure(f"Training {label}", output.read(), "Check the folder, and that memory suffices.")
    unit = 1 if sys.platform == "darwin" else 1024
    return {"label": label, "seconds": seconds, "peak_memory_mb": usage.ru_maxrss * unit / 1e6}


def time_training(folder: Path, environment: PeerEnvironment) -> dict[str, Any]:
    """Train each once, in a process of its own. Returns the object that `--json` prints."""
    images = len(find_images(folder))
    if not images:
        raise ImageError(f"{folder}: holds no images. Give a folder of good parts.")
    good = str(folder.absolute())
    with tempfile.TemporaryDirectory(prefix="normocc-") as scratch:
        peer_command = environment.worker("train", good, scratch)
        ours = time_process("normocc-train", [*TRAIN, good, "-o", f"{scratch}/part.safetensors"])
        peer = time_process(PEERS["patchcore-r18"], peer_command)
    return {
        "images": images,
        "ours": ours,
        "peer": peer,
        "time_ratio": ours["seconds"] / peer["seconds"],
        "conditions": machine_conditions(),
    }


def training_table(run: Mapping[str, Any]) -> str:
    rows = [
        (r["label"], figure(r["seconds"]), figure(r["peak_memory_mb"])) for r in (run["ours"], run["peer"])
    ]
    table = text_table([(f"Training on {run['images']} images", "Seconds", "Peak memory, MB"), *rows])
    return f"{table}\nnormocc-train takes {run['time_ratio']:.2f} of the peer's time."
