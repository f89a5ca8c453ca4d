"""Measuring models on backends at batch sizes, all in one interleaved run."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from normocc.benchmarks.speed.latency import Latency, Schedule, clocked, interleave
from normocc.benchmarks.speed.matmul_peak import measure_peak_gflops
from normocc.benchmarks.speed.measurement import Benchmark, Measurement
from normocc.benchmarks.speed.stages import EndToEnd, noise_frame
from normocc.benchmarks.speed.startup import Startup, measure_startup
from normocc.benchmarks.speed.streams import Streams, time_streams
from normocc.runtime import BackendError, Detector, NormoccError
from normocc.runtime._backends import BACKENDS
from normocc.runtime._imaging.images import read_image
from normocc.runtime._imaging.levels import as_counts
from normocc.runtime._imaging.resize import Size
from normocc.runtime._system.conditions import machine_conditions
from normocc.runtime.errors import MissingBackendError
from normocc.runtime.model_file import open_model

log = logging.getLogger("normocc")


@dataclass(frozen=True)
class Plan:
    models: Sequence[Path]
    backends: Sequence[str] = ("auto",)
    """Names, `auto`, or `all` for each one that this machine has."""
    batches: Sequence[int] = (1,)
    threads: int | None = None
    frame: Size | Path | None = None
    """A size or an image; by default, the size of each model's training frames."""
    with_map: bool = True
    startup: bool = True
    budget_ms: float | None = None
    schedule: Schedule = field(default_factory=Schedule)
    streams: Sequence[int] = ()
    """Also time each of these numbers of detectors at work at once."""


class _Contestant(NamedTuple):
    model: Path
    detector: Detector
    frame: NDArray[np.uint8]

    @property
    def frame_size(self) -> Size:
        return self.frame.shape[1], self.frame.shape[0]


def run_benchmark(plan: Plan) -> Benchmark:
    """A model or backend that cannot be opened is listed in `errors`, and the rest go on."""
    errors: list[str] = []
    batches = list(dict.fromkeys(plan.batches))
    with ExitStack() as stack:
        contestants = _open_all(plan, stack, errors)
        tasks = {
            (index, batch, kind): task
            for index, contestant in enumerate(contestants)
            for batch in batches
            for kind, task in _tasks(contestant, batch, plan.with_map).items()
        }
        samples = interleave(tasks, plan.schedule) if tasks else {}
        # Read now, while clocks and temperatures are those of the run.
        conditions = machine_conditions()
        measurements = []
        peaks: dict[tuple[str, str], float] = {}
        for index, contestant in enumerate(contestants):
            detector = contestant.detector
            macs, kind = _macs(detector), (detector.backend, detector.engine.precision)
            if macs and kind not in peaks:
                with _noting(errors):
                    peaks[kind] = measure_peak_gflops(detector, plan.threads, plan.schedule.seconds / 3)
            startup = _startup(contestant, plan, errors) if plan.startup else None
            measurements += [
                Measurement(
                    model=str(contestant.model),
                    backend=detector.backend,
                    precision=detector.engine.precision,
                    batch=batch,
                    frame_size=contestant.frame_size,
                    input_size=detector.card.input_size,
                    conditions=detector.engine.conditions(),
                    graph=Latency(tuple(samples[index, batch, "graph"]), batch),
                    calls=tuple(samples[index, batch, "end_to_end"]),
                    gpu_calls=tuple(samples.get((index, batch, "gpu"), ())),
                    startup=startup,
                    macs=macs,
                    peak_gflops=peaks.get(kind),
                )
                for batch in batches
            ]
    streams = tuple(_time_all_streams(contestants, plan, errors))
    return Benchmark(
        tuple(measurements), conditions, plan.schedule, plan.with_map, plan.budget_ms, tuple(errors), streams
    )


def _time_all_streams(contestants: list[_Contestant], plan: Plan, errors: list[str]) -> Iterator[Streams]:
    for (path, detector, frame), count in product(contestants, dict.fromkeys(plan.streams)):
        with _noting(errors):
            yield time_streams(
                open_model(path), detector.backend, count, frame, plan.schedule, plan.threads, plan.with_map
            )


@contextmanager
def _noting(errors: list[str], kind: type[NormoccError] = NormoccError) -> Iterator[None]:
    try:
        yield
    except kind as error:
        log.error("%s", error)
        errors.append(str(error))


def _open_all(plan: Plan, stack: ExitStack, errors: list[str]) -> list[_Contestant]:
    names = [name for asked in plan.backends for name in (BACKENDS if asked == "all" else [asked])]
    contestants = []
    for path in plan.models:
        with _noting(errors):
            model = open_model(path)
            if isinstance(plan.frame, Path):
                frame = read_image(plan.frame, model.card.depth)
            else:
                frame = noise_frame(plan.frame or model.card.frame_size)
            opened: dict[str, Detector] = {}
            for name in dict.fromkeys(names):
                with _noting(errors, BackendError):
                    try:
                        detector = Detector(model, name, threads=plan.threads, max_batch=max(plan.batches))
                    except BackendError as error:
                        if name in plan.backends:
                            raise
                        level = logging.INFO if isinstance(error, MissingBackendError) else logging.WARNING
                        log.log(level, "Passing over %s: %s", name, error)
                        continue
                    opened.setdefault(detector.backend, stack.enter_context(detector))
            if not opened and "all" in plan.backends:
                raise BackendError(f"{path}: no backend can run it. The lines above say why.")
            contestants += [_Contestant(path, detector, frame) for detector in opened.values()]
    return contestants


def _tasks(contestant: _Contestant, batch: int, with_map: bool) -> dict[str, Callable[[], Any]]:
    _, detector, frame = contestant
    images = np.stack([detector.prepare(as_counts(frame, detector.card.levels)).pixels] * batch)
    tasks: dict[str, Callable[[], Any]] = {
        "graph": clocked(partial(detector.engine.run, images, with_map)),
        "end_to_end": EndToEnd(detector, [frame] * batch, with_map),
    }
    if detector.engine.time_on_device(images, with_map) is not None:
        tasks["gpu"] = partial(detector.engine.time_on_device, images, with_map)
    return tasks


def _macs(detector: Detector) -> float | None:
    macs = detector.card.training.get("macs")
    return macs if isinstance(macs, int | float) and 0 < macs < math.inf else None


def _startup(contestant: _Contestant, plan: Plan, errors: list[str]) -> Startup | None:
    backend = contestant.detector.backend
    log.info("Starting %s on %s, cold and cached", contestant.model, backend)
    with _noting(errors):
        return measure_startup(
            contestant.model, backend, plan.threads, max(plan.batches), contestant.frame_size, plan.with_map
        )
    return None
