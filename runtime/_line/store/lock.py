"""Keeping a second station out of a data folder. The system frees both locks however this process ends."""

import os
import sqlite3
import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from normocc.runtime._line.store.record import RecordError


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            _lock_folder(folder, stack)
            # This one also holds on a share and on Windows, and earlier releases know no other.
            lock = stack.enter_context(closing(sqlite3.connect(folder / "lock", timeout=1)))
            lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
        except (OSError, sqlite3.Error) as error:
            is_taken = isinstance(error, BlockingIOError) or "locked" in str(error)
            cause = "another station is using it" if is_taken else f"cannot be written ({error})"
            raise RecordError(f"{folder}: {cause}. Give another --data folder.") from error
        yield


def _lock_folder(folder: Path, stack: ExitStack) -> None:
    """The folder itself, which cannot be deleted by mistake as a file in it can."""
    if sys.platform == "win32":
        return  # There, a file that is open cannot be deleted.
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    stack.callback(os.close, descriptor)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise
    except OSError:
        pass  # NFS locks no folder.
