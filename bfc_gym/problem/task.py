"""What a controller is told: the task before an episode, and a measurement at each step."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, Self, get_args

import numpy as np
from pydantic import Field, model_validator

from bfc_gym.support.errors import InputError
from bfc_gym.support.settings import Celsius, Fraction, NonNegative, Number, Positive, Settings, Volts

Flag = Literal[
    "current", "slew", "voltage_high", "voltage_low", "temperature_high", "temperature_low", "soc", "plating"
]
FLAGS: tuple[Flag, ...] = get_args(Flag)

# A charge is complete this far below its target, so that an asymptotic approach ends.
SOC_TOLERANCE = 0.0005

# The paper's cost takes SOC in percent and current in A/m², at 30 per C. Every cell is scored in these units.
PERCENT = 100.0
CURRENT_PER_C = 30.0

_LARGEST_ACTION = np.finfo(np.float32).max


class Limits(Settings):
    """The limits of a charge. The defaults are Table 1 of the paper."""

    min_c_rate: Number = Field(default=0.0, le=0, ge=-100)
    max_c_rate: Positive = Field(default=2.0, le=100)
    max_slew_c_rate: Positive = 0.1667
    min_voltage_v: Volts = 2.1
    max_voltage_v: Volts = 4.17
    min_temperature_c: Celsius = 25.0
    max_temperature_c: Celsius = 31.0
    min_anode_potential_v: Volts | None = None
    # Entropic cooling takes the paper's cell below its lower limit, which equals the ambient, on any charge.
    advisory: tuple[Flag, ...] = ("temperature_low",)
    voltage_tolerance_v: NonNegative = 0.001
    temperature_tolerance_k: NonNegative = 0.05
    c_rate_tolerance: NonNegative = 1e-5
    cutoff_margin_v: Positive = 0.2
    cutoff_margin_k: Positive = 15.0

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        for quantity in ("voltage_v", "temperature_c"):
            low, high = getattr(self, f"min_{quantity}"), getattr(self, f"max_{quantity}")
            if low >= high:
                raise ValueError(f"min_{quantity} ({low:g}) must be below max_{quantity} ({high:g})")
        return self

    def to_action(self, c_rate: float | np.ndarray) -> np.ndarray:
        """The action for a C-rate; shape (n, 1) for n of them. It is not clipped, so an excess is flagged."""
        share = (np.asarray(c_rate, dtype=float) - self.min_c_rate) / (self.max_c_rate - self.min_c_rate)
        return (2 * share - 1).astype(np.float32)[..., None]

    def to_c_rate(self, action: np.ndarray) -> np.ndarray:
        """The inverse of `to_action`."""
        share = (np.asarray(action, dtype=float)[..., 0] + 1) / 2
        return self.min_c_rate + share * (self.max_c_rate - self.min_c_rate)

    def reachable(self, c_rate: float, previous_c_rate: float) -> float:
        """The current nearest to `c_rate` that the current and slew limits allow."""
        step = min(max(c_rate - previous_c_rate, -self.max_slew_c_rate), self.max_slew_c_rate)
        return float(min(max(previous_c_rate + step, self.min_c_rate), self.max_c_rate))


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
        return cls(time_s, *observation.tolist())

    def to_observation(self) -> np.ndarray:
        values = [self.voltage_v, self.temperature_c, self.soc, self.c_rate]
        if self.anode_potential_v is not None:
            values.append(self.anode_potential_v)
        return np.array(values, dtype=np.float32)
