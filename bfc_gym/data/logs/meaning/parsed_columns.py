"""Parsing a table's columns into arrays, and reporting the rows that cannot be read."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bfc_gym.data.logs.meaning.robust import enough_rows
from bfc_gym.data.logs.notation.clock import MONTH_FIRST, choose_date_order, is_clock, parse_times
from bfc_gym.data.logs.notation.columns import Column, missing_columns_error, names_a_quantity
from bfc_gym.data.logs.notation.numbers import decimal_mark, parse_numbers, unit_in_cells
from bfc_gym.data.logs.notation.options import LogOptions
from bfc_gym.data.logs.notation.vocabulary import (
    CHARGING_STATES,
    CLOCK,
    DISCHARGING_STATES,
    ELECTRODES,
    QUANTITIES,
    REQUIRED,
    TEXTUAL,
    normalise_label,
)
from bfc_gym.data.logs.tables.header import Header
from bfc_gym.data.logs.tables.table import Table
from bfc_gym.support.errors import InputError

#: How many columns of each of these are read, so that the best can be chosen by its values.
_MAX_CANDIDATES = {"temperature": 8, "state": 8, "counter": 4}
#: A log with a larger share of unreadable rows is refused.
_MAX_UNREADABLE_SHARE = 0.25
#: Stands for the time column of a log that has none, whose rows are `--interval-s` apart.
_COUNTED_TIME = Column(-1, "time", "s", None)


@dataclass(frozen=True)
class ParsedColumns:
    """The readable rows of each candidate column, still in the column's own unit.

    Attributes:
        columns: The candidate columns for each quantity that was found, best first.
        values: The values of each column.
        lines: The line of the file that each row came from.
        decimal: The decimal mark.
        warnings: What was left out or assumed.
    """

    columns: dict[str, list[Column]]
    values: dict[Column, np.ndarray]
    lines: np.ndarray
    decimal: str
    warnings: list[str]


def parse_columns(table: Table, time: Column | None, options: LogOptions) -> ParsedColumns:
    """Read the whole table in blocks, with `time` as its time column, or with none for `--interval-s`."""
    header = table.header
    columns = _choose_columns(header, time, options)
    decimal = options.decimal or _guess_decimal(header, columns)
    indent = list(range(header.indent))
    required = {name: columns[name][0] for name in options.required}
    positions = sorted({*indent, *(column.position for found in columns.values() for column in found)})

    parts: dict[Column, list[np.ndarray]] = defaultdict(list)
    lines = []
    channels = set()
    unreadable_rows = 0
    first_fault = ""
    records = 0
    for block in table.blocks(positions, decimal):
        if indent:  # Leave out the cycle and step rows of a nested table.
            block = block[block[indent].isna().all(axis=1)]
        parsed = _parse_block(block, columns, decimal)
        has_value = {column: _has_value(parsed[column]) for column in required.values()}
        readable = np.logical_and.reduce(list(has_value.values()))
        faults = _faulty_rows(block[~readable], required, header)
        if len(faults) and not first_fault:
            first_fault = _describe_fault(block, faults.index[0], has_value)
        unreadable_rows += len(faults)
        if options.interval_s:  # A record that cannot be read still took up its interval.
            counts = records + np.cumsum(readable | block.index.isin(faults.index))
            parsed[_COUNTED_TIME] = options.interval_s * (counts - 1)
            records = counts.max(initial=records)
        for column, values in parsed.items():
            parts[column].append(values[readable])
        lines.append(block.index.to_numpy(np.int32)[readable])
        for column in columns.get("channel", ()):
            names = block[column.position][readable].dropna().unique()
            channels |= {str(name).removesuffix(".0") for name in names}

    warnings = _check_row_counts(sum(map(len, lines)), unreadable_rows, first_fault)
    if len(channels) > 1:
        label = columns["channel"][0].label
        raise InputError(
            f"It holds {len(channels)} cells, according to its column {label!r}. Export one cell to a file."
        )
    # The blocks of each column are released as soon as they are joined, to limit the peak memory.
    arrays = {column: np.concatenate(parts.pop(column)) for column in list(parts)}
    if time is None:
        columns["time"] = [_COUNTED_TIME]
    else:
        arrays[required["time"]] = choose_date_order(arrays[required["time"]], options.day_first)
    if "discharge_current" in columns:
        warnings += _check_simultaneous_currents(required["current"], columns["discharge_current"][0], arrays)
    return ParsedColumns(columns, arrays, np.concatenate(lines), decimal, warnings)


def _choose_columns(header: Header, time: Column | None, options: LogOptions) -> dict[str, list[Column]]:
    """Return the columns to read for each quantity, with their stated units. No column is used twice."""
    offered = {**header.columns, "time": [time] if time else []}
    current_is_charge_only = offered.pop("charge_current") == offered["current"]
    if not current_is_charge_only and not options.discharge_current_column:
        del offered["discharge_current"]  # Beside a signed current, it is a set point or a copy.
    chosen = {}
    taken: set[int] = set()
    for name, found in offered.items():
        if name not in ELECTRODES:  # Their columns may also stand for the voltage or the anode potential.
            found = [column for column in found if column.position not in taken]
        if name in ("current", "voltage") and len(found) > 1 and found[0].name == found[1].name:
            _check_same_signal(name, header, found[0], found[1])
        named_by_user = (options.column(name) or "none").lower() != "none"
        if not found and (name in options.required or named_by_user):
            raise missing_columns_error([name], header.labels, options)
        found = found[: _MAX_CANDIDATES.get(name, 1)]
        taken |= {column.position for column in found}
        if found:
            chosen[name] = [
                replace(column, unit=_stated_unit(name, column, header, options)) for column in found
            ]
    return chosen


def _check_same_signal(name: str, header: Header, first: Column, second: Column) -> None:
    """Refuse two equally well-named columns, unless they hold the same signal in two units."""
    quantity = QUANTITIES[name]

    def values_of(column: Column) -> np.ndarray:
        scale = quantity.units[column.unit].scale if column.unit else 1
        return parse_numbers(header.sampled(column), ".", quantity, column.unit) * scale

    if enough_rows(~np.isclose(values_of(first), values_of(second), rtol=1e-3, atol=1e-3, equal_nan=True)):
        raise InputError(
            f"Both {first.label!r} (column {first.position + 1}) and {second.label!r} (column "
            f"{second.position + 1}) could be the {name}. Choose with --{name}-column."
        )


def _stated_unit(name: str, column: Column, header: Header, options: LogOptions) -> str | None:
    """Return the unit that the user, the label or the values state, in that order, if any does."""
    if name in TEXTUAL or name == "step_time":  # The unit of the step time shows in its pace.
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
    mark = decimal_mark(cell for found in columns.values() for cell in header.sampled(found[0])[::5])
    if mark:
        return mark
    # Every number looks like 3,712. The mark is then a decimal one in volts, and groups thousands in mV.
    voltage = columns["voltage"][0]
    text = "".join(header.sampled(voltage))
    if voltage.unit in ("V", None):
        return "," if "," in text else "."
    return "," if "." in text else "."


def _parse_block(
    block: pd.DataFrame, columns: dict[str, list[Column]], decimal: str
) -> dict[Column, np.ndarray]:
    parsed = {
        column: _parse_column(name, column, block[column.position], decimal)
        for name, found in columns.items()
        for column in found
        if name != "channel"
    }
    if "discharge_current" in columns:
        charging = columns["current"][0]
        parsed[charging] = _net_current(charging, columns["discharge_current"][0], parsed, block)
    return parsed


def _parse_column(name: str, column: Column, cells: pd.Series, decimal: str) -> np.ndarray:
    if name == "time":
        return parse_times(cells, decimal, column.unit)
    if name == "step_time":
        try:
            return parse_times(cells, decimal, None)[:, MONTH_FIRST].copy()
        except InputError:  # The log can be read without it.
            return np.full(len(cells), np.nan)
    if name == "state":
        codes, states = pd.factorize(cells)
        directions = [_direction(normalise_label(str(state))) for state in states]
        # An empty value has the code -1, which picks the 0 at the end.
        return np.array([*directions, 0], np.int8)[codes]
    return parse_numbers(cells, decimal, QUANTITIES[name], column.unit)


def _direction(state: str) -> int:
    """Return 1 for a cycler state that charges, -1 for one that discharges, and otherwise 0."""
    if re.fullmatch(DISCHARGING_STATES, state):
        return -1
    return 1 if re.fullmatch(CHARGING_STATES, state) else 0


def _net_current(
    charging: Column, discharging: Column, parsed: dict[Column, np.ndarray], block: pd.DataFrame
) -> np.ndarray:
    """Return the charge current minus the discharge current, in the unit of the charge current."""
    units = QUANTITIES["current"].units
    scale = 1.0
    if charging.unit and discharging.unit:
        scale = units[discharging.unit].scale / units[charging.unit].scale
    # One of the two may be left empty while the other flows.
    charge_is_empty = block[charging.position].isna().to_numpy()
    discharge_is_empty = block[discharging.position].isna().to_numpy()
    charge = np.where(charge_is_empty & ~discharge_is_empty, 0, np.abs(parsed[charging]))
    discharge = np.where(discharge_is_empty & ~charge_is_empty, 0, np.abs(parsed[discharging]))
    return charge - scale * discharge


def _has_value(values: np.ndarray) -> np.ndarray:
    """Return which rows were parsed. A time has a column for each date order, and either one will do."""
    missing = np.isnan(values)
    return ~missing.all(axis=1) if values.ndim > 1 else ~missing


def _faulty_rows(unread: pd.DataFrame, required: dict[str, Column], header: Header) -> pd.DataFrame:
    """Return the unread rows that are neither empty, nor a repeat of the header or of its row of units."""
    rows = unread[[column.position for column in required.values()]].dropna(how="all")
    texts = rows.map(lambda cell: normalise_label(str(cell)) if pd.notna(cell) else "")
    harmless = {tuple(normalise_label(header.labels[column.position]) for column in required.values())}
    for line, *cells in texts.drop_duplicates().head(100).itertuples():
        by_name = dict(zip(required, cells, strict=True))
        current_unit = QUANTITIES["current"].unit_spelled(by_name["current"])
        voltage_unit = QUANTITIES["voltage"].unit_spelled(by_name["voltage"])
        expected_units = (required["current"].unit or "A", required["voltage"].unit or "V")
        if (current_unit, voltage_unit) == expected_units:
            harmless.add(tuple(cells))
        labels = [cell for cell in cells if any(names_a_quantity(cell, name) for name in REQUIRED)]
        if len(labels) > 1 and tuple(cells) not in harmless:
            raise InputError(f"Line {line} starts a table with other columns or units. Split the file there.")
    return rows.loc[[cells not in harmless for cells in texts.itertuples(index=False, name=None)]]


def _describe_fault(block: pd.DataFrame, line: int, has_value: dict[Column, np.ndarray]) -> str:
    """Name the first required value on a line that could not be parsed."""
    row = block.index.get_loc(line)
    column = next(column for column, parsed in has_value.items() if not parsed[row])
    cell = block[column.position].iloc[row]
    shown = "empty" if pd.isna(cell) else repr(str(cell)[:40])
    return f"line {line}, where {column.label!r} is {shown}"


def _check_row_counts(readable: int, unreadable: int, first_fault: str) -> list[str]:
    """Refuse a log with too few readable rows, and return a warning about any that were left out."""
    problem = (
        f"{unreadable:,} of its rows lack a readable time, current or voltage. The first is {first_fault}."
    )
    if unreadable > max(_MAX_UNREADABLE_SHARE * (readable + unreadable), 2):
        raise InputError(
            f"{problem} Check the columns, --decimal and --delimiter. With no time, give --interval-s."
        )
    if readable < 2:
        raise InputError("It has fewer than two rows of readings. Export a longer log.")
    return [f"{problem} They were left out."] if unreadable else []


def _check_simultaneous_currents(
    charging: Column, discharging: Column, arrays: dict[Column, np.ndarray]
) -> list[str]:
    """Return a warning if the net current is positive while the discharge current flows."""
    discharge = np.abs(arrays[discharging])
    discharges = discharge > 0.05 * np.nanmax(discharge, initial=0)
    if not enough_rows(discharges & (arrays[charging] > 0)):
        return []
    return [
        f"{charging.label!r} and {discharging.label!r} flow at once, so their difference was used. "
        "--current-column selects one of them."
    ]
