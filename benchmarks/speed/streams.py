"""Several cameras at once: a detector each, on its own share of the cores."""

import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from normocc.benchmarks.speed.latency import Latency, Schedule, wait_until_quiet
from normocc.benchmarks.speed.stages import EndToEnd
from normocc.runtime._archive.streams import open_streams
from normocc.runtime.model_file import ModelFile


@dataclass(frozen=True)
class Streams:
    model: str
    backend: str
    precision: str
    streams: int
    latency: Latency
    """Of single frames from end to end, in all the streams."""
    frames_per_second: float
    """Of all the streams together."""

    def to_json(self) -> dict[str, Any]:
        fields = {name: value for name, value in vars(self).items() if name != "latency"}
        return self.latency.to_json() | fields


def time_streams(
    model: ModelFile,
    backend: str,
    streams: int,
    frame: NDArray[np.uint8],
    schedule: Schedule,
    threads: int | None = None,
    with_map: bool = True,
) -> Streams:
    """Each stream scores `frame`, uint8 [H,W,3], as fast as it can."""
    with open_streams(model, backend, 0, streams, threads) as detectors, ThreadPoolExecutor(streams) as pool:
        tasks = [EndToEnd(each, [frame], with_map) for each in detectors]
        wait_until_quiet()
        list(pool.map(schedule.warm_up, tasks))
        start = time.perf_counter()
        runs = list(pool.map(schedule.repeat, tasks))
        seconds, engine = time.perf_counter() - start, detectors[0].engine
    latency = Latency(tuple(sum(call) for calls in runs for call in calls))
    return Streams(
        model.name, engine.name, engine.precision, streams, latency, len(latency.samples) / seconds
    )
