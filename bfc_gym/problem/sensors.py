"""The sensor model, which turns true values into readings."""

import math
from typing import Any

import numpy as np

from bfc_gym.problem.faults import FaultList
from bfc_gym.problem.scenario import Scenario
from bfc_gym.problem.signals import ANODE, CURRENT, OBSERVED, SOC, TEMPERATURE, Output, Signal
from bfc_gym.support.jit import cached_jit, float_record, jit

_CURRENT = OBSERVED.index(CURRENT)
_TEMPERATURE = OBSERVED.index(TEMPERATURE)
_SOC = OBSERVED.index(SOC)

# One sensor: the `Output` that it measures, its range, its resolution and its noise's standard deviation.
_SENSOR = float_record("output", "lowest", "highest", "resolution", "noise")
# What the sensors of one sub-environment remember. The last two are the true values at the previous reading.
_MEMORY = float_record("soc_gain_error", "initial_soc", "thermistor_c", "previous_c", "previous_s")


class SensorBank:
    """The sensors of a batch of sub-environments.

    A reading is the true value after the thermistor's lag or the coulomb counter's gain, plus a bias and
    noise, rounded to the sensor's resolution and clipped to its range. The current reading is the charger's
    own setpoint. The scenario's faults act before and after that, as `bfc_gym.problem.faults` describes.

    Attributes:
        low: The lowest possible value of each reading, in the order of an observation.
        high: The highest possible value of each reading.
        readings: The latest float32 observation of each sub-environment.
    """

    def __init__(self, scenario: Scenario, count: int) -> None:
        self._settings = settings = scenario.sensors
        signals = [signal for signal in OBSERVED if signal != ANODE or settings.anode_potential]
        self.low = np.array([signal.lowest for signal in signals])
        self.high = np.array([signal.highest for signal in signals])
        self.low[_CURRENT], self.high[_CURRENT] = scenario.limits.bounds(CURRENT)
        self.readings = np.zeros((count, len(signals)), dtype=np.float32)

        self._sensors = np.zeros(len(signals), _SENSOR)
        self._sensors["output"] = [math.nan if signal == CURRENT else signal.output for signal in signals]
        self._sensors["lowest"] = self.low
        self._sensors["highest"] = self.high
        self._sensors["resolution"] = self._sizes_of("resolution", signals)
        self._sensors["noise"] = self._sizes_of("noise", signals)
        self._mean_bias = self._sizes_of("bias", signals)
        self._bias_spread = self._sizes_of("bias_spread", signals)
        self._is_noisy = bool(self._sensors["noise"].any())
        self._is_random = self._is_noisy or bool(self._bias_spread.any() or settings.soc_gain_spread)

        self._rngs: dict[int, np.random.Generator] = {}
        self._memory = np.zeros(count, _MEMORY)
        self._bias = np.tile(self._mean_bias, (count, 1))
        self._normal_draws = np.zeros(self._bias.shape)
        self._faults = FaultList(scenario, self.readings) if settings.faults else None
        # The true current over the setpoint, during the latest step.
        self._current_factor = np.ones(count)

    def reset(self, env: int, rng: np.random.Generator) -> None:
        """Draw the errors and faults of a new episode in one sub-environment, and seed its noise."""
        # The noise has a stream of its own, so that later episodes do not depend on the length of this one.
        seed = rng.integers(2**63)
        if self._faults is not None:
            self._faults.draw(env, int(seed))
        if not self._is_random:
            return
        self._rngs[env] = own_rng = np.random.default_rng(seed)
        self._bias[env] = self._mean_bias + self._bias_spread * own_rng.uniform(-1, 1, len(self._sensors))
        if self._settings.soc_gain_spread:
            self._memory["soc_gain_error"][env] = self._settings.soc_gain_spread * own_rng.uniform(-1, 1)

    def drawn_faults(self, env: int) -> dict[str, str | float]:
        """Describe the faults of one sub-environment's episode, whether or not they have started.

        Returns:
            Nothing if the scenario has no faults. Otherwise `fault` is the kind of the earliest fault, or
            `"healthy"`. A fault comes with `fault_start_s` and `fault_size`. The keys of a second fault start
            with `fault_2`, and so on.
        """
        return {} if self._faults is None else self._faults.describe(env)

    def current_factor(self, time_s: np.ndarray) -> np.ndarray:
        """Return the true current over the setpoint in each sub-environment, for a step from `time_s`."""
        return np.ones(len(time_s)) if self._faults is None else self._faults.current_factor(time_s)

    def regulate(self, c_rate: np.ndarray, time_s: np.ndarray) -> None:
        """Turn the setpoints of a step from `time_s` into the currents that will flow, in place.

        A caller that leaves this out, as the offline data does, has a current sensor without any fault.
        """
        if self._faults is not None:
            self._current_factor = self._faults.regulate(time_s)
            c_rate *= self._current_factor

    def setpoint_of(self, c_rate: np.ndarray) -> np.ndarray:
        """Return the setpoints at which these currents flowed during the latest step."""
        return c_rate if self._faults is None else c_rate / self._current_factor

    def start(self, outputs: np.ndarray, ambient_c: np.ndarray, envs: np.ndarray) -> None:
        """Initialise the thermistors and the coulomb counters of `envs` from their cells at rest."""
        if self._faults is not None:
            self._faults.start(outputs, ambient_c, envs)
        temperature_c = outputs[envs, Output.TEMPERATURE_C]
        self._memory["initial_soc"][envs] = outputs[envs, Output.SOC]
        self._memory["thermistor_c"][envs] = temperature_c
        self._memory["previous_c"][envs] = temperature_c
        self._memory["previous_s"][envs] = 0.0

    def update(self, outputs: np.ndarray, c_rate: np.ndarray, time_s: np.ndarray, envs: np.ndarray) -> None:
        """Take a reading in some of the sub-environments, and store it in `readings`.

        Args:
            outputs: The true outputs of all sub-environments, one row each.
            c_rate: The true current of each sub-environment.
            time_s: The time in each sub-environment.
            envs: The indices of those to be read.
        """
        if self._is_noisy:
            for env in envs.tolist():
                self._rngs[env].standard_normal(out=self._normal_draws[env])
        errors = (self._sensors, self._settings.temperature_lag_s, self._bias, self._normal_draws)
        if self._faults is None:
            _measure(self.readings, self._memory, envs, outputs, c_rate, time_s, *errors)
            return
        outputs = self._faults.distorted(outputs, time_s, envs)
        _measure(self.readings, self._memory, envs, outputs, self.setpoint_of(c_rate), time_s, *errors)
        self._faults.corrupt(self.readings, time_s, envs)

    def read(
        self, outputs: np.ndarray, c_rate: np.ndarray, time_s: np.ndarray, envs: np.ndarray
    ) -> np.ndarray:
        """Call `update`, and return a copy of the readings of `envs`."""
        self.update(outputs, c_rate, time_s, envs)
        return self.readings[envs]

    def _sizes_of(self, error: str, signals: list[Signal]) -> np.ndarray:
        return np.array([getattr(self._settings, signal.error_keys.format(error), 0.0) for signal in signals])


@cached_jit
def _measure(
    readings: np.ndarray,
    memories: np.ndarray,
    envs: np.ndarray,
    outputs: np.ndarray,
    c_rate: np.ndarray,
    time_s: np.ndarray,
    sensors: np.ndarray,
    lag_s: float,
    bias: np.ndarray,
    normal_draws: np.ndarray,
) -> None:
    """Fill the `readings` of `envs`, and advance their thermistors."""
    for env in envs:
        memory = memories[env]
        for column, sensor in enumerate(sensors):
            value = c_rate[env] if column == _CURRENT else outputs[env, int(sensor.output)]
            if column == _TEMPERATURE and lag_s > 0:
                value = _advance_thermistor(memory, value, time_s[env], lag_s)
            elif column == _SOC:
                value += memory.soc_gain_error * (value - memory.initial_soc)
            value += bias[env, column]
            value += sensor.noise * normal_draws[env, column]
            if sensor.resolution > 0:
                value = np.rint(value / sensor.resolution) * sensor.resolution
            readings[env, column] = np.minimum(np.maximum(value, sensor.lowest), sensor.highest)


@jit
def _advance_thermistor(memory: Any, cell_c: float, time_s: float, lag_s: float) -> float:
    """Solve a first-order lag exactly, for a cell temperature that is linear between readings."""
    elapsed = max(time_s - memory.previous_s, 1e-12) / lag_s
    behind_k = (memory.previous_c - memory.thermistor_c) * math.exp(-elapsed)
    behind_k -= (cell_c - memory.previous_c) * math.expm1(-elapsed) / elapsed
    memory.thermistor_c = cell_c - behind_k
    memory.previous_c = cell_c
    memory.previous_s = time_s
    return memory.thermistor_c
