"""Figures and tables as text."""

from collections.abc import Sequence

ABSENT = "n/a"


def percent(share: float | None, digits: int = 1) -> str:
    """A share as a percentage. Only all is 100% and only none is 0%, whatever rounding would say."""
    if share is None:
        return ABSENT
    step = 10.0**-digits
    value = min(max(100 * share, step), 100 - step) if 0 < share < 1 else 100 * share
    return f"{value:.{digits}f}%"


def figure(value: float | None) -> str:
    """A measurement to about three significant digits, without an exponent."""
    if value is None:
        return ABSENT
    return f"{value:.{0 if value >= 100 else 1 if value >= 10 else 2 if value >= 0.1 else 3}f}"


def text_table(rows: Sequence[Sequence[str]], labels: int = 1) -> str:
    """Rows in aligned columns: the first `labels` to the left, the rest to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if index < labels else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    )
