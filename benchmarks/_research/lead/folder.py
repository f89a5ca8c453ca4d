"""normocc-infer's rate on a folder of 5-megapixel JPEGs, beside decoding alone and the graph alone."""

import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image

from normocc.benchmarks.speed.latency import median, wait_until_quiet
from normocc.runtime import Detector
from normocc.runtime._archive.jobs import Job
from normocc.runtime._archive.streams import open_streams, score_in_streams
from normocc.runtime._imaging.frames import to_input
from normocc.runtime._imaging.images import read_image
from normocc.runtime._system.cores import threads_each, usable_cores
from normocc.runtime.model_file import open_model

FRAME = (2448, 2048)  # Five megapixels, a usual industrial camera.
FILES = 64  # Enough that the streams' start and end hardly count.
_TURNS = 3  # The median of three drops one disturbed turn.
_LARGE_FOLDER = 10_000


def write_jpeg(image: Path, path: Path) -> Path:
    """`image` at 5 megapixels, with a sensor's noise, which costs a decoder time."""
    pixels = to_input(read_image(image), FRAME)
    noisy = pixels + np.random.default_rng(0).normal(0, 3, pixels.shape)
    Image.fromarray(noisy.clip(0, 255).astype(np.uint8)).save(path, quality=92)
    return path


def time_folder(graph: Path, backend: str, jpeg: Path) -> dict[str, dict[str, float]]:
    """Frames a second, with every core for each job, and with half the cores each for decoding and graph."""
    model, jobs = open_model(graph), [Job(str(jpeg), None)] * FILES
    with ExitStack() as stack:
        whole = stack.enter_context(Detector(model, backend))
        half = stack.enter_context(Detector(model, backend, threads=threads_each(2)))
        usual = stack.enter_context(open_streams(model, backend, _LARGE_FOLDER, None, None))
        frames = [whole.prepare(jpeg)] * FILES

        def decode(cores: int) -> None:
            with ThreadPoolExecutor(cores) as pool:
                deque(pool.map(whole.prepare, [jpeg] * FILES), maxlen=0)

        def infer(detectors: Sequence[Detector]) -> None:
            deque(score_in_streams(detectors, jobs, False), maxlen=0)

        tasks: dict[tuple[str, str], Callable[[], object]] = {}
        for case, cores, alone, streams in (
            ("all cores", usable_cores(), whole, usual),
            ("half each", threads_each(2), half, [half]),
        ):
            tasks[case, "decoding"] = partial(decode, cores)
            tasks[case, "graph"] = partial(alone.score_prepared, frames, with_map=False)
            tasks[case, "infer"] = partial(infer, streams)
        turns = [{key: _rate(task) for key, task in tasks.items()} for _ in range(_TURNS)]
    rates: dict[str, dict[str, float]] = {}
    for case, job in tasks:
        rates.setdefault(case, {})[job] = median([turn[case, job] for turn in turns])
    return rates


def _rate(task: Callable[[], object]) -> float:
    wait_until_quiet()
    start = time.perf_counter()
    task()
    return FILES / (time.perf_counter() - start)
