"""Checking the charge of a log against what a cell can do. A wrong unit of time or current fails here."""

import numpy as np

from bfc_gym.data.logs.meaning.robust import despiked, robust_max
from bfc_gym.data.logs.samples import Samples, longest_segment
from bfc_gym.support.errors import InputError

#: No single cell holds more than this.
_MAX_CAPACITY_AH = 1200
#: A stated capacity may be a little low, and the current's error adds up over many cycles.
_MAX_MULTIPLE_OF_CAPACITY = 2
# A cell's resistance times the charge that moves its voltage by a volt is a time. It is a few minutes,
# whatever the cell's size, and up to an hour or two in the cold or on the plateau of LFP.
_MAX_TIME_CONSTANT_S = 10_000
# Short pulses polarise the cell, and so give less. But they do not move the voltage far.
_MIN_TIME_CONSTANT_S = 8
_MIN_PULSE_TIME_CONSTANT_S = 1
_MAX_PULSE_SWING_V = 0.3
#: Stands for the ohmic drop in a log with no step of the current.
_TYPICAL_DROP_V = 0.03
#: A step of the current is at least this share of its peak.
_MIN_STEP_SHARE = 0.2
#: A smaller change of the voltage may be hidden by rounding.
_RESOLUTION_V = 0.001


def check_charge(log: Samples, time_unit_is_assumed: bool, warnings: list[str]) -> None:
    """Warn if the charge is too much for a cell, or does not suit the change of the voltage.

    Raises:
        InputError: In place of the warning, if the time was only assumed to be in seconds.
    """
    rows = longest_segment(log.segments)
    current_a = log.current_a[rows]
    if not current_a.any():
        return
    swing_ah = float(np.ptp(log.charge_ah()[rows]))
    voltage_v = log.voltage_v[rows]
    lowest_ohm, typical_ohm = _resistances_ohm(current_a, voltage_v)
    swing_v = max(float(np.ptp(despiked(voltage_v - typical_ohm * current_a))), _RESOLUTION_V)
    capacitance_f = 3600 * swing_ah / swing_v
    shortest_s = _MIN_TIME_CONSTANT_S if swing_v > _MAX_PULSE_SWING_V else _MIN_PULSE_TIME_CONSTANT_S
    response = f"{swing_ah:,.3g} Ah move the voltage by {swing_v:.3f} V"
    largest_swing_ah = _MAX_MULTIPLE_OF_CAPACITY * log.capacity_ah if log.capacity_ah else _MAX_CAPACITY_AH

    if swing_ah > largest_swing_ah:
        cell = f"a cell of {log.capacity_ah:g} Ah" if log.capacity_ah else "one cell"
        problem = f"{swing_ah:,.4g} Ah move one way, which is too much for {cell}"
    elif lowest_ohm * capacitance_f > _MAX_TIME_CONSTANT_S:
        problem = f"{response}, which is too little for a cell of about {typical_ohm:.2g} Ω"
    elif time_unit_is_assumed and typical_ohm * capacitance_f < shortest_s:
        problem = f"{response}, which is too much for a cell of about {typical_ohm:.2g} Ω"
    else:
        return
    if time_unit_is_assumed:
        label = log.columns["time"].label
        raise InputError(f"{label!r} has no unit. If it is in seconds, {problem}. Give --time-unit.")
    warnings.append(f"{problem}. Check --time-unit and --current-unit.")


def _resistances_ohm(current_a: np.ndarray, voltage_v: np.ndarray) -> tuple[float, float]:
    """Return a low and a typical estimate of the resistance, from the steps of the current."""
    peak_a = robust_max(np.abs(current_a)) or np.abs(current_a).max()
    changes_a = np.diff(current_a)
    changes_v = np.diff(voltage_v, append=voltage_v[-1])
    steps = np.flatnonzero(np.abs(changes_a) > _MIN_STEP_SHARE * peak_a)
    # A taper, or a voltage that is logged a row late, shows no resistance.
    steps = steps[changes_v[steps] / changes_a[steps] * peak_a > _RESOLUTION_V]
    if len(steps) == 0:
        return _TYPICAL_DROP_V / peak_a, _TYPICAL_DROP_V / peak_a
    jumps_ohm = changes_v[steps] / changes_a[steps]
    # A slowly logged step includes about as much drift as the next interval has.
    drifts_ohm = np.clip(changes_v[steps + 1] / changes_a[steps], 0, jumps_ohm)
    lowest_ohm = np.quantile(jumps_ohm - drifts_ohm, 0.5, method="lower")
    return float(lowest_ohm), float(np.median(jumps_ohm))
