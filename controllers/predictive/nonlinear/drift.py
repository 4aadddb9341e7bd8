"""A drift of the voltage sensor, as a random walk that an estimator can fit beside the cell's parameters."""

import numpy as np

from bfc_gym.problem.task import Task

# The walk is a sum of ramps, which start one after the other and each last this long.
_RAMP_S = 300.0
_RAMPS = 16
# The standard deviation of each ramp, as a share of the largest drift that the sensor is stated to have.
_RAMP_SHARE = 0.15


def drift_regressors(time_s: np.ndarray, task: Task) -> np.ndarray:
    """Return the volts of each ramp at each time, for a standard normal weight. There may be no ramps."""
    drift_v = task.sensor_accuracy.voltage_drift_v
    starts_s = _RAMP_S * np.arange(_RAMPS if drift_v else 0)
    return _RAMP_SHARE * drift_v * np.clip((time_s[:, None] - starts_s) / _RAMP_S, 0, 1)
