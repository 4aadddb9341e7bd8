"""The sensor faults of a batch of sub-environments. Each kind is one class, and a `FaultList` chains them.

A fault acts at one or more of three places on the way from the controller's setpoint to its next reading:

    setpoint → `current_factor` → the cell → `distort` → lag, bias, noise and rounding → `corrupt` → reading
"""

import numpy as np

from bfc_gym.problem.scenario import Scenario
from bfc_gym.problem.sensor_spec import FaultKind, SensorFault
from bfc_gym.problem.signals import CURRENT, OBSERVED, TEMPERATURE, Output

_CURRENT = OBSERVED.index(CURRENT)
_TEMPERATURE = OBSERVED.index(TEMPERATURE)
# Keeps the faults' random numbers apart from those of the sensors' bias and noise.
_FAULT_STREAM = 0xFA17


class Fault:
    """One entry of `sensors.faults`, in all sub-environments. This base class changes nothing.

    The hooks get the indices `envs` of the sub-environments that are read, and their `time_s`.

    Attributes:
        start_s: When the fault starts in each sub-environment. It is infinite where it was not drawn.
        size: Its size in each sub-environment.
    """

    def __init__(self, spec: SensorFault, step_s: float, readings: np.ndarray) -> None:
        self.spec = spec
        self.start_s = np.full(len(readings), np.inf)
        self.size = np.zeros(len(readings))

    def start(self, outputs: np.ndarray, ambient_c: np.ndarray, envs: np.ndarray) -> None:
        """Forget the last episode of `envs`. The arrays have a row for every sub-environment."""

    def current_factor(self, time_s: np.ndarray) -> float | np.ndarray:
        """Return the true current over the setpoint in every sub-environment, for a step from `time_s`."""
        return 1.0

    def regulate(self, time_s: np.ndarray) -> None:
        """Note that the current of the step from `time_s` flows with `current_factor`."""

    def distort(self, outputs: np.ndarray, time_s: np.ndarray, envs: np.ndarray) -> None:
        """Change the quantities that the sensors are exposed to, in place."""

    def corrupt(self, readings: np.ndarray, time_s: np.ndarray, envs: np.ndarray) -> None:
        """Change the finished readings, in place."""


class HeldReadings(Fault):
    """The cell's readings keep their last values for `size` seconds. The charger still knows its current."""

    def __init__(self, spec: SensorFault, step_s: float, readings: np.ndarray) -> None:
        super().__init__(spec, step_s, readings)
        self._is_affected = self._affected_columns(np.arange(readings.shape[1]))
        self._last = np.full_like(readings, np.nan)

    def start(self, outputs: np.ndarray, ambient_c: np.ndarray, envs: np.ndarray) -> None:
        self._last[envs] = np.nan

    def corrupt(self, readings: np.ndarray, time_s: np.ndarray, envs: np.ndarray) -> None:
        since_start_s = time_s - self.start_s[envs]
        is_holding = (since_start_s > 0) & (since_start_s <= self.size[envs])
        last = self._last[envs]
        is_held = is_holding[:, None] & self._is_affected & ~np.isnan(last)
        readings[envs] = np.where(is_held, last, readings[envs])
        self._last[envs] = readings[envs]

    def _affected_columns(self, columns: np.ndarray) -> np.ndarray:
        return columns != _CURRENT


class StuckThermistor(HeldReadings):
    """The temperature reading alone keeps its last value for `size` seconds."""

    def _affected_columns(self, columns: np.ndarray) -> np.ndarray:
        return columns == _TEMPERATURE


class LateReadings(Fault):
    """The cell's readings arrive `size` seconds late, rounded up to whole steps.

    No reading arrives out of order, so the last timely one is repeated until the delay has built up.
    """

    def __init__(self, spec: SensorFault, step_s: float, readings: np.ndarray) -> None:
        super().__init__(spec, step_s, readings)
        self._step_s = step_s
        count, columns = readings.shape
        depth = int(self._to_steps(np.array(spec.largest_size))) + 1
        # A ring buffer of each sub-environment's timely readings.
        self._history = np.zeros((count, depth, columns), readings.dtype)
        self._readings_taken = np.zeros(count, dtype=int)
        self._delay_steps = np.zeros(count, dtype=int)

    def start(self, outputs: np.ndarray, ambient_c: np.ndarray, envs: np.ndarray) -> None:
        self._readings_taken[envs] = 0
        self._delay_steps[envs] = 0

    def corrupt(self, readings: np.ndarray, time_s: np.ndarray, envs: np.ndarray) -> None:
        depth = self._history.shape[1]
        newest = self._readings_taken[envs]
        self._history[envs, newest % depth] = readings[envs]
        self._readings_taken[envs] += 1

        full_delay = np.where(time_s > self.start_s[envs], self._to_steps(self.size[envs]), 0)
        delay = np.minimum(np.minimum(self._delay_steps[envs] + 1, full_delay), newest)
        self._delay_steps[envs] = delay
        late = self._history[envs, (newest - delay) % depth]
        late[:, _CURRENT] = readings[envs, _CURRENT]
        readings[envs] = late

    def _to_steps(self, delay_s: np.ndarray) -> np.ndarray:
        rounding_error = 1e-9
        return np.ceil(delay_s / self._step_s - rounding_error).astype(int)


class _GradualFault(Fault):
    """A fault that grows linearly to its size within `ramp_s`."""

    def _present_size(self, time_s: np.ndarray, envs: np.ndarray) -> np.ndarray:
        since_start_s = time_s - self.start_s[envs]
        if self.spec.ramp_s == 0:
            return np.where(since_start_s > 0, self.size[envs], 0.0)
        return self.size[envs] * np.clip(since_start_s / self.spec.ramp_s, 0.0, 1.0)


class LooseThermistor(_GradualFault):
    """The thermistor is the fraction `size` of the way from the cell's temperature to the air's."""

    def __init__(self, spec: SensorFault, step_s: float, readings: np.ndarray) -> None:
        super().__init__(spec, step_s, readings)
        self._ambient_c = np.zeros(len(readings))

    def start(self, outputs: np.ndarray, ambient_c: np.ndarray, envs: np.ndarray) -> None:
        self._ambient_c[envs] = ambient_c[envs]

    def distort(self, outputs: np.ndarray, time_s: np.ndarray, envs: np.ndarray) -> None:
        above_air_k = outputs[envs, Output.TEMPERATURE_C] - self._ambient_c[envs]
        outputs[envs, Output.TEMPERATURE_C] -= self._present_size(time_s, envs) * above_air_k


class VoltageDrift(_GradualFault):
    """The voltage reading drifts until it is `size` volts too high, or too low if that is negative."""

    def distort(self, outputs: np.ndarray, time_s: np.ndarray, envs: np.ndarray) -> None:
        outputs[envs, Output.VOLTAGE_V] += self._present_size(time_s, envs)


class CurrentGain(Fault):
    """The true current is 1 + `size` times what the charger's sensor reads.

    The charger regulates on that sensor, so the reading stays at the setpoint and the true current changes.
    The coulomb counter integrates the reading, and misses the difference.
    """

    def __init__(self, spec: SensorFault, step_s: float, readings: np.ndarray) -> None:
        super().__init__(spec, step_s, readings)
        self._factor = np.ones(len(readings))
        self._previous_soc = np.zeros(len(readings))
        self._uncounted_soc = np.zeros(len(readings))

    def start(self, outputs: np.ndarray, ambient_c: np.ndarray, envs: np.ndarray) -> None:
        self._previous_soc[envs] = outputs[envs, Output.SOC]
        self._uncounted_soc[envs] = 0.0

    def current_factor(self, time_s: np.ndarray) -> np.ndarray:
        return np.where(time_s >= self.start_s, 1 + self.size, 1.0)

    def regulate(self, time_s: np.ndarray) -> None:
        self._factor = self.current_factor(time_s)

    def distort(self, outputs: np.ndarray, time_s: np.ndarray, envs: np.ndarray) -> None:
        soc = outputs[envs, Output.SOC]
        self._uncounted_soc[envs] += (soc - self._previous_soc[envs]) * (1 - 1 / self._factor[envs])
        self._previous_soc[envs] = soc
        outputs[envs, Output.SOC] = soc - self._uncounted_soc[envs]


_CLASSES: dict[FaultKind, type[Fault]] = {
    "stuck_thermistor": StuckThermistor,
    "loose_thermistor": LooseThermistor,
    "held_readings": HeldReadings,
    "late_readings": LateReadings,
    "voltage_drift": VoltageDrift,
    "current_gain": CurrentGain,
}


class FaultList:
    """All faults of a scenario. At each place, they act in the order in which the scenario lists them.

    Args:
        scenario: Gives the faults and the length of a step.
        readings: The sensors' readings, for their shape and type.
    """

    def __init__(self, scenario: Scenario, readings: np.ndarray) -> None:
        sensors = scenario.sensors
        self._faults = [_CLASSES[spec.kind](spec, scenario.step_s, readings) for spec in sensors.faults]
        self._are_exclusive = sensors.exclusive_faults

    def draw(self, env: int, seed: int) -> None:
        """Draw which faults a new episode of one sub-environment has, with their starts and sizes."""
        rng = np.random.default_rng([seed, _FAULT_STREAM])
        # Exclusive faults share one number, and each takes its own stretch of the unit interval.
        shared_chance = rng.uniform()
        for fault in self._faults:
            spec = fault.spec
            own_chance = rng.uniform()
            start_s = spec.start_s + spec.start_spread_s * rng.uniform(-1, 1)
            chance = shared_chance if self._are_exclusive else own_chance
            fault.start_s[env] = start_s if 0 <= chance < spec.probability else np.inf
            fault.size[env] = spec.size + spec.size_spread * rng.uniform(-1, 1)
            shared_chance -= spec.probability

    def describe(self, env: int) -> dict[str, str | float]:
        """Return what `SensorBank.drawn_faults` describes."""
        drawn = [fault for fault in self._faults if np.isfinite(fault.start_s[env])]
        drawn.sort(key=lambda fault: fault.start_s[env])
        description: dict[str, str | float] = {"fault": "healthy"}
        for number, fault in enumerate(drawn, start=1):
            key = "fault" if number == 1 else f"fault_{number}"
            description[key] = fault.spec.kind
            description[f"{key}_start_s"] = fault.start_s[env].item()
            description[f"{key}_size"] = fault.size[env].item()
        return description

    def start(self, outputs: np.ndarray, ambient_c: np.ndarray, envs: np.ndarray) -> None:
        """Tell every fault that the cells of `envs` are new and at rest."""
        for fault in self._faults:
            fault.start(outputs, ambient_c, envs)

    def current_factor(self, time_s: np.ndarray) -> np.ndarray:
        """Return the true current over the setpoint in every sub-environment, for a step from `time_s`."""
        factor = np.ones(len(time_s))
        for fault in self._faults:
            factor *= fault.current_factor(time_s)
        return factor

    def regulate(self, time_s: np.ndarray) -> np.ndarray:
        """Return `current_factor`, for a step that is really taken with it."""
        for fault in self._faults:
            fault.regulate(time_s)
        return self.current_factor(time_s)

    def distorted(self, outputs: np.ndarray, time_s: np.ndarray, envs: np.ndarray) -> np.ndarray:
        """Return a copy of the true outputs, in which the rows of `envs` are what their sensors meet."""
        outputs = outputs.copy()
        for fault in self._faults:
            fault.distort(outputs, time_s[envs], envs)
        return outputs

    def corrupt(self, readings: np.ndarray, time_s: np.ndarray, envs: np.ndarray) -> None:
        """Change the finished readings of `envs`, in place."""
        for fault in self._faults:
            fault.corrupt(readings, time_s[envs], envs)
