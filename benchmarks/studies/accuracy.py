"""The presets' accuracy over a folder of MVTec-style sets, always through an exported graph."""

import json
import math
import random
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import click
import numpy as np

from normocc.benchmarks.quality.datasets import LabelledSet, read_set
from normocc.benchmarks.quality.evaluation import evaluate
from normocc.benchmarks.quality.metrics import auroc
from normocc.benchmarks.report.text import text_table
from normocc.export.exporting import export
from normocc.runtime import Detector, NormoccError, _options
from normocc.runtime._command import Arguments, command, run
from normocc.runtime.files import write_file
from normocc.train.checkpoint import load_checkpoint, save_checkpoint
from normocc.train.data import GoodImages, open_good_images
from normocc.train.recipe import PRESETS, Recipe
from normocc.train.training import train

Rows = Iterator[tuple[str, float | None]]
_METRICS = ("image_auroc", "pixel_auroc", "aupro", "false_alarm_rate", "recall")
_DIRTY_SHARE = 0.02


@dataclass(frozen=True)
class Trial:
    """One set and one recipe. Checkpoints and results are kept in `work`, so a rerun goes on from them."""

    folder: Path
    recipe: Recipe
    work: Path
    backend: str

    def good(self) -> GoodImages:
        return open_good_images(self.folder / "train" / "good")

    def checkpoint(self, variant: str, images: GoodImages | None = None) -> Path:
        path = self.work / f"{variant}.safetensors"
        if not path.exists():
            save_checkpoint(train(images or self.good(), self.recipe), path)
        return path

    def measure(
        self,
        checkpoint: Path,
        precision: str = "fp32",
        backend: str | None = None,
        test_set: Callable[[LabelledSet], LabelledSet] = lambda whole: whole,
    ) -> dict:
        """What `normocc-eval --json` would print."""
        backend = backend or self.backend
        graph = checkpoint.with_name(f"{checkpoint.stem}-{precision}.onnx")
        result = graph.with_name(f"{graph.stem}-{backend}.json")
        if not result.exists():
            if not graph.exists():
                calibration = self.folder / "train" / "good" if precision == "int8" else None
                export(load_checkpoint(checkpoint), graph, precision, calibration=calibration)
            with Detector(graph, backend, cache_dir=self.work) as detector:
                evaluation = evaluate(detector, test_set(read_set(self.folder)))
            write_file(result, json.dumps(evaluation.to_json()).encode())
        return dict(json.loads(result.read_text()))


def _without_masks(whole: LabelledSet) -> LabelledSet:
    return replace(whole, samples=tuple(replace(sample, mask=None) for sample in whole.samples))


def headline(trial: Trial) -> Rows:
    result = trial.measure(trial.checkpoint("all"))
    yield from ((name, result[name]) for name in _METRICS)


def precision(trial: Trial) -> Rows:
    """FP16 and INT8 graphs on ONNX Runtime, which rounds as the graph says, and BF16 on OpenVINO."""
    for label, graph, backend in (
        ("FP32", "fp32", "openvino"),
        ("FP16", "fp16", "cpu"),
        ("BF16", "fp32", "openvino-bf16"),
        ("INT8", "int8", "openvino-bf16"),
    ):
        result = trial.measure(trial.checkpoint("all"), graph, backend)
        yield from (
            (f"{label} {name}", result[name]) for name in ("image_auroc", "false_alarm_rate", "recall")
        )


def few(trial: Trial) -> Rows:
    good = trial.good()
    for count in (5, 20):
        chosen = replace(good, paths=sorted(random.Random(0).sample(good.paths, min(count, len(good.paths)))))
        result = trial.measure(trial.checkpoint(f"few{count}", chosen), test_set=_without_masks)
        yield from ((f"{count} images {name}", result[name]) for name in ("image_auroc", "false_alarm_rate"))
    yield "all images image_auroc", trial.measure(trial.checkpoint("all"))["image_auroc"]


def dirty(trial: Trial) -> Rows:
    """Move defective images, 2% of the training set, from the test to the training folder."""
    good = trial.good()
    defective = [sample.path for sample in read_set(trial.folder).samples if sample.defect]
    planted = random.Random(0).sample(defective, math.ceil(_DIRTY_SHARE * len(good.paths)))

    def rest(whole: LabelledSet) -> LabelledSet:
        return _without_masks(
            replace(whole, samples=tuple(s for s in whole.samples if s.path not in planted))
        )

    checkpoint = trial.checkpoint("dirty", replace(good, paths=good.paths + planted))
    listed = set(map(Path, load_checkpoint(checkpoint).suspects))
    yield "planted defects listed", len(listed.intersection(planted)) / len(planted)
    yield "good images listed", len(listed.difference(planted)) / len(good.paths)
    yield "dirty image_auroc", trial.measure(checkpoint, test_set=rest)["image_auroc"]
    clean = [
        row for row in trial.measure(trial.checkpoint("all"))["images"] if Path(row["path"]) not in planted
    ]
    scores = ([row["score"] for row in clean if bool(row["defect"]) == bad] for bad in (False, True))
    yield "clean image_auroc", auroc(*scores)


_STUDIES = {study.__name__: study for study in (headline, precision, few, dirty)}


@command("python -m normocc.benchmarks.studies.accuracy", "headline sets/ --preset fast")
@click.argument("study", type=click.Choice(tuple(_STUDIES)))
@click.argument("data", type=_options.PATH, envvar="NORMOCC_DATA", default=".")
@click.option("--preset", type=click.Choice(tuple(PRESETS)), default="default")
@click.option("--encoder", metavar="TIMM_NAME")
@click.option("--set", multiple=True, metavar="NAME", help="only this set; may be repeated")
@click.option("--backend", default="auto", metavar="B")
@click.option(
    "--work",
    type=_options.PATH,
    default="build/accuracy",
    help="keeps models and results; empty it to start anew",
)
def _work(arguments: Arguments) -> int:
    """Measure a preset on the sets in DATA (default: NORMOCC_DATA)."""
    folders = sorted(path.parent.parent.resolve() for path in arguments.data.glob("*/train/good"))
    folders = [folder for folder in folders if not arguments.set or folder.name in arguments.set]
    if not folders:
        raise NormoccError(f"{arguments.data}: holds no set. Give the folder above each NAME/train/good.")
    recipe = replace(
        PRESETS[arguments.preset], encoder=arguments.encoder or PRESETS[arguments.preset].encoder
    )
    table: dict[str, list[float | None]] = {}
    for folder in folders:
        work = arguments.work / f"{recipe.preset}-{recipe.encoder}" / folder.name
        for label, value in _STUDIES[arguments.study](Trial(folder, recipe, work, arguments.backend)):
            table.setdefault(label, []).append(value)
    rows = [["%", *(folder.name for folder in folders), "mean"]]
    for label, values in table.items():
        known = [value for value in values if value is not None]
        cells = ["-" if value is None else f"{100 * value:.1f}" for value in values]
        rows.append([label, *cells, f"{100 * np.mean(known):.2f}" if known else "-"])
    print(text_table(rows))
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    return run(_work, argv)


if __name__ == "__main__":
    sys.exit(main())
