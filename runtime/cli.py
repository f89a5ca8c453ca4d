"""normocc's argument types, messages and exit codes, for programs of your own that use argparse."""

import argparse
from collections.abc import Callable, Sequence
from typing import Any

import click

from normocc.runtime._cli import params
from normocc.runtime._cli.console import T, log, progress, reporting
from normocc.runtime._imaging.resize import Size

__all__ = ["T", "log", "positive_float", "positive_int", "progress", "rate_argument", "run", "size_argument"]


def run(
    parser: argparse.ArgumentParser, work: Callable[[argparse.Namespace], int], argv: Sequence[str] | None
) -> int:
    """Parse `argv` and do the work. Returns its exit code, or 1 after printing an expected failure."""
    arguments = parser.parse_args(argv)
    return reporting(lambda: work(arguments))


def _convert(kind: click.ParamType, text: str) -> Any:
    try:
        return kind.convert(text, None, None)
    except click.BadParameter as error:
        raise argparse.ArgumentTypeError(error.message) from error


def size_argument(text: str) -> Size:
    """`WxH` as (width, height)."""
    return _convert(params.SIZE, text)


def positive_int(text: str) -> int:
    return _convert(params.COUNT, text)


def positive_float(text: str) -> float:
    return _convert(params.POSITIVE, text)


def rate_argument(text: str) -> float:
    return _convert(params.RATE, text)
