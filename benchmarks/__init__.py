"""Measure latency and accuracy, and report them.

`speed/` is normocc-bench and `quality/` is normocc-eval. They, `report/` and the names offered here need
only `runtime`. `demo/`, `paper/` and `_research/`, which is `python -m normocc.benchmarks`, may import
every folder. `results/` holds the figures that the docs quote.
"""

import typing as _typing

from normocc.runtime._compat import lazy as _lazy

__all__ = [
    "Benchmark",
    "Evaluation",
    "LabelledSet",
    "Plan",
    "Sample",
    "Schedule",
    "Streams",
    "evaluate",
    "read_pair",
    "read_set",
    "run_benchmark",
    "time_streams",
    "write_set",
]

if _typing.TYPE_CHECKING:
    from normocc.benchmarks.demo.parts import write_set
    from normocc.benchmarks.quality.datasets import LabelledSet, Sample, read_pair, read_set
    from normocc.benchmarks.quality.evaluation import Evaluation, evaluate
    from normocc.benchmarks.speed.bench import Plan, run_benchmark
    from normocc.benchmarks.speed.latency import Schedule
    from normocc.benchmarks.speed.measurement import Benchmark
    from normocc.benchmarks.speed.streams import Streams, time_streams
else:
    __getattr__, __dir__ = _lazy.offer(
        __name__,
        {
            "demo.parts": ["write_set"],
            "quality.datasets": ["LabelledSet", "Sample", "read_pair", "read_set"],
            "quality.evaluation": ["Evaluation", "evaluate"],
            "speed.bench": ["Plan", "run_benchmark"],
            "speed.latency": ["Schedule"],
            "speed.measurement": ["Benchmark"],
            "speed.streams": ["Streams", "time_streams"],
        },
    )
