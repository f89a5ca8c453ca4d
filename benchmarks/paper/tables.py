"""The paper's tables. Each function measures one, for one data set."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any

import torch

from normocc.benchmarks.paper.study import Study
from normocc.benchmarks.paper.tasks import DataSet
from normocc.benchmarks.report.text import ABSENT, text_table
from normocc.train.paper.center import feasible_norms, mean_similarity
from normocc.train.recipe import CENTERS

Cells = list[float | None]


@dataclass(frozen=True)
class Table:
    title: str
    columns: list[str]
    rows: list[tuple[str, Cells]]
    notes: list[str] = field(default_factory=list)
    digits: int = 1

    def to_text(self) -> str:
        lines = [
            [name, *(ABSENT if cell is None else f"{cell:.{self.digits}f}" for cell in cells)]
            for name, cells in self.rows
        ]
        return "\n".join([self.title, text_table([["", *self.columns], *lines]), *self.notes])

    def to_json(self) -> dict[str, Any]:
        rows = [{"name": name, **dict(zip(self.columns, cells, strict=True))} for name, cells in self.rows]
        return {"title": self.title, "rows": rows, "notes": self.notes}


def protocol(study: Study, data: DataSet, preset: str) -> Table:
    """Protocol A, B or C: a row for each category, and columns for each encoder."""
    levels = ("image",) if preset == "paper-occ" else ("image", "pixel")
    columns, notes = {}, []
    for encoder in study.encoder_names(preset):
        results = [study.accuracy(task, preset, encoder) for task in data.tasks]
        for level in levels:
            columns[f"{encoder} {level}"] = [_points(getattr(result, level)) for result in results]
        if not study.through_graph:
            error = study.check_graph(data.tasks[0], preset, encoder)
            notes.append(
                f"{encoder}: the exported graph's scores on {data.tasks[0].name} agree to {error:.2%}."
            )
    return _by_task(f"{data.name}, {preset}: AUROC, %", data, columns, notes)


def encoders(study: Study, data: DataSet) -> Table:
    preset = data.usual_preset
    columns = {name: _image_aurocs(study, data, name) for name in study.encoder_names(preset)}
    return _by_task(f"{data.name}, {preset}: image AUROC by encoder, %", data, columns)


def centers(study: Study, data: DataSet, encoder: str) -> Table:
    return _ablation(study, data, encoder, "centre", {name: {"center": name} for name in CENTERS})


def norms(study: Study, data: DataSet, encoder: str, values: Sequence[float]) -> Table:
    return _ablation(study, data, encoder, "norm", {f"{norm:g}": {"center_norm": norm} for norm in values})


def projectors(study: Study, data: DataSet, encoder: str) -> Table:
    return _ablation(study, data, encoder, "projector", {"convolution": {}, "linear": {"linear": True}})


def solvers(study: Study, data: DataSet, encoder: str) -> Table:
    """The same steps from the same start: each on the whole set's gradient, or on a mini-batch's."""
    names = ("moments", "literal")
    columns: dict[str, Cells] = {}
    for level in ("image", "pixel"):
        for name in names:
            results = [study.accuracy(task, "paper", encoder, solver=name) for task in data.tasks]
            columns[f"{name} {level}"] = [_points(getattr(result, level)) for result in results]
    pairs = (
        [study.trial(task, "paper", encoder, solver=name).scores() for name in names] for task in data.tasks
    )
    columns["worst score gap"] = [_points(float((fast / literal - 1).abs().max())) for fast, literal in pairs]
    return _by_task(f"{data.name}, {encoder}: AUROC by solver, %", data, columns)


def guide(study: Study, data: DataSet, encoder: str) -> Table:
    """The paper's guide uses normal against anomalous images; training sees only the normal ones."""
    between, within = [], []
    for task in data.tasks:
        trial = study.trial(task, data.usual_preset, encoder)
        vectors = trial.features.averaged(trial.task.test_pictures).cpu()
        anomalous = torch.from_numpy(trial.task.anomalous)
        between.append(mean_similarity(vectors[~anomalous], vectors[anomalous]))
        within.append(mean_similarity(trial.features.averaged(trial.task.train)))
    columns = {"normal to anomalous": between, "among normal": within}
    low, high = feasible_norms(fmean(between))
    note = f"The paper's guide gives norms from {low:g} to {high:.3g}."
    return _by_task(f"{data.name}, {encoder}: mean cosine similarity", data, columns, [note], 2)


def _ablation(
    study: Study, data: DataSet, encoder: str, subject: str, variants: Mapping[str, dict[str, Any]]
) -> Table:
    columns = {name: _image_aurocs(study, data, encoder, **variant) for name, variant in variants.items()}
    return _by_task(f"{data.name}, {encoder}: image AUROC by {subject}, %", data, columns)


def _image_aurocs(study: Study, data: DataSet, encoder: str, **variant: Any) -> Cells:
    return [_points(study.accuracy(task, data.usual_preset, encoder, **variant).image) for task in data.tasks]


def _points(share: float | None) -> float | None:
    return None if share is None else 100 * share


def _by_task(
    title: str,
    data: DataSet,
    columns: Mapping[str, Sequence[float | None]],
    notes: Sequence[str] = (),
    digits: int = 1,
) -> Table:
    """The last row is each column's mean, over the tasks that have a value."""
    rows = [
        (task.name, [cells[index] for cells in columns.values()]) for index, task in enumerate(data.tasks)
    ]
    known = ([cell for cell in cells if cell is not None] for cells in columns.values())
    means: Cells = [fmean(cells) if cells else None for cells in known]
    return Table(title, list(columns), [*rows, ("mean", means)], list(notes), digits)
