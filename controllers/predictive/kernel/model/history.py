"""A charge's past, as a row for each step that stands in for DeePC's initial trajectory.

Diffusion remembers hundreds of steps, so the row holds low-passed signals in place of a window of them.
"""

import numpy as np
from scipy import signal

from bfc_gym.data.dataset import Run

_CURRENT_LAGS_S, _TEMPERATURE_LAG_S = (30.0, 90.0, 270.0, 810.0), 300.0
# (An SOC reading's noise over the spread of capacities)²: how firmly a line keeps its usual slope.
_PULL = 2e-5

#: The columns. SOC is FIRST_SOC + SOC_PER_CHARGE · CHARGE, a line through the readings, with charge in C·h.
FIRST_SOC, SOC_PER_CHARGE, CHARGE, THERMAL, TEMPERATURE, PAST_TEMPERATURE, CURRENT = range(7)
TEMPERATURES, CURRENTS = slice(TEMPERATURE, CURRENT), slice(CURRENT, None)
_COLUMNS = CURRENT + 1 + len(_CURRENT_LAGS_S)


def at_rest(temperature_c: float) -> np.ndarray:
    row = np.zeros(_COLUMNS)
    row[TEMPERATURES] = temperature_c
    return row


def continued(
    last: np.ndarray, c_rate: np.ndarray, thermal_w: np.ndarray, temperature_c: np.ndarray, step_s: float
) -> np.ndarray:
    """The rows that follow `last`. The last axis of each signal is its steps, and any others are plans."""
    rows = np.tile(last, (*c_rate.shape, 1))
    rows[..., CHARGE] += np.cumsum(c_rate, axis=-1) * step_s / 3600
    rows[..., THERMAL], rows[..., TEMPERATURE], rows[..., CURRENT] = thermal_w, temperature_c, c_rate
    lags = [(column, c_rate, lag_s) for column, lag_s in enumerate(_CURRENT_LAGS_S, CURRENT + 1)]
    for column, source, lag_s in [*lags, (PAST_TEMPERATURE, temperature_c, _TEMPERATURE_LAG_S)]:
        kept = np.exp(-step_s / lag_s)
        rows[..., column] += signal.lfilter([1 - kept], [1, -kept], source - last[column])
    return rows


def rows_of(run: Run, step_s: float) -> np.ndarray:
    """The rows of a run that starts from rest."""
    rows = continued(at_rest(run.temperature_c[0]), run.c_rate, power_of(run), run.temperature_c, step_s)
    return with_soc_line(rows, run.soc)


def power_of(run: Run) -> np.ndarray:
    return np.zeros(len(run)) if run.thermal_w is None else run.thermal_w


def with_soc_line(rows: np.ndarray, soc: np.ndarray, usual_slope: float = 1.0) -> np.ndarray:
    """`rows`, with the least-squares line of `soc`. Until charge has flowed, its slope is the usual one."""
    charge, lined = rows[:, CHARGE] - rows[:, CHARGE].mean(), rows.copy()
    slope = (charge @ soc + _PULL * usual_slope) / (charge @ charge + _PULL)
    lined[:, FIRST_SOC], lined[:, SOC_PER_CHARGE] = soc.mean() - slope * rows[:, CHARGE].mean(), slope
    return lined


def soc_of(rows: np.ndarray) -> np.ndarray:
    return rows[..., FIRST_SOC] + rows[..., SOC_PER_CHARGE] * rows[..., CHARGE]
