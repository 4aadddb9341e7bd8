"""Identifies from offline data how the measured temperature responds to the current and to the heater."""

import math
from dataclasses import dataclass

import numpy as np

from bfc_gym.data.dataset import Dataset
from controllers.toolkit.response import sensor_decay

# The candidates for the time constant of the temperature sensor, in seconds.
_LAGS_S = (0.0, 5.0, 10.0, 15.0, 20.0, 30.0, 45.0, 70.0, 100.0)
# The heat grows faster than the current, so the gains are fitted to the steps above this quantile of it.
_CURRENT_QUANTILE = 0.7


@dataclass(frozen=True)
class ThermalResponse:
    """A local model of the temperature: an integrator of the inputs, read by a sensor with a first-order lag.

    Attributes:
        kelvin_per_c: How much more one step warms the cell for one more C of current.
        kelvin_per_w: How much one step warms the cell for each watt of heating.
        lag_steps: The time constant of the sensor, in steps.
        c_rate: The current around which the model was fitted.
    """

    kelvin_per_c: float
    kelvin_per_w: float = 0.0
    lag_steps: float = 0.0
    c_rate: float = math.inf


def fit_thermal_response(data: Dataset, span_s: float) -> ThermalResponse | None:
    """Fit the model by least squares. Return None if the current does not warm the cell in the data.

    The fit is to second differences, from which the ambient, the cooling and other slow effects drop out.

    Args:
        data: The offline data.
        span_s: The time over which each difference is taken. It is rounded to whole steps, and at least one.
    """
    from scipy.signal import lfilter

    span = max(round(span_s / data.step_s), 1)
    runs = [run for run in data.runs if len(run.c_rate) > 2 * span]
    if not runs:
        return None

    def second_differences(values: np.ndarray) -> np.ndarray:
        return values[2 * span :] - 2 * values[span:-span] + values[: -2 * span]

    def response_to(inputs: np.ndarray, lag_steps: float) -> np.ndarray:
        """Return what the sensor would read if each step warmed the cell by its input."""
        decay = sensor_decay(lag_steps)
        return inputs.cumsum(axis=0) - lfilter([lag_steps * (1 - decay)], [1, -decay], inputs, axis=0)

    c_rates = np.concatenate([run.c_rate[2 * span :] for run in runs])
    selected = c_rates >= np.quantile(c_rates, _CURRENT_QUANTILE)
    measured = np.concatenate([second_differences(run.temperature_c) for run in runs])[selected]
    inputs = [
        np.column_stack([run.c_rate, np.zeros_like(run.c_rate) if run.thermal_w is None else run.thermal_w])
        for run in runs
    ]
    fits = {}
    for lag_s in _LAGS_S:
        lag_steps = lag_s / data.step_s
        features = np.vstack([second_differences(response_to(each, lag_steps)) for each in inputs])[selected]
        gains, *_ = np.linalg.lstsq(features, measured)
        kelvin_per_c, kelvin_per_w = gains.tolist()
        if kelvin_per_c > 0:
            fit = ThermalResponse(kelvin_per_c, max(kelvin_per_w, 0.0), lag_steps, c_rates[selected].mean())
            fits[fit] = np.linalg.norm(measured - features @ gains)
    return min(fits, key=fits.__getitem__, default=None)
