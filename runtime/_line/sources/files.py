"""One file as it was at one moment, and its frames."""

import hashlib
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import NamedTuple

from normocc.runtime._imaging.images import VIDEO_SUFFIXES, read_image
from normocc.runtime._imaging.levels import Depth
from normocc.runtime._imaging.sequences import Outcome, read_frames
from normocc.runtime._line.ledger import Ledger
from normocc.runtime._line.parts import Cause, FileMark, Frame, Part
from normocc.runtime.errors import ImageError

_MOST_HELD = 64 << 20
"""Bytes of a file that are hashed. A longer file is not held in memory either."""
_UNWRITTEN = bytes(64)
"""The end of a file that was given its whole length first, as SMB clients do, and is not yet filled."""


class Stamp(NamedTuple):
    """What the file system says of a file. Only it can set `changed`, so no new content hides there."""

    size: int
    modified: int
    inode: int = 0
    changed: int = 0

    @classmethod
    def of(cls, path: str) -> "Stamp | None":
        try:
            status = os.stat(path)
        except OSError:
            return None
        return cls(status.st_size, status.st_mtime_ns, status.st_ino, status.st_ctime_ns)

    @classmethod
    def parse(cls, text: str) -> "Stamp | None":
        """Schema 1 has only the first two numbers."""
        return cls(*map(int, text.split(":"))) if text else None

    def __str__(self) -> str:
        return ":".join(map(str, self))

    @property
    def identity(self) -> tuple[int, int, int]:
        """What a rename keeps."""
        return self[:3]

    @property
    def was_last_written(self) -> bool:
        """Whether its last change was a write, and not the setting of a time, an owner or a name."""
        return self.modified == self.changed


@dataclass(eq=False)
class Snapshot:
    path: str
    stamp: Stamp
    digest: str
    content: bytes | None = field(repr=False)
    """None for a video, a very large file, or one that cannot be opened. Those are read where they lie."""
    has_blank_end: bool

    @classmethod
    def take(cls, path: str, stamp: Stamp) -> "Snapshot":
        """Of as many bytes as `stamp` says."""
        try:
            # Opening a pipe would wait for a writer.
            with open(path if os.path.isfile(path) else "", "rb") as file:
                content = file.read(min(stamp.size, _MOST_HELD))
        except OSError:  # Reading its frames will say why.
            return cls(path, stamp, f"unread {stamp}", None, False)
        is_held = len(content) < _MOST_HELD and os.path.splitext(path)[1].lower() not in VIDEO_SUFFIXES
        digest = hashlib.sha256(content).hexdigest()[:32] + str(stamp.size)
        return cls(path, stamp, digest, content if is_held else None, content.endswith(_UNWRITTEN))

    @property
    def lacks_end(self) -> bool:
        """A PNG file decodes before its last chunk has come."""
        content = self.content or b""
        return content.startswith(b"\x89PNG") and content.rfind(b"IEND", 0, -4) < 0

    @cached_property
    def looks_whole(self) -> bool:
        if self.content is None or self.has_blank_end or self.lacks_end:
            return False
        return not any(isinstance(each, ImageError) for each in outcomes(self.path, None, self.content))

    def continues(self, earlier: "Snapshot") -> bool:
        """Whether it can be the same file, written further."""
        if self.content is None or earlier.content is None:
            return self.stamp.size >= earlier.stamp.size
        return self.content.startswith(earlier.content.rstrip(b"\0"))

    def mark(self, path: str, earlier: FileMark | None = None) -> FileMark:
        """With the progress of `earlier`, if that is of the same content or of a video that has grown."""
        progress: tuple[int, bool] = (0, False)
        if earlier and earlier.digest == self.digest:
            progress = earlier.frames, earlier.is_done
        elif earlier and (before := Stamp.parse(earlier.stamp)) and before.size < self.stamp.size:
            has_grown = earlier.frames > 1 and Snapshot.take(path, before).digest == earlier.digest
            progress = earlier.frames if has_grown else 0, False
        return FileMark(key_of(path), str(self.stamp), self.digest, *progress)


def key_of(path: str) -> bytes:
    return os.fsencode(os.path.abspath(path))


def outcomes(path: str, depth: Depth, content: bytes | None = None) -> Iterator[Outcome]:
    """At least one, so that no file goes without a row."""
    try:
        frames = read_frames(path, depth, content)
        if (first := next(frames, None)) is None:
            read_image(path, depth)  # There is no picture in it at all, and the plain reader says why.
            raise ImageError(f"{path}: held no picture when it was read. Save or copy it again.")
        yield first
        yield from frames
    except ImageError as error:
        yield ImageError(str(error))


def numbered(path: str, mark: FileMark, frames: Iterator[Outcome]) -> Iterator[tuple[str, FileMark, Outcome]]:
    """The frames after those that `mark` has, each with its name and mark. The last says the file is done."""
    rest, number = islice(frames, mark.frames, None), mark.frames
    outcome = next(rest, None)
    while outcome is not None:
        following = next(rest, None)
        name = path if number == 0 and following is None else f"{path}, frame {number}"
        yield name, mark._replace(frames=number + 1, is_done=following is None), outcome
        outcome, number = following, number + 1


def hand_over(
    ledger: Ledger, part: Part, outcome: Outcome, depth: Depth, original: bytes | None = None
) -> None:
    """`original` is the file, if it holds this frame alone."""
    if isinstance(outcome, ImageError):
        ledger.fail(part, Cause.INCOMPLETE, str(outcome))
    else:
        ledger.acquire(part, Frame(outcome, None, depth, original, os.path.splitext(part.source)[1].lower()))
