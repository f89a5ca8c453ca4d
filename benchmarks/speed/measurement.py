"""What `normocc-bench` finds out."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from normocc.benchmarks.speed.latency import Latency, Schedule, median
from normocc.benchmarks.speed.stages import Stages, median_stages, outside_graph_share
from normocc.benchmarks.speed.startup import Startup
from normocc.benchmarks.speed.streams import Streams
from normocc.runtime._backends.base import DeviceTiming
from normocc.runtime._imaging.resize import Size


@dataclass(frozen=True)
class Measurement:
    """One model on one backend at one batch size. Times are of a whole batch."""

    model: str
    backend: str
    precision: str
    batch: int
    frame_size: Size
    input_size: Size
    conditions: dict[str, str]
    graph: Latency
    calls: tuple[Stages, ...]
    gpu_calls: tuple[DeviceTiming, ...] = ()
    startup: Startup | None = None
    macs: float | None = None
    """The graph's multiply-accumulates for one frame, if its card says."""
    peak_gflops: float | None = None

    @cached_property
    def end_to_end(self) -> Latency:
        return Latency(tuple(map(sum, self.calls)), self.batch)

    @cached_property
    def stages(self) -> Stages:
        return median_stages(self.calls)

    @cached_property
    def gpu(self) -> Latency | None:
        """As trtexec defines latency: copy in, compute and copy out, by the GPU's own clock."""
        return Latency(tuple(map(sum, self.gpu_calls)), self.batch) if self.gpu_calls else None

    @cached_property
    def gpu_stages(self) -> DeviceTiming | None:
        return DeviceTiming(*map(median, zip(*self.gpu_calls, strict=True))) if self.gpu_calls else None

    @property
    def gflops(self) -> float | None:
        milliseconds = self.gpu_stages.compute if self.gpu_stages else self.graph.p50
        return 2 * self.macs * self.batch / milliseconds / 1e6 if self.macs else None

    @property
    def peak_share(self) -> float | None:
        return self.gflops / self.peak_gflops if self.gflops and self.peak_gflops else None

    def within(self, budget_ms: float | None) -> bool | None:
        return None if budget_ms is None else self.end_to_end.p99 <= budget_ms

    def to_json(self, budget_ms: float | None) -> dict[str, Any]:
        return {
            "model": self.model,
            "backend": self.backend,
            "precision": self.precision,
            "batch": self.batch,
            "frame_size": self.frame_size,
            "input_size": self.input_size,
            "graph": self.graph.to_json(),
            "end_to_end": self.end_to_end.to_json(),
            "stages_ms": self.stages._asdict(),
            "outside_graph_share": outside_graph_share(self.calls),
            "gpu": self.gpu and self.gpu.to_json(),
            "gpu_stages_ms": self.gpu_stages and self.gpu_stages._asdict(),
            "startup": self.startup and dataclasses.asdict(self.startup),
            "gflops": self.gflops,
            "peak_gflops": self.peak_gflops,
            "peak_share": self.peak_share,
            "within_budget": self.within(budget_ms),
            "conditions": self.conditions,
        }


@dataclass(frozen=True)
class Benchmark:
    """One run: everything in it was timed in turns, so its figures can be compared."""

    measurements: tuple[Measurement, ...]
    conditions: dict[str, str]
    schedule: Schedule
    with_map: bool
    budget_ms: float | None
    errors: tuple[str, ...]
    streams: tuple[Streams, ...] = ()

    @property
    def over_budget(self) -> list[Measurement]:
        return [item for item in self.measurements if item.within(self.budget_ms) is False]

    def to_json(self) -> dict[str, Any]:
        """What `normocc-bench --json` prints."""
        return {
            "results": [item.to_json(self.budget_ms) for item in self.measurements],
            "streams": [each.to_json() for each in self.streams],
            "settings": {
                **dataclasses.asdict(self.schedule),
                "with_map": self.with_map,
                "budget_ms": self.budget_ms,
            },
            "conditions": self.conditions,
            "errors": self.errors,
        }
