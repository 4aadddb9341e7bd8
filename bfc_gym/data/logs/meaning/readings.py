"""One column for each quantity, in the project's units, less the rows that no cell could have given."""

from dataclasses import dataclass, replace

import numpy as np

from bfc_gym.data.logs.meaning import units
from bfc_gym.data.logs.meaning.cells import Cells
from bfc_gym.data.logs.notation.columns import Column
from bfc_gym.data.logs.notation.options import LogOptions
from bfc_gym.data.logs.notation.vocabulary import C_RATE, LOOSELY
from bfc_gym.data.logs.samples import NO_TEMPERATURE
from bfc_gym.data.logs.tables.header import Header
from bfc_gym.support.errors import InputError

_HIGHEST_CURRENT_A = 5000
_NOTABLY_HOTTER_K = 1.0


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
    raw = {name: values for name, values in raw.items() if not np.isnan(values).all()}
    capacity_ah = options.capacity_ah or _constant("capacity", first, raw)
    found_units = {
        "time": units.time_unit(first["time"], raw["time"], header, cells.decimal, warnings),
        "current": units.current_unit(first["current"], raw["current"], capacity_ah, warnings),
        "voltage": units.voltage_unit(first["voltage"], raw["voltage"], warnings),
    }
    columns = {name: replace(first[name], unit=unit) for name, unit in found_units.items()}
    values = {name: units.convert(name, raw[name], unit) for name, unit in found_units.items()}
    if capacity_ah and found_units["current"] == C_RATE:
        values["current"] *= capacity_ah
    if sensor := _choose_sensor(cells, warnings):
        columns["temperature"], values["temperature"] = sensor
    if "soc" in raw:
        columns["soc"] = replace(first["soc"], unit=units.soc_unit(first["soc"], raw["soc"]))
    if "anode_potential" in raw:
        columns["anode_potential"] = replace(
            first["anode_potential"], unit=first["anode_potential"].unit or "V"
        )
    for name in columns.keys() - values.keys():
        values[name] = units.convert(name, raw[name], str(columns[name].unit))
    for column in cells.columns.get("state", ()):
        if "state" not in columns and cells.values[column].any():
            columns["state"], values["state"] = column, cells.values[column]

    for name, column in columns.items():
        if column.name == LOOSELY:
            warnings.append(
                f"{column.label!r} is a guess at the cell's {name}. --{name}-column changes that."
            )

    possible = _possible_rows(values, cells.lines, warnings)
    values = {name: values.pop(name)[possible] for name in list(values)}
    step_s = _constant("control_step", first, raw)
    return Readings(columns, values, cells.lines[possible], capacity_ah, step_s, cells.decimal, warnings)


def _constant(name: str, columns: dict[str, Column], raw: dict[str, np.ndarray]) -> float | None:
    if name not in raw or not np.nanmax(raw[name]) == np.nanmin(raw[name]) > 0:
        return None
    return float(units.convert(name, np.nanmax(raw[name]), str(columns[name].unit)))


def _choose_sensor(cells: Cells, warnings: list[str]) -> tuple[Column, np.ndarray] | None:
    """The best-named temperature sensor that was connected."""
    chosen = None
    for column in cells.columns.get("temperature", ()):
        if (reading := units.temperature_in_c(column, cells.values[column])) is None:
            if chosen is None:
                warnings.append(f"{column.label!r} holds no temperatures. Was the sensor connected?")
        elif chosen is None:
            chosen = replace(column, unit=reading[0]), reading[1]
        elif (excess_k := np.nanmax(reading[1]) - np.nanmax(chosen[1])) > _NOTABLY_HOTTER_K:
            warnings.append(
                f"{column.label!r} peaks {excess_k:.1f} K above {chosen[0].label!r}, which was taken. "
                "--temperature-column changes that."
            )
    if chosen is None:
        warnings.append(NO_TEMPERATURE)
        return None
    column, celsius = chosen
    if (absent := np.isnan(celsius)).any():
        warnings.append(
            f"{column.label!r} has no usable value in {absent.sum():,} of the rows, "
            f"first on line {cells.lines[absent.argmax()]}."
        )
    if column.unit == "°C" and np.nanmedian(celsius) > 65:
        warnings.append(f"{column.label!r} is typically over 65. If that is °F, give --temperature-unit F.")
    return chosen


def _possible_rows(values: dict[str, np.ndarray], lines: np.ndarray, warnings: list[str]) -> np.ndarray:
    """Overload markers such as 9999, dropouts to 0 V and rows of totals are not readings."""
    voltage_v, current_a = values["voltage"], values["current"]
    typical_v = np.median(voltage_v)
    possible = (np.abs(current_a) < _HIGHEST_CURRENT_A) & ~np.isnan(values["time"])
    if typical_v > 1.5:
        possible &= (voltage_v > 0) & (voltage_v < 2.5 * typical_v)
    if not possible.all():
        row = possible.argmin()
        account = (
            f"Values that no cell gives stand in {(~possible).sum():,} of its rows. The first is line "
            f"{lines[row]}, with {current_a[row]:g} A and {voltage_v[row]:g} V."
        )
        if possible.mean() < 0.9 or possible.sum() < 2:
            raise InputError(f"{account} Check the units, --decimal and the order of day and month.")
        warnings.append(f"{account} They were left out.")
    return possible
