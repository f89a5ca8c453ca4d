"""Protocol A's data sets: each class in turn is normal, and all the others are anomalies."""

import gzip
import random
import sys
import zlib
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np
from torchvision import datasets

from normocc.benchmarks.paper.tasks import Case, DataSet, Limits, Picture, Task
from normocc.runtime import ImageError, NormoccError
from normocc.runtime._imaging.images import find_images
from normocc.runtime.files import write_file

LOADERS = {"fashion-mnist": datasets.FashionMNIST, "cifar10": datasets.CIFAR10, "cifar100": datasets.CIFAR100}
_TRAIN_SHARE = 0.7  # The paper's Cats vs Dogs: 8,750 of each class's 12,500.

Classes = dict[str, list[Picture]]


def load_classes(name: str, folder: Path | None, scratch: Path, limits: Limits) -> DataSet:
    """A set from torchvision's loader. With no `folder` it is downloaded to `scratch`."""
    root = folder or scratch
    if folder and name == "fashion-mnist" and any(folder.glob("*-ubyte.gz")):
        root = _unpack_fashion_mnist(folder, scratch / "unpacked")
    try:
        with redirect_stdout(sys.stderr):  # Older releases print their progress.
            splits = [LOADERS[name](root, train=train, download=not folder) for train in (True, False)]
    except (OSError, RuntimeError) as error:
        raise NormoccError(
            f"{name} could not be {f'read from {folder}' if folder else 'downloaded'} ({error}). "
            f"Write {name}=DIR, where DIR is a root that torchvision has downloaded it to."
        ) from error
    return _one_against_rest(name, _by_class(splits[0]), _by_class(splits[1]), limits)


def read_classes(folder: Path, limits: Limits, name: str) -> DataSet:
    """`train/<class>` and `test/<class>`, or else `<class>`, which is split 70 to 30 at random."""
    if (folder / "train").is_dir() and (folder / "test").is_dir():
        return _one_against_rest(name, _list(folder / "train"), _list(folder / "test"), limits)
    train, test = {}, {}
    for label, pictures in _list(folder).items():
        random.Random(0).shuffle(pictures)
        cut = round(len(pictures) * _TRAIN_SHARE)
        train[label], test[label] = pictures[:cut], pictures[cut:]
    return _one_against_rest(name, train, test, limits)


def _unpack_fashion_mnist(folder: Path, root: Path) -> Path:
    """Lay out the four archives, as published and as Debian ships them, for torchvision."""
    for file, _ in datasets.FashionMNIST.resources:
        try:
            content = gzip.decompress((folder / file).read_bytes())
        except (OSError, EOFError, zlib.error) as error:
            raise ImageError(f"{folder / file}: cannot be unpacked ({error}). Copy it again.") from error
        write_file(root / "FashionMNIST" / "raw" / Path(file).stem, content)
    return root


def _by_class(split: Any) -> Classes:
    classes: Classes = {label: [] for label in split.classes}
    for pixels, target in zip(np.asarray(split.data), np.asarray(split.targets), strict=True):
        classes[split.classes[target]].append(Picture(pixels))
    return classes


def _list(folder: Path) -> Classes:
    classes: Classes = {}
    for path in find_images(folder):
        if path.parent != folder:
            classes.setdefault(path.relative_to(folder).parts[0], []).append(Picture(path))
    if len(classes) < 2:
        raise ImageError(
            f"{folder}: holds neither train/good and test/good, nor categories that do, nor two or more "
            "folders of classes. Give a data set's root."
        )
    return classes


def _one_against_rest(name: str, train: Classes, test: Classes, limits: Limits) -> DataSet:
    tested = [(label, picture) for label, pictures in test.items() for picture in pictures[: limits.test]]
    tasks = (
        Task(
            normal,
            tuple(pictures[: limits.train]),
            tuple(Case(picture, label != normal) for label, picture in tested),
        )
        for normal, pictures in train.items()
    )
    return DataSet(name, False, tuple(tasks))
