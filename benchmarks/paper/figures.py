"""The paper's figures. Each comes with a table of the numbers behind it."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray
from sklearn.manifold import TSNE

from normocc.benchmarks.paper.study import Study
from normocc.benchmarks.paper.tables import Cells, Table
from normocc.benchmarks.paper.tasks import DataSet
from normocc.benchmarks.paper.trial import Trial
from normocc.benchmarks.report.charts import BLUE, INK, ORANGE
from normocc.train.recipe import CENTERS

_MOST_POINTS = 500  # Of each kind: more would hide one another, and slow t-SNE.


def to_bytes(figure: Figure, file_format: str) -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format=file_format)
    return content.getvalue()


def norm_curves(tables: Sequence[Table], norms: Sequence[float]) -> Figure:
    """A panel for each table from `paper_tables.norms`: every category, and their mean."""
    figure = _canvas(4.2 * len(tables), 3.8)
    for panel, table in zip(figure.subplots(1, len(tables), squeeze=False)[0], tables, strict=True):
        *tasks, (_, mean) = table.rows
        for index, (_, cells) in enumerate(tasks):
            panel.plot(norms, cells, color=BLUE, alpha=0.35, linewidth=1, label=None if index else "category")
        panel.plot(norms, mean, "o-", color=INK, linewidth=2, label="mean")
        panel.set_xscale("log", base=2)
        panel.set_xticks(norms, table.columns)
        panel.set(xlabel="Norm of the centre", ylabel="Image AUROC, %")
        panel.set_title(table.title.rpartition(":")[0], fontsize=10, parse_math=False)
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    _legend(figure, panel)
    return figure


def polar_coordinates(
    points: NDArray[np.float32], center: NDArray[np.float32]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Points [N,D] as their angles to `center` [D], in radians, and their norms."""
    lengths = np.linalg.norm(points.astype(np.float64), axis=1)
    cosines = points @ center.astype(np.float64) / np.maximum(lengths * np.linalg.norm(center), 1e-30)
    return np.arccos(cosines.clip(-1, 1)), lengths


def polar(study: Study, data: DataSet, encoder: str, norms: Sequence[float]) -> tuple[Figure, Table]:
    """The first category's test images by the norm of `z` and its angle to the centre, for each norm."""
    task, preset = data.tasks[0], data.usual_preset
    figure = _canvas(3.9 * len(norms), 4.9, f"{data.name}, {task.name}, {encoder}: norm of z and angle to c")
    panels = figure.subplots(1, len(norms), squeeze=False, subplot_kw={"projection": "polar"})[0]
    rows: list[tuple[str, Cells]] = []
    widest = 0.0
    for panel, norm in zip(panels, norms, strict=True):
        trial = study.trial(task, preset, encoder, center_norm=norm)
        angles, lengths = polar_coordinates(trial.projections(), trial.head.center.numpy())
        anomalous, shown = trial.task.anomalous, _shown(trial)
        _scatter(panel, angles[shown], lengths[shown], anomalous[shown])
        panel.plot(0, norm, "*", color=INK, markersize=12, clip_on=False, label="centre")
        panel.set_rlim(0, 1.08 * max(norm, lengths.max()))
        panel.yaxis.set_major_locator(MaxNLocator(5))
        auroc = 100 * study.accuracy(task, preset, encoder, center_norm=norm).image
        panel.set_title(f"Norm {norm:g}: AUROC {auroc:.1f}%", fontsize=10)
        means = [
            float(values[kind].mean())
            for values in (np.degrees(angles), lengths)
            for kind in (~anomalous, anomalous)
        ]
        rows.append((f"norm {norm:g}", [auroc, *means]))
        widest = max(widest, float(np.degrees(angles.max())))
    for panel in panels:
        panel.set(thetamin=0, thetamax=min(180, 15 * (widest // 15 + 1)))
        panel.grid(alpha=0.4)
    _legend(figure, panels[0])
    columns = ["AUROC", "normal angle", "anomalous angle", "normal norm", "anomalous norm"]
    return figure, Table(f"{task.name}, {encoder}: mean angle to c in degrees, and norm of z", columns, rows)


def tsne(study: Study, data: DataSet, encoder: str) -> tuple[Figure, Table]:
    """The first category's projected test images, for each type of centre."""
    task, preset = data.tasks[0], data.usual_preset
    figure = _canvas(3 * len(CENTERS), 3.7, f"{data.name}, {task.name}, {encoder}: t-SNE of z")
    rows: list[tuple[str, Cells]] = []
    for panel, center in zip(figure.subplots(1, len(CENTERS)), CENTERS, strict=True):
        trial = study.trial(task, preset, encoder, center=center)
        shown = _shown(trial)
        embedding = TSNE(perplexity=min(30, (len(shown) - 1) / 3), random_state=0)
        x, y = embedding.fit_transform(trial.projections()[shown]).T
        _scatter(panel, x, y, trial.task.anomalous[shown])
        auroc = 100 * study.accuracy(task, preset, encoder, center=center).image
        panel.set(xticks=[], yticks=[])
        panel.set_title(f"--center {center}: AUROC {auroc:.1f}%", fontsize=10)
        rows.append((center, [auroc]))
    _legend(figure, panel)
    return figure, Table(f"{task.name}, {encoder}: image AUROC by centre, %", ["AUROC"], rows)


def _canvas(width: float, height: float, title: str = "") -> Figure:
    figure = Figure(figsize=(width, height), dpi=100, layout="constrained")
    if title:
        figure.suptitle(title, fontsize=11, parse_math=False)
    return figure


def _legend(figure: Figure, panel: Any) -> None:
    figure.legend(*panel.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)


def _shown(trial: Trial) -> NDArray[np.int64]:
    generator, anomalous = np.random.default_rng(0), trial.task.anomalous
    return np.concatenate(
        [generator.permutation(np.flatnonzero(kind))[:_MOST_POINTS] for kind in (anomalous, ~anomalous)]
    )


def _scatter(panel: Any, x: NDArray[Any], y: NDArray[Any], anomalous: NDArray[np.bool_]) -> None:
    for kind, colour, marker, label in (
        (anomalous, ORANGE, "x", "anomalous"),
        (~anomalous, BLUE, "o", "normal"),
    ):
        panel.scatter(
            x[kind], y[kind], s=10, linewidths=0.7, color=colour, marker=marker, alpha=0.7, label=label
        )
