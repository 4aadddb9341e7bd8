"""What sound sensors read in the offline data: their noise, and regressions for the voltage and the warming.

With the current I, the voltage V, the SOC z, the temperature T and the heater's power P:

    V  = u(z) + (a + a'·T) · [I, √I, I·z, I averaged over a minute, I averaged over five]
    ΔT = lag(α·I·V − I·f(z) + h·P) − b·(T − T_air)

u and f are piecewise linear. The second line is Bernardi's energy balance, so it follows a cell that is more
resistive than the lab's. Neither is a model of the cell's insides, and each is only good for plausibility.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bfc_gym.data.dataset import Dataset, Run
from controllers.toolkit import response
from controllers.toolkit.signals import heater_power_w
from controllers.toolkit.threads import on_one_thread

_SOC_KNOTS = 9
_AVERAGING_TIMES_S = np.array([60.0, 300.0])
# The candidates for the delay from the heat to the reading, which a thermistor and a thick cell both cause.
_LAGS_S = (0.0, 10.0, 20.0, 35.0, 60.0)
# Keeps a regression solvable where the data has not reached a knot, or has no heater.
_RIDGE = 1e-6


class Resolution(NamedTuple):
    """The smallest step between two readings of a sensor, and the standard deviation of its noise."""

    step: float
    noise: float


@dataclass(frozen=True)
class ThermalTrend:
    """The regression of the warming in one step.

    Attributes:
        coefficients: Those of `SensorTrends.heat_features`.
        lag_steps: The time constant from the heat to the reading, in steps.
        cooling: The share of its excess over the air that the cell loses in a step.
        air_std_k: The root mean square of the air's temperature less the first reading, over the runs.
        error_k: The standard deviation of the regression's error that the sensor's noise does not explain.
    """

    coefficients: np.ndarray
    lag_steps: float
    cooling: float
    air_std_k: float
    error_k: float


class SensorTrends:
    """The regressions, fitted to the lab's runs. Fleet logs are left out, because they may hold faults.

    Attributes:
        temperature: The resolution and noise of the thermistor, in kelvin.
        soc: The same for the SOC.
        voltage_error_v: The standard deviation of the voltage's regression, over all of the lab's cells.
        thermal: The regression of the warming.
    """

    @on_one_thread
    def __init__(self, data: Dataset) -> None:
        self.temperature = _resolution(data, "temperature_c")
        self.soc = _resolution(data, "soc")
        self._step_s = data.step_s
        self._averaging_decays = np.exp(-data.step_s / _AVERAGING_TIMES_S)
        soc = np.concatenate([run.soc for run in data.runs])
        temperature_c = np.concatenate([run.temperature_c for run in data.runs])
        self._lowest_soc = soc.min()
        self._knot_spacing = max(np.ptp(soc), _RIDGE) / (_SOC_KNOTS - 1)
        self._temperature_range_c = (temperature_c.min(), temperature_c.max())

        features = np.vstack([self._voltage_features_of(run) for run in data.runs])
        voltage_v = np.concatenate([run.voltage_v for run in data.runs])
        self._voltage_coefficients = _regress(features, voltage_v)
        self.voltage_error_v = float(np.std(voltage_v - features @ self._voltage_coefficients))
        fits = [self._fit_thermal(data, lag_s / data.step_s) for lag_s in _LAGS_S]
        _, self.thermal = min(fits, key=lambda fit: fit[0])

    def averaged(self, mean_c_rates: np.ndarray | float, c_rate: float) -> np.ndarray:
        """Return the moving averages of the current, one step later. They are 0 in a rested cell."""
        return c_rate + self._averaging_decays * (mean_c_rates - c_rate)

    def voltage_v(
        self, c_rate: float, mean_c_rates: np.ndarray, soc: float, temperature_c: float
    ) -> tuple[float, float]:
        """Return the voltage of the lab's mean cell, and the part of it that the current causes."""
        now = (np.array([c_rate]), mean_c_rates[None], np.array([soc]), np.array([temperature_c]))
        terms = self._voltage_features(*now)[0] * self._voltage_coefficients
        return float(terms.sum()), float(terms[_SOC_KNOTS:].sum())

    def heat_k(self, c_rate: float, voltage_v: float, soc: float, thermal_w: float) -> float:
        """Return by how much one step would warm the lab's mean cell if it were not cooled."""
        features = self.heat_features(*np.array([[c_rate], [voltage_v], [soc], [thermal_w]]))
        return float(features[0] @ self.thermal.coefficients)

    def heat_features(
        self, c_rate: np.ndarray, voltage_v: np.ndarray, soc: np.ndarray, thermal_w: np.ndarray
    ) -> np.ndarray:
        """Return the regressors of the heat, with a row for each step."""
        return np.column_stack([c_rate * voltage_v, c_rate[:, None] * self._hats(soc), thermal_w])

    def _hats(self, soc: np.ndarray) -> np.ndarray:
        position = np.clip((soc - self._lowest_soc) / self._knot_spacing, 0, _SOC_KNOTS - 1)
        return np.maximum(1 - np.abs(position[:, None] - np.arange(_SOC_KNOTS)), 0)

    def _voltage_features(
        self, c_rate: np.ndarray, mean_c_rates: np.ndarray, soc: np.ndarray, temperature_c: np.ndarray
    ) -> np.ndarray:
        root = np.sign(c_rate) * np.sqrt(np.abs(c_rate))
        currents = np.column_stack([c_rate, root, c_rate * soc, mean_c_rates])
        coldest_c, warmest_c = self._temperature_range_c
        warmth_k = np.clip(temperature_c, coldest_c, warmest_c) - (coldest_c + warmest_c) / 2
        return np.hstack([self._hats(soc), currents, currents * warmth_k[:, None]])

    def _voltage_features_of(self, run: Run) -> np.ndarray:
        from scipy.signal import lfilter

        means = [lfilter([1 - decay], [1, -decay], run.c_rate) for decay in self._averaging_decays]
        return self._voltage_features(run.c_rate, np.column_stack(means), run.soc, run.temperature_c)

    def _fit_thermal(self, data: Dataset, lag_steps: float) -> tuple[float, ThermalTrend]:
        """Return the mean square error and the fit. Each run has its own air, so its means are removed."""
        from scipy.signal import lfilter

        tables = []
        for run in data.runs:
            heat = self.heat_features(run.c_rate, run.voltage_v, run.soc, heater_power_w(run))
            decay = response.sensor_decay(lag_steps)
            unread = lfilter([lag_steps * (1 - decay)], [1, -decay], heat, axis=0)
            read = heat - np.diff(unread, axis=0, prepend=0.0)
            before_c = np.append(run.temperature_c[0], run.temperature_c[:-1])
            tables.append(np.column_stack([run.temperature_c - before_c, before_c[0] - before_c, read]))
        means = np.array([table.mean(axis=0) for table in tables])
        warming_k, *features = np.vstack([table - table.mean(axis=0) for table in tables]).T
        solution = _regress(np.column_stack(features), warming_k)
        mean_square = float(np.mean((warming_k - solution @ features) ** 2))

        cooling = float(np.clip(solution[0], _RIDGE, 1.0))
        mean_warming_k, *mean_features = means.T
        air_offsets_k = (mean_warming_k - solution @ mean_features) / cooling
        return mean_square, ThermalTrend(
            coefficients=solution[1:],
            lag_steps=lag_steps,
            cooling=cooling,
            air_std_k=float(np.sqrt(np.mean(air_offsets_k**2))),
            error_k=math.sqrt(max(mean_square - 2 * self.temperature.noise**2, 0.0)),
        )


def _resolution(data: Dataset, column: str) -> Resolution:
    gaps = np.diff(np.unique(np.concatenate([getattr(run, column) for run in data.runs])))
    return Resolution(float(gaps.min()) if len(gaps) else 0.0, response.noise(data, column))


def _regress(features: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.linalg.solve(features.T @ features + _RIDGE * np.eye(features.shape[1]), features.T @ values)
