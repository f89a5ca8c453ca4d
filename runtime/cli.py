"""What every command shares: argument types, messages on stderr and exit codes."""

import argparse
import io
import logging
import math
import os
import re
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from tqdm import tqdm

from normocc.runtime.errors import NormoccError
from normocc.runtime.imaging.resize import Size

T = TypeVar("T")
log = logging.getLogger("normocc")


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        tqdm.write(prefix + record.getMessage(), file=sys.stderr)


def run(
    parser: argparse.ArgumentParser, work: Callable[[argparse.Namespace], int], argv: Sequence[str] | None
) -> int:
    """Parse `argv` and do the work. Returns its exit code, or 1 after printing an expected failure."""
    arguments = parser.parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A file name that the terminal cannot show must not end the run.
            stream.reconfigure(errors="backslashreplace")
    handler, level = _Messages(), log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        code = work(arguments)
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
    # A log file gets a line now and then rather than ten a second.
    interval = 0.2 if sys.stderr.isatty() else 10.0
    shown = log.isEnabledFor(logging.INFO)
    return tqdm(items, title, total, unit=unit, mininterval=interval, disable=not shown)


def size_argument(text: str) -> Size:
    """`WxH` as (width, height)."""
    match = re.fullmatch(r"([1-9]\d*)[xX\u00d7]([1-9]\d*)", text.strip())
    if not match:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size; write WIDTHxHEIGHT, such as 640x480")
    return int(match[1]), int(match[2])


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def positive_int(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def positive_float(text: str) -> float:
    if not 0 < _number(text) < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number above 0")
    return float(text)


def rate_argument(text: str) -> float:
    if not 0 < _number(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a share between 0 and 1; write 0.01 for 1%")
    return float(text)
