"""Finding the header among the first rows of a table, below any preamble."""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from bfc_gym.data.logs.notation.columns import Column, candidates, missing
from bfc_gym.data.logs.notation.options import LogOptions
from bfc_gym.data.logs.notation.vocabulary import QUANTITIES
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
        way, header = max(found, key=lambda pair: _merit(pair[1].sample, len(pair[1].labels)))
        if not header.sample:
            raise InputError(
                f"There are no readings below the header on line {header.line}. Export it again."
            )
        return way, header
    raise _why_no_header(list(readings.values()), options)


def _merit(data: Sequence[Row], width: int) -> tuple[int, bool, int]:
    """Commas also part `0,5;3,7` into numbers, but leave the true delimiter inside them."""
    return len(data), not any(re.search(r"\d[;\t|][-+]?\d", cell) for row in data[:20] for cell in row), width


def _why_no_header(tables: Sequence[Sequence[Row]], options: LogOptions) -> InputError:
    """A row is the header if it names most of what is needed, or spans the numbers right below it."""

    def absent(row: Row) -> list[str]:
        return [name for name in options.required if not candidates(name, row, (), options)]

    rows, start, data = max(
        ((rows, *_longest_data(rows)) for rows in tables), key=lambda each: _merit(each[2], _width(each[2]))
    )
    headers = [row for table in tables for row in _header_like(table, options).values()]
    if options.header_line is None:
        least = min(_width(data), max(3, 0.6 * _width(data)))
        above = [row for row in rows[:start] if any(row)][:-3:-1] if data else []
        spanning = itertools.takewhile(lambda row: sum(map(bool, row)) >= least, above)
        named = [row for row in headers if len(options.required) - len(absent(row)) >= 2]
        headers = named or [row for row in reversed(list(spanning)) if row in headers]
    if headers:
        row = min(headers, key=lambda row: (len(absent(row)), -sum(map(bool, row))))
        if absent(row):
            return missing(absent(row), row, options)
        return InputError("One column is named for two of time, current and voltage. Give each its own.")
    if options.header_line:
        return InputError(f"Line {options.header_line} holds no labels. Check --header-line.")
    if not data:
        return InputError("Found no header row and no table of numbers. Check the file, and --delimiter.")
    cells = ", ".join(f"{i}: {cell[:30]!r}" for i, cell in enumerate(data[0][:12], 1))
    return InputError(
        f"Its table has no names: no header row stands above line {start + 1} ({cells}). Give "
        "--header-line 0 and the columns' numbers, with --time-column (or --interval-s), --current-column, "
        "--voltage-column and --temperature-column."
    )


def _longest_data(rows: Sequence[Row]) -> tuple[int, list[Row]]:
    """The longest stretch of rows with several numbers, and the index of its first."""
    filled = [i for i, row in enumerate(rows) if any(row)]
    groups = itertools.groupby(filled, lambda i: sum(map(_is_number, rows[i])) > 1)
    longest = max((list(group) for numeric, group in groups if numeric), key=len, default=[])
    return (longest[0] if longest else 0), [rows[i] for i in longest]


def _width(rows: Sequence[Row]) -> int:
    return max(map(len, rows), default=0)


def headers_in(rows: Sequence[Row], options: LogOptions) -> Iterator[Header]:
    """Each row that names time, current and voltage, with the data down to the next such row."""
    starts: list[tuple[Row, int, int, dict[str, list[Column]]]] = []
    for index, labels in _header_like(rows, options).items():
        if starts and (labels == starts[-1][0] or index < starts[-1][2]):
            continue
        next_index = next((i for i in range(index + 1, len(rows)) if any(rows[i])), index)
        below = rows[next_index] if next_index > max(index, 0) and _is_text(rows[next_index]) else ()
        if not all(candidates(name, labels, below, options) for name in reversed(options.required)):
            continue
        columns = {name: candidates(name, labels, below, options) for name in QUANTITIES}
        if len({columns[name][0].position for name in options.required}) == len(options.required):
            starts.append((labels, index + 1, (next_index if below else index) + 1, columns))
    ends = [line - 1 for _, line, _, _ in starts[1:]] + [len(rows)]
    for (labels, line, skip, columns), end in zip(starts, ends, strict=False):
        if line == 0:
            skip = _end_of_preamble(rows, [columns[name][0].position for name in options.required])
        currents = [column.position for column in (columns["current"][0], *columns["discharge_current"][:1])]
        data = [
            row
            for row in rows[skip:end]
            if _is_number(_cell(row, columns["voltage"][0].position))
            and any(_is_number(_cell(row, i)) for i in currents)
        ]
        yield Header(labels, line, skip, columns, data)


def _end_of_preamble(rows: Sequence[Row], positions: Sequence[int]) -> int:
    """Where a table with no header starts: at its first row of readings that has no caption in front."""
    captioned = [bool(row) and bool(row[0]) and not _is_number(row[0]) for row in rows]
    usual = sum(captioned) > sum(map(any, rows)) / 2  # as where the first column is a step's name
    readings = (i for i, row in enumerate(rows) if all(_is_number(_cell(row, at)) for at in positions))
    return next((i for i in readings if usual or not captioned[i]), 0)


def _header_like(rows: Sequence[Row], options: LogOptions) -> dict[int, Row]:
    if options.header_line == 0:
        return {-1: [str(i + 1) for i in range(_width(_longest_data(rows)[1]))]}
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
