"""The picture of accuracy against latency."""

import io
import json
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from normocc.benchmarks.report.charts import BLUE, ORANGE
from normocc.benchmarks.report.text import figure
from normocc.runtime import NormoccError

log = logging.getLogger("normocc")
_PLACES = (((8, -3), "left"), ((-8, -3), "right"), ((0, 9), "center"), ((0, -16), "center"))


def read_accuracy(path: Path, labels: list[str]) -> dict[str, float]:
    """A JSON object of label to mean image AUROC, as a share or a percentage. Returns percentages."""
    try:
        values = dict(json.loads(path.read_bytes()))
        if not all(0 <= value <= 100 for value in values.values()):
            raise ValueError("a value is outside 0 to 100")
    except (OSError, TypeError, ValueError) as error:
        raise NormoccError(
            f'{path}: cannot be used ({error}). Write it like {{"{labels[0]}": 0.95}}.'
        ) from error
    if not values.keys() & set(labels):
        raise NormoccError(f"{path}: has none of this run's labels. Use some of: {', '.join(labels)}.")
    if unknown := values.keys() - set(labels):
        log.warning("%s: not in this run, so not drawn: %s", path, ", ".join(sorted(unknown)))
    return {label: 100 * value if value <= 1 else value for label, value in values.items()}


def draw(run: Mapping[str, Any], accuracy: Mapping[str, float], file_format: str = "png") -> bytes:
    """Plot a run from `time_beside_peers`. Models without an accuracy go on a strip below."""
    groups = [("ours", "normocc, end to end", BLUE, "o"), ("peers", "anomalib, graph alone", ORANGE, "s")]
    unrated = [row["label"] for key, *_ in groups for row in run[key] if row["label"] not in accuracy]
    canvas = Figure(figsize=(8, 4.4 + 0.25 * len(unrated)), dpi=110, layout="constrained")
    heights = [4, 0.25 * len(unrated) + 0.1] if unrated else [4]
    panels = canvas.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    markers, notes = [], []
    for key, name, colour, marker in groups:
        panels[0].plot([], [], marker, color=colour, label=name)
        for row in run[key]:
            label, rated = row["label"], row["label"] in accuracy
            panel = panels[0] if rated else panels[1]
            point = row["p50_ms"], accuracy[label] if rated else -unrated.index(label)
            markers += panel.plot(*point, marker, color=colour, markersize=8)
            words = f"{label}, {figure(row['p50_ms'])} ms"
            note = panel.annotate(words, point, (0, 0), textcoords="offset points", size=9, parse_math=False)
            notes.append(note)
    times = [row["p50_ms"] for key, *_ in groups for row in run[key]]
    panels[0].set(xscale="log", xlim=(min(times) / 3, max(times) * 3), ylabel="Mean image AUROC, %")
    panels[0].margins(y=0.2)
    panels[0].set_title(f"{run['conditions']['cpu']}, {run['conditions']['cpu_cores']} cores", fontsize=10)
    canvas.legend(loc="outside lower center", ncols=2, frameon=False)
    if unrated:
        panels[1].set(yticks=[], ylim=(0.3 - len(unrated), 0.7), ylabel="AUROC not\nmeasured")
    panels[-1].set_xlabel("Latency at batch 1, p50 ms")
    panels[-1].xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
    panels[-1].xaxis.set_major_formatter("{x:g}")
    for panel in panels:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    _place_apart(canvas, notes, markers)
    content = io.BytesIO()
    canvas.savefig(content, format=file_format)
    return content.getvalue()


def _place_apart(canvas: Figure, notes: list[Any], markers: list[Any]) -> None:
    """Put each label on the first side of its point that is free and within the axes."""
    for note in notes:
        note.set_in_layout(False)
    canvas.draw_without_rendering()
    taken = [marker.get_window_extent() for marker in markers]
    for note in notes:
        for offset, alignment in _PLACES:
            note.set(position=offset, horizontalalignment=alignment)
            box = note.get_window_extent()
            if not box.count_overlaps(taken) and note.axes.bbox.x0 < box.x0 and box.x1 < note.axes.bbox.x1:
                break
        taken.append(box)
