"""The unit of each column: as stated, or judged by its values, and checked against what a cell can do."""

import numpy as np

from bfc_gym.data.logs.meaning.robust import despiked, peak, several
from bfc_gym.data.logs.notation.clock import DATE, is_clock, parse_times
from bfc_gym.data.logs.notation.columns import Column
from bfc_gym.data.logs.notation.vocabulary import C_RATE, DATE_TIME, QUANTITIES
from bfc_gym.data.logs.tables.header import Header
from bfc_gym.support.errors import InputError

_HIGHEST_C_RATE = 50
_HIGHEST_UNLABELLED_A = 300
_TEMPERATURE_RANGE_C = (-80, 200)
_SPIKE_K = 10.0
# Cyclers log at least every ten minutes. A slower count with no unit is more likely of milliseconds.
_SLOWEST_UNLABELLED_S = 601.0


def convert(quantity: str, values: np.ndarray, unit: str) -> np.ndarray:
    factors = QUANTITIES[quantity].units[unit]
    return values * factors.scale + factors.offset


def holds_times(column: Column, header: Header) -> bool:
    """False for a column that is empty, or has dates with no time of day."""
    cells = header.sampled(column).head(50)
    timed = [any(map(str.isdigit, cell)) and not DATE.fullmatch(cell) for cell in cells]
    return several(np.array(timed, bool))


def time_unit(column: Column, values: np.ndarray, header: Header, decimal: str, warnings: list[str]) -> str:
    if column.unit:
        return column.unit
    distinct = np.unique(values)
    typical, interval = np.median(distinct), np.median(np.diff(distinct)) if len(distinct) > 1 else 1
    if 5e11 < typical < 5e12:
        return "ms"  # since 1970
    if 5e8 < typical < 5e9:
        return "s"
    if 2e4 < typical < 8e4 and interval < (0.05 if column.name == DATE_TIME else 0.002):
        return "d"  # a spreadsheet's serial date
    if unit := _unit_by_dates(column, header, decimal):
        return unit
    span = peak(distinct) + peak(-distinct)
    if typical > 5e12 or interval > _SLOWEST_UNLABELLED_S or (interval < 0.05 and span < 100):
        raise InputError(
            f"{column.label!r} has no unit, and does not look like seconds: it advances by {interval:.6g} a "
            "row. Give --time-unit, or --interval-s if it is not the time."
        )
    warnings.append(
        f"{column.label!r} has no unit, and was taken as seconds, with rows {interval:.3g} s apart. "
        "--time-unit changes that."
    )
    return "s"


def _unit_by_dates(column: Column, header: Header, decimal: str) -> str | None:
    """The unit in which `column` keeps pace with a column of dates."""
    own = parse_times(header.sampled(column), decimal, None)[:, 0]
    for other in header.columns["time"]:
        dates = header.sampled(other)
        if other.name != DATE_TIME or other.position == column.position:
            continue
        seconds = parse_times(dates, decimal, None)
        if not (is_clock(dates) or 5e8 < seconds[0, 0] < 5e9):
            continue
        onward = (np.diff(own) >= 0)[:, None] & (np.diff(seconds, axis=0) >= 0)
        for order in (0, 1):
            elapsed, counted = (np.diff(t)[onward[:, order]].sum() for t in (seconds[:, order], own))
            for name, unit in QUANTITIES["time"].units.items():
                if elapsed >= 5 and 0.7 < counted * unit.scale / elapsed < 1.4:
                    return name
    return None


def current_unit(column: Column, values: np.ndarray, capacity_ah: float | None, warnings: list[str]) -> str:
    if column.unit == C_RATE and capacity_ah is None:
        raise InputError(f"{column.label!r} is a C-rate. Give --capacity-ah, to turn it into amperes.")
    if column.unit:
        return column.unit
    highest = min(np.percentile(np.abs(values), 99.9), peak(np.abs(values)))
    if capacity_ah is None and highest > _HIGHEST_UNLABELLED_A:
        raise InputError(
            f"{column.label!r} has no unit, and reaches {highest:g}: A or mA? Give --current-unit."
        )
    unit = "mA" if capacity_ah and highest > _HIGHEST_C_RATE * capacity_ah else "A"
    warnings.append(f"{column.label!r} has no unit, and was taken as {unit}. --current-unit changes that.")
    return unit


def voltage_unit(column: Column, values: np.ndarray, warnings: list[str]) -> str:
    typical = float(np.median(values))
    unit = column.unit or ("µV" if typical > 1e5 else "mV" if typical > 1000 else "V")
    volts = typical * QUANTITIES["voltage"].units[unit].scale
    if not 0.005 < volts < 1000:
        raise InputError(
            f"{column.label!r} is typically {typical:g}, and no cell has {volts:g} V. "
            "Check --voltage-column, --voltage-unit and --decimal."
        )
    if volts > 6:
        warnings.append(f"{column.label!r} is typically {volts:.3g} V, which is not one lithium-ion cell.")
    return unit


def temperature_in_c(column: Column, values: np.ndarray) -> tuple[str, np.ndarray] | None:
    """The unit and the readings in °C, with NaN for impossible ones. None if the sensor was not connected."""
    if not several(np.nan_to_num(values) != 0):
        return None
    typical = float(np.nanmedian(values))
    unit = column.unit or ("K" if 220 < typical < 400 else "°C")
    if (unit == "°C" and 250 < typical < 350) or (unit == "K" and 0 < typical < 100):
        raise InputError(
            f"{column.label!r} is typically {typical:g}, which is not {unit}. Give --temperature-unit."
        )
    celsius = convert("temperature", values, unit)
    celsius[(celsius < _TEMPERATURE_RANGE_C[0]) | (celsius > _TEMPERATURE_RANGE_C[1])] = np.nan
    known = np.flatnonzero(~np.isnan(celsius))
    if not several(np.nan_to_num(values) * ~np.isnan(celsius) != 0):
        return None
    celsius[known[np.abs(celsius[known] - despiked(celsius[known])) > _SPIKE_K]] = np.nan
    return unit, celsius


def soc_unit(column: Column, values: np.ndarray) -> str:
    highest = peak(values)
    unit = column.unit or ("%" if highest > 1.5 else "fraction")
    if highest * QUANTITIES["soc"].units[unit].scale > 1.5:
        raise InputError(f"{column.label!r} reaches {highest:g}. Give --soc-unit, or --soc-column none.")
    return unit
