"""Axes and marks for the reports' SVG charts."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from normocc.benchmarks.report.page import Html, tag

BLUE = "#2f6fd0"
ORANGE = "#e8590c"
GREEN = "#2b9a66"
PURPLE = "#8a5cd0"
INK = "#1c2430"
_GRID = "#e6e9ee"


@dataclass(frozen=True)
class Axis:
    """Maps values from `low` to `high` onto the chart's coordinates from `start` to `end`."""

    low: float
    high: float
    start: float
    end: float
    logarithmic: bool = False

    def __call__(self, value: float) -> float:
        low, high, value = (math.log(x) if self.logarithmic else x for x in (self.low, self.high, value))
        return self.start + (self.end - self.start) * (value - low) / (high - low)

    def ticks(self) -> list[float]:
        """Round values within the axis."""
        if self.logarithmic:
            powers = range(math.floor(math.log10(self.low)), math.ceil(math.log10(self.high)) + 1)
            values = [digit * 10.0**power for power in powers for digit in (1, 2, 5)]
            return [value for value in values if self.low <= value <= self.high]
        least = (self.high - self.low) / 7
        unit = 10.0 ** math.floor(math.log10(least))
        step = next(digit * unit for digit in (1, 2, 5, 10) if digit * unit >= least)
        return [n * step for n in range(math.ceil(self.low / step), math.floor(self.high / step + 1e-9) + 1)]


def text(x: float, y: float, words: str, anchor: str = "middle", strong: bool = False) -> Html:
    return tag("text", words, x=x, y=y, text_anchor=anchor, class_="strong" if strong else "")


def line(points: Iterable[tuple[float, float]], colour: str, width: float = 1, dashed: bool = False) -> Html:
    path = " ".join(dict.fromkeys(f"{x:.1f},{y:.1f}" for x, y in points))
    dashes = "5 4" if dashed else "none"
    return tag(
        "polyline", points=path, fill="none", stroke=colour, stroke_width=width, stroke_dasharray=dashes
    )


def bar(
    left: float, right: float, top: float, bottom: float, colour: str, tip: str, opacity: float = 1
) -> Html:
    """A rectangle that shows `tip` under the pointer."""
    box = {"x": left, "y": top, "width": max(0.0, right - left), "height": max(0.0, bottom - top)}
    return tag("rect", tag("title", tip), fill=colour, fill_opacity=opacity, **box)


def x_grid(axis: Axis, top: float, bottom: float, title: str, unit: str = "") -> list[Html]:
    """Upright grid lines, with their values and the axis's title in the 40 units below."""
    marks = [text((axis.start + axis.end) / 2, bottom + 35, title)]
    for tick in axis.ticks():
        marks += [line([(axis(tick), top), (axis(tick), bottom)], _GRID)]
        marks += [text(axis(tick), bottom + 16, f"{tick:g}{unit}")]
    return marks


def y_grid(axis: Axis, left: float, right: float, title: str, unit: str = "") -> list[Html]:
    """Level grid lines, with their values and the axis's title in the 60 units to the left."""
    middle = (axis.start + axis.end) / 2
    marks = [tag("g", text(0, 0, title), transform=f"translate({left - 46} {middle}) rotate(-90)")]
    for tick in axis.ticks():
        marks += [line([(left, axis(tick)), (right, axis(tick))], _GRID)]
        marks += [text(left - 6, axis(tick) + 4, f"{tick:g}{unit}", "end")]
    return marks


def chart(width: int, height: int, description: str, marks: Iterable[Html]) -> Html:
    size = "wide" if width > 720 else ""
    return tag(
        "svg", *marks, viewBox=f"0 0 {width} {height}", role="img", aria_label=description, class_=size
    )
