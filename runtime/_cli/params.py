"""The click types and options that several commands share."""

import math
import re
from pathlib import Path
from typing import Any

import click

from normocc.runtime._backends import BACKENDS
from normocc.runtime._imaging.resize import Size


class Within(click.ParamType):
    """One of click's ranges, with a message that says what to write. A range alone would pass NaN."""

    def __init__(self, name: str, limits: click.ParamType, wanted: str) -> None:
        self.name, self._limits, self._wanted = name, limits, wanted

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            number = self._limits.convert(value, param, ctx)
        except click.BadParameter:
            number = math.nan
        if number != number:
            self.fail(f"{value!r} is not {self._wanted}", param, ctx)
        return number


class _Size(click.ParamType):
    name = "size"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Size:
        if isinstance(value, tuple):
            return value
        match = re.fullmatch(r"([1-9]\d*)[xX\u00d7]([1-9]\d*)", value.strip())
        if not match:
            self.fail(f"{value!r} is not a size; write WIDTHxHEIGHT, such as 640x480", param, ctx)
        return int(match[1]), int(match[2])


class Suffixed(click.ParamType):
    """A file to write, whose ending chooses its format."""

    name = "file"

    def __init__(self, *suffixes: str, advice: str | None = None) -> None:
        self._suffixes, self._advice = suffixes, advice or f"one of {', '.join(suffixes)}"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Path:
        if Path(value).suffix.lower() not in self._suffixes:
            self.fail(f"{value!r} names no format; end it with {self._advice}", param, ctx)
        return Path(value)


PATH = click.Path(path_type=Path, readable=False)
"""Unchecked: a file that cannot be used is a failure with exit code 1, which its reader explains."""
SIZE = _Size()
STREAMS = Within("n", click.IntRange(1, 64), "a whole number from 1 to 64")
COUNT = Within("n", click.IntRange(1), "a whole number above 0")
POSITIVE = Within("x", click.FloatRange(0, math.inf, min_open=True, max_open=True), "a number above 0")
RATE = Within(
    "p", click.FloatRange(0, 1, min_open=True, max_open=True), "a share between 0 and 1; write 0.01 for 1%"
)
FIGURE = Suffixed(".png", ".svg", ".pdf")

backend = click.option(
    "--backend",
    type=click.Choice(("auto", *BACKENDS)),
    default="auto",
    help="default: the fastest that works",
)
threads = click.option("--threads", type=COUNT, help="CPU threads for the graph")
threshold = click.option("--threshold", type=POSITIVE, help="use this in place of the model's")
report = click.option("--report", type=PATH, metavar="FILE.html", help="write a report that opens offline")
device = click.option(
    "--device",
    type=click.Choice(("auto", "cpu", "cuda")),
    default="auto",
    help="default: CUDA if it is there",
)
