"""Timing several contestants fairly in one run, and summarising the times."""

import math
import time
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from normocc.runtime._cli.console import progress

K = TypeVar("K", bound=Hashable)
_TURN_SECONDS = 0.5  # Short beside a drift in clocks or heat, and long beside the change of task.
_TURN_RUNS = 20  # Likewise, for tasks that are counted in calls.
_QUIET_STEP = 0.01  # Seconds over which the threads' use of the CPU is read.
_QUIET_STEPS = 50  # Then timing goes on, as some other thread may never rest.


@dataclass(frozen=True)
class Schedule:
    """Each task is warmed up for `warmup` seconds, then timed for at least `seconds` and `runs` calls."""

    seconds: float = 3.0
    runs: int = 20
    warmup: float = 0.2

    def warm_up(self, task: Callable[[], Any]) -> None:
        _repeat(task, self.warmup, 2)

    def repeat(self, task: Callable[[], Any], turns: int = 1) -> list[Any]:
        """What the task returns in one of so many `turns`, which share the time and the calls."""
        return _repeat(task, self.seconds / turns, math.ceil(self.runs / turns))


@dataclass(frozen=True)
class Latency:
    """The times of calls that each scored `batch` frames, in milliseconds."""

    samples: tuple[float, ...]
    batch: int = 1

    def percentile(self, rank: float) -> float:
        """By nearest rank, so always a time that was seen: p99 of fewer than 100 calls is the slowest."""
        return float(np.percentile(self.samples, rank, method="inverted_cdf"))

    @property
    def p50(self) -> float:
        return self.percentile(50)

    @property
    def p99(self) -> float:
        return self.percentile(99)

    @property
    def frames_per_second(self) -> float:
        return 1000 * self.batch * len(self.samples) / sum(self.samples)

    def to_json(self) -> dict[str, Any]:
        return {
            "runs": len(self.samples),
            "p50_ms": self.p50,
            "p90_ms": self.percentile(90),
            "p99_ms": self.p99,
            "max_ms": max(self.samples),
            "frames_per_second": self.frames_per_second,
        }


def median(values: Sequence[float]) -> float:
    return Latency(tuple(values)).p50


def clocked(call: Callable[[], object]) -> Callable[[], float]:
    """A task that makes `call` and returns how many milliseconds it took."""

    def task() -> float:
        start = time.perf_counter()
        call()
        return 1000 * (time.perf_counter() - start)

    return task


def wait_until_quiet() -> None:
    """Sleep, half a second at most, until this process's threads stop using the CPU.

    A runtime's workers spin for a while after a call, and would slow whatever is timed next.
    """
    for _ in range(_QUIET_STEPS):
        used = time.process_time()
        time.sleep(_QUIET_STEP)
        if time.process_time() - used < _QUIET_STEP / 5:
            return


def interleave(tasks: Mapping[K, Callable[[], Any]], schedule: Schedule) -> dict[K, list[Any]]:
    """Call the tasks in short turns, and return what each one's counted calls returned.

    Turns spread a drift in clocks, heat or load over all the tasks alike. Within a turn, calls follow
    one another as they would on a line.
    """
    for task in tasks.values():
        schedule.warm_up(task)
    rounds = math.ceil(max(schedule.seconds / _TURN_SECONDS, schedule.runs / _TURN_RUNS))
    samples: dict[K, list[Any]] = {key: [] for key in tasks}
    for key in progress(list(tasks) * rounds, "Timing", unit="turn"):
        if len(tasks) > 1:
            wait_until_quiet()
            # Not counted: it refills the caches that the last task emptied, and wakes the workers.
            tasks[key]()
        samples[key] += schedule.repeat(tasks[key], rounds)
    return samples


def _repeat(task: Callable[[], Any], seconds: float, runs: int) -> list[Any]:
    end = time.perf_counter() + seconds
    samples: list[Any] = []
    while len(samples) < runs or time.perf_counter() < end:
        samples.append(task())
    return samples
