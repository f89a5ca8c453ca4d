"""The record as CSV that a spreadsheet opens rightly."""

import codecs
import csv
import io
import json
from collections.abc import Iterable, Iterator

from normocc.runtime._archive.csv_rows import as_cell
from normocc.runtime._line.parts import Row
from normocc.runtime._line.store.reader import COLUMNS


def as_csv(pages: Iterable[list[Row]]) -> Iterator[bytes]:
    yield codecs.BOM_UTF8 + _lines([COLUMNS])
    for rows in pages:
        yield _lines([_cell(row.get(key, "")) for key in COLUMNS] for row in rows)


def _cell(value: object) -> str:
    return as_cell(value) if isinstance(value, str) else json.dumps(value)


def _lines(rows: Iterable[Iterable[str]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue().encode()
