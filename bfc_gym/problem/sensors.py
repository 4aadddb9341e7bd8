"""From true values to observations."""

import numpy as np

from bfc_gym.problem.scenario import Scenario
from bfc_gym.problem.signals import ANODE, CURRENT, OBSERVED

_CURRENT = OBSERVED.index(CURRENT)


class SensorBank:
    """The sensors of a batch of cells. The current is the charger's own set-point, so it has no error."""

    def __init__(self, scenario: Scenario, count: int) -> None:
        sensors = scenario.sensors
        signals = [signal for signal in OBSERVED if signal != ANODE or sensors.anode_potential]
        self.low, self.high = np.array([(signal.lowest, signal.highest) for signal in signals]).T
        self.low[_CURRENT], self.high[_CURRENT] = scenario.limits.bounds(CURRENT)
        self._noise, self._mean_bias, self._bias_spread = (
            np.array([getattr(sensors, signal.error_keys.format(error), 0.0) for signal in signals])
            for error in ("noise", "bias", "bias_spread")
        )
        self._bias = np.zeros((count, len(signals)))
        # The current is no output, and is filled in afterwards.
        self._sources = np.array([0 if signal == CURRENT else signal.output for signal in signals])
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
