"""The pictures in the data folder: rejects, operators' marks, frames for training, and each recipe's last."""

import contextlib
import os
import shutil
import threading
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from normocc.runtime._line.encoding import heat_jpeg, lossless
from normocc.runtime._line.parts import Frame, Part
from normocc.runtime._line.store.record import Record
from normocc.runtime.errors import NormoccError
from normocc.runtime.files import write_file

MARKS = {"defect": "defects", "false-alarm": "false-alarms"}
"""Each with its folder."""
SAMPLES = 8
"""Frames of each recipe on which a new model is tried."""
_HEAT = ".map.jpg"
_HEAT_SIDE = 480


def _numbered(folder: Path) -> list[tuple[int, str]]:
    """The id and the name of each picture that is named after its result, oldest first."""
    try:
        stems = ((name.partition(".")[0], name) for name in os.listdir(folder))
        return sorted((int(stem), name) for stem, name in stems if len(stem) == 10 and stem.isdecimal())
    except OSError:
        return []


class Pictures:
    def __init__(self, data: Path) -> None:
        self._data = data
        self._lock, self._marking = threading.Lock(), threading.Lock()
        self._rejects: dict[int, dict[Path, int]] = {}
        """Oldest first: each one's files and their sizes."""
        self.marks_made = 0
        for pattern in ".*.tmp", "*/.*.tmp", "recipe-*/*/.*.tmp", "samples/*/.*.tmp":
            for path in data.glob(pattern):
                path.unlink()  # Left by a kill.
        for number, name in _numbered(data / "rejects"):
            path = data / "rejects" / name
            self._rejects.setdefault(number, {})[path] = path.stat().st_size
        self.size = sum(sum(each.values()) for each in self._rejects.values())
        """Of the rejects, in bytes."""
        kept = (number for folder in self._kept_folders() for number, _ in _numbered(folder))
        self.highest_id = max([0, *self._rejects, *kept])

    def folder(self, recipe: int, name: str) -> Path:
        return self._data / f"recipe-{recipe}" / name

    def count(self, recipe: int, name: str) -> int:
        try:
            return sum(each[0].isdecimal() for each in os.listdir(self.folder(recipe, name)))
        except OSError:
            return 0

    def collect(self, part: Part) -> None:
        _write(self.folder(part.recipe, "good"), part.row["id"], *lossless(part))

    def keep_reject(self, part: Part) -> None:
        number = part.row["id"]
        for suffix, content in lossless(part), (_HEAT, heat_jpeg(part, _HEAT_SIDE)):
            path = _write(self._data / "rejects", number, suffix, content)
            with self._lock:
                self._rejects.setdefault(number, {})[path] = len(content)
                self.size += len(content)

    def keep_sample(self, part: Part) -> None:
        folder = self._data / "samples" / str(part.recipe)
        _write(folder, part.row["id"], *lossless(part))
        for _, name in _numbered(folder)[:-SAMPLES]:
            (folder / name).unlink()

    def samples(self, recipe: int) -> list[Frame]:
        """Some late frames of a recipe, not yet decoded. Collected ones stand in where there are none."""
        frames = []
        for folder in self._data / "samples" / str(recipe), self.folder(recipe, "good"):
            for _, name in _numbered(folder)[-SAMPLES:]:
                with contextlib.suppress(OSError):
                    frames.append(Frame(np.empty(0, np.uint8), original=(folder / name).read_bytes()))
            if frames:
                break
        return frames

    def forget_oldest(self) -> bool:
        with self._lock:
            if not self._rejects:
                return False
            files = self._rejects.pop(next(iter(self._rejects)))
            self.size -= sum(files.values())
        for path in files:
            path.unlink(missing_ok=True)
        return True

    def rejects(self, limit: int, before: int | None = None, first: int | None = None) -> list[int]:
        """The ids of the newest, or with `first` of the oldest from that id on."""
        with self._lock:
            numbers = iter(self._rejects) if first else reversed(self._rejects)
            whole = (each for each in numbers if len(self._rejects[each]) > 1)
            return list(islice((each for each in whole if (first or 0) <= each < (before or 2**63)), limit))

    def path(self, number: int, of_heat: bool) -> Path | None:
        with self._lock:
            return next(
                (each for each in self._rejects.get(number, ()) if each.name.endswith(_HEAT) == of_heat), None
            )

    def mark(self, number: int, mark: str | None, record: Record) -> None:
        """Put a reject in one folder of `MARKS`, or with None in neither. The budget leaves those alone."""
        picture, rows = self.path(number, of_heat=False), record.with_ids([number])
        if not picture or not rows:
            raise NormoccError(
                f"Result {number} has no picture: it is no reject, or has made room for newer ones."
            )
        with self._marking:
            # The new copy comes first, so that a failure leaves the old one.
            for name, folder in sorted(MARKS.items(), key=lambda each: each[0] != mark):
                target = self.folder(rows[0]["recipe"], folder) / picture.name
                if name != mark:
                    target.unlink(missing_ok=True)
                elif not target.exists():
                    write_file(target, picture.read_bytes())
            record.change("UPDATE results SET mark = ? WHERE id = ?", mark, number)
            self.marks_made += 1

    def _kept_folders(self) -> Iterator[Path]:
        folders = [self._data / "models", *self._data.glob("recipe-*/*"), *self._data.glob("samples/*")]
        return filter(Path.is_dir, folders)

    def kept_size(self) -> int:
        """Bytes of what the budget does not remove: models, marked rejects, collected frames and samples."""
        size = 0
        for folder in self._kept_folders():
            for entry in list(os.scandir(folder)):
                with contextlib.suppress(FileNotFoundError):
                    size += entry.stat().st_size
        return size

    def free_space(self) -> int:
        return shutil.disk_usage(self._data).free


def _write(folder: Path, number: int, suffix: str, content: bytes) -> Path:
    write_file(path := folder / f"{number:010}{suffix}", content)
    return path
