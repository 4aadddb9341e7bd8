"""From true values to observations."""

import numpy as np

from bfc_gym.problem.scenario import Scenario
from bfc_gym.problem.signals import ANODE, CURRENT, OBSERVED, SOC, TEMPERATURE

_CURRENT, _TEMPERATURE, _SOC = map(OBSERVED.index, (CURRENT, TEMPERATURE, SOC))


class SensorBank:
    """The sensors of a batch of lanes. The current is the charger's own set-point, so it has no error."""

    def __init__(self, scenario: Scenario, count: int) -> None:
        self._settings = sensors = scenario.sensors
        signals = [signal for signal in OBSERVED if signal != ANODE or sensors.anode_potential]
        self.low, self.high = np.array([(signal.lowest, signal.highest) for signal in signals]).T
        self.low[_CURRENT], self.high[_CURRENT] = scenario.limits.bounds(CURRENT)
        self._noise, self._mean_bias, self._bias_spread, self._resolution = (
            np.array([getattr(sensors, signal.error_keys.format(error), 0.0) for signal in signals])
            for error in ("noise", "bias", "bias_spread", "resolution")
        )
        self._bias = np.tile(self._mean_bias, (count, 1))
        # The current is no output, and is filled in afterwards.
        self._sources = np.array([0 if signal == CURRENT else signal.output for signal in signals])
        self._noisy, self._stepped = bool(self._noise.any()), np.flatnonzero(self._resolution)
        self._draws = self._noisy or bool(self._bias_spread.any() or sensors.soc_gain_spread)
        self._rngs: dict[int, np.random.Generator] = {}
        self._gain_error, self._first_soc, self._thermistor_c, self._cell_c, self._time_s = np.zeros(
            (5, count)
        )

    def reset(self, lane: int, rng: np.random.Generator) -> None:
        # A stream of its own keeps the next episode's draws apart from the length of this one.
        seed = rng.integers(2**63)
        if self._draws:
            self._rngs[lane] = own = np.random.default_rng(seed)
            self._bias[lane] = self._mean_bias + self._bias_spread * own.uniform(-1, 1, len(self._noise))
            if self._settings.soc_gain_spread:
                self._gain_error[lane] = self._settings.soc_gain_spread * own.uniform(-1, 1)

    def start(self, outputs: np.ndarray, lanes: np.ndarray) -> None:
        """Settle the thermistor and the SOC's counter of `lanes` on their cells at rest."""
        self._first_soc[lanes], self._time_s[lanes] = outputs[lanes, SOC.output], 0.0
        self._thermistor_c[lanes] = self._cell_c[lanes] = outputs[lanes, TEMPERATURE.output]

    def read(
        self, outputs: np.ndarray, c_rate: np.ndarray, time_s: np.ndarray, lanes: np.ndarray
    ) -> np.ndarray:
        """Fresh readings of `lanes`, as rows of an observation."""
        readings = outputs.take(self._sources, axis=1)
        readings[:, _CURRENT] = c_rate
        if self._settings.temperature_lag_s:
            self._follow(readings[lanes, _TEMPERATURE], time_s[lanes], lanes)
            readings[:, _TEMPERATURE] = self._thermistor_c
        if self._settings.soc_gain_spread:
            readings[:, _SOC] += self._gain_error * (readings[:, _SOC] - self._first_soc)
        readings = (readings + self._bias).take(lanes, axis=0)
        if self._noisy:
            for row, lane in zip(readings, lanes.tolist(), strict=True):
                row += self._noise * self._rngs[lane].standard_normal(len(row))
        if len(self._stepped):
            resolution = self._resolution[self._stepped]
            readings[:, self._stepped] = np.round(readings[:, self._stepped] / resolution) * resolution
        return np.minimum(np.maximum(readings, self.low), self.high).astype(np.float32)

    def _follow(self, cell_c: np.ndarray, time_s: np.ndarray, lanes: np.ndarray) -> None:
        """A first-order lag, solved exactly for a temperature that is linear between readings."""
        lags = np.maximum(time_s - self._time_s[lanes], 1e-12) / self._settings.temperature_lag_s
        behind_k = (self._cell_c - self._thermistor_c)[lanes] * np.exp(-lags)
        behind_k -= (cell_c - self._cell_c[lanes]) * np.expm1(-lags) / lags
        self._thermistor_c[lanes] = cell_c - behind_k
        self._cell_c[lanes], self._time_s[lanes] = cell_c, time_s
