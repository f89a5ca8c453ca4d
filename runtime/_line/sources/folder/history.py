"""The files that have had their rows, known by what they hold, whatever they are called by now."""

import os
from collections.abc import Collection, Hashable, Iterator

from normocc.runtime._line import clock
from normocc.runtime._line.parts import FileMark
from normocc.runtime._line.sources.files import Snapshot, Stamp, key_of

_FORGET = 3600.0
"""Seconds for which a file that is gone stays known. A share that is unmounted looks empty."""
_SPARE_CLUES = 50_000
"""Clues that are kept beyond those of the files that are still there: five for each of 10,000 files."""


def _clues(key: bytes, stamp: Stamp, digest: str) -> Iterator[Hashable]:
    name = os.path.basename(key)
    yield from (name, stamp.identity, digest, (digest, stamp.identity))
    if stamp.size:
        yield digest, name


class History:
    def __init__(self, marks: dict[bytes, FileMark], allows_repeats: bool) -> None:
        self._marks, self._allows_repeats = marks, allows_repeats
        self._paths: dict[int, bytes] = {}
        """From the hash of a clue to the first file that had it. The oldest come first."""
        self._by_stamp: dict[str, FileMark] = {}
        self._absent: dict[bytes, float] = {}
        self.unstored: dict[bytes, FileMark | None] = {}
        """Changes that the record does not have yet. None is a file that is forgotten."""
        for mark in list(marks.values()):
            self.remember(mark, is_stored=True)

    def get(self, path: str) -> FileMark | None:
        return self._marks.get(key_of(path))

    def remember(self, mark: FileMark, is_stored: bool = False) -> None:
        """`is_stored` if the record has it, or will get it with a row."""
        if earlier := self._marks.get(mark.path):
            self._by_stamp.pop(earlier.stamp, None)
        self._marks[mark.path] = mark
        if is_stored:
            self.unstored.pop(mark.path, None)
        else:
            self.unstored[mark.path] = mark
        if mark.is_done:
            self._by_stamp[mark.stamp] = mark
            self.remember_content(mark)

    def remember_content(self, mark: FileMark) -> None:
        """Enough for a file whose name leads elsewhere by now."""
        if stamp := Stamp.parse(mark.stamp):
            for clue in map(hash, _clues(mark.path, stamp, mark.digest)):
                self._paths[clue] = self._paths.pop(clue, mark.path)

    def rename(self, origin: str, path: str) -> bool:
        """False if no such file is known."""
        if not (mark := self.get(origin)) or not mark.is_done:
            return False
        self._forget(mark.path)
        stamp, earlier = Stamp.of(path), Stamp.parse(mark.stamp)
        is_unchanged = stamp and earlier and stamp.identity == earlier.identity
        self.remember(mark._replace(path=key_of(path), stamp=str(stamp) if is_unchanged else mark.stamp))
        return True

    def knows_stamp(self, path: str, stamp: Stamp) -> bool:
        """Whether it is surely a known file, without reading it, as when its folder was renamed."""
        mark = self.get(path)
        if not (mark and mark.is_done and mark.stamp in (str(stamp), f"{stamp.size}:{stamp.modified}")):
            mark = self._by_stamp.get(str(stamp)) if stamp.inode else None
        if mark and (mark.path, mark.stamp) != (key_of(path), str(stamp)):
            self.remember(mark._replace(path=key_of(path), stamp=str(stamp)))
        return mark is not None

    def may_know(self, path: str, stamp: Stamp | None) -> bool:
        """Whether its content might show it to be a known file that was touched, moved or copied."""
        name = os.path.basename(os.fsencode(path))
        return hash(name) in self._paths or bool(stamp and self.knows_identity(stamp))

    def knows_identity(self, stamp: Stamp) -> bool:
        return hash(stamp.identity) in self._paths

    def knows_file(self, path: str, snapshot: Snapshot, was_written: bool) -> bool:
        """Whether it is such a file. `was_written` if its bytes are known to have just been put there."""
        key, stamp, digest = key_of(path), snapshot.stamp, snapshot.digest
        if hash((digest, stamp.identity)) in self._paths:
            return True
        if (mark := self._marks.get(key)) and mark.is_done and mark.digest == digest:
            return not was_written
        # An archiver's copy keeps its name.
        return not self._allows_repeats and self._paths.get(hash((digest, os.path.basename(key))), key) != key

    def twin_of(self, snapshot: Snapshot) -> str | None:
        """An earlier file with the same bytes."""
        key = self._paths.get(hash(snapshot.digest))
        return os.fsdecode(key) if key else None

    def tidy(self, root: str, present: Collection[str]) -> None:
        """Forget the files under `root` that have long been gone."""
        now, inside, keys = clock.now(), os.path.join(key_of(root), b""), set(map(key_of, present))
        gone = (key for key in self._marks if key not in keys and key.startswith(inside))
        self._absent = {key: self._absent.get(key, now) for key in gone}
        for key, since in self._absent.items():
            if present and now - since > _FORGET:
                self._forget(key)
        for clue in list(self._paths)[: -5 * len(self._marks) - _SPARE_CLUES]:
            del self._paths[clue]

    def _forget(self, key: bytes) -> None:
        self._by_stamp.pop(self._marks.pop(key).stamp, None)
        self.unstored[key] = None
