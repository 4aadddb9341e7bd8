"""The one reader of cycler logs. It runs the stages in turn: table, cells, units, time, sign and SOC."""

import itertools
import warnings as python_warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bfc_gym.data.logs.log import Log
from bfc_gym.data.logs.meaning import units
from bfc_gym.data.logs.meaning.cells import read_cells
from bfc_gym.data.logs.meaning.readings import Readings, to_readings
from bfc_gym.data.logs.meaning.sign import orient
from bfc_gym.data.logs.meaning.soc import check_logged_soc, derive_soc
from bfc_gym.data.logs.meaning.timeline import Timeline, find_gaps, find_seams, straighten
from bfc_gym.data.logs.notation.columns import Column
from bfc_gym.data.logs.notation.options import LogOptions
from bfc_gym.data.logs.notation.vocabulary import CLOCK, DATE_TIME, STEP_TIME
from bfc_gym.data.logs.tables.table import Table
from bfc_gym.data.logs.tables.text_file import open_text
from bfc_gym.data.logs.tables.workbook import is_workbook, open_workbook
from bfc_gym.support.errors import InputError
from bfc_gym.support.files import StrPath, check_file

MAX_BYTES = 2_000_000_000


def read_log(path: StrPath, **options: Any) -> Log:
    """Read a cycler's export, as delimited text or a workbook.

    `capacity_ah` and `initial_soc` give the SOC of a log that has none. The other options override a
    guess, and are the flags of `bfc data`: `time_column="Zeit"`, `current_unit="mA"`, `positive="discharge"`.
    What had to be assumed or left out is issued as a warning. What is ambiguous raises `InputError`.
    """
    log = load_log(path, LogOptions(**options))
    for warning in log.warnings:
        python_warnings.warn(f"{log.path}: {warning}", stacklevel=2)
    return log


def load_log(path: StrPath, options: LogOptions) -> Log:
    """`read_log`, for callers that show the warnings themselves."""
    file = check_file(path, MAX_BYTES)
    try:
        table = open_workbook(file, options) if is_workbook(file) else open_text(file, options)
        return _assemble(file, table, *_read_on_best_clock(table, options), options)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    except UnicodeError as error:
        raise InputError(f"{file}: It is not text in this encoding ({error}). Check --encoding.") from None


def _read_on_best_clock(table: Table, options: LogOptions) -> tuple[Readings, Timeline]:
    """Some makers' plain `Time` starts again in each step. Their dates then make the better clock."""
    clocks = table.header.columns["time"]
    if options.interval_s:
        readings, timeline = _read_on(None, table, options)
        if unused := [clock for clock in clocks if clock.label != "T"]:
            readings.warnings.append(f"--interval-s was followed, so {unused[0].label!r} is unused.")
        return readings, timeline
    filled = [column for column in clocks if units.holds_times(column, table.header)] or clocks
    dates = [column for column in filled if column.name == DATE_TIME and not options.time_unit]
    if not dates or dates[0] is filled[0]:
        return _read_on(filled[0], table, options)
    first = _try(filled[0], table, options)
    if first and not len(first[1].restarts):
        return first
    second = _try(dates[0], table, options)
    if second and (first is None or len(second[1].restarts) < len(first[1].restarts)):
        second[0].warnings.append(
            f"{filled[0].label!r} is unreadable or jumps backwards, so the time is from {dates[0].label!r}."
        )
        return second
    return first or _read_on(filled[0], table, options)  # which raises its error again


def _try(clock: Column, table: Table, options: LogOptions) -> tuple[Readings, Timeline] | None:
    try:
        return _read_on(clock, table, options)
    except InputError:
        return None


def _read_on(clock: Column | None, table: Table, options: LogOptions) -> tuple[Readings, Timeline]:
    readings = to_readings(read_cells(table, clock, options), table.header, options)
    timeline = straighten(
        readings.values.pop("time"),
        readings.values["voltage"],
        readings.lines,
        wraps=clock is not None and readings.columns["time"].unit == CLOCK,
        per_step=clock is not None and clock.name == STEP_TIME,
    )
    return readings, timeline


def _assemble(file: Path, table: Table, readings: Readings, timeline: Timeline, options: LogOptions) -> Log:
    warnings = [*table.warnings, *readings.warnings, *timeline.warnings]
    values = {name: readings.values.pop(name)[timeline.rows] for name in list(readings.values)}
    time_s, voltage_v = timeline.time_s, values["voltage"]

    step_s = readings.control_step_s
    if step_s and not np.isclose(np.diff(time_s).min(), step_s, rtol=0.1):
        step_s = None  # rewritten since the export
    max_gap_s = options.max_gap_s or (step_s and 1.5 * step_s)
    lines = readings.lines[timeline.rows]
    # The gaps between an export's runs are no news.
    starts = _segment_starts(timeline, values, lines, max_gap_s, [] if step_s else warnings)
    if not step_s and (np.diff([0, *starts, len(time_s)]) == 1).sum() > len(time_s) / 2:
        raise InputError(
            f"Its rows are typically {np.median(np.diff(time_s)):,.6g} s apart, so that each stands alone "
            "between gaps. If the time is not in that unit, give --time-unit. If it is, raise --max-gap-s."
        )
    segments = tuple(itertools.starmap(slice, itertools.pairwise([0, *starts.tolist(), len(time_s)])))

    unbroken = np.ones(len(time_s) - 1, bool)
    unbroken[starts - 1] = False
    current_a, sign = orient(
        time_s,
        values.pop("current"),
        voltage_v,
        unbroken,
        label=readings.columns["current"].label,
        state=values.get("state"),
        given=options.positive,
        warnings=warnings,
    )
    log = Log(
        path=file,
        time_s=time_s,
        current_a=current_a,
        voltage_v=voltage_v,
        temperature_c=values.get("temperature"),
        soc=values.get("soc"),
        anode_potential_v=values.get("anode_potential"),
        capacity_ah=readings.capacity_ah,
        control_step_s=step_s,
        segments=segments,
        columns={
            name: c for name, c in readings.columns.items() if name != "state" or sign.positive == "either"
        },
        sign=sign,
        backward_jumps=timeline.backward_jumps,
        layout={**table.layout, "header_line": table.header.line, "decimal": readings.decimal},
        warnings=warnings,
    )
    return replace(log, soc=_soc(log, options))


def _segment_starts(
    timeline: Timeline,
    values: dict[str, np.ndarray],
    lines: np.ndarray,
    max_gap_s: float | None,
    warnings: list[str],
) -> np.ndarray:
    time_s = timeline.time_s
    if len(gaps := find_gaps(time_s, max_gap_s)):
        longest = gaps[np.argmax(time_s[gaps] - time_s[gaps - 1])]
        warnings.append(
            f"It has gaps, and was split at each: {len(gaps):,}. The longest is "
            f"{time_s[longest] - time_s[longest - 1]:,.0f} s, before line {lines[longest]}. "
            "--max-gap-s sets what counts as one."
        )
    breaks = np.union1d(gaps, timeline.restarts)
    if len(seams := np.setdiff1d(find_seams(values["current"], values["voltage"]), breaks)):
        warnings.append(
            f"The voltage leaps at rest, as if tests were pasted together, first on line {lines[seams[0]]}. "
            f"The log was split at each leap: {len(seams):,}."
        )
    return np.union1d(breaks, seams).astype(int)


def _soc(log: Log, options: LogOptions) -> np.ndarray | None:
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
    c_rate = log.current_a / log.capacity_ah
    if log.soc is not None:
        check_logged_soc(log.time_s, c_rate, log.soc, log.segments, log.warnings)
    elif options.initial_soc:
        return derive_soc(log.time_s, c_rate, log.voltage_v, log.segments, options.initial_soc, log.warnings)
    return log.soc
