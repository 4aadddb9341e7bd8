"""The limits of a charge, and the rule behind each violation flag."""

from collections.abc import Callable
from math import inf
from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from bfc_gym.problem.signals import ANODE, CURRENT, RECORDED, SOC, TEMPERATURE, VOLTAGE, Signal
from bfc_gym.support.errors import match_name
from bfc_gym.support.settings import Celsius, NonNegative, Number, Positive, Settings, Volts

# A charge is complete this far below its target, so that an asymptotic approach ends.
SOC_TOLERANCE = 0.0005

Flag = Annotated[str, AfterValidator(lambda flag: match_name("flag", flag, FLAGS))]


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

    def bounds(self, signal: Signal, *, advisory: bool = True) -> tuple[float, float]:
        """The lowest and highest allowed value, which may be infinite, with or without advisory limits."""
        rules = [rule for rule in RULES if rule.signal == signal and rule != SLEW]
        pairs = [rule.bounds(self) for rule in rules if advisory or rule.flag not in self.advisory]
        return max((low for low, _ in pairs), default=-inf), min((high for _, high in pairs), default=inf)

    def shown_signals(self) -> list[Signal]:
        """What a plot of a charge shows: the anode only where it is limited."""
        return [signal for signal in RECORDED if signal != ANODE or self.min_anode_potential_v is not None]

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


class Scale(NamedTuple):
    """How the excess of one kind of limit is judged and shown."""

    #: The tolerance, the excess that is one unit of `cost`, and the largest that counts, which bounds a cost.
    sizes: Callable[[Limits], tuple[float, float, float]]
    column_suffix: str
    shown_unit: str
    shown_per_unit: float = 1.0


class Rule(NamedTuple):
    """One violation flag."""

    flag: str
    words: str
    signal: Signal
    bounds: Callable[[Limits], tuple[float, float]]
    scale: Scale


def _span(limits: Limits) -> float:
    return limits.max_c_rate - limits.min_c_rate


def _anode_bounds(limits: Limits) -> tuple[float, float]:
    return -inf if limits.min_anode_potential_v is None else limits.min_anode_potential_v, inf


_LEVEL = Scale(lambda of: (of.c_rate_tolerance, _span(of), _span(of)), "_c_rate", "C")
_CHANGE = Scale(lambda of: (of.c_rate_tolerance, of.max_slew_c_rate, _span(of)), "_c_rate", "C")
_VOLTS = Scale(lambda of: (of.voltage_tolerance_v, 0.02, of.cutoff_margin_v), "_v", " mV", 1e3)
_KELVIN = Scale(lambda of: (of.temperature_tolerance_k, 1.0, of.cutoff_margin_k), "_k", " K")
_SHARE = Scale(lambda of: (SOC_TOLERANCE, 0.01, 0.1), "", " %", 100)

#: Judges the change of the current from step to step, and not its level.
SLEW = Rule("slew", "slew", CURRENT, lambda of: (-of.max_slew_c_rate, of.max_slew_c_rate), _CHANGE)
#: Its bounds are the episode's: from the initial SOC, to the target where nothing stops the charge there.
OVERCHARGE = Rule("soc", "overcharge", SOC, lambda of: (-inf, inf), _SHARE)
RULES = (
    Rule("current", "current", CURRENT, lambda of: (of.min_c_rate, of.max_c_rate), _LEVEL),
    SLEW,
    Rule("voltage_high", "voltage", VOLTAGE, lambda of: (-inf, of.max_voltage_v), _VOLTS),
    Rule("voltage_low", "low voltage", VOLTAGE, lambda of: (of.min_voltage_v, inf), _VOLTS),
    Rule("temperature_high", "too hot", TEMPERATURE, lambda of: (-inf, of.max_temperature_c), _KELVIN),
    Rule("temperature_low", "too cold", TEMPERATURE, lambda of: (of.min_temperature_c, inf), _KELVIN),
    OVERCHARGE,
    Rule("plating", "plating", ANODE, _anode_bounds, _VOLTS),
)
FLAGS = tuple(rule.flag for rule in RULES)
