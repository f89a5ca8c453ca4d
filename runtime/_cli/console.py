"""What a running command says on stderr: messages, progress and failures, and its exit code."""

import io
import logging
import os
import sys
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from tqdm import tqdm

from normocc.runtime.errors import NormoccError

T = TypeVar("T")
log = logging.getLogger("normocc")


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        tqdm.write(prefix + record.getMessage(), file=sys.stderr)


def reporting(work: Callable[[], int]) -> int:
    """Do the work with its messages shown. Returns its exit code, or 1 after printing an expected failure."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A file name that the terminal cannot show must not end the run.
            stream.reconfigure(errors="backslashreplace")
    handler, level = _Messages(), log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        code = work()
        sys.stdout.flush()
        return code
    except BrokenPipeError:
        pass  # The reader left, as `head` does.
    except (NormoccError, OSError) as error:
        log.error("%s", error)
    except MemoryError:
        log.error("Out of memory. Use a smaller size or batch, or a machine with more memory.")
    except KeyboardInterrupt:
        log.error("Interrupted. Files written earlier are whole.")
        return 130
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
    try:
        sys.stdout.flush()
    except OSError:
        # A closed pipe or a full disk. Without this, Python complains again when it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 1


def progress(items: Iterable[T], title: str, total: int | None = None, unit: str = "image") -> Iterable[T]:
    """Show a progress bar on stderr while a command runs; a library caller sees none."""
    return tqdm(items, title, total, unit=unit, **_pace())


def bar(title: str, steps: int, is_inner: bool) -> tqdm:
    """The same, to be moved by hand. An inner one shows only if it is slow, and leaves no trace."""
    pace = _pace()
    return tqdm(
        None, title, steps, unit="step", leave=not is_inner, delay=is_inner * pace["mininterval"], **pace
    )


def _pace() -> dict[str, Any]:
    # A log file gets a line now and then rather than ten a second.
    return {
        "mininterval": 0.2 if sys.stderr.isatty() else 10.0,
        "disable": not log.isEnabledFor(logging.INFO),
    }
