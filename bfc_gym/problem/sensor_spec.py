"""The `[sensors]` table of a scenario. A controller is told only the accuracy that follows from it."""

import math
from typing import Annotated, Literal, NamedTuple, Self, get_args

from pydantic import BeforeValidator, Field, field_validator, model_validator

from bfc_gym.problem.task import SensorAccuracy
from bfc_gym.support.errors import match_name
from bfc_gym.support.settings import Fraction, NonNegative, Number, Settings, Volts

MAX_FAULTS = 32
#: The longest delay of late readings, in control steps.
MAX_DELAY_STEPS = 100

FaultKind = Literal[
    "stuck_thermistor", "loose_thermistor", "held_readings", "late_readings", "voltage_drift", "current_gain"
]


class _SizeRange(NamedTuple):
    lowest: float
    highest: float
    description: str


_DURATION = _SizeRange(0.0, math.inf, "a duration of 0 or more seconds")
_SIZE_RANGES: dict[FaultKind, _SizeRange] = {
    "stuck_thermistor": _DURATION,
    "loose_thermistor": _SizeRange(0.0, 1.0, "a fraction from 0 to 1 of the way to the air"),
    "held_readings": _DURATION,
    "late_readings": _SizeRange(0.0, math.inf, "a delay of 0 or more seconds"),
    "voltage_drift": _SizeRange(-1.0, 1.0, "an offset from -1 to 1, in volts and not millivolts"),
    "current_gain": _SizeRange(-0.5, 0.5, "a relative error from -0.5 to 0.5, such as 0.03 for 3 %"),
}
_GRADUAL_KINDS = ("loose_thermistor", "voltage_drift")
_ROUNDING_ERROR = 1e-9


class SensorFault(Settings):
    """One `[[sensors.faults]]` table of a scenario. Each spread is the half-width of a uniform draw.

    Attributes:
        kind: What goes wrong.
        size: The mean size. It is a duration in seconds for `"stuck_thermistor"` and `"held_readings"`, a
            delay in seconds for `"late_readings"`, the fraction of the way to the air for
            `"loose_thermistor"`, the final offset in volts for `"voltage_drift"`, and the relative excess of
            the true current over its reading for `"current_gain"`.
        size_spread: The spread of the size, in the same unit.
        probability: The fraction of episodes that have this fault.
        start_s: The mean time at which it starts, in seconds.
        start_spread_s: The spread of that time, in seconds.
        ramp_s: How long a loose thermistor or a voltage drift takes to reach its size, in seconds.
        is_stated: Whether the task's `sensor_accuracy` covers a voltage drift or a current's gain error. It
            never covers the other kinds.
    """

    kind: Annotated[
        FaultKind, BeforeValidator(lambda kind: match_name("fault", str(kind), get_args(FaultKind)))
    ]
    size: Number
    size_spread: NonNegative = 0.0
    probability: Fraction = 1.0
    start_s: NonNegative = 0.0
    start_spread_s: NonNegative = 0.0
    ramp_s: NonNegative = 0.0
    is_stated: bool = True

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        valid = _SIZE_RANGES[self.kind]
        too_low = self.size - self.size_spread < valid.lowest - _ROUNDING_ERROR
        too_high = self.size + self.size_spread > valid.highest + _ROUNDING_ERROR
        if too_low or too_high:
            raise ValueError(f"For {self.kind}, make size ± size_spread {valid.description}")
        if self.start_spread_s > self.start_s:
            raise ValueError("start_spread_s reaches before the episode. Make it at most start_s")
        if self.ramp_s and self.kind not in _GRADUAL_KINDS:
            raise ValueError(f"Only {' and '.join(_GRADUAL_KINDS)} have a ramp_s. Leave it out")
        return self

    @property
    def largest_size(self) -> float:
        """The largest absolute size that can be drawn."""
        return abs(self.size) + self.size_spread


class Sensors(Settings):
    """The `[sensors]` table of a scenario: the errors of the readings. By default there are none.

    Noise is Gaussian, and is drawn anew at each step. A sensor's bias is its fixed bias plus a uniform draw
    within ± its spread, which is made once for each episode. The current reading is the setpoint.

    Attributes:
        voltage_noise_v: The standard deviation of the voltage's noise, in volts.
        voltage_bias_v: The voltage's fixed bias, in volts.
        voltage_bias_spread_v: The half-width of the voltage's random bias, in volts.
        temperature_noise_k: The standard deviation of the temperature's noise, in kelvin.
        temperature_bias_k: The temperature's fixed bias, in kelvin.
        temperature_bias_spread_k: The half-width of the temperature's random bias, in kelvin.
        soc_noise: The standard deviation of the SOC's noise, as a fraction of the capacity.
        soc_bias: The SOC's fixed bias, as a fraction of the capacity.
        soc_bias_spread: The half-width of the SOC's random bias, as a fraction of the capacity.
        anode_potential: Whether the anode potential is measured. This needs a plating limit.
        anode_potential_noise_v: The standard deviation of the anode potential's noise, in volts.
        voltage_resolution_v: The voltage is rounded to a multiple of this, in volts. 0 means no rounding.
        temperature_resolution_k: The temperature is rounded to a multiple of this, in kelvin.
        soc_resolution: The SOC is rounded to a multiple of this fraction.
        temperature_lag_s: The thermistor's time constant, in seconds.
        soc_gain_spread: The gain error of the coulomb counter. The SOC added since the start is read with a
            gain that is drawn within 1 ± this.
        faults: The faults that an episode may have. They act in this order.
        exclusive_faults: Whether an episode has at most one of them. If not, each is drawn independently.
    """

    voltage_noise_v: NonNegative = 0.0
    voltage_bias_v: Volts = 0.0
    voltage_bias_spread_v: NonNegative = 0.0
    temperature_noise_k: NonNegative = 0.0
    temperature_bias_k: Number = 0.0
    temperature_bias_spread_k: NonNegative = 0.0
    soc_noise: Fraction = 0.0
    soc_bias: Number = Field(default=0.0, ge=-1, le=1)
    soc_bias_spread: Fraction = 0.0
    anode_potential: bool = False
    anode_potential_noise_v: NonNegative = 0.0
    voltage_resolution_v: NonNegative = 0.0
    temperature_resolution_k: NonNegative = 0.0
    soc_resolution: Fraction = 0.0
    temperature_lag_s: NonNegative = 0.0
    soc_gain_spread: Fraction = Field(default=0.0, lt=1)
    faults: tuple[SensorFault, ...] = ()
    exclusive_faults: bool = False

    @field_validator("faults", mode="before")
    @classmethod
    def _check_list(cls, faults: object) -> object:
        if not isinstance(faults, list | tuple):
            raise ValueError("give a list of tables. In a file, start each with [[sensors.faults]]")
        if len(faults) > MAX_FAULTS:
            raise ValueError(f"list at most {MAX_FAULTS} faults")
        return faults

    @model_validator(mode="after")
    def _check_probabilities(self) -> Self:
        total = sum(fault.probability for fault in self.faults)
        if self.exclusive_faults and total > 1 + _ROUNDING_ERROR:
            raise ValueError(
                f"The probabilities of exclusive faults add up to {total:g}. Make that at most 1"
            )
        return self

    def accuracy(self) -> SensorAccuracy:
        """Return the bounds on the systematic errors, which is all that a controller is told of them."""
        drift_v = sum(self._stated_sizes("voltage_drift"))
        gain_errors = self._stated_sizes("current_gain")
        # The counter is furthest off if less current flows than it counts.
        count_factor = math.prod(1 / (1 - error) for error in gain_errors)
        return SensorAccuracy(
            voltage_v=abs(self.voltage_bias_v) + self.voltage_bias_spread_v + drift_v,
            temperature_k=abs(self.temperature_bias_k) + self.temperature_bias_spread_k,
            soc=abs(self.soc_bias) + self.soc_bias_spread,
            soc_gain=self.soc_gain_spread * count_factor + (count_factor - 1),
            current_gain=math.prod(1 + error for error in gain_errors) - 1,
            voltage_drift_v=drift_v,
        )

    def check_delays(self, step_s: float) -> None:
        """Refuse late readings whose delay is too many steps to be stored."""
        longest_s = MAX_DELAY_STEPS * step_s
        if any(fault.kind == "late_readings" and fault.largest_size > longest_s for fault in self.faults):
            raise ValueError(
                f"Readings can be at most {MAX_DELAY_STEPS} steps late. Make the size at most {longest_s:g}"
            )

    def _stated_sizes(self, kind: FaultKind) -> list[float]:
        """Return the largest sizes of the stated faults of one kind that an episode can have together."""
        possible = [fault for fault in self.faults if fault.kind == kind and fault.probability > 0]
        sizes = [fault.largest_size for fault in possible if fault.is_stated]
        return sorted(sizes)[-1:] if self.exclusive_faults else sizes
