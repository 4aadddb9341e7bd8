"""A scenario: the cell, the task and the conditions of an episode, as frozen, validated values."""

from __future__ import annotations

import functools
import hashlib
import json
import math
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from bfc_gym.problem.actions import Thermal
from bfc_gym.problem.cell_spec import Cell
from bfc_gym.problem.conditions import Conditions, Module
from bfc_gym.problem.judging import Judging
from bfc_gym.problem.limits import SOC_TOLERANCE, Limits
from bfc_gym.problem.objective import OBJECTIVES, ObjectiveName
from bfc_gym.problem.sensor_spec import Sensors
from bfc_gym.problem.task import Task, Weights
from bfc_gym.support.errors import InputError
from bfc_gym.support.settings import Celsius, Fraction, Positive, Settings

MAX_STEPS = 100_000

# Stands for the part of a scenario file above its first table.
_TOP_LEVEL = ""


class Scenario(Settings):
    """Everything that defines an episode, except its seed. The defaults are the paper's.

    A scenario is immutable, and `replace` gives a changed copy. Each table may be given as a dict.

    Attributes:
        name: A label for results and reports.
        version: The version of the scenario under that name.
        description: One line that says what the scenario is.
        initial_soc: The mean SOC at the start, as a fraction.
        target_soc: The SOC to be reached, as a fraction.
        ambient_c: The mean temperature of the air, in °C.
        initial_temperature_c: The mean temperature of the cell at the start, in °C. None is the ambient.
        step_s: The length of a control step, in seconds.
        max_time_s: The time limit, in seconds. With the objective `"capacity_loss"`, it is the deadline.
        stop_at_target: Whether the charger stops at the target. If not, the controller has to.
        objective: What is minimised: `"time"`, or `"capacity_loss"` by a deadline.
        reward: `"paper"` for the paper's stage cost, or `"objective"` for minus the objective. None chooses
            the first for minimum time, and the second for minimum capacity loss.
        checks_per_step: How often the limits are checked in a control step. Above 1, they are also checked
            just after the current has risen.
        cell: The cell model and its parameters.
        limits: The constraints.
        weights: The weights in the reward.
        sensors: The errors of the readings.
        conditions: Ageing, cell-to-cell spread and disturbances.
        thermal: The heater and the cooler, if any.
        module: The cells in series, if there are several.
        judging: How the harness fits, runs and ranks controllers.

    Raises:
        InputError: If a key is unknown or in the wrong table, or the values are out of range or inconsistent.
    """

    name: str = Field(default="custom", min_length=1, max_length=200)
    version: int = Field(default=1, ge=1)
    description: str = ""
    initial_soc: Fraction = 0.05
    target_soc: Fraction = 0.95
    ambient_c: Celsius = 25.0
    initial_temperature_c: Celsius | None = None
    step_s: Positive = Field(default=10.0, le=600)
    max_time_s: Positive = 7200.0
    stop_at_target: bool = True
    objective: ObjectiveName = "time"
    reward: Literal["paper", "objective"] | None = None
    checks_per_step: int = Field(default=1, ge=1, le=100)
    cell: Cell = Field(default_factory=Cell)
    limits: Limits = Field(default_factory=Limits)
    weights: Weights = Field(default_factory=Weights)
    sensors: Sensors = Field(default_factory=Sensors)
    conditions: Conditions = Field(default_factory=Conditions)
    thermal: Thermal = Field(default_factory=Thermal)
    module: Module = Field(default_factory=Module)
    judging: Judging = Field(default_factory=Judging)

    @classmethod
    def spell_keys(cls, values: dict[str, Any]) -> dict[str, Any]:
        """Return `values` under the fields' own names. A key in the wrong table is refused."""
        for name, value in values.items():
            _check_place(name, _TOP_LEVEL)
            if isinstance(value, dict) and name.lower() in _keys_by_table():
                for key in value:
                    _check_place(str(key), name.lower())
        return super().spell_keys(values)

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        self._check_initial_soc()
        self._check_initial_temperature()
        self._check_time_limit()
        if self.sensors.anode_potential and self.limits.min_anode_potential_v is None:
            raise ValueError(
                "sensors.anode_potential needs a plating limit: set limits.min_anode_potential_v"
            )
        if self.conditions.series_resistance_spread_ohm > self.conditions.series_resistance_ohm:
            raise ValueError(
                "conditions.series_resistance_spread_ohm is above series_resistance_ohm. Lower it"
            )
        return self

    def _check_initial_soc(self) -> None:
        spread = self.conditions.initial_soc_spread + self.module.soc_spread
        if self.target_soc - SOC_TOLERANCE <= self.initial_soc + spread:
            raise ValueError(
                f"target_soc ({self.target_soc:g}) must be above the highest initial SOC "
                f"({self.initial_soc + spread:g}). Raise the target, or lower initial_soc"
            )
        if spread > self.initial_soc:
            raise ValueError("The initial SOC's spread reaches below SOC 0. Make it at most initial_soc")

    def _check_initial_temperature(self) -> None:
        limits = self.limits
        coldest_c, warmest_c = self.initial_temperature_range_c
        start_key = "ambient_c" if self.initial_temperature_c is None else "initial_temperature_c"
        warmest_air_c = self.ambient_c + self.conditions.ambient_spread_k
        for limit_key in ("max_temperature_c", "max_core_temperature_c"):
            limit_c = getattr(limits, limit_key)
            if limit_c is None:
                continue
            remedy = f"which must be below limits.{limit_key} ({limit_c:g}). Raise the limit"
            if warmest_c >= limit_c:
                raise ValueError(f"The cell starts at {start_key} ({warmest_c:g}), {remedy}")
            if warmest_air_c >= limit_c:
                raise ValueError(f"A resting cell warms to ambient_c ({warmest_air_c:g}), {remedy}")
        if coldest_c < limits.min_temperature_c and "temperature_low" not in limits.advisory:
            raise ValueError(
                f"The cell starts at {start_key} ({coldest_c:g}), below the binding "
                f"limits.min_temperature_c ({limits.min_temperature_c:g}). Lower the limit"
            )

    def _check_time_limit(self) -> None:
        if not self.step_s <= self.max_time_s <= MAX_STEPS * self.step_s:
            raise ValueError(f"max_time_s must be from 1 to {MAX_STEPS:,} steps of step_s")
        ends_with_a_step = math.isclose(self.max_steps * self.step_s, self.max_time_s)
        if OBJECTIVES[self.objective].has_deadline and not ends_with_a_step:
            raise ValueError("max_time_s is the deadline, so make it a whole number of steps of step_s")

    @property
    def initial_temperature_range_c(self) -> tuple[float, float]:
        """The lowest and the highest temperature at which a cell may start, in °C."""
        mean_c = self.initial_temperature_c
        spread_k = self.conditions.initial_temperature_spread_k
        if mean_c is None:
            mean_c = self.ambient_c
            spread_k += self.conditions.ambient_spread_k
        return mean_c - spread_k, mean_c + spread_k

    @property
    def max_steps(self) -> int:
        """The number of control steps after which an episode has reached `max_time_s`."""
        rounding_error = 1e-9
        return math.ceil(self.max_time_s / self.step_s - rounding_error)

    def task(self, capacity_ah: float) -> Task:
        """Extract the part of this scenario that a controller may know.

        Args:
            capacity_ah: The charge of the fresh cell from SOC 0 to 1, in Ah. It defines 1C.

        Returns:
            The task.

        Raises:
            InputError: If `capacity_ah` is not a positive number.
        """
        shared = {name: getattr(self, name) for name in Task.model_fields if name in Scenario.model_fields}
        has_plating_limit = self.limits.min_anode_potential_v is not None
        initial_c = self.ambient_c if self.initial_temperature_c is None else self.initial_temperature_c
        return Task(
            **shared,
            capacity_ah=capacity_ah,
            deadline_s=self.max_time_s if OBJECTIVES[self.objective].has_deadline else None,
            cells=self.module.cells,
            sensor_accuracy=self.sensors.accuracy(),
            anode_is_hidden=has_plating_limit and not self.sensors.anode_potential,
            initial_temperature_offset_k=initial_c - self.ambient_c,
        )

    def settings(self) -> dict[str, Any]:
        """List every setting.

        Returns:
            A nested dict that is ready for JSON. A cell from a file or from Python appears as its digest.
        """
        return {**self.model_dump(mode="json", exclude={"cell"}), "cell": self.cell.settings()}

    def fingerprint(self) -> str:
        """Compute a digest of all settings except the name and the description.

        Values at their defaults are left out, so a setting that is added later leaves stored digests valid.

        Returns:
            16 hexadecimal digits, which are equal for two scenarios just when their episodes are the same.
        """
        values = self.model_dump(mode="json", exclude={"name", "description", "cell"}, exclude_defaults=True)
        values = {key: value for key, value in values.items() if value != {}}
        text = json.dumps([values, self.cell.fingerprint()], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:16]


@functools.cache
def _keys_by_table() -> dict[str, frozenset[str]]:
    keys = {_TOP_LEVEL: frozenset(Scenario.model_fields)}
    for name, field in Scenario.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, Settings):
            keys[name] = frozenset(field.annotation.model_fields)
    return keys


def _check_place(key: str, found_in: str) -> None:
    """Refuse a key that belongs to another table than the one in which it was found."""
    if key.lower() in _keys_by_table()[found_in]:
        return
    for table, keys in _keys_by_table().items():
        if key.lower() in keys:
            place = "above the first table" if table == _TOP_LEVEL else f"under [{table}]"
            raise InputError(f"The key {key!r} belongs {place}.")
