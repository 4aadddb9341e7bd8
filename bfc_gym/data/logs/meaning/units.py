"""The unit of each column. It is the stated one or is inferred from the values, and must be plausible."""

import numpy as np

from bfc_gym.data.logs.meaning.robust import despiked, enough_rows, robust_max
from bfc_gym.data.logs.notation.clock import DATE, DAY_FIRST, MONTH_FIRST, is_clock, parse_times
from bfc_gym.data.logs.notation.columns import Column
from bfc_gym.data.logs.notation.vocabulary import C_RATE, DATE_TIME, QUANTITIES
from bfc_gym.data.logs.tables.header import Header
from bfc_gym.support.errors import InputError

#: A current with no unit is in mA if amperes would make it a higher C-rate than this.
_HIGHEST_C_RATE = 50
#: Without a capacity, a larger current with no unit is ambiguous.
_HIGHEST_UNLABELLED_A = 300
_MIN_TEMPERATURE_C = -80
_MAX_TEMPERATURE_C = 200
#: A single temperature this far from its neighbours is a glitch.
_SPIKE_K = 10.0
#: Cyclers log at least every ten minutes, so a time with no unit and larger steps is probably in ms.
_SLOWEST_UNLABELLED_S = 601.0


def convert(quantity: str, values: np.ndarray, unit: str) -> np.ndarray:
    """Convert values of a quantity from `unit` to the project's unit."""
    factors = QUANTITIES[quantity].units[unit]
    return values * factors.scale + factors.offset


def holds_times(column: Column, header: Header) -> bool:
    """Return False for a column that is empty, or that has dates with no time of day."""
    cells = header.sampled(column).head(50)
    timed = [any(map(str.isdigit, cell)) and not DATE.fullmatch(cell) for cell in cells]
    return enough_rows(np.array(timed, bool))


def time_unit(
    column: Column, values: np.ndarray, header: Header, decimal: str, warnings: list[str]
) -> str | None:
    """Return the unit of the time, or None if it has to be assumed. Timestamps are known by their size."""
    if column.unit:
        return column.unit
    distinct = np.unique(values)
    typical = np.median(distinct)
    interval = np.median(np.diff(distinct)) if len(distinct) > 1 else 1
    if 5e11 < typical < 5e12:
        return "ms"  # Unix time
    if 5e8 < typical < 5e9:
        return "s"  # Unix time
    if 2e4 < typical < 8e4 and interval < (0.05 if column.name == DATE_TIME else 0.002):
        return "d"  # a spreadsheet's serial date
    unit = _unit_by_dates(column, header, decimal)
    if unit:
        return unit
    if typical > 5e12 or interval > _SLOWEST_UNLABELLED_S:
        raise InputError(
            f"{column.label!r} has no unit, and does not look like seconds: it advances by {interval:.6g} a "
            "row. Give --time-unit, or --interval-s if it is not the time."
        )
    warnings.append(
        f"{column.label!r} has no unit, and was taken as seconds, with rows {interval:.3g} s apart. "
        "--time-unit changes that."
    )
    return None


def _unit_by_dates(column: Column, header: Header, decimal: str) -> str | None:
    """Return the unit in which `column` advances at the same rate as a column of dates, if there is one."""
    own = parse_times(header.sampled(column), decimal, None)[:, MONTH_FIRST]
    for other in header.columns["time"]:
        dates = header.sampled(other)
        if other.name != DATE_TIME or other.position == column.position:
            continue
        seconds = parse_times(dates, decimal, None)
        if not (is_clock(dates) or 5e8 < seconds[0, MONTH_FIRST] < 5e9):
            continue
        advancing = (np.diff(own) >= 0)[:, None] & (np.diff(seconds, axis=0) >= 0)
        for order in (MONTH_FIRST, DAY_FIRST):
            elapsed = np.diff(seconds[:, order])[advancing[:, order]].sum()
            counted = np.diff(own)[advancing[:, order]].sum()
            for name, unit in QUANTITIES["time"].units.items():
                if elapsed >= 5 and 0.7 < counted * unit.scale / elapsed < 1.4:
                    return name
    return None


def current_unit(column: Column, values: np.ndarray, capacity_ah: float | None, warnings: list[str]) -> str:
    """Return the unit of the current. Without a stated one, the capacity decides between A and mA."""
    if column.unit == C_RATE and capacity_ah is None:
        raise InputError(f"{column.label!r} is a C-rate. Give --capacity-ah, to turn it into amperes.")
    if column.unit:
        return column.unit
    highest = min(np.percentile(np.abs(values), 99.9), robust_max(np.abs(values)))
    if capacity_ah is None and highest > _HIGHEST_UNLABELLED_A:
        raise InputError(
            f"{column.label!r} has no unit, and reaches {highest:g}: A or mA? Give --current-unit."
        )
    unit = "mA" if capacity_ah and highest > _HIGHEST_C_RATE * capacity_ah else "A"
    warnings.append(f"{column.label!r} has no unit, and was taken as {unit}. --current-unit changes that.")
    return unit


def voltage_unit(column: Column, values: np.ndarray, warnings: list[str]) -> str:
    """Return the unit of the voltage. Without a stated one, the magnitude decides."""
    typical = float(np.nanmedian(values))
    if column.unit:
        unit = column.unit
    elif typical > 1e5:
        unit = "µV"
    else:
        unit = "mV" if typical > 1000 else "V"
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
    """Return the unit and the values in °C, with NaN for impossible ones, or None for an unplugged sensor."""
    nonzero = np.nan_to_num(values) != 0
    if not enough_rows(nonzero):
        return None
    typical = float(np.nanmedian(values))
    unit = column.unit or ("K" if 220 < typical < 400 else "°C")
    if (unit == "°C" and 250 < typical < 350) or (unit == "K" and 0 < typical < 100):
        raise InputError(
            f"{column.label!r} is typically {typical:g}, which is not {unit}. Give --temperature-unit."
        )
    celsius = convert("temperature", values, unit)
    celsius[(celsius < _MIN_TEMPERATURE_C) | (celsius > _MAX_TEMPERATURE_C)] = np.nan
    known = np.flatnonzero(~np.isnan(celsius))
    if not enough_rows(nonzero & ~np.isnan(celsius)):
        return None
    celsius[known[np.abs(celsius[known] - despiked(celsius[known])) > _SPIKE_K]] = np.nan
    return unit, celsius


def soc_unit(column: Column, values: np.ndarray) -> str:
    """Return the unit of the SOC. Without a stated one, the magnitude decides."""
    highest = robust_max(values)
    unit = column.unit or ("%" if highest > 1.5 else "fraction")
    if highest * QUANTITIES["soc"].units[unit].scale > 1.5:
        raise InputError(f"{column.label!r} reaches {highest:g}. Give --soc-unit, or --soc-column none.")
    return unit
