"""A trial: one recipe on one set. Every score comes from an exported graph."""

import json
import random
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from PIL import Image

from normocc.benchmarks._research.accuracy.alterations import Pixels
from normocc.benchmarks._research.accuracy.cache import cached_encoder
from normocc.benchmarks.quality.datasets import LabelledSet, read_set
from normocc.benchmarks.quality.evaluation import Evaluation, evaluate
from normocc.export.exporting import export
from normocc.runtime import Detector, NormoccError
from normocc.runtime.files import write_file
from normocc.train._data.images import GoodImages, open_good_images
from normocc.train.checkpoint import Model, load_checkpoint, save_checkpoint
from normocc.train.recipe import Recipe
from normocc.train.training import train


def find_sets(data: Path, names: Sequence[str] = ()) -> list[Path]:
    """The named sets in a folder, or else all of them."""
    sets = {path.parents[1].name: path.parents[1] for path in sorted(data.glob("*/train/good"))}
    if not sets:
        raise NormoccError(f"{data}: holds no set. Give the folder above each NAME/train/good.")
    for name in names:
        if name not in sets:
            raise NormoccError(f"{data}: holds no set named {name}. Use one of {', '.join(sets)}.")
    return [sets[name] for name in names or sets]


def without_masks(whole: LabelledSet, left_out: Sequence[Path] = ()) -> LabelledSet:
    kept = (replace(each, mask=None) for each in whole.samples if each.path not in left_out)
    return replace(whole, samples=tuple(kept))


@dataclass(frozen=True)
class Trial:
    folder: Path
    recipe: Recipe
    work: Path
    """Keeps checkpoints, graphs and evaluations, so that a later study or run goes on from them."""
    backend: str
    cache: Path | None = None
    """Keeps encoder outputs."""
    second: Path | None = None
    """Another set, whose parts are a second product."""

    @property
    def good_folder(self) -> Path:
        return self.folder / "train" / "good"

    def good(self) -> GoodImages:
        return open_good_images(self.good_folder)

    def train(self, good: Path | GoodImages, defects: Path | None = None) -> Model:
        # Training alone is cached: export checks its graph against exact features.
        with cached_encoder(self.cache) if self.cache and self.recipe.guarded else nullcontext():
            return train(good, self.recipe, defects=defects)

    def checkpoint(self, variant: str, images: GoodImages | None = None) -> Path:
        path = self.work / f"{variant}.safetensors"
        if not path.exists():
            save_checkpoint(self.train(images or self.good()), path)
        return path

    def graph(self, checkpoint: Path, precision: str = "fp32") -> Path:
        path = checkpoint.with_name(f"{checkpoint.stem}-{precision}.onnx")
        if not path.exists():
            calibration = self.good_folder if precision == "int8" else None
            export(load_checkpoint(checkpoint), path, precision, calibration=calibration)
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
        result = checkpoint.with_name(f"{checkpoint.stem}-{precision}-{backend}.json")
        if not result.exists():
            with Detector(self.graph(checkpoint, precision), backend, cache_dir=self.work) as detector:
                evaluation = evaluate(detector, test_set(self.test_set))
            write_file(result, json.dumps(evaluation.to_json()).encode())
        return dict(json.loads(result.read_text()))

    @cached_property
    def model(self) -> Model:
        """Of all the good images."""
        return load_checkpoint(self.checkpoint("all"))

    @cached_property
    def detector(self) -> Detector:
        return Detector(self.graph(self.checkpoint("all")), self.backend, cache_dir=self.work)

    def serve(self, model: Model) -> Detector:
        export(model, self.work / "part.onnx")
        return Detector(self.work / "part.onnx", self.backend, cache_dir=self.work)

    def verdicts(self, detector: Detector, left_out: Sequence[Path] = ()) -> Evaluation:
        return evaluate(detector, without_masks(self.test_set, left_out))

    @cached_property
    def test_set(self) -> LabelledSet:
        return read_set(self.folder)

    def draw(self, paths: Iterable[Path], count: int) -> list[Path]:
        listed = sorted(paths)
        return random.Random(self.recipe.seed).sample(listed, min(count, len(listed)))

    def draw_tests(self, count: int, defective: bool) -> list[Path]:
        return self.draw(
            (each.path for each in self.test_set.samples if bool(each.defect) == defective), count
        )

    def write(self, name: str, frames: Iterable[Pixels]) -> Path:
        (self.work / name).mkdir(parents=True)
        for index, frame in enumerate(frames):
            Image.fromarray(frame).save(self.work / name / f"{index:03}.png", compress_level=1)
        return self.work / name
