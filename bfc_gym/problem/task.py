"""What a controller is told: the task before an episode, and a measurement at each step."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from pydantic import Field

from bfc_gym.problem.limits import Limits
from bfc_gym.problem.signals import OBSERVED
from bfc_gym.support.errors import InputError
from bfc_gym.support.settings import Fraction, NonNegative, Positive, Settings

# The paper's cost takes SOC in percent and current in A/m², at 30 per C. Every cell is scored in these units.
PERCENT = 100.0
CURRENT_PER_C = 30.0

_OBSERVED_NAMES = [signal.name for signal in OBSERVED]
_LARGEST_ACTION = np.finfo(np.float32).max


def action_array(action: object, shape: tuple[int, ...]) -> np.ndarray:
    """`action` as an array, if it is finite numbers of that shape."""
    try:
        array = np.asarray(action)
    except (ValueError, TypeError, RuntimeError):
        array = np.array(None)
    if array.shape != shape or array.dtype.kind not in "fiu":
        raise InputError(
            f"An action is an array of numbers of shape {shape}, not {action!r:.80}. "
            "`env.unwrapped.to_action(c_rate)` makes one."
        )
    if not np.abs(array).max() <= _LARGEST_ACTION:  # also true of NaN
        raise InputError("The action holds NaN or infinity. Give a number from -1 to 1.")
    return array


class Weights(Settings):
    """The paper's Q (on SOC in percent) and R (on current at 30 per C), and the reward's two factors."""

    soc: NonNegative = 10.0
    slew: NonNegative = 0.1
    reward_scale: NonNegative = 1e-5
    violation: NonNegative = 10.0


class Task(Settings):
    """The job to do. It holds no way to the plant, and no scenario name."""

    step_s: Positive
    initial_soc: Fraction
    target_soc: Fraction
    capacity_ah: Positive
    limits: Limits = Field(default_factory=Limits)
    weights: Weights = Field(default_factory=Weights)
    # False: nothing ends the charge at the target, so the controller has to stop there itself.
    stop_at_target: bool = True


@dataclass(frozen=True, slots=True)
class Measurement:
    """The sensors at `time_s`. `c_rate` is the current of the step that has just ended."""

    time_s: float
    voltage_v: float
    temperature_c: float
    soc: float
    c_rate: float
    anode_potential_v: float | None = None

    @classmethod
    def from_observation(cls, observation: np.ndarray, time_s: float) -> Measurement:
        return cls(time_s, **dict(zip(_OBSERVED_NAMES, observation.tolist(), strict=False)))

    def to_observation(self) -> np.ndarray:
        values = (getattr(self, name) for name in _OBSERVED_NAMES)
        return np.array([value for value in values if value is not None], dtype=np.float32)
