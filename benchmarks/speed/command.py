"""normocc-bench: how fast models run on this machine."""

import argparse
import json
import logging
from collections.abc import Sequence
from pathlib import Path

from normocc.benchmarks.report.text import figure, text_table
from normocc.benchmarks.speed.bench import Plan, run_benchmark
from normocc.benchmarks.speed.latency import Schedule
from normocc.benchmarks.speed.measurement import Benchmark
from normocc.benchmarks.speed.report import bench_report
from normocc.benchmarks.speed.tables import bench_tables, condition_rows
from normocc.runtime import cli
from normocc.runtime.backends import BACKENDS
from normocc.runtime.files import check_output, write_file

log = logging.getLogger("normocc")
_RUNS_FOR_P99 = 100


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="normocc-bench", description="Measure latency, throughput, start-up time and memory."
    )
    add = parser.add_argument
    add("models", type=Path, nargs="+", metavar="MODEL.onnx", help="graphs written by normocc-export")
    add("--json", action="store_true", help="print one JSON object instead of tables")
    add("--report", type=Path, metavar="FILE.html", help="write a report that opens offline")
    add(
        "--backend",
        action="append",
        choices=("auto", "all", *BACKENDS),
        help="may be repeated; all is each one that works here (default: auto)",
    )
    add("--batch", action="append", type=cli.positive_int, metavar="N", help="may be repeated (default: 1)")
    add("--threads", type=cli.positive_int, metavar="N", help="CPU threads for the graph")
    frame = parser.add_mutually_exclusive_group().add_argument
    frame("--frame", type=cli.size_argument, metavar="WxH", help="frame size (default: as in training)")
    frame("--image", type=Path, metavar="FILE", help="time this image, decoded beforehand")
    add(
        "--budget-ms",
        type=cli.positive_float,
        metavar="MS",
        help="exit 1 if p99 from end to end is over this",
    )
    add(
        "--seconds",
        type=cli.positive_float,
        default=Schedule.seconds,
        metavar="S",
        help="least time for each measurement (default: %(default)g)",
    )
    add(
        "--runs",
        type=cli.positive_int,
        metavar="N",
        help=f"fewest calls for each measurement (default: {Schedule.runs}; {_RUNS_FOR_P99} with a budget)",
    )
    add(
        "--warmup",
        type=cli.positive_float,
        default=Schedule.warmup,
        metavar="S",
        help="seconds of calls that are not counted (default: %(default)g)",
    )
    add("--no-map", action="store_true", help="time the score alone")
    add("--no-startup", action="store_true", help="skip start-up time and memory, which compile anew")
    return parser


def _summary(benchmark: Benchmark) -> str:
    blocks = [f"{table.title}\n{text_table(table.rows, labels=3)}" for table in bench_tables(benchmark)]
    return "\n\n".join([*blocks, f"Conditions\n{text_table(condition_rows(benchmark), labels=2)}"])


def _work(arguments: argparse.Namespace) -> int:
    if arguments.report:
        check_output(arguments.report, [*arguments.models, arguments.image])
    runs = arguments.runs or (_RUNS_FOR_P99 if arguments.budget_ms else Schedule.runs)
    plan = Plan(
        models=arguments.models,
        backends=arguments.backend or ["auto"],
        batches=arguments.batch or [1],
        threads=arguments.threads,
        frame=arguments.image or arguments.frame,
        with_map=not arguments.no_map,
        startup=not arguments.no_startup,
        budget_ms=arguments.budget_ms,
        schedule=Schedule(arguments.seconds, runs, arguments.warmup),
    )
    benchmark = run_benchmark(plan)
    if arguments.json:
        print(json.dumps(benchmark.to_json()))
    elif benchmark.measurements:
        print(_summary(benchmark))
    if arguments.report and benchmark.measurements:
        write_file(arguments.report, bench_report(benchmark))
        log.info("Report: %s", arguments.report)
    for item in benchmark.over_budget:
        log.error(
            "%s on %s at batch %d: p99 is %s ms, over the budget of %g ms.",
            item.model,
            item.backend,
            item.batch,
            figure(item.end_to_end.p99),
            plan.budget_ms,
        )
    return 1 if benchmark.errors or benchmark.over_budget else 0


def main(argv: Sequence[str] | None = None) -> int:
    return cli.run(_parser(), _work, argv)
