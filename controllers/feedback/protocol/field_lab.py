"""A lab that stands in for the field: its cells are aged by the nominal model, and its sensors are as poor
as the task allows.

Two nominal cells run beside each lab cell, of which one is new and one is aged. What is seen is

    lab cell + (aged nominal cell − new nominal cell),

so most of the nominal model's own error cancels, and the lab's spread of cells and sensors is kept. That
error depends on the SOC, so the two new cells get as much more current as keeps them at the aged cell's SOC.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bfc_gym.data.dataset import Dataset, Run
from bfc_gym.data.lab import Lab
from bfc_gym.plant.nominal import ModelState, NominalModel
from bfc_gym.problem.conditions import MAX_LOSS
from bfc_gym.problem.limits import SOC_TOLERANCE
from bfc_gym.problem.signals import (
    ACTIVATION_ENERGIES,
    CURRENT,
    OBSERVED,
    RATE_FACTORS,
    SOC,
    TEMPERATURE,
    VOLTAGE,
)
from bfc_gym.problem.task import Task
from controllers.feedback.protocol.settings import AgeingSettings
from controllers.toolkit.episode import highest_of
from controllers.toolkit.signals import heater_power_w

# The true values that ageing changes, if the cell has them.
_AGED_OUTPUTS = (
    "voltage_v",
    "temperature_c",
    "soc",
    "anode_potential_v",
    "core_temperature_c",
    "sei_loss_ah",
)
# The readings, with the fields of `SensorAccuracy` that bound their offsets.
_ACCURACY_OF = {VOLTAGE: "voltage_v", TEMPERATURE: "temperature_k", SOC: "soc"}
# The lab's cell stays just behind the aged one, so that it is never the one to end the episode.
_LAB_PACE = 0.9999
_AGEING_STREAM = 0xA6E
_SENSOR_STREAM = 0x5E5


class AgedCells:
    """Draws the parameters of nominal cells from new to the end of their life.

    Args:
        model: The lab's nominal model.
        task: Gives the health down to which cells serve.
        data: The offline data. If it has fleet logs, the growth of the resistance is matched to them.
        settings: How cells are taken to age.
    """

    def __init__(
        self, model: NominalModel, task: Task, data: Dataset | None, settings: AgeingSettings
    ) -> None:
        assert task.min_health is not None
        self.model = model
        self._settings = settings
        lab_health = model.start(task.initial_soc).state_of_health.item()
        self._largest_loss = max(1 - task.min_health / lab_health, 0.0)
        self._resistance_growth = settings.resistance_growth
        if data is not None and data.fleet and self._largest_loss > 0:
            self._match_resistance(data)

    def start(self, seeds: Sequence[int], soc: np.ndarray, temperature_c: np.ndarray) -> ModelState:
        """Return a new cell for each seed, followed by an aged one for each."""
        new = self.model.parameters
        draws = [self._draw(seed) for seed in seeds]
        parameters = {}
        for name in draws[0]:
            changes = [draw[name] for draw in draws]
            if name.endswith("_factor"):
                parameters[name] = new.get(name, 1.0) * np.concatenate([np.ones(len(draws)), changes])
            else:
                parameters[name] = new.get(name, 0.0) + np.concatenate([np.zeros(len(draws)), changes])
            if name.endswith("_loss"):
                parameters[name] = np.minimum(parameters[name], MAX_LOSS)
        # Without a start of its own, a cell starts at the temperature of its air.
        start_key = "initial_temperature_c" if "initial_temperature_c" in new else "ambient_c"
        parameters[start_key] = np.tile(temperature_c, 2)
        return self.model.start(np.tile(np.clip(soc, 0, 1), 2), **parameters)

    def _draw(self, seed: int) -> dict[str, float]:
        """Return the factors on one cell's rates, and what is added to its losses and activation energies."""
        settings = self._settings
        rng = np.random.default_rng([seed, _AGEING_STREAM])
        lost_capacity = self._largest_loss * rng.uniform()
        draw = {
            name: lost_capacity * share * (1 + spread * rng.uniform(-1, 1))
            for name, (share, spread) in settings.losses.items()
        }
        draw["resistance_factor"] = 1 + self._resistance_growth * lost_capacity
        spread = np.sqrt(self._largest_loss / settings.reference_loss)
        for name in ("anode_kinetics_factor", *(each.key for each in RATE_FACTORS)):
            draw[name] = settings.rate_factor ** rng.uniform(-spread, spread)
        for each in ACTIVATION_ENERGIES:
            draw[each.key] = settings.activation_spread_kj_mol * rng.uniform(-spread, spread)
        return draw

    def _match_resistance(self, data: Dataset) -> None:
        """Set the growth at which aged cells have the logs' mean voltage, by one secant step."""
        lowest, highest = self._settings.resistance_growth_range
        # The model is not the cell, so its error on the lab's new cells says nothing about ageing.
        lab_error_v = self._mean_voltage_error_v(data.runs, is_aged=False)
        errors_v = []
        for growth in (lowest, highest):
            self._resistance_growth = growth
            errors_v.append(self._mean_voltage_error_v(data.fleet, is_aged=True) - lab_error_v)
        is_informative = errors_v[0] < errors_v[1]
        matched = np.interp(0.0, errors_v, [lowest, highest])
        self._resistance_growth = float(matched) if is_informative else self._settings.resistance_growth

    def _mean_voltage_error_v(self, runs: Sequence[Run], *, is_aged: bool) -> float:
        """Replay each run on a nominal cell, and return the mean of the model's voltage less the run's."""
        count = len(runs)
        soc = np.array([run.soc[0] for run in runs])
        temperature_c = np.array([run.temperature_c[0] for run in runs])
        cells = self.start(range(count), soc, temperature_c)
        cells = cells[count:] if is_aged else cells[:count]
        # A cell with less capacity than the run's would be overcharged in the second half.
        steps = max(min(len(run) for run in runs) // 2, 1)
        errors_v = []
        for step in range(steps):
            c_rate = np.array([run.c_rate[step] for run in runs])
            thermal_w = np.array([heater_power_w(run)[step] for run in runs])
            cells = self.model.step(cells, c_rate, thermal_w)
            errors_v.append(cells.voltage_v - [run.voltage_v[step] for run in runs])
        return float(np.nanmean(errors_v))


class FieldLab:
    """Gives vector environments as a `Lab` does, with what `run_episodes` reads of them changed.

    Args:
        lab: The real lab.
        task: The task in the field.
        aged_cells: The ageing, or None if the task states none.
    """

    def __init__(self, lab: Lab, task: Task, aged_cells: AgedCells | None) -> None:
        self._lab = lab
        self._task = task
        self._aged_cells = aged_cells

    def make_vec(self, num_envs: int, autoreset_mode: str) -> "_FieldEnvs":
        return _FieldEnvs(self._lab.make_vec(num_envs, autoreset_mode), self._task, self._aged_cells)


def lab_for_field(lab: Lab, task: Task, data: Dataset | None, settings: AgeingSettings) -> Lab | FieldLab:
    """Return the lab itself, unless the task states older cells or poorer sensors than the lab has."""
    if task.min_health is not None:
        return FieldLab(lab, task, AgedCells(lab.nominal_model(), task, data, settings))
    if _further_errors(task, lab.make_vec(1).task).any():  # type: ignore[attr-defined]
        return FieldLab(lab, task, None)
    return lab


def _further_errors(task: Task, lab_task: Task) -> np.ndarray:
    """Return by how much the field's offsets, and then its current's gain error, may exceed the lab's."""
    names = [*_ACCURACY_OF.values(), "current_gain"]
    excess = [getattr(task.sensor_accuracy, name) - getattr(lab_task.sensor_accuracy, name) for name in names]
    return np.maximum(excess, 0.0)


class _FieldEnvs:
    """The sub-environments of a `FieldLab`, for `play_batch`."""

    def __init__(self, envs: Any, task: Task, aged_cells: AgedCells | None) -> None:
        self._envs = envs
        self._aged_cells = aged_cells
        self._goal_soc = task.target_soc - SOC_TOLERANCE
        self._limits = task.limits
        self._largest_errors = _further_errors(task, envs.task)
        self.task = envs.task
        count = envs.num_envs
        self.num_envs = count
        self._offsets = np.zeros((count, len(_ACCURACY_OF)))
        self._current_factor = np.ones(count)
        self._initial_soc = np.zeros(count)
        self._soc = np.zeros(count)
        self._cells: ModelState | None = None

    def reset(self, *, seed: list[int], options: dict[str, np.ndarray]) -> tuple[np.ndarray, dict[str, Any]]:
        observations, infos = self._envs.reset(seed=seed, options=options)
        starting = np.flatnonzero(options["reset_mask"])
        seeds = [seed[env] for env in starting]
        for env, each in zip(starting, seeds, strict=True):
            shares = np.random.default_rng([each, _SENSOR_STREAM]).uniform(-1, 1, len(self._largest_errors))
            *self._offsets[env], gain_error = shares * self._largest_errors
            self._current_factor[env] = 1 + gain_error
        self._initial_soc[starting] = infos["soc"][starting]
        self._soc[starting] = infos["soc"][starting]
        if self._aged_cells is not None:
            cells = self._aged_cells.start(seeds, infos["soc"][starting], infos["temperature_c"][starting])
            rows = np.concatenate([starting, starting + self.num_envs])
            self._cells = cells if self._cells is None else self._cells.updated(rows, cells)
        return self._readings(observations, self._ageing_effects()), infos

    def step(self, actions: np.ndarray) -> tuple[np.ndarray, None, np.ndarray, np.ndarray, dict[str, Any]]:
        task = self.task
        setpoint = task.limits.to_c_rate(actions)
        is_cut_off = task.stop_at_target & (self._soc >= self._goal_soc)
        c_rate = np.where(
            is_cut_off, 0.0, np.minimum(setpoint * self._current_factor, task.limits.max_c_rate)
        )
        lab_c_rate = np.minimum(c_rate / self._current_ratio(), task.limits.max_c_rate)
        actions = np.column_stack([task.limits.to_action(lab_c_rate), actions[:, 1:]])
        observations, _, terminated, truncated, infos = self._envs.step(actions)
        if self._aged_cells is not None and self._cells is not None:
            thermal_w = np.tile(infos.get("thermal_w", np.zeros(self.num_envs)), 2)
            self._cells = self._aged_cells.model.step(self._cells, np.r_[infos["c_rate"], c_rate], thermal_w)
            infos = {**infos, "c_rate": c_rate}

        effects = self._ageing_effects()
        infos = self._true_values(infos, effects)
        ended = terminated | truncated
        ended |= self._mark_charged(infos)
        observations = self._readings(observations, effects)
        observations[:, OBSERVED.index(CURRENT)] = np.where(infos["c_rate"] == 0, 0.0, setpoint)
        return observations, None, ended, np.zeros_like(ended), infos

    def _current_ratio(self) -> np.ndarray | float:
        """Return the aged cell's current over the lab cell's, at which both fill equally fast."""
        if self._cells is None:
            return 1.0
        new, aged = self._cells.state_of_health.reshape(2, -1)
        is_unsolved = np.isnan(self._cells.voltage_v).reshape(2, -1).any(axis=0)
        return np.where(is_unsolved, 1.0, aged / new / _LAB_PACE)

    def _ageing_effects(self) -> dict[str, np.ndarray]:
        """Return each output of the aged cells, less that of the new ones.

        The nominal model runs out of electrolyte at currents that the lab's cell still takes. Where it then
        has no solution, the episode goes on with the lab's cell as it is.
        """
        effects = {}
        for name in _AGED_OUTPUTS:
            if hasattr(self._cells, name):
                new, aged = getattr(self._cells, name).reshape(2, -1)
                effects[name] = np.nan_to_num(aged - new)
        return effects

    def _true_values(self, infos: dict[str, Any], effects: dict[str, np.ndarray]) -> dict[str, Any]:
        """Return the `info` of the aged cells."""
        infos = {**infos, "excess": dict(infos["excess"])}
        for name, effect in effects.items():
            for key in {name, f"lowest_{name}", f"highest_{name}"} & infos.keys():
                infos[key] = infos[key] + effect
        limits = self._limits
        upper_limits = {
            "voltage_high": ("voltage_v", limits.max_voltage_v, limits.voltage_tolerance_v),
            "temperature_high": ("temperature_c", limits.max_temperature_c, limits.temperature_tolerance_k),
            "core_temperature": (
                "core_temperature_c",
                limits.max_core_temperature_c,
                limits.temperature_tolerance_k,
            ),
        }
        for flag, (name, limit, tolerance) in upper_limits.items():
            if limit is not None:
                excess = highest_of(infos, name) - limit
                infos["excess"][flag] = np.where(excess > tolerance, excess, 0.0)
        return infos

    def _mark_charged(self, infos: dict[str, Any]) -> np.ndarray:
        """Set each outcome and charge time by the aged cell's SOC, and return where that ends the episode."""
        task = self.task
        soc = infos["soc"]
        is_charged = soc >= self._goal_soc
        has_just_arrived = is_charged & (self._soc < self._goal_soc)
        spare_steps = np.divide(
            soc - self._goal_soc, soc - self._soc, np.zeros_like(soc), where=has_just_arrived
        )
        self._soc = soc.copy()
        infos["outcome"] = np.where(is_charged, "charged", "timeout")
        infos["charge_time_s"] = np.where(
            has_just_arrived, infos["time_s"] - spare_steps * task.step_s, infos.get("charge_time_s", 0.0)
        )
        return is_charged & task.stop_at_target & (task.deadline_s is None)

    def _readings(self, observations: np.ndarray, effects: dict[str, np.ndarray]) -> np.ndarray:
        observations = observations.astype(float)
        for signal, offsets in zip(_ACCURACY_OF, self._offsets.T, strict=True):
            observations[:, OBSERVED.index(signal)] += offsets + effects.get(signal.name, 0.0)
        uncounted_soc = (self._soc - self._initial_soc) * (1 - 1 / self._current_factor)
        observations[:, OBSERVED.index(SOC)] -= uncounted_soc
        return observations
