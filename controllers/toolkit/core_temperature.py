"""An observer of the hidden core temperature, which is fitted to a lab's thermocouple.

Conduction is linear, so the core is a filtered sum of the surface temperature T and of the heat:

    core = T₀ + w₀·(T − T₀) + Σⱼ wⱼ·lowpassⱼ(T − T₀, I·V, I, I·SOC, I·SOC²),    with the first reading T₀.

The last four terms stand for the heat I·(V − OCV(SOC)). It is measured, so the fit holds for a more resistive
cell than the lab's. The cooling does not appear, because it acts only through the surface.
"""

import numpy as np

from bfc_gym.data.dataset import Dataset, Run
from bfc_gym.problem.task import Measurement

_TIME_CONSTANTS_S = np.array([20.0, 60.0, 180.0, 540.0])
_SOURCES = 5
_RIDGE = 1.0
# The voltage is taken from about its mean, which keeps I·V apart from I in the regression.
_TYPICAL_VOLTAGE_V = 3.7
# The error of a run is taken where its core is this near to its peak.
_NEAR_PEAK_K = 2.0
# The gain with which the slope of the surface temperature follows its noisy differences.
_SLOPE_GAIN = 0.5

_Values = float | np.ndarray


class CoreModel:
    """The ridge regression of the core's temperature, fitted to runs that have measured it.

    Attributes:
        largest_error_k: The most by which it has underestimated a lab run, near that run's peak.
        resistance_v: The change of the voltage within one step, for each C.
    """

    def __init__(self, data: Dataset) -> None:
        self._poles = np.exp(-data.step_s / _TIME_CONSTANTS_S)[:, None]
        regressors = [self._regressors_of(run) for run in data.runs]
        rises_k = [np.asarray(run.core_temperature_c) - run.temperature_c[0] for run in data.runs]
        table = np.vstack(regressors)
        gram = table.T @ table + _RIDGE * np.eye(table.shape[1])
        self._weights = np.linalg.solve(gram, table.T @ np.hstack(rises_k))

        errors_k = [
            np.mean((rise_k - rows @ self._weights)[rise_k > rise_k.max() - _NEAR_PEAK_K])
            for rows, rise_k in zip(regressors, rises_k, strict=True)
        ]
        self.largest_error_k = max(*errors_k, 0.0)
        current_changes = np.hstack([np.diff(run.c_rate) for run in data.runs])
        voltage_changes_v = np.hstack([np.diff(run.voltage_v) for run in data.runs])
        self.resistance_v = float(np.linalg.lstsq(current_changes[:, None], voltage_changes_v)[0].item())

    def at_rest(self, *batch_shape: int) -> np.ndarray:
        """Return the filters' states before a charge. Their last two axes are the filter and the source."""
        return np.zeros((*batch_shape, len(_TIME_CONSTANTS_S), _SOURCES))

    def advance(
        self, filtered: np.ndarray, rise_k: _Values, c_rate: _Values, voltage_v: _Values, soc: _Values
    ) -> np.ndarray:
        """Return the filters' states after a step, from the readings and the surface's rise at its end."""
        terms = (rise_k, c_rate * (voltage_v - _TYPICAL_VOLTAGE_V), c_rate, c_rate * soc, c_rate * soc**2)
        sources = np.stack(np.broadcast_arrays(*terms), axis=-1)
        return self._poles * filtered + (1 - self._poles) * sources[..., None, :]

    def core_rise_k(self, filtered: np.ndarray, surface_rise_k: _Values) -> np.ndarray:
        """Return the core's temperature less the first reading."""
        return _regressors(filtered, surface_rise_k) @ self._weights

    def _regressors_of(self, run: Run) -> np.ndarray:
        rise_k = run.temperature_c - run.temperature_c[0]
        filtered = self.at_rest()
        states = []
        for step in zip(rise_k, run.c_rate, run.voltage_v, run.soc, strict=True):
            filtered = self.advance(filtered, *step)
            states.append(filtered)
        return _regressors(np.array(states), rise_k)


class CoreObserver:
    """The estimate for one charge from rest. It has to see each measurement once, in order.

    Attributes:
        temperature_c: The present estimate of the core's temperature.
    """

    def __init__(self, model: CoreModel, step_s: float) -> None:
        self._model = model
        self._step_s = step_s
        self._filtered = model.at_rest()
        self._slope_k = 0.0
        self._latest: Measurement | None = None

    def observe(self, measurement: Measurement) -> None:
        if self._latest is None:
            self._first_c = measurement.temperature_c
        else:
            change_k = measurement.temperature_c - self._latest.temperature_c
            self._slope_k += _SLOPE_GAIN * (change_k - self._slope_k)
        self._latest = measurement
        rise_k = measurement.temperature_c - self._first_c
        self._filtered = self._model.advance(
            self._filtered, rise_k, measurement.c_rate, measurement.voltage_v, measurement.soc
        )
        self.temperature_c = self._first_c + float(self._model.core_rise_k(self._filtered, rise_k))

    def forecast_c(self, c_rate: np.ndarray) -> np.ndarray:
        """Return the core's temperature for currents by plan and step. The surface keeps its slope."""
        latest = self._latest
        assert latest is not None
        voltage_v = latest.voltage_v + self._model.resistance_v * (c_rate - latest.c_rate)
        soc = latest.soc + np.cumsum(c_rate, axis=1) * self._step_s / 3600
        rise_k = latest.temperature_c - self._first_c
        filtered = self._filtered
        core_c = np.empty(c_rate.shape)
        for step in range(c_rate.shape[1]):
            rise_k += self._slope_k
            filtered = self._model.advance(
                filtered, rise_k, c_rate[:, step], voltage_v[:, step], soc[:, step]
            )
            core_c[:, step] = self._first_c + self._model.core_rise_k(filtered, rise_k)
        return core_c


def _regressors(filtered: np.ndarray, surface_rise_k: _Values) -> np.ndarray:
    flat = filtered.reshape(*filtered.shape[:-2], -1)
    present = np.broadcast_to(surface_rise_k, flat.shape[:-1])
    return np.concatenate([present[..., None], flat], axis=-1)
