"""A scenario: the cell, the task and the conditions of an episode, as frozen, validated values."""

from __future__ import annotations

import functools
import hashlib
import json
import math
from typing import Any, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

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
# The keys that pose the task. The lab practises the same task, so a later change to them reaches it too.
_TASK_KEYS = (
    "target_soc",
    "step_s",
    "max_time_s",
    "stop_at_target",
    "objective",
    "reward",
    "checks_per_step",
    "limits",
    "weights",
    "thermal",
    "judging",
)
# The keys that would have no effect under `[lab]`.
_NOT_IN_LAB = ("name", "version", "description", "min_health", "lab")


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
        min_health: The state of health down to which cells serve, as a fraction of the fresh capacity. It
            changes no cell, and only tells controllers that cells may have aged beyond the lab's.
        cell: The cell model and its parameters.
        limits: The constraints.
        weights: The weights in the reward.
        sensors: The errors of the readings.
        conditions: Ageing, cell-to-cell spread and disturbances.
        thermal: The heater and the cooler, if any.
        module: The cells in series, if there are several.
        judging: How the harness fits, runs and ranks controllers.
        lab: The scenario that controllers learn from, or None if that is this one. As a dict, it holds the
            keys that differ in the lab. Its key `base` names another scenario, from whose lab it then starts.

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
    min_health: Fraction | None = Field(default=None, ge=0.5)
    cell: Cell = Field(default_factory=Cell)
    limits: Limits = Field(default_factory=Limits)
    weights: Weights = Field(default_factory=Weights)
    sensors: Sensors = Field(default_factory=Sensors)
    conditions: Conditions = Field(default_factory=Conditions)
    thermal: Thermal = Field(default_factory=Thermal)
    module: Module = Field(default_factory=Module)
    judging: Judging = Field(default_factory=Judging)
    lab: Scenario | None = None

    @classmethod
    def spell_keys(cls, values: dict[str, Any]) -> dict[str, Any]:
        """Return `values` under the fields' own names. A key in the wrong table is refused."""
        for name, value in values.items():
            _check_place(name, _TOP_LEVEL)
            if isinstance(value, dict) and name.lower() in _keys_by_table():
                for key in value:
                    _check_place(str(key), name.lower())
        return super().spell_keys(values)

    @field_validator("lab", mode="before")
    @classmethod
    def _resolve_lab(cls, lab: Any, info: ValidationInfo) -> Any:
        if isinstance(lab, dict):
            return _changed_lab(cls(**info.data), lab)
        if not isinstance(lab, Scenario | None):
            raise ValueError('give a table: [lab] with the keys that differ there, or with base = "NAME"')
        return lab and lab.in_lab

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        self._check_initial_soc()
        self._check_initial_temperature()
        self._check_time_limit()
        self.sensors.check_delays(self.step_s)
        self._check_lab()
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

    def _check_lab(self) -> None:
        lab = self.in_lab
        if lab.step_s != self.step_s:
            raise ValueError(
                f"The lab has steps of {lab.step_s:g} s, and the scenario of {self.step_s:g} s. "
                f"Write step_s = {self.step_s:g} under [lab]"
            )
        if lab.thermal.exists != self.thermal.exists:
            raise ValueError("Only one of the scenario and its lab has a heater or cooler. Set [lab.thermal]")

    @property
    def in_lab(self) -> Scenario:
        """The scenario behind the offline data, the training environments and the nominal model."""
        return self.lab or self

    def replace(self, **changes: Any) -> Self:
        """Make a changed copy.

        If the scenario has a lab of its own, a change to the task reaches the lab too. A change to the cells,
        their start, their air or their sensors does not.

        Args:
            **changes: The new values. A dict for a nested table changes only the keys that it names.

        Returns:
            The validated copy.

        Raises:
            InputError: If a key is unknown, or the new values are invalid.
        """
        changes = self.spell_keys(changes)
        lab_table = changes.get("lab", {})
        if self.lab is not None and isinstance(lab_table, dict):
            task_changes = {key: value for key, value in changes.items() if key in _TASK_KEYS}
            try:
                changes["lab"] = _changed_lab(self.lab.replace(**task_changes), lab_table)
            except InputError as error:
                raise InputError(f"[lab] {error}") from None
        return super().replace(**changes)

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
        settings = self.model_dump(mode="json", exclude={"cell", "lab"})
        settings["cell"] = self.cell.settings()
        if self.lab is not None:
            settings["lab"] = self.lab.settings()
        return settings

    def fingerprint(self) -> str:
        """Compute a digest of all settings except the name and the description.

        Values at their defaults are left out, so a setting that is added later leaves stored digests valid.

        Returns:
            16 hexadecimal digits, which are equal for two scenarios just when their episodes are the same.
        """
        left_out = {"name", "description", "cell", "lab"}
        values = self.model_dump(mode="json", exclude=left_out, exclude_defaults=True)
        values = {key: value for key, value in values.items() if value != {}}
        if self.lab is not None:
            values["lab"] = self.lab.fingerprint()
        text = json.dumps([values, self.cell.fingerprint()], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:16]


def _changed_lab(lab: Scenario, table: dict[str, Any]) -> Scenario:
    """Apply the keys of a `[lab]` table to `lab`, or to the lab of the scenario that its `base` names."""
    # Imported here, because the reader of files needs this module.
    from bfc_gym.problem.scenario_files import load_scenario

    changes = {key: value for key, value in table.items() if str(key).lower() != "base"}
    bases = [table[key] for key in table if key not in changes]
    if len(bases) > 1:
        raise InputError("The key 'base' is given twice. Keep one.")
    if bases:
        lab = load_scenario(bases[0]).in_lab

    changes = Scenario.spell_keys(changes)
    without_effect = [key for key in changes if key in _NOT_IN_LAB]
    if isinstance(changes.get("judging"), dict):
        without_effect += [
            f"judging.{key}" for key in Judging.spell_keys(changes["judging"]) if key != "data"
        ]
    if without_effect:
        raise InputError(f"{without_effect[0]} has no effect in the lab. Set it outside [lab].")
    return lab.replace(**changes)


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
