"""Keeping a long run's results as they arrive, so that a rerun can skip what is done."""

import contextlib
import os
import secrets
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from normocc.runtime._archive.jobs import Job, frame_map
from normocc.runtime._archive.row_files import as_unicode, read_rows, write_rows
from normocc.runtime._archive.rows import Row
from normocc.runtime.errors import NormoccError


def stamp(path: str) -> str:
    """A file's size and time of change, or nothing if it is absent."""
    try:
        status = os.stat(path)
    except OSError:
        return ""
    return f"{status.st_size}:{status.st_mtime_ns}"


def _key(path: str) -> str:
    folder, name = os.path.split(path)
    return as_unicode(os.path.join(os.path.realpath(folder), name))


def _key_of(row: Row) -> str:
    """The file that a row is about, whichever folder the run was started in."""
    if "absolute_path" in row:
        return str(row["absolute_path"])
    # The first release kept only the name as given. That is the file here if it has not changed; and if in
    # doubt the row stays, under a key that no file has.
    is_here = os.path.isabs(row["path"]) or row.get("stamp", "") == stamp(row["path"])
    return _key(row["path"]) if is_here else f"\0{row['path']}"


def _starts_a_file(row: Row) -> bool:
    return not row.get("frame")


class Journal:
    """Rows go to small files in `OUTPUT.parts`, each whole or absent, and at the end into `OUTPUT`."""

    def __init__(self, output: Path, model_digest: str, threshold: float) -> None:
        self._output = output
        self._folder = output.with_name(output.name + ".parts")
        self._model = model_digest[:16]
        self._threshold = threshold

    def _parts(self) -> list[Path]:
        return sorted(self._folder.glob(f"part-*{self._output.suffix}"))

    def _rows(self, parts: Sequence[Path]) -> Iterator[Row]:
        """Every row, oldest first."""
        for path in [self._output, *parts] if self._output.exists() else parts:
            for row in read_rows(path):
                threshold = self._threshold if "error" in row else row.get("threshold")
                if (row.get("model"), threshold) != (self._model, self._threshold):
                    raise NormoccError(
                        f"{path.parent if path in parts else path}: holds results from another model or "
                        "threshold, or from a run without --ray. Delete it, or choose another name."
                    )
                yield row

    def remaining(self, jobs: Sequence[Job], regions: bool) -> list[Job]:
        """The jobs that have no score yet, whose file has changed, or that lack their regions or map."""
        done: dict[str, str | None] = {}
        sequences = set()
        for row in self._rows(self._parts()):
            key, is_whole = _key_of(row), "score" in row and ("regions" in row or not regions)
            done[key] = row.get("stamp") if is_whole and (_starts_a_file(row) or done.get(key)) else None
            if "frame" in row:
                sequences.add(key)

        def is_done(job: Job) -> bool:
            earlier = done.get(key := _key(job.path))
            drawn = job.map_path and (frame_map(job.map_path, 0) if key in sequences else job.map_path)
            return bool(earlier) and earlier == stamp(job.path) and (not drawn or os.path.exists(drawn))

        return [job for job in jobs if not is_done(job)]

    def add(self, rows: Sequence[Row], stamps: Sequence[str]) -> None:
        part = self._folder / f"part-{time.time_ns():020}-{secrets.token_hex(4)}{self._output.suffix}"
        noted = (
            {**row, "model": self._model, "stamp": at}
            | ({} if os.path.isabs(row["path"]) else {"absolute_path": _key(row["path"])})
            for row, at in zip(rows, stamps, strict=True)
        )
        write_rows(part, noted)

    def finish(self) -> None:
        """Leave one file with the newest rows of each file."""
        if parts := self._parts():
            newest = {
                _key_of(row): index for index, row in enumerate(self._rows(parts)) if _starts_a_file(row)
            }
            write_rows(
                self._output,
                (row for index, row in enumerate(self._rows(parts)) if newest.get(_key_of(row), 0) <= index),
            )
        # Oldest first, so that a kill here leaves no part that would undo a newer row.
        for part in parts:
            part.unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            self._folder.rmdir()
