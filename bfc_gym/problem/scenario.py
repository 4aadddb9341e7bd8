"""A scenario: the cell, the task and the conditions of an episode, as frozen, validated values."""

from __future__ import annotations

import hashlib
import json
import math
from typing import Any, Self

from pydantic import Field, model_validator

from bfc_gym.problem.cell_spec import Cell
from bfc_gym.problem.limits import SOC_TOLERANCE, Limits
from bfc_gym.problem.task import Task, Weights
from bfc_gym.support.errors import InputError
from bfc_gym.support.settings import Celsius, Fraction, NonNegative, Number, Positive, Settings, Volts

MAX_STEPS = 100_000


class Sensors(Settings):
    """Noise is Gaussian, new at each step. A bias is fixed, plus a uniform draw within ± its spread."""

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


class Conditions(Settings):
    """How an episode differs from the offline data. Each spread is a uniform draw within ± its value."""

    initial_soc_spread: Fraction = 0.0
    capacity_factor: Positive = Field(default=1.0, le=1.2)
    capacity_spread: Fraction = Field(default=0.0, le=0.5)
    resistance_factor: Positive = 1.0
    resistance_spread: Fraction = Field(default=0.0, lt=1)
    cooling_spread: Fraction = 0.0
    change_at_s: NonNegative = 0.0
    change_spread_s: NonNegative = 0.0
    change_duration_s: NonNegative = 0.0
    ambient_change_k: Number = Field(default=0.0, ge=-100, le=100)
    cooling_change_factor: NonNegative = 1.0

    @property
    def has_change(self) -> bool:
        return self.ambient_change_k != 0 or self.cooling_change_factor != 1


class Scenario(Settings):
    """Everything that fixes an episode, but for its seed. The defaults are the paper's."""

    name: str = Field(default="custom", min_length=1, max_length=200)
    version: int = Field(default=1, ge=1)
    description: str = ""
    initial_soc: Fraction = 0.05
    target_soc: Fraction = 0.95
    ambient_c: Celsius = 25.0
    step_s: Positive = Field(default=10.0, le=600)
    max_time_s: Positive = 7200.0
    stop_at_target: bool = True
    cell: Cell = Field(default_factory=Cell)
    limits: Limits = Field(default_factory=Limits)
    weights: Weights = Field(default_factory=Weights)
    sensors: Sensors = Field(default_factory=Sensors)
    conditions: Conditions = Field(default_factory=Conditions)

    @classmethod
    def spell_keys(cls, values: dict[str, Any]) -> dict[str, Any]:
        """As for any settings, and a key in the wrong table is told its own."""
        homes: dict[str, str | None] = dict.fromkeys(cls.model_fields)
        for table, field in cls.model_fields.items():
            homes |= dict.fromkeys(getattr(field.annotation, "model_fields", ()), table)
        given: list[tuple[str, str | None]] = [(key, None) for key in values]
        for name, value in values.items():
            if isinstance(value, dict) and name.lower() in homes.values():
                given += [(str(key), name.lower()) for key in value]
        for key, found_in in given:
            if (home := homes.get(key.lower(), found_in)) != found_in:
                place = f"under [{home}]" if home else "above the first table"
                raise InputError(f"The key {key!r} belongs {place}.")
        return super().spell_keys(values)

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        spread, limits = self.conditions.initial_soc_spread, self.limits
        if self.target_soc - SOC_TOLERANCE <= self.initial_soc + spread:
            raise ValueError(
                f"target_soc ({self.target_soc:g}) must be above the highest initial SOC "
                f"({self.initial_soc + spread:g}). Raise the target, or lower initial_soc"
            )
        if spread > self.initial_soc:
            raise ValueError("conditions.initial_soc_spread reaches below SOC 0. Make it at most initial_soc")
        if self.ambient_c >= limits.max_temperature_c:
            raise ValueError(
                f"The cell starts at ambient_c ({self.ambient_c:g}), which must be below "
                f"limits.max_temperature_c ({limits.max_temperature_c:g}). Raise the limit"
            )
        if self.ambient_c < limits.min_temperature_c and "temperature_low" not in limits.advisory:
            raise ValueError(
                f"The cell starts at ambient_c ({self.ambient_c:g}), below the binding "
                f"limits.min_temperature_c ({limits.min_temperature_c:g}). Lower the limit"
            )
        if not self.step_s <= self.max_time_s <= MAX_STEPS * self.step_s:
            raise ValueError(f"max_time_s must be from 1 to {MAX_STEPS:,} steps of step_s")
        if self.sensors.anode_potential and limits.min_anode_potential_v is None:
            raise ValueError(
                "sensors.anode_potential needs a plating limit: set limits.min_anode_potential_v"
            )
        return self

    @property
    def max_steps(self) -> int:
        return math.ceil(self.max_time_s / self.step_s - 1e-9)

    def task(self, capacity_ah: float) -> Task:
        """The part of this scenario that controllers may know, for a cell of `capacity_ah`."""
        known = {name: getattr(self, name) for name in Task.model_fields if name != "capacity_ah"}
        return Task(**known, capacity_ah=capacity_ah)

    def settings(self) -> dict[str, Any]:
        """Every value, ready for JSON. A cell from a file or from Python appears as a digest."""
        return {**self.model_dump(mode="json", exclude={"cell"}), "cell": self.cell.settings()}

    def fingerprint(self) -> str:
        """A digest that is equal for two scenarios just when their episodes are the same.

        Values at their defaults are left out, so a setting added later leaves stored digests valid.
        """
        labels = {"name", "description", "cell"}
        values = self.model_dump(mode="json", exclude=labels, exclude_defaults=True)
        values = {key: value for key, value in values.items() if value != {}}
        text = json.dumps([values, self.cell.fingerprint()], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:16]
