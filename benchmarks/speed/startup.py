"""Start-up time and peak memory, measured in new processes so that nothing is loaded already."""

import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from normocc.benchmarks.speed.stages import EndToEnd, noise_frame
from normocc.runtime import BackendError, Detector, NormoccError
from normocc.runtime._imaging.levels import as_counts
from normocc.runtime._imaging.resize import Size


@dataclass(frozen=True)
class Startup:
    cold_s: float
    """From launching Python to the first score, with an empty cache of compiled models."""
    cached_s: float
    cold_peak_memory_mb: float | None
    peak_memory_mb: float | None
    """Of the whole process, in host memory, after a cached start and a few full batches."""


def measure_startup(
    model: Path, backend: str, threads: int | None, batch: int, frame_size: Size, with_map: bool = True
) -> Startup:
    """Start twice on a private cache, which leaves the user's own as it was."""
    with tempfile.TemporaryDirectory(prefix="normocc-") as cache:
        job = json.dumps([os.fspath(model), backend, threads, batch, frame_size, with_map, cache])
        runs = []
        for _ in range(2):
            launched = time.time()
            child = subprocess.run(
                [sys.executable, "-m", __name__, job], capture_output=True, text=True, errors="replace"
            )
            if child.returncode:
                cause = (child.stderr.strip().splitlines() or [f"exit code {child.returncode}"])[-1]
                raise BackendError(
                    f"{model}: did not start on {backend} in a new process ({cause}). "
                    "--no-startup leaves this measurement out."
                )
            ready, peak = json.loads(child.stdout.splitlines()[-1])
            runs.append((ready - launched, peak))
    return Startup(runs[0][0], runs[1][0], runs[0][1], runs[1][1])


def _peak_memory_mb() -> float | None:
    if sys.platform == "linux":
        # Not getrusage: on Linux its peak starts from that of the parent process.
        return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
    if sys.platform == "darwin":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return None


def _child(job: str) -> None:
    model, backend, threads, batch, frame_size, with_map, cache = json.loads(job)
    with Detector(model, backend, threads=threads, max_batch=batch, cache_dir=cache) as detector:
        frame = noise_frame(frame_size)
        detector(as_counts(frame, detector.card.levels), with_map=with_map)
        ready = time.time()
        score_batch = EndToEnd(detector, [frame] * batch, with_map)
        for _ in range(3):
            score_batch()
    print(json.dumps([ready, _peak_memory_mb()]))


if __name__ == "__main__":
    try:
        _child(sys.argv[1])
    except NormoccError as error:
        sys.exit(str(error))
