"""What a controller is told: the task before an episode, and a measurement at each step."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from pydantic import Field

from bfc_gym.problem.actions import Thermal
from bfc_gym.problem.limits import Limits
from bfc_gym.problem.objective import ObjectiveName
from bfc_gym.problem.signals import OBSERVED
from bfc_gym.support.settings import Fraction, NonNegative, Number, Positive, Settings

# The paper's cost takes SOC in percent and current in A/m², at 30 per C. Every cell is scored in these units.
PERCENT = 100.0
CURRENT_PER_C = 30.0

_OBSERVED_NAMES = [signal.name for signal in OBSERVED]


class Weights(Settings):
    """The `[weights]` table of a scenario: the weights in the reward. The defaults are the paper's.

    Attributes:
        soc: The stage cost's Q, on the squared error of the SOC in percent.
        slew: The stage cost's R, on the squared change of the current in A/m², at 30 A/m² per C.
        reward_scale: The factor on the stage cost in the reward.
        violation: The factor on the constraint cost in the reward.
    """

    soc: NonNegative = 10.0
    slew: NonNegative = 0.1
    reward_scale: NonNegative = 1e-5
    violation: NonNegative = 10.0


class SensorAccuracy(Settings):
    """The largest systematic error of each sensor, as a datasheet states it. Noise comes on top.

    The defaults are typical of a battery management system. They hold for a task that states no accuracy,
    such as one made from a cycler's log.

    Attributes:
        voltage_v: The largest offset of the voltage reading, in volts.
        temperature_k: The largest offset of the temperature reading, in kelvin.
        soc: The largest offset of the SOC reading, as a fraction of the capacity.
        soc_gain: The largest error in the counted change of SOC, as a fraction of that change.
        current_gain: The largest difference of the true current from its reading, as a fraction of the
            reading. The charger regulates the reading to the setpoint.
        voltage_drift_v: The part of `voltage_v` that may build up during a charge, in volts.
    """

    voltage_v: NonNegative = 0.002
    temperature_k: NonNegative = 0.5
    soc: NonNegative = 0.02
    soc_gain: NonNegative = 0.03
    current_gain: NonNegative = 0.0
    voltage_drift_v: NonNegative = 0.0


class Task(Settings):
    """All that a controller is told before an episode. It gives no access to the plant or the scenario.

    Attributes:
        step_s: The length of a control step, in seconds.
        initial_soc: The mean SOC at the start, as a fraction. An episode's own may differ.
        target_soc: The SOC to be reached, as a fraction.
        capacity_ah: The charge of the fresh cell from SOC 0 to 1, in Ah. 1C is this many amperes.
        limits: The constraints.
        weights: The weights in the paper's stage cost and in the reward.
        stop_at_target: Whether the charger stops at the target. If not, the controller has to.
        objective: What is minimised: `"time"`, or `"capacity_loss"` by a deadline.
        deadline_s: With the objective `"capacity_loss"`, the time by which the cell must be charged, in
            seconds. The episode lasts until then. It is None for minimum time.
        thermal: The heater and the cooler, if any.
        cells: The number of cells in series. The measured voltage is the highest of theirs.
        anode_is_hidden: Whether there is a plating limit, but no sensor for it during the charge.
        max_time_s: When an incomplete charge is given up, in seconds, or None if that is not known.
        sensor_accuracy: The bounds on the sensors' systematic errors.
        initial_temperature_offset_k: How much warmer than the air the cell starts on average, in kelvin. An
            episode's own may differ.
        min_health: The state of health down to which cells serve, as a fraction of the fresh capacity. None
            means that nothing is stated, beyond what the lab's cells show.

    Raises:
        InputError: If a key is unknown or a value is out of range.
    """

    step_s: Positive
    initial_soc: Fraction
    target_soc: Fraction
    capacity_ah: Positive
    limits: Limits = Field(default_factory=Limits)
    weights: Weights = Field(default_factory=Weights)
    stop_at_target: bool = True
    objective: ObjectiveName = "time"
    deadline_s: Positive | None = None
    thermal: Thermal = Field(default_factory=Thermal)
    cells: int = Field(default=1, ge=1)
    anode_is_hidden: bool = False
    max_time_s: Positive | None = None
    sensor_accuracy: SensorAccuracy = Field(default_factory=SensorAccuracy)
    initial_temperature_offset_k: Number = 0.0
    min_health: Fraction | None = None

    @property
    def inputs(self) -> int:
        """The number of control inputs: 2 if there is a heater or cooler, and otherwise 1."""
        return 2 if self.thermal.exists else 1

    def to_action(self, c_rate: float | np.ndarray, thermal_w: float | np.ndarray = 0.0) -> np.ndarray:
        """Convert physical inputs to an action of `BatteryCharge-v0`.

        Args:
            c_rate: A C-rate, or an array of n of them.
            thermal_w: The heat given to each cell, in watts. It is ignored without a heater or cooler.

        Returns:
            A float32 array of shape (`inputs`,) or (n, `inputs`).
        """
        action = self.limits.to_action(c_rate)
        if not self.thermal.exists:
            return action
        share = np.broadcast_to(self.thermal.to_share(thermal_w), action.shape[:-1])
        return np.concatenate([action, share[..., None]], axis=-1, dtype=np.float32)


@dataclass(frozen=True, slots=True)
class Measurement:
    """The sensors' readings at the end of a control step.

    Attributes:
        time_s: The time since the start of the episode, in seconds.
        voltage_v: The cell's voltage, in volts. In a module, it is the highest cell's.
        temperature_c: The temperature of the cell's surface, in °C. In a module, it is the middle cell's.
        soc: The estimated SOC, as a fraction.
        c_rate: The current during the step that has just ended, as a C-rate.
        anode_potential_v: The anode potential in volts against Li/Li⁺, or None if it is not measured.
    """

    time_s: float
    voltage_v: float
    temperature_c: float
    soc: float
    c_rate: float
    anode_potential_v: float | None = None

    @classmethod
    def from_observation(cls, observation: np.ndarray, time_s: float) -> Measurement:
        """Name the numbers of an observation.

        Args:
            observation: An observation of `BatteryCharge-v0`, without any wrapper's scaling.
            time_s: The time since the start of the episode, in seconds.

        Returns:
            The same readings as a `Measurement`.
        """
        return cls(time_s, **dict(zip(_OBSERVED_NAMES, observation.tolist(), strict=False)))

    def to_observation(self) -> np.ndarray:
        """Convert to an observation. This is the inverse of `from_observation`.

        Returns:
            The float32 array `[voltage_v, temperature_c, soc, c_rate]`, followed by any anode potential.
        """
        values = (getattr(self, name) for name in _OBSERVED_NAMES)
        return np.array([value for value in values if value is not None], dtype=np.float32)
