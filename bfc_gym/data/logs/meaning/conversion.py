"""Choosing one column for each quantity, converting its unit, and dropping impossible rows."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bfc_gym.data.logs.meaning import units
from bfc_gym.data.logs.meaning.parsed_columns import ParsedColumns
from bfc_gym.data.logs.meaning.robust import MIN_ROWS, despiked, enough_rows, robust_max, robust_min
from bfc_gym.data.logs.notation.columns import Column
from bfc_gym.data.logs.notation.options import LogOptions
from bfc_gym.data.logs.notation.vocabulary import C_RATE, LOOSE_MATCH
from bfc_gym.data.logs.samples import NO_TEMPERATURE
from bfc_gym.data.logs.tables.header import Header
from bfc_gym.support.errors import InputError

_MAX_CURRENT_A = 5000
_MIN_SOC = -0.5
_MAX_SOC = 1.5
#: A sensor that peaks this far above the chosen one gets a warning.
_NOTABLY_HOTTER_K = 1.0
#: A higher median temperature than this suggests that the column is in °F.
_MAX_TYPICAL_C = 65
#: Only above this median is the voltage that of a full cell, for which a value near 0 V is a dropout.
_MIN_FULL_CELL_V = 1.5
#: A cell that never comes this near to its ambient suggests that one of the two is misread.
_MAX_FROM_AMBIENT_K = 15
#: Against lithium, an anode is typically in this range. Lithium titanate is at 1.55 V.
_MIN_ANODE_V = -0.2
_MAX_ANODE_V = 2.0
#: With two electrodes, the counter electrode is the reference too, and reads less than this.
_MIN_MEASURED_V = 0.002


@dataclass(frozen=True)
class ConvertedColumns:
    """The signals of a log in the project's units, still in the file's row order and with its sign.

    Attributes:
        columns: The column that was chosen for each quantity, with its unit.
        values: The values of each quantity.
        counters: The columns that may be Ah counters, each in its own unit.
        lines: The line of the file that each row came from.
        capacity_ah: The capacity that the user or the file states, if either does.
        control_step_s: The step that an exported dataset states.
        time_unit_is_assumed: Whether nothing shows that the time is in seconds.
        decimal: The decimal mark.
        warnings: What was left out or assumed.
    """

    columns: dict[str, Column]
    values: dict[str, np.ndarray]
    counters: dict[Column, np.ndarray]
    lines: np.ndarray
    capacity_ah: float | None
    control_step_s: float | None
    time_unit_is_assumed: bool
    decimal: str
    warnings: list[str]


class _TemperatureSensor(NamedTuple):
    column: Column
    celsius: np.ndarray


def convert_columns(parsed: ParsedColumns, header: Header, options: LogOptions) -> ConvertedColumns:
    """Settle the unit of each quantity, and keep the rows whose current and voltage are possible."""
    warnings = list(parsed.warnings)
    best = {name: found[0] for name, found in parsed.columns.items() if name != "channel"}
    raw = {name: parsed.values[column] for name, column in best.items()}
    capacity_ah = options.capacity_ah or _constant_value("capacity", best, raw)
    step_s = _constant_value("control_step", best, raw)
    if "working_potential" in raw and "counter_potential" in raw:
        for name, (column, volts) in _from_electrodes(best, raw, options, warnings).items():
            best[name] = column
            raw[name] = volts

    time_unit = units.time_unit(best["time"], raw["time"], header, parsed.decimal, warnings)
    required_units = {
        "time": time_unit or "s",
        "current": units.current_unit(best["current"], raw["current"], capacity_ah, warnings),
        "voltage": units.voltage_unit(best["voltage"], raw["voltage"], warnings),
    }
    columns = {name: replace(best[name], unit=unit) for name, unit in required_units.items()}
    values = {name: units.convert(name, raw[name], unit) for name, unit in required_units.items()}
    if capacity_ah and required_units["current"] == C_RATE:
        values["current"] *= capacity_ah
    possible = _possible_rows(values, parsed.lines, warnings)
    # Each array is released as soon as it is filtered, to limit the peak memory.
    values = {name: values.pop(name)[possible] for name in list(values)}
    lines = parsed.lines[possible]

    sensors = ((column, parsed.values[column][possible]) for column in parsed.columns.get("temperature", ()))
    sensor = _choose_sensor(sensors, lines, warnings)
    if sensor:
        columns["temperature"] = sensor.column
        values["temperature"] = sensor.celsius
    if "ambient" in raw:
        ambient = _ambient(best["ambient"], raw["ambient"][possible], warnings)
        if ambient:
            columns["ambient"] = ambient.column
            values["ambient"] = ambient.celsius
        if ambient and sensor:
            warnings += _check_against_ambient(sensor, ambient)
    for name in ("soc", "anode_potential"):
        if name not in raw:
            continue
        kept = raw[name][possible]
        if enough_rows(~np.isnan(kept)):
            unit = units.soc_unit(best[name], kept) if name == "soc" else best[name].unit or "V"
            columns[name] = replace(best[name], unit=unit)
            values[name] = units.convert(name, kept, unit)
    if "soc" in values:
        impossible = (values["soc"] < _MIN_SOC) | (values["soc"] > _MAX_SOC)
        if impossible.any():
            values["soc"][impossible] = np.nan
            warnings.append(f"An impossible SOC was ignored, first on line {lines[impossible.argmax()]}.")
    states = [column for column in parsed.columns.get("state", ()) if parsed.values[column].any()]
    if states:
        columns["state"] = next((each for each in states if enough_rows(parsed.values[each] != 0)), states[0])
        values["state"] = parsed.values[columns["state"]][possible]
    if "step_time" in raw:
        values["step_time"] = raw["step_time"][possible]
    counters = {column: parsed.values[column][possible] for column in parsed.columns.get("counter", ())}

    for name in ("current", "voltage"):
        if columns[name].name == LOOSE_MATCH:
            warnings.append(_guess_warning(name, columns[name]))
    if "discharge_current" in best:
        columns["discharge_current"] = best["discharge_current"]
    if options.interval_s:
        del columns["time"]
    return ConvertedColumns(
        columns=columns,
        values=values,
        counters=counters,
        lines=lines,
        capacity_ah=capacity_ah,
        control_step_s=step_s,
        time_unit_is_assumed=time_unit is None,
        decimal=parsed.decimal,
        warnings=warnings,
    )


def _from_electrodes(
    columns: dict[str, Column], raw: dict[str, np.ndarray], options: LogOptions, warnings: list[str]
) -> dict[str, tuple[Column, np.ndarray]]:
    """Return the voltage and the anode potential of a three-electrode log, where it has no column of them."""
    names = ("working_potential", "counter_potential")
    if not all(enough_rows(~np.isnan(raw[name])) for name in names):
        return {}
    largest = max(np.nanmedian(np.abs(raw[name])) for name in names)
    likely_unit = options.voltage_unit or ("mV" if largest > 1000 else "V")
    volts = {name: units.convert(name, raw[name], columns[name].unit or likely_unit) for name in names}
    # Either electrode may be wired as the working one.
    anode, cathode = sorted(names, key=lambda name: np.nanmedian(volts[name]))
    found = {}
    if columns["voltage"].position == columns["working_potential"].position and not options.voltage_column:
        label = f"{columns[cathode].label} - {columns[anode].label}"
        found["voltage"] = (replace(columns[cathode], label=label, unit="V"), volts[cathode] - volts[anode])
    is_measured = robust_max(np.abs(volts[anode])) > _MIN_MEASURED_V
    if is_measured and options.anode_column is None and "anode_potential" not in raw:
        typical_v = np.nanmedian(volts[anode])
        if _MIN_ANODE_V < typical_v < _MAX_ANODE_V:
            column = replace(columns[anode], unit=columns[anode].unit or likely_unit)
            found["anode_potential"] = (column, raw[anode])
        else:
            warnings.append(
                f"{columns[anode].label!r} is typically {typical_v:.3g} V, so its reference is not lithium, "
                "and it was not taken as the anode potential."
            )
    return found


def _guess_warning(name: str, column: Column, alternatives: Sequence[Column] = ()) -> str:
    others = f" There is also {', '.join(repr(each.label) for each in alternatives)}." if alternatives else ""
    return f"{column.label!r} is a guess at the cell's {name}.{others} --{name}-column changes that."


def _constant_value(name: str, columns: dict[str, Column], raw: dict[str, np.ndarray]) -> float | None:
    """Return the value of a column that holds one positive number in all rows, and otherwise None."""
    if name not in raw or np.isnan(raw[name]).all():
        return None
    value = np.nanmax(raw[name])
    if value <= 0 or value != np.nanmin(raw[name]):
        return None
    return float(units.convert(name, value, str(columns[name].unit)))


def _choose_sensor(
    candidates: Iterable[tuple[Column, np.ndarray]], lines: np.ndarray, warnings: list[str]
) -> _TemperatureSensor | None:
    """Return the first temperature sensor that was connected. The candidates come best-named first."""
    chosen = None
    alternatives = []
    for column, values in candidates:
        converted = units.temperature_in_c(column, values)
        if converted is None:
            if chosen is None:
                warnings.append(f"{column.label!r} holds no temperatures. Was the sensor connected?")
            continue
        unit, celsius = converted
        if chosen is None:
            chosen = _TemperatureSensor(replace(column, unit=unit), celsius)
            continue
        excess_k = robust_max(celsius) - robust_max(chosen.celsius)
        if excess_k > _NOTABLY_HOTTER_K:
            warnings.append(
                f"{column.label!r} peaks {excess_k:.1f} K above {chosen.column.label!r}, which was used. "
                "--temperature-column changes that."
            )
        else:
            alternatives.append(column)
    if chosen is None:
        warnings.append(NO_TEMPERATURE)
        return None

    column, celsius = chosen
    if any(each.name == LOOSE_MATCH for each in [column, *alternatives]):
        warnings.append(_guess_warning("temperature", column, alternatives))
    missing = np.isnan(celsius)
    if missing.any():
        warnings.append(
            f"{column.label!r} has no usable value in {missing.sum():,} of the rows, "
            f"first on line {lines[missing.argmax()]}."
        )
    if column.unit == "°C" and np.nanmedian(celsius) > _MAX_TYPICAL_C:
        warnings.append(
            f"{column.label!r} is typically over {_MAX_TYPICAL_C}. If that is °F, give --temperature-unit F."
        )
    return chosen


def _ambient(column: Column, values: np.ndarray, warnings: list[str]) -> _TemperatureSensor | None:
    """Return the ambient's sensor, or None if it is unusable. A log can be read without it."""
    try:
        converted = units.temperature_in_c(column, values)
    except InputError:
        warnings.append(f"{column.label!r} is not in the unit that it states, so it was left out.")
        return None
    if converted is None:
        return None
    unit, celsius = converted
    return _TemperatureSensor(replace(column, unit=unit), celsius)


def _check_against_ambient(cell: _TemperatureSensor, ambient: _TemperatureSensor) -> list[str]:
    """Return a warning if the cell is always far from its ambient, as when a unit or a column is wrong."""
    distances_k = np.abs(cell.celsius - ambient.celsius)
    if np.isnan(distances_k).all() or robust_min(distances_k) < _MAX_FROM_AMBIENT_K:
        return []
    return [
        f"{cell.column.label!r} is typically {np.nanmedian(cell.celsius):.1f} °C, and never near "
        f"{ambient.column.label!r} at {np.nanmedian(ambient.celsius):.1f} °C. Check --temperature-column, "
        "--temperature-unit and --ambient-column."
    ]


def _possible_rows(values: dict[str, np.ndarray], lines: np.ndarray, warnings: list[str]) -> np.ndarray:
    """Return which rows are measurements, and not overload markers such as 9999, dropouts or totals."""
    voltage_v = values["voltage"]
    current_a = values["current"]
    typical_v = np.nanmedian(voltage_v)
    peak_a = robust_max(np.abs(current_a))
    possible = (np.abs(current_a) < _MAX_CURRENT_A) & ~np.isnan(values["time"]) & ~np.isnan(voltage_v)
    current_spikes = np.abs(current_a) > 20 * peak_a
    if peak_a and current_spikes.any():
        # A real spike of current moves the voltage too.
        possible &= ~current_spikes | (np.abs(voltage_v - despiked(voltage_v)) > 0.01)
    dropouts = np.zeros(len(possible), bool)
    if typical_v > _MIN_FULL_CELL_V:
        dropouts = _voltage_dropouts(voltage_v / typical_v)
        possible &= ~dropouts & (voltage_v > 0) & (voltage_v < 2.5 * typical_v)
    if possible.all():
        return possible

    row = possible.argmin()
    problem = (
        f"It has values that are impossible for a cell in {(~possible).sum():,} of its rows. The first is "
        f"line {lines[row]}, with {current_a[row]:g} A and {voltage_v[row]:g} V."
    )
    # A cell may be unplugged for any length of time, so those rows do not suggest a wrong unit.
    unplugged = dropouts & (voltage_v < typical_v)
    if (~possible & ~unplugged).sum() > max(0.1 * len(possible), MIN_ROWS - 1) or possible.sum() < 2:
        raise InputError(f"{problem} Check the units, --decimal and the order of day and month.")
    warnings.append(f"{problem} They were left out.")
    return possible


def _voltage_dropouts(relative_voltage: np.ndarray) -> np.ndarray:
    """Return the stretches that are far from the typical voltage of 1, and start and end with a jump.

    The voltage of an over-discharged cell gets that far gradually, so its rows are kept.
    """
    far = np.abs(relative_voltage - 1) > 0.5
    edges = np.flatnonzero(np.diff(far))
    stretch = np.cumsum(np.diff(far, prepend=far[0]))
    gradual_edges = edges[np.abs(relative_voltage[edges + 1] - relative_voltage[edges]) < 0.3]
    far_side = np.where(far[gradual_edges + 1], gradual_edges + 1, gradual_edges)
    return far & ~np.isin(stretch, stretch[far_side])
