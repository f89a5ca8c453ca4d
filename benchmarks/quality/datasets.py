"""Listing labelled test images from folders."""

import logging
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

from normocc.runtime._imaging.images import find_images
from normocc.runtime._imaging.parts import sort_out
from normocc.runtime.errors import ImageError
from normocc.runtime.files import PathLike

log = logging.getLogger("normocc")


@dataclass(frozen=True)
class Sample:
    path: Path
    defect: str | None = None
    """The kind of defect; None for a good part."""
    mask: Path | None = None
    """Where a defective part's defect is marked, if it is."""


@dataclass(frozen=True)
class LabelledSet:
    name: str
    samples: tuple[Sample, ...]


def read_set(folder: PathLike, masks: PathLike | None = None) -> LabelledSet:
    """List `test/good` and `test/<defect>` as in MVTec AD, or else `good` and `bad`.

    Masks are looked for in `masks`, by default in the set's `ground_truth` or `masks` folder.
    """
    root = Path(folder)
    if not root.is_dir():
        cause = "is not a folder" if root.exists() else "no such folder"
        raise ImageError(f"{root}: {cause}. Give the folder that holds test/good, or good and bad.")
    if root.resolve().name.lower() == "test" and _child(root, "good"):
        test: Path | None = root
        root = root.resolve().parent
    else:
        test = _child(root, "test")
    masks = masks or _child(root, "ground_truth") or _child(root, "masks")
    name = root.resolve().name
    if test and (good := _child(test, "good")):
        images, beside = sort_out(find_images(test))
        _warn_unlabelled([path for path in images if path.parent == test])
        samples = [Sample(path) for path in images if path.is_relative_to(good)]
        defective = [path for path in images if path.parent != test and not path.is_relative_to(good)]
        return _checked(name, samples + _defective(defective, beside, test, masks), test)
    good, bad = _child(root, "good"), _child(root, "bad")
    if good or bad:
        expected = {"good", "bad", "train", "ground_truth", "masks"}
        _warn_unlabelled([path for path in _folders(root) if path.name.lower() not in expected])
        return read_pair(good, bad, masks, name)
    inner = next((path for path in _folders(root) if (path / "test" / "good").is_dir()), None)
    fix = (
        f"Give one set, such as {inner}" if inner else "Arrange it so, or name folders with --good and --bad"
    )
    raise ImageError(f"{root}: holds neither test/good nor good and bad. {fix}.")


def read_pair(
    good: PathLike | None, bad: PathLike | None, masks: PathLike | None = None, name: str | None = None
) -> LabelledSet:
    """List a folder of good images and one of defective images, whose subfolders name kinds of defect."""
    samples = [Sample(path) for path in sort_out(find_images(good)).images] if good else []
    if bad:
        samples += _defective(*sort_out(find_images(bad)), Path(bad), masks)
    given = [folder for folder in (good, bad) if folder]
    name = name or " and ".join(Path(folder).resolve().name for folder in given)
    return _checked(name, samples, " and ".join(map(str, given)))


def _folders(parent: Path) -> list[Path]:
    return sorted(path for path in parent.iterdir() if os.path.isdir(path) and not path.name.startswith("."))


def _child(parent: Path, name: str) -> Path | None:
    return next((path for path in _folders(parent) if path.name.lower() == name), None)


def _warn_unlabelled(paths: list[Path]) -> None:
    if paths:
        log.warning("Left out, as nothing says whether they are good or defective: %s", name_some(paths))


def name_some(paths: list[Path], limit: int = 5) -> str:
    """The first few paths, for a message."""
    return ", ".join(map(str, paths[:limit])) + (f" and {len(paths) - limit} more" if paths[limit:] else "")


def _defective(
    images: Iterable[Path], beside: Mapping[Path, Path], folder: Path, masks: PathLike | None
) -> list[Sample]:
    """Pair each image under `folder` with the mask at the same place under `masks`, or else `beside` it."""

    def key(path: Path, base: PathLike) -> str:
        return path.relative_to(base).with_suffix("").as_posix()

    by_key = {key(path, masks): path for path in find_images(masks)} if masks else {}
    samples = []
    for path in images:
        parts, stem = path.relative_to(folder).parts, key(path, folder)
        names = [prefix + stem + suffix for prefix in ("", f"{folder.name}/") for suffix in ("_mask", "")]
        mask = next(
            (by_key[name] for name in names if name in by_key and by_key[name] != path), beside.get(path)
        )
        samples.append(Sample(path, parts[0] if len(parts) > 1 else "bad", mask))
    if by_key and samples and not any(sample.mask for sample in samples):
        example = Path(masks or "", key(samples[0].path, folder) + "_mask.png")
        log.warning("%s: no mask there matches an image, so none is used. Name them like %s.", masks, example)
    return samples


def _checked(name: str, samples: list[Sample], place: PathLike) -> LabelledSet:
    if not samples:
        raise ImageError(f"{place}: no labelled images are there. Add good and defective test images.")
    good = {os.path.realpath(sample.path) for sample in samples if sample.defect is None}
    for sample in samples:
        if sample.defect is not None and os.path.realpath(sample.path) in good:
            raise ImageError(f"{sample.path}: is listed as both good and defective. Give separate folders.")
    return LabelledSet(name, tuple(samples))
