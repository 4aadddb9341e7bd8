"""One column for each quantity, in the project's units, less the rows that no cell could have given."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bfc_gym.data.logs.meaning import units
from bfc_gym.data.logs.meaning.cells import Cells
from bfc_gym.data.logs.meaning.robust import SEVERAL, despiked, peak, several
from bfc_gym.data.logs.notation.columns import Column
from bfc_gym.data.logs.notation.options import LogOptions
from bfc_gym.data.logs.notation.vocabulary import C_RATE, LOOSELY
from bfc_gym.data.logs.samples import NO_TEMPERATURE
from bfc_gym.data.logs.tables.header import Header
from bfc_gym.support.errors import InputError

_HIGHEST_CURRENT_A = 5000
_NOTABLY_HOTTER_K = 1.0
_SOC_RANGE = (-0.5, 1.5)


@dataclass(frozen=True)
class Readings:
    columns: dict[str, Column]
    values: dict[str, np.ndarray]
    lines: np.ndarray
    capacity_ah: float | None
    control_step_s: float | None
    decimal: str
    warnings: list[str]


def to_readings(cells: Cells, header: Header, options: LogOptions) -> Readings:
    warnings = list(cells.warnings)
    first = {name: found[0] for name, found in cells.columns.items() if name != "channel"}
    raw = {name: cells.values[column] for name, column in first.items()}
    capacity_ah = options.capacity_ah or _constant("capacity", first, raw)
    step_s = _constant("control_step", first, raw)
    found_units = {
        "time": units.time_unit(first["time"], raw["time"], header, cells.decimal, warnings),
        "current": units.current_unit(first["current"], raw["current"], capacity_ah, warnings),
        "voltage": units.voltage_unit(first["voltage"], raw["voltage"], warnings),
    }
    columns = {name: replace(first[name], unit=unit) for name, unit in found_units.items()}
    values = {name: units.convert(name, raw[name], unit) for name, unit in found_units.items()}
    if capacity_ah and found_units["current"] == C_RATE:
        values["current"] *= capacity_ah
    possible = _possible_rows(values, cells.lines, warnings)
    values = {name: values.pop(name)[possible] for name in list(values)}
    lines = cells.lines[possible]

    sensors = ((column, cells.values[column][possible]) for column in cells.columns.get("temperature", ()))
    if sensor := _choose_sensor(sensors, lines, warnings):
        columns["temperature"], values["temperature"] = sensor
    for name in ("soc", "anode_potential"):
        if name in raw and several(~np.isnan(kept := raw[name][possible])):
            unit = units.soc_unit(first[name], kept) if name == "soc" else first[name].unit or "V"
            columns[name], values[name] = replace(first[name], unit=unit), units.convert(name, kept, unit)
    if "soc" in values and (wild := (values["soc"] < _SOC_RANGE[0]) | (values["soc"] > _SOC_RANGE[1])).any():
        values["soc"][wild] = np.nan
        warnings.append(f"An impossible SOC was passed over, first on line {lines[wild.argmax()]}.")
    if states := [column for column in cells.columns.get("state", ()) if cells.values[column].any()]:
        columns["state"] = next((each for each in states if several(cells.values[each] != 0)), states[0])
        values["state"] = cells.values[columns["state"]][possible]

    for name in ("current", "voltage"):
        if columns[name].name == LOOSELY:
            warnings.append(_guessed(name, columns[name]))
    if "discharge_current" in first:
        columns["discharge_current"] = first["discharge_current"]
    if options.interval_s:
        del columns["time"]
    return Readings(columns, values, lines, capacity_ah, step_s, cells.decimal, warnings)


def _guessed(name: str, column: Column, rivals: Sequence[Column] = ()) -> str:
    others = f" There is also {', '.join(repr(each.label) for each in rivals)}." if rivals else ""
    return f"{column.label!r} is a guess at the cell's {name}.{others} --{name}-column changes that."


def _constant(name: str, columns: dict[str, Column], raw: dict[str, np.ndarray]) -> float | None:
    if name not in raw or np.isnan(raw[name]).all() or not np.nanmax(raw[name]) == np.nanmin(raw[name]) > 0:
        return None
    return float(units.convert(name, np.nanmax(raw[name]), str(columns[name].unit)))


def _choose_sensor(
    sensors: Iterable[tuple[Column, np.ndarray]], lines: np.ndarray, warnings: list[str]
) -> tuple[Column, np.ndarray] | None:
    """The best-named temperature sensor that was connected."""
    chosen, others = None, []
    for column, values in sensors:
        if (reading := units.temperature_in_c(column, values)) is None:
            if chosen is None:
                warnings.append(f"{column.label!r} holds no temperatures. Was the sensor connected?")
        elif chosen is None:
            chosen = replace(column, unit=reading[0]), reading[1]
        elif (excess_k := peak(reading[1]) - peak(chosen[1])) > _NOTABLY_HOTTER_K:
            warnings.append(
                f"{column.label!r} peaks {excess_k:.1f} K above {chosen[0].label!r}, which was taken. "
                "--temperature-column changes that."
            )
        else:
            others.append(column)
    if chosen is None:
        warnings.append(NO_TEMPERATURE)
        return None
    column, celsius = chosen
    if any(each.name == LOOSELY for each in [column, *others]):
        warnings.append(_guessed("temperature", column, others))
    if (absent := np.isnan(celsius)).any():
        warnings.append(
            f"{column.label!r} has no usable value in {absent.sum():,} of the rows, "
            f"first on line {lines[absent.argmax()]}."
        )
    if column.unit == "°C" and np.nanmedian(celsius) > 65:
        warnings.append(f"{column.label!r} is typically over 65. If that is °F, give --temperature-unit F.")
    return chosen


def _possible_rows(values: dict[str, np.ndarray], lines: np.ndarray, warnings: list[str]) -> np.ndarray:
    """Overload markers such as 9999, dead readings near 0 V and rows of totals are not readings."""
    voltage_v, current_a = values["voltage"], values["current"]
    typical_v, peak_a = np.median(voltage_v), peak(np.abs(current_a))
    possible = (np.abs(current_a) < _HIGHEST_CURRENT_A) & ~np.isnan(values["time"])
    if peak_a and (huge := np.abs(current_a) > 20 * peak_a).any():
        possible &= ~huge | (np.abs(voltage_v - despiked(voltage_v)) > 0.01)  # a real one moves the voltage
    dead = np.zeros(len(possible), bool)
    if typical_v > 1.5:
        dead = _dead(voltage_v / typical_v)
        possible &= ~dead & (voltage_v > 0) & (voltage_v < 2.5 * typical_v)
    if not possible.all():
        row = possible.argmin()
        account = (
            f"Values that no cell gives stand in {(~possible).sum():,} of its rows. The first is line "
            f"{lines[row]}, with {current_a[row]:g} A and {voltage_v[row]:g} V."
        )
        unplugged = dead & (voltage_v < typical_v)  # for however long, which says nothing about the units
        if (~possible & ~unplugged).sum() > max(0.1 * len(possible), SEVERAL - 1) or possible.sum() < 2:
            raise InputError(f"{account} Check the units, --decimal and the order of day and month.")
        warnings.append(f"{account} They were left out.")
    return possible


def _dead(share: np.ndarray) -> np.ndarray:
    """Stretches far from the typical voltage, which is 1, with a leap at each end. An abused cell slides."""
    far = np.abs(share - 1) > 0.5
    edges = np.flatnonzero(np.diff(far))
    stretch = np.cumsum(np.diff(far, prepend=far[0]))
    slides = edges[np.abs(share[edges + 1] - share[edges]) < 0.3]
    return far & ~np.isin(stretch, stretch[slides + far[slides + 1]])
