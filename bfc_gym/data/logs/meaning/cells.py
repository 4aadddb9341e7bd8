"""From a table's cells to arrays, with an account of every row that could not be read."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bfc_gym.data.logs.meaning.robust import several
from bfc_gym.data.logs.notation.clock import choose_date_order, is_clock, parse_times
from bfc_gym.data.logs.notation.columns import Column, missing, names_a_quantity
from bfc_gym.data.logs.notation.numbers import decimal_mark, parse_numbers, unit_in_cells
from bfc_gym.data.logs.notation.options import LogOptions
from bfc_gym.data.logs.notation.vocabulary import (
    CHARGING_STATES,
    CLOCK,
    DISCHARGING_STATES,
    QUANTITIES,
    REQUIRED,
    TEXTUAL,
    squash,
)
from bfc_gym.data.logs.tables.header import Header
from bfc_gym.data.logs.tables.table import Table
from bfc_gym.support.errors import InputError

_MOST_SENSORS = 8
_MOST_UNREADABLE = 0.25
# The time of a log that has none, by --interval-s.
_COUNTED_TIME = Column(-1, "time", "s", None)


@dataclass(frozen=True)
class Cells:
    """The readable rows of each candidate column, in the column's own unit."""

    columns: dict[str, list[Column]]
    values: dict[Column, np.ndarray]
    lines: np.ndarray
    decimal: str
    warnings: list[str]


def read_cells(table: Table, time: Column | None, options: LogOptions) -> Cells:
    header = table.header
    columns = _choose_columns(header, time, options)
    decimal = options.decimal or _guess_decimal(header, columns)
    indent = list(range(header.indent))
    required = [columns[name][0] for name in options.required]
    positions = sorted({*indent, *(column.position for found in columns.values() for column in found)})
    parts: dict[Column, list[np.ndarray]] = defaultdict(list)
    lines, channels, unreadable, first_fault, records = [], set(), 0, "", 0
    for block in table.blocks(positions, decimal):
        block = block[block[indent].isna().all(axis=1)] if indent else block
        parsed = {
            column: _parse(name, column, block[column.position], decimal)
            for name, found in columns.items()
            for column in found
            if name != "channel"
        }
        if "discharge_current" in columns:
            charging, discharging = columns["current"][0], columns["discharge_current"][0]
            parsed[charging] = _net_current(charging, discharging, parsed, block)
        good = [
            ~np.isnan(parsed[c]).all(axis=1) if parsed[c].ndim > 1 else ~np.isnan(parsed[c]) for c in required
        ]
        readable = np.logical_and.reduce(good)
        faults = _faults(block[~readable], required, header)
        if len(faults) and not unreadable:
            column = next(
                c for c, ok in zip(required, good, strict=True) if not ok[block.index == faults.index[0]][0]
            )
            cell = faults[column.position].iloc[0]
            first_fault = f"line {faults.index[0]}, where {column.label!r} is "
            first_fault += "empty" if pd.isna(cell) else repr(str(cell)[:40])
        unreadable += len(faults)
        if options.interval_s:  # a row that cannot be read took its time too
            counts = records + np.cumsum(readable | block.index.isin(faults.index))
            parsed[_COUNTED_TIME], records = options.interval_s * (counts - 1), counts.max(initial=records)
        for column, values in parsed.items():
            parts[column].append(values[readable])
        lines.append(block.index.to_numpy(np.int32)[readable])
        for column in columns.get("channel", ()):
            channels |= {
                str(cell).removesuffix(".0") for cell in block[column.position][readable].dropna().unique()
            }
    rows = sum(map(len, lines))
    account = (
        f"{unreadable:,} of its rows lack a readable time, current or voltage. The first is {first_fault}."
    )
    if unreadable > max(_MOST_UNREADABLE * (rows + unreadable), 2):
        raise InputError(
            f"{account} Check the columns, --decimal and --delimiter. With no time, give --interval-s."
        )
    if rows < 2:
        raise InputError("It has fewer than two rows of readings. Export a longer log.")
    if len(channels) > 1:
        label = columns["channel"][0].label
        raise InputError(
            f"It holds {len(channels)} cells, by its column {label!r}. Export one cell to a file."
        )
    arrays = {column: np.concatenate(parts.pop(column)) for column in list(parts)}
    if time is None:
        columns["time"] = [_COUNTED_TIME]
    else:
        arrays[required[0]] = choose_date_order(arrays[required[0]], options.day_first)
    warnings = [f"{account} They were left out."] if unreadable else []
    if "discharge_current" in columns:
        out = np.abs(arrays[columns["discharge_current"][0]])
        if several((out > 0.05 * np.nanmax(out, initial=0)) & (arrays[columns["current"][0]] > 0)):
            labels = " and ".join(repr(columns[name][0].label) for name in ("current", "discharge_current"))
            warnings.append(
                f"{labels} flow at once, and their difference was taken. --current-column takes one."
            )
    return Cells(columns, arrays, np.concatenate(lines), decimal, warnings)


def _net_current(
    charging: Column, discharging: Column, parsed: dict[Column, np.ndarray], block: pd.DataFrame
) -> np.ndarray:
    """One current from a column for each way, in the unit of the first. The idle one may be left empty."""
    units = QUANTITIES["current"].units
    scale = (
        units[discharging.unit].scale / units[charging.unit].scale
        if charging.unit and discharging.unit
        else 1
    )
    empty = block[[charging.position, discharging.position]].isna().to_numpy().T
    into, out = np.where(empty & ~empty[::-1], 0, np.abs([parsed[charging], parsed[discharging]]))
    return into - scale * out


def _choose_columns(header: Header, time: Column | None, options: LogOptions) -> dict[str, list[Column]]:
    chosen, taken = {}, set()
    offered = {**header.columns, "time": [time] if time else []}
    if offered.pop("charge_current") != offered["current"] and not options.discharge_current_column:
        del offered["discharge_current"]  # beside a signed current, it is a setting or a copy
    for name, found in offered.items():
        found = [column for column in found if column.position not in taken]
        if name in ("current", "voltage") and len(found) > 1 and found[0].name == found[1].name:
            _check_rivals(name, header, found[0], found[1])
        if not found and (name in options.required or (options.column(name) or "none").lower() != "none"):
            raise missing([name], header.labels, options)
        found = found[: _MOST_SENSORS if name in ("temperature", "state") else 1]
        taken |= {column.position for column in found}
        if found:
            chosen[name] = [
                replace(column, unit=_stated_unit(name, column, header, options)) for column in found
            ]
    return chosen


def _check_rivals(name: str, header: Header, first: Column, second: Column) -> None:
    """Two equally good columns are no problem only if they are one reading in two units."""
    quantity, readings = QUANTITIES[name], []
    for column in (first, second):
        scale = quantity.units[column.unit].scale if column.unit else 1
        readings.append(parse_numbers(header.sampled(column), ".", quantity, column.unit) * scale)
    if several(~np.isclose(readings[0], readings[1], rtol=1e-3, atol=1e-3, equal_nan=True)):
        raise InputError(
            f"Both {first.label!r} (column {first.position + 1}) and {second.label!r} (column "
            f"{second.position + 1}) could be the {name}. Choose with --{name}-column."
        )


def _stated_unit(name: str, column: Column, header: Header, options: LogOptions) -> str | None:
    if name in TEXTUAL:
        return None
    cells = header.sampled(column)
    if name == "time" and is_clock(cells):
        return CLOCK
    unit = options.unit(name) or column.unit or unit_in_cells(cells, QUANTITIES[name])
    if unit == CLOCK:
        raise InputError(
            f"{column.label!r} holds plain numbers, not h:m:s. Give their unit with --time-unit."
        )
    return unit


def _guess_decimal(header: Header, columns: dict[str, list[Column]]) -> str:
    if mark := decimal_mark(cell for found in columns.values() for cell in header.sampled(found[0])[::5]):
        return mark
    # Every number looks like 3,712. That is a decimal in volts, and a group of thousands in millivolts.
    voltage = columns["voltage"][0]
    text = "".join(header.sampled(voltage))
    in_volts = voltage.unit in ("V", None)
    return "," if ("," if in_volts else ".") in text else "."


def _parse(name: str, column: Column, cells: pd.Series, decimal: str) -> np.ndarray:
    if name == "time":
        return parse_times(cells, decimal, column.unit)
    if name == "state":
        codes, states = pd.factorize(cells)
        return np.array([*(_direction(squash(str(state))) for state in states), 0], np.int8)[codes]
    return parse_numbers(cells, decimal, QUANTITIES[name], column.unit)


def _direction(state: str) -> int:
    return -1 if re.fullmatch(DISCHARGING_STATES, state) else int(bool(re.fullmatch(CHARGING_STATES, state)))


def _faults(rows: pd.DataFrame, required: list[Column], header: Header) -> pd.DataFrame:
    """Of the rows that were not read, those that are neither empty nor the header or its units again."""
    rows = rows[[column.position for column in required]].dropna(how="all")
    texts = rows.map(lambda cell: squash(str(cell)) if pd.notna(cell) else "")
    expected = {tuple(squash(header.labels[column.position]) for column in required)}
    for line, *cells in texts.drop_duplicates().head(100).itertuples():
        *_, current, voltage = cells
        units = QUANTITIES["current"].unit_spelled(current), QUANTITIES["voltage"].unit_spelled(voltage)
        if units == (required[-2].unit or "A", required[-1].unit or "V"):
            expected.add(tuple(cells))
        labels = sum(any(names_a_quantity(cell, name) for name in REQUIRED) for cell in cells)
        if labels > 1 and tuple(cells) not in expected:
            raise InputError(f"Line {line} starts a table with other columns or units. Split the file there.")
    return rows.loc[[cells not in expected for cells in texts.itertuples(index=False, name=None)]]
