"""The lag of a cell's sensors, and their noise as the offline data shows it."""

import math

import numpy as np

from bfc_gym.data.dataset import Dataset

# The third difference of white noise has 20 times its variance.
_THIRD_DIFFERENCE_VARIANCE = 20
# The median of the absolute value of a standard normal variable.
_MEDIAN_ABSOLUTE_DEVIATION = 0.6745
# The noise is estimated on this share of the steps, in which the current is steadiest.
_STEADY_SHARE = 0.2


def sensor_decay(lag_steps: float) -> float:
    """Return the fraction of a sensor's error that remains after one step."""
    return math.exp(-1 / lag_steps) if lag_steps > 0 else 0.0


def noise(data: Dataset, column: str) -> float:
    """Return the standard deviation of a sensor's noise, from the third differences of its readings."""
    differences = np.concatenate([np.diff(getattr(run, column), 3) for run in data.runs])
    if not len(differences):
        return 0.0
    current_changes = np.concatenate(
        [np.abs(np.diff(run.c_rate, 3)) + np.abs(np.diff(run.c_rate))[2:] for run in data.runs]
    )
    steady = differences[current_changes <= np.quantile(current_changes, _STEADY_SHARE)]
    return float(np.median(np.abs(steady)) / _MEDIAN_ABSOLUTE_DEVIATION / np.sqrt(_THIRD_DIFFERENCE_VARIANCE))
