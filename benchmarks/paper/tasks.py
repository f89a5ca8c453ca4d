"""One-class tasks: what the paper's tables are measured on."""

import hashlib
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from normocc.runtime import ImageError
from normocc.runtime._imaging.images import read_image


@dataclass(frozen=True, eq=False)
class Picture:
    """A file, or the pixels from a data set's loader: uint8 [H,W] or [H,W,3]."""

    source: Path | NDArray[np.uint8]

    def read(self) -> NDArray[np.uint8]:
        return read_image(self.source) if isinstance(self.source, Path) else self.source

    @cached_property
    def digest(self) -> str:
        """Names the content, so that a cache survives a move and never outlives an edit."""
        if not isinstance(self.source, Path):
            return hashlib.sha256(repr(self.source.shape).encode() + self.source.tobytes()).hexdigest()
        try:
            return hashlib.sha256(self.source.read_bytes()).hexdigest()
        except OSError as error:
            raise ImageError(f"{self.source}: cannot be read ({error.strerror}). Copy it again.") from error


@dataclass(frozen=True, slots=True)
class Case:
    """One test image."""

    picture: Picture
    anomalous: bool
    mask: Picture | None = None


@dataclass(frozen=True)
class Task:
    """One category of parts, or one class against the rest."""

    name: str
    train: tuple[Picture, ...]
    test: tuple[Case, ...]

    @property
    def test_pictures(self) -> list[Picture]:
        return [case.picture for case in self.test]

    @property
    def anomalous(self) -> NDArray[np.bool_]:
        return np.array([case.anomalous for case in self.test], bool)

    @property
    def files(self) -> list[Path]:
        pictures = [*self.train, *self.test_pictures, *(case.mask for case in self.test if case.mask)]
        return [picture.source for picture in pictures if isinstance(picture.source, Path)]

    def without(self, pictures: Collection[Picture]) -> "Task":
        return replace(
            self,
            train=tuple(picture for picture in self.train if picture not in pictures),
            test=tuple(case for case in self.test if case.picture not in pictures),
        )


@dataclass(frozen=True)
class DataSet:
    name: str
    industrial: bool
    """Good and defective parts, rather than classes."""
    tasks: tuple[Task, ...]

    @property
    def usual_preset(self) -> str:
        """The paper's ablations use protocol B on parts, and protocol A on classes."""
        return "paper" if self.industrial else "paper-occ"


@dataclass(frozen=True)
class Limits:
    """The most images taken from each class or folder; None takes all."""

    train: int | None = None
    test: int | None = None
