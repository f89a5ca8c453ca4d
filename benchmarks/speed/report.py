"""The page that `normocc-bench --report` writes."""

import numpy as np

from normocc.benchmarks.report import charts
from normocc.benchmarks.report.charts import BLUE, GREEN, INK, ORANGE, PURPLE, Axis
from normocc.benchmarks.report.page import Html, alert, cards, legend, page, section, table
from normocc.benchmarks.report.text import figure, percent
from normocc.benchmarks.speed.measurement import Benchmark, Measurement
from normocc.benchmarks.speed.stages import Stages, outside_graph_share
from normocc.benchmarks.speed.tables import bench_tables, condition_rows, labels

# A chart's width and the edges of its plot, in pixels, with room for labels on both sides.
_WIDTH = 1040
_LEFT = 270
_RIGHT = 920
_TOP = 20
_STAGE_COLOURS = dict(zip(Stages._fields, (ORANGE, BLUE, PURPLE, GREEN), strict=True))
_BINS = 160
_LONGEST_NAME = 34


def bench_report(benchmark: Benchmark) -> bytes:
    """One offline HTML file, for a benchmark with at least one measurement."""
    items = benchmark.measurements
    quickest = min(items, key=lambda item: item.end_to_end.p50)
    busiest = max(items, key=lambda item: item.end_to_end.frames_per_second)
    headline = [
        ("Lowest p50, end to end", f"{figure(quickest.end_to_end.p50)} ms", _name(benchmark, quickest)),
        ("Its p99", f"{figure(quickest.end_to_end.p99)} ms", f"of {len(quickest.calls)} runs"),
        (
            "Its time outside the graph",
            percent(outside_graph_share(quickest.calls)),
            "resize, checks and map",
        ),
        ("Most frames a second", figure(busiest.end_to_end.frames_per_second), _name(benchmark, busiest)),
    ]
    if benchmark.budget_ms is not None:
        met = f"{len(items) - len(benchmark.over_budget)} of {len(items)}"
        headline.append(("Within the budget", met, f"p99 at most {benchmark.budget_ms:g} ms"))
    late = [
        f"{_name(benchmark, item)}: p99 is {figure(item.end_to_end.p99)} ms" for item in benchmark.over_budget
    ]
    machine = benchmark.conditions
    device = machine.get("board") or machine.get("cpu")
    return page(
        "Latency benchmark",
        f"{device}, {machine.get('cpu_cores')} cores, {machine.get('date')}",
        alert("What could not be measured", benchmark.errors),
        cards(*headline),
        alert("Over the budget", late),
        _distributions(benchmark),
        _stage_bars(benchmark),
        *(section(each.title, "", table(each.rows, labels=3)) for each in bench_tables(benchmark)),
        section("Conditions", "", table([("Name", "Value"), *condition_rows(benchmark)], labels=2)),
    )


def _name(benchmark: Benchmark, item: Measurement) -> str:
    return "{}, {} ({}), batch {}".format(*labels(benchmark, item))


def _row_label(benchmark: Benchmark, item: Measurement, middle: float) -> list[Html]:
    model, *rest = labels(benchmark, item)
    if len(model) > _LONGEST_NAME:
        model = "…" + model[1 - _LONGEST_NAME :]
    return [
        charts.text(0, middle - 3, model, "start", strong=True),
        charts.text(0, middle + 12, "{} ({}), batch {}".format(*rest), "start"),
    ]


def _distributions(benchmark: Benchmark) -> Html:
    items, budget, row = benchmark.measurements, benchmark.budget_ms, 52
    times = [time for item in items for time in item.end_to_end.samples] + ([budget] if budget else [])
    low, high = 0.95 * min(times), 1.05 * max(times)
    x = Axis(low, high, _LEFT, _RIGHT, logarithmic=high > 10 * low)
    edges = (np.geomspace if x.logarithmic else np.linspace)(low, high, _BINS + 1)
    bottom = _TOP + row * len(items)
    marks = charts.x_grid(x, _TOP, bottom, "ms a call" + (", logarithmic" if x.logarithmic else ""))
    for index, item in enumerate(items):
        top, base, latency = _TOP + row * index + 8, _TOP + row * (index + 1) - 6, item.end_to_end
        counts = np.histogram(latency.samples, edges)[0]
        marks += _row_label(benchmark, item, (top + base) / 2)
        for at in np.flatnonzero(counts):
            # One slow call in thousands is what a line feels, so no bar is too short to see.
            height = max(3, (base - top) * counts[at] / counts.max())
            tip = f"{counts[at]} from {figure(edges[at])} to {figure(edges[at + 1])} ms"
            marks.append(charts.bar(x(edges[at]), x(edges[at + 1]), base - height, base, BLUE, tip, 0.75))
        for name, value, colour, shift in (("p50", latency.p50, INK, -3), ("p99", latency.p99, ORANGE, 12)):
            marks.append(charts.line([(x(value), top), (x(value), base + 3)], colour, 1.5))
            marks.append(charts.text(_WIDTH, (top + base) / 2 + shift, f"{name} {figure(value)} ms", "end"))
    if budget:
        marks.append(charts.line([(x(budget), _TOP - 4), (x(budget), bottom)], INK, 1.5, dashed=True))
        marks.append(charts.text(x(budget), _TOP - 8, f"budget {budget:g} ms", strong=True))
    return section(
        "Latency from end to end",
        "",
        legend([("Calls", BLUE), ("p50", INK), ("p99", ORANGE)]),
        charts.chart(_WIDTH, bottom + 42, "Distribution of latency", marks),
    )


def _stage_bars(benchmark: Benchmark) -> Html:
    items, row = benchmark.measurements, 40
    x = Axis(0, max(sum(item.stages) / item.batch for item in items), _LEFT, _RIGHT)
    bottom = row * len(items)
    marks = charts.x_grid(x, 0, bottom, "ms a frame, as the p50 of each stage")
    for index, item in enumerate(items):
        middle, start = row * (index + 0.5), 0.0
        marks += _row_label(benchmark, item, middle)
        for stage, milliseconds in item.stages._asdict().items():
            end, tip = start + milliseconds / item.batch, f"{stage}: {figure(milliseconds / item.batch)} ms"
            marks.append(charts.bar(x(start), x(end), middle - 10, middle + 10, _STAGE_COLOURS[stage], tip))
            start = end
        marks.append(charts.text(x(start) + 8, middle + 4, f"{figure(start)} ms", "start"))
    return section(
        "Time by stage",
        "",
        legend((stage.capitalize(), colour) for stage, colour in _STAGE_COLOURS.items()),
        charts.chart(_WIDTH, bottom + 42, "Time of each stage", marks),
    )
