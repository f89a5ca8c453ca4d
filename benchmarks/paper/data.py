"""From a name or folder on the command line to a data set, and the industrial sets' layouts."""

import csv
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from normocc.benchmarks.paper.classes import LOADERS, load_classes, read_classes
from normocc.benchmarks.paper.tasks import Case, DataSet, Limits, Picture, Task
from normocc.benchmarks.quality.datasets import Sample, read_set
from normocc.runtime import ImageError
from normocc.runtime._imaging.images import find_images

_CATS_VS_DOGS = "cats-vs-dogs"
_VISA_SPLIT = Path("split_csv", "1cls.csv")


def open_data(source: str, scratch: Path, limits: Limits) -> DataSet:
    """`source` is a folder, a well-known set's name, or `NAME=DIR`. Downloads go to `scratch`."""
    name, _, place = source.partition("=")
    folder = Path(place).expanduser() if place else None
    if Path(source).is_dir():
        return _read_folder(Path(source), limits)
    if name in LOADERS:
        return load_classes(name, folder, scratch, limits)
    if name != _CATS_VS_DOGS:
        raise ImageError(
            f"{source}: no such folder. Give a data set's root, or one of {', '.join(LOADERS)} "
            f"and {_CATS_VS_DOGS}=DIR."
        )
    if not folder:
        raise ImageError(f"{name} has no download. Unpack Microsoft's archive, and write {name}=DIR.")
    return read_classes(folder / "PetImages" if (folder / "PetImages").is_dir() else folder, limits, name)


def _read_folder(root: Path, limits: Limits) -> DataSet:
    name = root.resolve().name
    if (root / _VISA_SPLIT).is_file():
        return DataSet(name, True, _read_visa(root, limits))
    candidates = [root] if (root / "train" / "good").is_dir() else sorted(root.iterdir())
    tasks = tuple(
        _task(each.resolve().name, find_images(each / "train" / "good"), read_set(each).samples, limits)
        for each in candidates
        if (each / "train" / "good").is_dir()
    )
    return DataSet(name, True, tasks) if tasks else read_classes(root, limits, name)


def _read_visa(root: Path, limits: Limits) -> tuple[Task, ...]:
    train: dict[str, list[Path]] = {}
    test: dict[str, list[Sample]] = {}
    try:
        with open(root / _VISA_SPLIT, newline="", encoding="utf-8-sig") as file:
            for category, split, label, image, mask in filter(None, list(csv.reader(file))[1:]):
                if split == "test":
                    defect = None if label == "normal" else label
                    sample = Sample(root / image, defect, root / mask if mask else None)
                    test.setdefault(category, []).append(sample)
                elif (split, label) == ("train", "normal"):
                    train.setdefault(category, []).append(root / image)
                else:
                    raise ValueError(f"{image} is marked {split} and {label}")
        if not train:
            raise ValueError("it lists no training image")
    except (ValueError, csv.Error) as error:
        raise ImageError(
            f"{root / _VISA_SPLIT}: is not VisA's one-class split ({error}). "
            "Restore the file, with its columns object, split, label, image and mask."
        ) from error
    return tuple(_task(name, paths, test.get(name, []), limits) for name, paths in sorted(train.items()))


def _task(name: str, train: list[Path], test: Iterable[Sample], limits: Limits) -> Task:
    cases = []
    seen: Counter[str | None] = Counter()
    for sample in test:
        seen[sample.defect] += 1
        if limits.test is None or seen[sample.defect] <= limits.test:
            mask = Picture(sample.mask) if sample.mask else None
            cases.append(Case(Picture(sample.path), sample.defect is not None, mask))
    return Task(name, tuple(map(Picture, train[: limits.train])), tuple(cases))
