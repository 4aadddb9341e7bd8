"""The reader of cycler logs. Its stages are table, parsing, units, time, sign, charge and SOC."""

import itertools
import warnings as python_warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bfc_gym.data.logs.log import Log
from bfc_gym.data.logs.meaning import units
from bfc_gym.data.logs.meaning.charge import mean_currents
from bfc_gym.data.logs.meaning.conversion import ConvertedColumns, convert_columns
from bfc_gym.data.logs.meaning.parsed_columns import parse_columns
from bfc_gym.data.logs.meaning.plausibility import check_charge
from bfc_gym.data.logs.meaning.sign import detect_sign
from bfc_gym.data.logs.meaning.soc import check_logged_soc, derive_soc
from bfc_gym.data.logs.meaning.timeline import Timeline, find_gaps, find_splices, repair_timeline
from bfc_gym.data.logs.notation.columns import Column, is_temperature_symbol
from bfc_gym.data.logs.notation.options import LogOptions
from bfc_gym.data.logs.notation.vocabulary import CLOCK, DATE_TIME, STEP_TIME
from bfc_gym.data.logs.tables.table import Table
from bfc_gym.data.logs.tables.text_file import open_text
from bfc_gym.data.logs.tables.workbook import is_workbook, open_workbook
from bfc_gym.support.errors import InputError
from bfc_gym.support.files import StrPath, check_file

MAX_BYTES = 2_000_000_000


class _TimedColumns(NamedTuple):
    """The signals of a log, and the timeline that one choice of time column gives them."""

    converted: ConvertedColumns
    timeline: Timeline


def read_log(path: StrPath, **options: Any) -> Log:
    """Read a cycler's log from delimited text or a workbook (xlsx, xls or ods).

    The header, the columns, their units and the sign of the current are detected. The keywords supply what
    the file lacks, or override the detection. All are optional, and each is also a flag of `bfc data`.
    Anything that had to be assumed or left out is reported as a `UserWarning`, and kept in `Log.warnings`.

    Args:
        path: The file to read.
        **options: Any of the keyword arguments below. A column is named by its label, or by its number
            counted from 1.

    Keyword Args:
        capacity_ah (float): The capacity from SOC 0 to 1, in ampere-hours.
        initial_soc (float | Sequence[float]): The SOC at the start of the log, or of each of its segments,
            from 0 to 1. With `capacity_ah`, it gives the SOC of a log that has no SOC column.
        time_column (str | int): The column of the time.
        current_column (str | int): The column of the current.
        discharge_current_column (str | int): The column of the discharge current, if `current_column`
            holds only the charge current.
        voltage_column (str | int): The column of the voltage.
        temperature_column (str | int): The column of the cell's temperature, or "none".
        soc_column (str | int): The column of the SOC, or "none" to count it from the current.
        anode_column (str | int): The column of the anode potential against lithium, or "none".
        ambient_column (str | int): The column of the chamber's or the air's temperature, or "none".
        time_unit (str): One of "s", "ms", "us", "ns", "min", "h" and "d".
        current_unit (str): One of "A", "mA", "uA", "kA" and "C-rate".
        voltage_unit (str): One of "V", "mV" and "uV".
        temperature_unit (str): One of "C", "K" and "F".
        soc_unit (str): Either "fraction" or "percent".
        anode_unit (str): One of "V", "mV" and "uV".
        positive (str): What a positive current does in the file: "charge" or "discharge".
        interval_s (float): The time between rows in seconds, for a log with no time column.
        max_gap_s (float): The log is split wherever two rows are more than this many seconds apart.
        header_line (int): The line of the column labels, counted from 1, or 0 if there are none.
        delimiter (str): One character, or "tab", "space", "comma" or "semicolon".
        decimal (str): The decimal mark, which is "." or ",".
        encoding (str): The text encoding, such as "utf-8", "cp1252" or "gbk".
        sheet (str): The sheet to read from a workbook.
        day_first (bool): Whether a date such as 01/02/2024 starts with the day.

    Returns:
        The samples in seconds, amperes, volts and °C, with charging positive. `Log.to_dataset` resamples
        them into control steps.

    Raises:
        InputError: If an option is invalid, or if the file is unreadable, too large or ambiguous. The
            message names the cause, and any flag that resolves it.
    """
    log = load_log(path, LogOptions(**options))
    for warning in log.warnings:
        python_warnings.warn(f"{log.path}: {warning}", stacklevel=2)
    return log


def load_log(path: StrPath, options: LogOptions) -> Log:
    """Read a log as `read_log` does, but issue no warnings. The caller shows `Log.warnings` itself."""
    file = check_file(path, MAX_BYTES)
    try:
        table = open_workbook(file, options) if is_workbook(file) else open_text(file, options)
        converted, timeline = _read_with_best_time(table, options)
        return _assemble(file, table, converted, timeline, options)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    except UnicodeError as error:
        raise InputError(f"{file}: It is not text in this encoding ({error}). Check --encoding.") from None


def _read_with_best_time(table: Table, options: LogOptions) -> _TimedColumns:
    """Read the table with its best-named time column, or with its dates if those restart less often.

    On some cyclers, the column that is called just `Time` starts again in each step.
    """
    time_columns = table.header.columns["time"]
    if options.interval_s:
        counted = _read_with_time(None, table, options)
        unused = [column for column in time_columns if not is_temperature_symbol(column.label)]
        if unused:
            counted.converted.warnings.append(f"--interval-s was followed, so {unused[0].label!r} is unused.")
        return counted

    filled = [column for column in time_columns if units.holds_times(column, table.header)] or time_columns
    preferred = filled[0]
    dates = next((column for column in filled if column.name == DATE_TIME), None)
    if dates is None or dates is preferred or options.time_unit:
        return _read_with_time(preferred, table, options)
    by_preferred = _try_reading(preferred, table, options)
    if by_preferred and len(by_preferred.timeline.restarts) == 0:
        return by_preferred
    by_dates = _try_reading(dates, table, options)
    if by_dates and (
        not by_preferred or len(by_dates.timeline.restarts) < len(by_preferred.timeline.restarts)
    ):
        by_dates.converted.warnings.append(
            f"{preferred.label!r} is unreadable or jumps backwards, so the time is from {dates.label!r}."
        )
        return by_dates
    # If both failed, this raises the preferred column's error again.
    return by_preferred or _read_with_time(preferred, table, options)


def _try_reading(time: Column, table: Table, options: LogOptions) -> _TimedColumns | None:
    try:
        return _read_with_time(time, table, options)
    except InputError:
        return None


def _read_with_time(time: Column | None, table: Table, options: LogOptions) -> _TimedColumns:
    converted = convert_columns(parse_columns(table, time, options), table.header, options)
    timeline = repair_timeline(
        converted.values.pop("time"),
        converted.values["voltage"],
        converted.lines,
        wraps=time is not None and converted.columns["time"].unit == CLOCK,
        per_step=time is not None and time.name == STEP_TIME,
    )
    return _TimedColumns(converted, timeline)


def _assemble(
    file: Path, table: Table, converted: ConvertedColumns, timeline: Timeline, options: LogOptions
) -> Log:
    """Order the rows, split them into segments, and settle the current's sign, the charge and the SOC."""
    warnings = [*table.warnings, *converted.warnings, *timeline.warnings]
    # Each array is released as soon as it is reordered, to limit the peak memory.
    values = {name: converted.values.pop(name)[timeline.rows] for name in list(converted.values)}
    time_s = timeline.time_s
    voltage_v = values["voltage"]

    step_s = converted.control_step_s
    if step_s and not np.isclose(np.diff(time_s).min(), step_s, rtol=0.1):
        step_s = None  # The file was resampled after it was exported.
    max_gap_s = options.max_gap_s or (1.5 * step_s if step_s else None)
    lines = converted.lines[timeline.rows]
    # An exported dataset has a gap between its runs by design, so its warnings about gaps are dropped.
    starts = _segment_starts(timeline, values, lines, max_gap_s, [] if step_s else warnings)
    edges = [0, *starts.tolist(), len(time_s)]
    single_row_segments = np.count_nonzero(np.diff(edges) == 1)
    if not step_s and single_row_segments > len(time_s) / 2:
        raise InputError(
            f"Its rows are typically {np.median(np.diff(time_s)):,.6g} s apart, so that each stands alone "
            "between gaps. If the time is not in that unit, give --time-unit. If it is, raise --max-gap-s."
        )
    segments = tuple(slice(start, stop) for start, stop in itertools.pairwise(edges))

    continuous = np.ones(len(time_s) - 1, bool)
    continuous[starts - 1] = False
    current_a, sign = detect_sign(
        time_s,
        values.pop("current"),
        voltage_v,
        continuous,
        label=converted.columns["current"].label,
        state=values.get("state"),
        given=options.positive,
        warnings=warnings,
    )
    if step_s:  # Each row of an exported dataset has the mean current of its step.
        mean_current_a = np.where(np.r_[True, continuous], current_a, np.nan)
    else:
        counters = {column: converted.counters.pop(column)[timeline.rows] for column in [*converted.counters]}
        mean_current_a = mean_currents(
            time_s,
            current_a,
            voltage_v,
            continuous,
            step_time=values.pop("step_time", None),
            counters=counters,
            warnings=warnings,
        )
    columns = dict(converted.columns)
    if sign.positive != "either":
        columns.pop("state", None)
    log = Log(
        path=file,
        time_s=time_s,
        current_a=current_a,
        mean_current_a=mean_current_a,
        voltage_v=voltage_v,
        temperature_c=values.get("temperature"),
        soc=values.get("soc"),
        anode_potential_v=values.get("anode_potential"),
        capacity_ah=converted.capacity_ah,
        control_step_s=step_s,
        segments=segments,
        columns=columns,
        sign=sign,
        backward_jumps=timeline.backward_jumps,
        layout={**table.layout, "header_line": table.header.line, "decimal": converted.decimal},
        warnings=warnings,
        ambient_c=values.get("ambient"),
    )
    check_charge(log, converted.time_unit_is_assumed, warnings)
    return replace(log, soc=_soc(log, options))


def _segment_starts(
    timeline: Timeline,
    values: dict[str, np.ndarray],
    lines: np.ndarray,
    max_gap_s: float | None,
    warnings: list[str],
) -> np.ndarray:
    """Return the first sample of each segment after the first: at gaps, clock restarts and splices."""
    time_s = timeline.time_s
    gaps = find_gaps(time_s, max_gap_s)
    if len(gaps):
        longest = gaps[np.argmax(time_s[gaps] - time_s[gaps - 1])]
        warnings.append(
            f"It has gaps, and was split at each: {len(gaps):,}. The longest is "
            f"{time_s[longest] - time_s[longest - 1]:,.0f} s, before line {lines[longest]}. "
            "--max-gap-s sets what counts as one."
        )
    breaks = np.union1d(gaps, timeline.restarts)
    splices = np.setdiff1d(find_splices(values["current"], values["voltage"]), breaks)
    if len(splices):
        warnings.append(
            f"The voltage jumps at rest, as if tests were joined, first on line {lines[splices[0]]}. "
            f"The log was split at each jump: {len(splices):,}."
        )
    return np.union1d(breaks, splices).astype(int)


def _soc(log: Log, options: LogOptions) -> np.ndarray | None:
    """Return the log's own SOC after checking it, or else count it, if the options allow that."""
    if log.soc is not None and options.initial_soc:
        log.warnings.append(
            "It has its own SOC, so --initial-soc is unused. --soc-column none counts the SOC."
        )
    if log.capacity_ah is None:
        if log.soc is None and options.initial_soc:
            raise InputError(
                "Counting the SOC from --initial-soc needs the capacity too. Give --capacity-ah."
            )
        return log.soc
    if log.soc is not None:
        check_logged_soc(log.soc, log.charge_ah() / log.capacity_ah, log.segments, log.warnings)
    elif options.initial_soc:
        return derive_soc(log, log.capacity_ah, options.initial_soc, log.warnings)
    return log.soc
