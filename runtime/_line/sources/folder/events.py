"""What Linux tells of a folder's files. Other systems and network shares tell nothing, and scans must do."""

import contextlib
import os
import sys
from collections.abc import Callable, Iterator
from enum import Enum, auto
from typing import Any, NamedTuple

from normocc.runtime._line import clock
from normocc.runtime._line.sources.files import Stamp

if sys.platform == "linux":
    from inotify_simple import INotify, flags

_MOST_DRAFTS = 10_000


class Kind(Enum):
    CREATED = auto()
    WRITING = auto()
    CLOSED = auto()
    """By a program that had it open for writing, whether or not it wrote."""
    TOUCHED = auto()
    MOVED = auto()
    """Into this name, from `origin` if that was a watched file."""
    LEFT = auto()
    """For a place that is not watched, or not yet."""
    REMOVED = auto()
    FOLDER = auto()
    """A folder is new here, or was `origin`."""


class Event(NamedTuple):
    kind: Kind
    path: str
    since: float
    """The earliest moment at which it can have happened, or its file have been begun under another name."""
    origin: str | None = None


class Events:
    """They are read from the kernel when asked for, so none that came before `read` comes after it."""

    def __init__(self, is_wanted: Callable[[str], bool]) -> None:
        """`is_wanted` takes a file's name."""
        self._is_wanted = is_wanted
        self._folders: dict[int, str] = {}
        self._drafts: dict[str, float] = {}
        """Files of other names, which may be uploads that are renamed at their end, and when each began."""
        self._last_read = clock.now()
        self._inotify: Any = None
        self.were_lost = False
        if sys.platform == "linux":
            with contextlib.suppress(OSError):  # The user's limit is reached.
                self._inotify = INotify()

    def watch(self, folder: str) -> None:
        if self._inotify:
            of_files = flags.CREATE | flags.MODIFY | flags.CLOSE_WRITE | flags.ATTRIB | flags.DELETE
            with contextlib.suppress(OSError):
                watch = self._inotify.add_watch(
                    folder, of_files | flags.MOVED_FROM | flags.MOVED_TO | flags.MOVE_SELF
                )
                self._folders[watch] = folder

    def read(self) -> list[Event]:
        since, self._last_read = self._last_read, clock.now()
        told = list(self._with_paths(self._inotify.read(timeout=0))) if self._inotify else []
        targets = {
            each.cookie for each, _ in told if each.mask & flags.MOVED_TO and self._is_wanted(each.name)
        }
        last_closed = {path: at for at, (each, path) in enumerate(told) if each.mask & flags.CLOSE_WRITE}
        moves: dict[int, tuple[str | None, float]] = {}
        events = []
        for at, (each, path) in enumerate(told):
            mask, is_folder, is_wanted = each.mask, each.mask & flags.ISDIR, self._is_wanted(each.name)
            if mask & flags.MOVED_FROM:
                moves[each.cookie] = path if is_folder or is_wanted else None, self._drafts.pop(path, since)
            origin, began = moves.get(each.cookie, (None, since))
            if is_folder:
                if mask & (flags.CREATE | flags.MOVED_TO):
                    events.append(Event(Kind.FOLDER, path, since, origin))
            elif not is_wanted:
                if mask & (flags.CREATE | flags.MOVED_TO | flags.DELETE):
                    self._drafts.pop(path, None)
                if mask & (flags.CREATE | flags.MOVED_TO | flags.MODIFY):
                    self.note_draft(path, began)
            elif mask & flags.MOVED_TO:
                events.append(Event(Kind.MOVED, path, began, origin))
            elif mask & flags.MODIFY:
                # Setting a file's time is told as a write, but no closing need follow it.
                is_write = at < last_closed.get(path, 0) or _is_being_written(path)
                events.append(Event(Kind.WRITING if is_write else Kind.TOUCHED, path, since))
            elif not (each.cookie and each.cookie in targets):
                kinds = {
                    flags.CREATE: Kind.CREATED,
                    flags.CLOSE_WRITE: Kind.CLOSED,
                    flags.MOVED_FROM: Kind.LEFT,
                    flags.DELETE: Kind.REMOVED,
                }
                events.append(Event(kinds.get(mask, Kind.TOUCHED), path, since))
        return events

    def note_draft(self, path: str, began: float) -> None:
        self._drafts.setdefault(path, began)
        if len(self._drafts) > _MOST_DRAFTS:
            del self._drafts[next(iter(self._drafts))]

    def _with_paths(self, raw: list[Any]) -> Iterator[tuple[Any, str]]:
        for each in raw:
            folder = self._folders.get(each.wd)
            self.were_lost |= bool(each.mask & flags.Q_OVERFLOW)
            if folder and each.mask & flags.IGNORED:
                del self._folders[each.wd]
            elif folder and each.mask & flags.MOVE_SELF:
                # It is watched again when it is listed under its new name.
                inside = os.path.join(folder, "")
                self._folders = {
                    watch: path
                    for watch, path in self._folders.items()
                    if watch != each.wd and not path.startswith(inside)
                }
            elif folder and each.name:
                yield each, os.path.join(folder, each.name)

    def close(self) -> None:
        if self._inotify:
            self._inotify.close()


def _is_being_written(path: str) -> bool:
    stamp = Stamp.of(path)
    return stamp is None or stamp.was_last_written
