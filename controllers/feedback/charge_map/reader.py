"""Reads a charge map from delimited text, as a list of points or as a matrix, however it was saved."""

import csv
import re
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from bfc_gym.data.logs.notation.numbers import decimal_mark, parse_numbers, unit_in_cells
from bfc_gym.data.logs.notation.vocabulary import C_RATE, QUANTITIES, normalise_label
from bfc_gym.support.errors import InputError, match_name
from bfc_gym.support.files import StrPath, read_text
from controllers.feedback.charge_map.table import CSV_HEADER, ChargeMap

MAX_BYTES = 1_000_000
MAX_GRID_POINTS = 250_000

_DELIMITERS = ",;\t|"
# The header is looked for in this many lines, below any title.
_HEAD_LINES = 100
# What the words of a label must contain, in the order in which they are tried.
_LABELS = {
    "soc": r"\bsoc\b|state of charge",
    "temperature": r"temp|^t\b|^(deg )?celsius|^deg ?c$",
    "voltage": r"volt|spannung|^[uv]( |max|lim|$)",
    "current": r"curr|strom|amp|rate|^i( |max|lim|$)|^(c|m?a)$",
}
_UNIT_OPTIONS = {"A": "A", "mA": "mA", "C": C_RATE}
# Without a stated unit, larger values than these are percentages, kelvin and millivolts.
_UNIT_BY_SIZE = {
    "soc": (1.5, "fraction", "%"),
    "temperature": (200.0, "°C", "K"),
    "voltage": (100.0, "V", "mV"),
}
_PLAUSIBLE = {"soc": (0.0, 1.1), "temperature": (-100.0, 200.0), "voltage": (0.5, 6.0), "current": (0.0, 1e4)}
# A spreadsheet's errors, such as #DIV/0! and #N/A, are no comments.
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$)")
_NUMERIC = re.compile(r"""[\s'="(+−–-]*[.,]?\d""")


class _Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, position: int) -> str:
        return self.cells[position] if position < len(self.cells) else ""


class _Column(NamedTuple):
    """One quantity of all points, still as text. `lines` has the line of each cell."""

    quantity: str
    unit: str | None
    cells: list[str]
    lines: list[int]


def read_charge_map(path: StrPath, unit: str | None = None) -> ChargeMap:
    """Read a map. `unit` is that of the currents, for a file that does not state it."""
    given_unit = None if unit is None else _UNIT_OPTIONS[match_name("unit", unit, _UNIT_OPTIONS)]
    text = read_text(path, MAX_BYTES)
    try:
        return _tabulate(_find_columns(text), given_unit)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except csv.Error as error:
        raise InputError(f"{path} is not a table of text ({error}). Save it as CSV.") from None


def _find_columns(text: str) -> list[_Column]:
    """Try each delimiter, from the most frequent one, until a header shows."""
    if text.startswith("PK"):
        raise InputError("It is a workbook or an archive. Save the map's sheet as CSV.")
    lines = text.replace("\0", "").split("\n")
    counts = Counter(mark for line in lines for mark in _DELIMITERS if mark in line)
    # A decimal comma is in as many lines as the true delimiter, so the comma is the last of equals.
    delimiters = sorted(counts, key=lambda mark: (-counts[mark], mark == ","))
    for delimiter in [*delimiters, " "]:
        rows = [_Row(number, _split(line, delimiter)) for number, line in enumerate(lines, start=1)]
        rows = [row for row in rows if any(row.cells)]
        for index, header in enumerate(rows[:_HEAD_LINES]):
            below = [row for row in rows[index + 1 :] if not _COMMENT.match(row.cells[0])]
            columns = _list_columns(header, below) or _matrix_columns(rows[:index], header, below)
            if columns:
                return columns
    raise InputError(
        f"It has no header with an SOC and a current, above rows of numbers. Start it with {CSV_HEADER!r}, "
        "or give a matrix whose corner is 'SOC \\ Temperature'."
    )


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return re.split(r"\s{2,}" if re.search(r"[^\W\d].*\s{2}", line.strip()) else r"\s+", line.strip())
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [""])
    # A spreadsheet that does not know the delimiter keeps each row in one cell, and saves that in quotes.
    if line.startswith('"') and delimiter in cells[0] and not any(cells[1:]):
        cells = next(csv.reader([cells[0]], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _words(label: str) -> list[str]:
    return [normalise_label(word) for word in re.findall(r"%|[^\W_]+", label)]


def _quantity_of(label: str) -> str | None:
    words = " ".join(_words(label))
    return next((name for name, pattern in _LABELS.items() if re.search(pattern, words)), None)


def _unit_in(label: str, quantity: str) -> str | None:
    """Return the unit that the last fitting word of a label spells."""
    label = re.sub(r"(°|º|deg(rees)?)[ _]?C\b", "celsius", label, flags=re.IGNORECASE)
    return next(filter(None, map(QUANTITIES[quantity].unit_spelled, reversed(_words(label)))), None)


def _is_numeric(cell: str) -> bool:
    return bool(_NUMERIC.match(cell))


def _list_columns(header: _Row, below: list[_Row]) -> list[_Column]:
    """Return the columns of a file with one point in each row, or nothing if this is not its header."""
    quantities = {position: _quantity_of(label) for position, label in enumerate(header.cells)}
    found = {position: quantity for position, quantity in quantities.items() if quantity}
    # A row without any number is a note, a row of units or a repeated header.
    rows = [row for row in below if any(_is_numeric(row.cell(position)) for position in found)]
    if not (rows and {"soc", "current"} <= set(found.values())):
        return []
    _check_widths(header, rows)
    columns = []
    for position, quantity in found.items():
        label = header.cells[position]
        if below[0] is not rows[0]:
            label += f" {below[0].cell(position)}"
        cells = [row.cell(position) for row in rows]
        if any(cells):
            columns.append(_Column(quantity, _unit_in(label, quantity), cells, [row.line for row in rows]))
    return columns


def _matrix_columns(above: list[_Row], header: _Row, below: list[_Row]) -> list[_Column]:
    """Return the points of a matrix of currents, or nothing if this is not its header."""
    first_number = next((position for position, cell in enumerate(header.cells) if _is_numeric(cell)), 0)
    if first_number == 0:
        return []
    named = (position for position in range(first_number) if _quantity_of(header.cells[position]))
    corner_position = next(named, first_number - 1)
    # A column of notes has numbers neither in its header nor below it.
    across = [
        position
        for position in range(corner_position + 1, len(header.cells))
        if any(_is_numeric(row.cell(position)) for row in [header, *below])
    ]
    corner = header.cells[corner_position]
    rows = [row for row in below if any(_is_numeric(row.cell(each)) for each in [corner_position, *across])]
    down_cells = [row.cell(corner_position) for row in rows for _ in across]
    across_cells = [header.cells[position] for _ in rows for position in across]

    # The corner names the axis down its own column first, unless the axes' units show which is which.
    parts = [(_quantity_of(part), part) for part in re.split(r"[\\/|]|\bvs\b|\bby\b", corner)]
    names = [quantity for quantity, _ in parts if quantity in ("soc", "temperature")]
    if "%" in "".join(down_cells) or re.search("°|deg", "".join(across_cells)):
        names.insert(0, "soc")
    elif "%" in "".join(across_cells) or re.search("°|deg", "".join(down_cells)):
        names.insert(0, "temperature")
    if not (rows and names):
        return []
    _check_widths(header, rows)

    def axis(quantity: str, cells: list[str], lines: list[int]) -> _Column:
        label = next((part for name, part in parts if name == quantity), "")
        return _Column(quantity, _unit_in(label, quantity), cells, lines)

    # Only a text about the current can give its unit: a lone C may as well be Celsius.
    texts = [*(cell for row in above for cell in row.cells), *(part for _, part in parts)]
    stated = [
        re.search(r"(?:current|rate)\W*(?:in\W+)?(m?A|C)\b|\b(C)\W?rates?\b", each, re.I) for each in texts
    ]
    unit = next((_unit_in(match[1] or match[2], "current") for match in stated if match), None)
    lines = [row.line for row in rows for _ in across]
    return [
        axis(names[0], down_cells, lines),
        axis("temperature" if names[0] == "soc" else "soc", across_cells, [header.line] * len(lines)),
        _Column("current", unit, [row.cell(position) for row in rows for position in across], lines),
    ]


def _check_widths(header: _Row, rows: list[_Row]) -> None:
    for row in rows:
        if any(map(_is_numeric, row.cells[len(header.cells) :])):
            raise InputError(
                f"Line {row.line} has more values than the header has columns. Do commas serve as both "
                "delimiter and decimal mark? Save it with semicolons."
            )


def _tabulate(columns: list[_Column], given_unit: str | None) -> ChargeMap:
    cells = [cell for column in columns for cell in column.cells]
    decimal = decimal_mark(cells)
    if decimal is None and any("," in cell for cell in cells):
        example = next(cell for cell in cells if "," in cell)
        raise InputError(
            f"The comma in {example[:20]!r} may mark decimals or thousands. Write a decimal point."
        )
    points: dict[str, np.ndarray] = {}
    for column in columns:
        field, values = _parse(column, decimal or ".", given_unit)
        if field in points:
            raise InputError(f"It has two columns for the {column.quantity}. Delete one.")
        points[field] = values
    if not ("soc" in points and points.keys() & {"c_rate", "current_a"}):
        raise InputError("Its column for the SOC or for the current is empty. Fill it in.")

    soc = points.pop("soc").round(9)
    temperature_c = points.pop("temperature_c", np.zeros(len(soc))).round(9)
    table = pd.DataFrame({"soc": soc, "temperature_c": temperature_c, **points}, index=columns[0].lines)
    table = table.drop_duplicates()
    repeated = table.index[table.duplicated(["soc", "temperature_c"])]
    if len(repeated):
        raise InputError(
            f"Line {repeated[0]} gives a second value for the same SOC and temperature. For a step, move one "
            "of the two SOCs a little. For a temperature, name its column."
        )
    socs = np.unique(soc)
    if len(socs) * table.temperature_c.nunique() > MAX_GRID_POINTS:
        raise InputError(
            f"Its SOCs and temperatures span over {MAX_GRID_POINTS:,} points. Use a coarser grid."
        )
    # Each temperature may have SOCs of its own.
    rows = [row for _, row in table.sort_values("soc").groupby("temperature_c")]
    tables = {field: np.array([np.interp(socs, row.soc, row[field]) for row in rows]) for field in points}
    return ChargeMap(socs, np.unique(temperature_c), **tables)


def _parse(column: _Column, decimal: str, given_unit: str | None) -> tuple[str, np.ndarray]:
    """Return the field of a `ChargeMap` that a column fills, and its values in that field's unit."""
    name = column.quantity
    quantity = QUANTITIES[name]
    cells = pd.Series(column.cells, dtype=object)
    unit = unit_in_cells(cells, quantity) or column.unit
    values = parse_numbers(cells, decimal, quantity, unit)
    if name == "current":
        if unit and given_unit and unit != given_unit:
            raise InputError(f"It states its currents in {unit}, and not in {given_unit}. Leave out `unit`.")
        unit = unit or given_unit
        if unit is None:
            raise InputError(
                "It does not state the unit of its currents. Add ,unit=A or ,unit=C to its name."
            )
        if not (values > 0).any():  # Some cyclers count a charging current as negative.
            values = np.abs(values)
    elif unit is None:
        threshold, small_unit, large_unit = _UNIT_BY_SIZE[name]
        unit = large_unit if (values > threshold).any() else small_unit
    values = values * quantity.units[unit].scale + quantity.units[unit].offset

    lowest, highest = _PLAUSIBLE[name]
    invalid = np.flatnonzero(~((lowest <= values) & (values <= highest)))
    if len(invalid):
        raise InputError(
            f"Line {column.lines[invalid[0]]} has {column.cells[invalid[0]][:30]!r} as its {name}, which is "
            f"no plausible number in {unit}. Correct it or its unit. Write 0 for no current."
        )
    current_field = "c_rate" if unit == C_RATE else "current_a"
    fields = {"soc": "soc", "temperature": "temperature_c", "voltage": "voltage_v", "current": current_field}
    return fields[name], values
