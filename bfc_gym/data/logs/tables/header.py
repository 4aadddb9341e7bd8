"""Finding the header among the first rows of a table, below any preamble."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from bfc_gym.data.logs.notation.columns import Column, candidates, missing
from bfc_gym.data.logs.notation.options import LogOptions
from bfc_gym.data.logs.notation.vocabulary import QUANTITIES, REQUIRED
from bfc_gym.support.errors import InputError

HEAD_ROWS = 3000

Row = Sequence[str]

_STARTS_AS_NUMBER = re.compile(r"[-+−(]?\s*[.,]?\d")


@dataclass(frozen=True)
class Header:
    labels: Row
    #: Counted from 1; 0 if the table has no header.
    line: int
    #: How many rows come before the data.
    skip: int
    columns: Mapping[str, list[Column]]
    #: The first rows of data, from which formats and units are guessed.
    sample: Sequence[Row]

    @property
    def indent(self) -> int:
        """How many leading columns only the cycle and step rows of a nested table fill."""
        blank = next(i for i, label in enumerate(self.labels) if label)
        records = sum(not any(row[:blank]) for row in self.sample)
        return blank if records > len(self.sample) / 4 else 0

    def sampled(self, column: Column) -> pd.Series:
        indent = self.indent
        cells = [_cell(row, column.position) for row in self.sample if not any(row[:indent])]
        return pd.Series(cells, dtype=object)


def find_header(readings: Mapping[str, Sequence[Row]], options: LogOptions) -> tuple[str, Header]:
    """Of several ways to read a file's first rows, the one with the most data below a known header."""
    found = [(way, header) for way, rows in readings.items() for header in headers_in(rows, options)]
    if found:
        way, header = max(found, key=lambda pair: (len(pair[1].sample), len(pair[1].labels)))
        if not header.sample:
            raise InputError(
                f"There are no readings below the header on line {header.line}. Export it again."
            )
        return way, header
    rows = [row for table in readings.values() for row in _header_like(table, options).values()]
    known = [[name for name in REQUIRED if candidates(name, row, (), options)] for row in rows]
    if not rows:
        raise InputError(
            "Found no header row with time, current and voltage. If it has none, give --header-line 0 "
            "and the numbers of the columns, as in --time-column 1."
        )
    row, present = max(
        zip(rows, known, strict=True), key=lambda pair: (len(pair[1]), sum(map(bool, pair[0])))
    )
    raise missing(next((name for name in REQUIRED if name not in present), "current"), row, options)


def headers_in(rows: Sequence[Row], options: LogOptions) -> Iterator[Header]:
    """Each row that names time, current and voltage, with the data down to the next such row."""
    starts: list[tuple[Row, int, int, dict[str, list[Column]]]] = []
    for index, labels in _header_like(rows, options).items():
        if starts and (labels == starts[-1][0] or index < starts[-1][2]):
            continue
        next_index = next((i for i in range(index + 1, len(rows)) if any(rows[i])), index)
        below = rows[next_index] if next_index > max(index, 0) and _is_text(rows[next_index]) else ()
        if not all(candidates(name, labels, below, options) for name in reversed(REQUIRED)):
            continue
        columns = {name: candidates(name, labels, below, options) for name in QUANTITIES}
        if len({columns[name][0].position for name in REQUIRED}) == len(REQUIRED):
            starts.append((labels, index + 1, (next_index if below else index) + 1, columns))
    ends = [line - 1 for _, line, _, _ in starts[1:]] + [len(rows)]
    for (labels, line, skip, columns), end in zip(starts, ends, strict=False):
        positions = [columns[name][0].position for name in ("current", "voltage")]
        data = [row for row in rows[skip:end] if all(_is_number(_cell(row, i)) for i in positions)]
        yield Header(labels, line, skip, columns, data)


def _header_like(rows: Sequence[Row], options: LogOptions) -> dict[int, Row]:
    if options.header_line == 0:
        return {-1: [str(i + 1) for i in range(max(map(len, rows), default=0))]}
    if options.header_line is not None:
        return {i: row for i, row in enumerate(rows) if i + 1 == options.header_line and any(row)}
    return {
        i: row
        for i, row in enumerate(rows)
        if len(row) > 1
        and sum(bool(cell) and not _is_number(cell) for cell in row) > sum(map(_is_number, row))
    }


def _is_text(row: Row) -> bool:
    # A units row writes 1 for a fraction.
    return not any(_is_number(cell) and cell != "1" for cell in row) and set(row) - {"", "1"} != set()


def _is_number(cell: str) -> bool:
    return _STARTS_AS_NUMBER.match(cell) is not None


def _cell(row: Row, position: int) -> str:
    return row[position] if position < len(row) else ""
