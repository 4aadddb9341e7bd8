"""From true values to observations."""

import numpy as np

from bfc_gym.problem.scenario import Scenario
from bfc_gym.problem.signals import Output

# The output behind each reading. The current is none, and is filled in afterwards.
_SOURCES, _CURRENT = (Output.VOLTAGE_V, Output.TEMPERATURE_C, Output.SOC, 0, Output.ANODE_POTENTIAL_V), 3


class SensorBank:
    """The sensors of a batch of cells. The current is the charger's own set-point, so it has no error."""

    def __init__(self, scenario: Scenario, count: int) -> None:
        sensors, limits = scenario.sensors, scenario.limits
        # Lowest and highest reading, noise, bias, and spread of the bias.
        channels = [
            (0.0, 7.0, sensors.voltage_noise_v, sensors.voltage_bias_v, sensors.voltage_bias_spread_v),
            (
                -100.0,
                300.0,
                sensors.temperature_noise_k,
                sensors.temperature_bias_k,
                sensors.temperature_bias_spread_k,
            ),
            (-0.5, 1.5, sensors.soc_noise, sensors.soc_bias, sensors.soc_bias_spread),
            (limits.min_c_rate, limits.max_c_rate, 0.0, 0.0, 0.0),
        ]
        if sensors.anode_potential:
            channels.append((-3.0, 3.0, sensors.anode_potential_noise_v, 0.0, 0.0))
        self.low, self.high, self._noise, self._mean_bias, self._bias_spread = np.array(channels).T
        self._bias = np.zeros((count, len(channels)))
        self._sources = np.array(_SOURCES[: len(channels)])
        self._noisy = bool(self._noise.any())
        self._rngs: dict[int, np.random.Generator] = {}

    def reset(self, lane: int, rng: np.random.Generator) -> None:
        # A stream of its own keeps the next episode's draws apart from the length of this one.
        self._rngs[lane] = own = np.random.default_rng(rng.integers(2**63))
        self._bias[lane] = self._mean_bias + self._bias_spread * own.uniform(-1, 1, len(self._noise))

    def read(self, outputs: np.ndarray, c_rate: np.ndarray, lanes: np.ndarray) -> np.ndarray:
        """Fresh readings of `lanes`, as rows of an observation."""
        readings = outputs.take(self._sources, axis=1)
        readings[:, _CURRENT] = c_rate
        readings = (readings + self._bias).take(lanes, axis=0)
        if self._noisy:
            for row, lane in zip(readings, lanes.tolist(), strict=True):
                row += self._noise * self._rngs[lane].standard_normal(len(row))
        return np.minimum(np.maximum(readings, self.low), self.high).astype(np.float32)
