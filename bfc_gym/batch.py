"""The rules of an episode, for a batch of sub-environments. The single and vector environments share them."""

from collections.abc import Mapping
from numbers import Real
from typing import NamedTuple

import numpy as np
from gymnasium import spaces

from bfc_gym.plant.health import HealthTracker
from bfc_gym.plant.plant import Plant
from bfc_gym.plant.rest import RestingCell
from bfc_gym.plant.views import View
from bfc_gym.problem.ageing import LifeOptions
from bfc_gym.problem.limits import SOC_TOLERANCE
from bfc_gym.problem.objective import OBJECTIVES
from bfc_gym.problem.scenario import Scenario
from bfc_gym.problem.scoring import Outcome, Scorer
from bfc_gym.problem.sensors import SensorBank
from bfc_gym.problem.signals import AMPERES, OBSERVED, POWER, TEMPERATURE, Output
from bfc_gym.support.errors import InputError
from bfc_gym.support.jit import cached_jit

MAX_CELLS_IN_BATCH = 65_536

# NumPy compares and indexes more quickly with plain integers than with an enum's members.
RUNNING = int(Outcome.RUNNING)
CHARGED = int(Outcome.CHARGED)
_SOC = int(Output.SOC)
_TEMPERATURE_READING = OBSERVED.index(TEMPERATURE)

_EPISODE_KEYS = ("time_s", "c_rate", "stage_cost", "cost", "energy_stored_wh")
_THERMAL_KEYS = ("thermal_w", "thermal_energy_wh")
_EXTREMES = {
    "highest_voltage_v": (View.HIGHEST, Output.VOLTAGE_V),
    "highest_temperature_c": (View.HIGHEST, Output.TEMPERATURE_C),
    "lowest_anode_potential_v": (View.LOWEST, Output.ANODE_POTENTIAL_V),
    "highest_core_temperature_c": (View.HIGHEST, Output.CORE_TEMPERATURE_C),
}
# Each power is the step's current times the voltage in this view.
_POWERS = {POWER.name: View.END, "highest_power_w": View.HIGHEST}
# The outputs that only some trajectories have, and the one that `info` leaves out.
_FURTHER_OUTPUTS = (Output.CORE_TEMPERATURE_C, Output.PLATING_LOSS_AH)
_INTERNAL_OUTPUT = Output.SEI_EXPOSURE_S
#: The numbers that every trajectory has. `info` has the SEI loss only if the cell model has it.
INFO_KEYS = (
    *_EPISODE_KEYS,
    *(output.key for output in Output if output not in (*_FURTHER_OUTPUTS, _INTERNAL_OUTPUT)),
)
#: The numbers that come with a core temperature, a heater or cooler, several cells or checks in a step, and
#: a charger's limits. The plating loss is among them because stored trajectories may lack it.
FURTHER_INFO_KEYS = (
    *(output.key for output in _FURTHER_OUTPUTS),
    *_THERMAL_KEYS,
    *_EXTREMES,
    *_POWERS,
    AMPERES.name,
)


class InfoTable(NamedTuple):
    """The true values behind `info`.

    Attributes:
        keys: The name of each row of `values`.
        values: The numbers of `info`, with a column for each sub-environment.
        flags: The flag of each column of `excess`.
        excess: The excess over each limit, with a row for each sub-environment. The next step overwrites it.
    """

    keys: tuple[str, ...]
    values: np.ndarray
    flags: tuple[str, ...]
    excess: np.ndarray


class EpisodeBatch:
    """Episodes of `BatteryCharge-v0` on one scenario, which are stepped together.

    Args:
        scenario: The scenario of every episode.
        engine: `"fast"` or `"pybamm"`.
        count: The number of sub-environments.
        threads: The most threads that the engine may use.

    Attributes:
        outcome: The `Outcome` of each sub-environment. Only those that are running are stepped.
        charge_time_s: When each sub-environment reached the target SOC, or NaN if it is not there.
        sensors: The sensors, which know each episode's drawn faults.
    """

    def __init__(self, scenario: Scenario, engine: str, count: int, threads: int = 1) -> None:
        if count * scenario.module.cells > MAX_CELLS_IN_BATCH:
            raise InputError(f"A batch has at most {MAX_CELLS_IN_BATCH:,} cells in all. Lower num_envs.")
        self.scenario = scenario
        self.count = count
        self.plant = Plant(scenario, engine, count, threads)
        self.objective = OBJECTIVES[scenario.objective]
        required_output = self.objective.required_output
        if required_output is not None and not self.plant.has_output(required_output):
            raise InputError(
                f'The objective "{scenario.objective}" needs SEI parameters, and {scenario.cell.source} has '
                'none. Choose another cell, or take them from another set: fill_from = "OKane2022".'
            )
        equilibrium = self.plant.engine.equilibrium
        self.task = scenario.task(equilibrium.capacity_ah)
        self._scorer = Scorer(self.task, count, scenario.reward)
        self.sensors = SensorBank(scenario, count)
        self._resting_cell = RestingCell(equilibrium)
        self._health = HealthTracker(self.plant, self._resting_cell)
        self.observation_space = spaces.Box(
            self.sensors.low.astype(np.float32), self.sensors.high.astype(np.float32)
        )

        self._max_steps = scenario.max_steps
        self._goal_soc = scenario.target_soc - SOC_TOLERANCE
        self._has_thermal = scenario.thermal.exists
        self._end_rules = (
            self._goal_soc,
            scenario.stop_at_target,
            self.objective.has_deadline,
            self._max_steps,
            scenario.max_time_s,
        )
        self._rests_at_target = scenario.stop_at_target and self.objective.has_deadline
        self._terminates, self._truncates = self._ends_by_outcome()
        self._model_outputs = np.array(
            [each for each in self.plant.engine.summary.outputs if each != _INTERNAL_OUTPUT]
        )
        self._extremes = self._list_extremes()
        self._powers = self._list_powers()
        self._reports_amperes = scenario.limits.has_limit(AMPERES)
        self._info_keys = self._list_info_keys()
        self._all_envs = np.arange(count)

        self.outcome = np.full(count, RUNNING)
        self.charge_time_s = np.full(count, np.nan)
        self._steps = np.zeros(count, dtype=int)
        self._requested_c_rate = np.zeros(count)
        self._applied_c_rate = np.zeros(count)
        self._slew_c_rate = np.zeros(count)
        self._thermal_energy_wh = np.zeros(count)
        self._initial_soc = np.zeros(count)
        self._initial_temperature_c = np.zeros(count)
        self._capacity_factor = np.zeros(count)

    @property
    def readings(self) -> np.ndarray:
        """The latest sensor readings, with a row for each sub-environment."""
        return self.sensors.readings

    def check_initial_soc(self, soc: object) -> None:
        """Refuse an initial SOC from which no charge could start."""
        if not (isinstance(soc, Real) and 0 <= float(soc) < self._goal_soc):
            raise InputError(
                f"initial_soc must be a fraction from 0 to below the target, {self.task.target_soc:g}, "
                f"not {soc!r}."
            )

    @property
    def setpoint_c_rate(self) -> np.ndarray:
        """The current that the charger has set. Under a gain error of its sensor, another one flows."""
        return self.sensors.setpoint_of(self.plant.c_rate)

    def observe(self) -> np.ndarray:
        """Return the observation of each sub-environment."""
        return self.sensors.readings.copy()

    def to_action(self, c_rate: np.ndarray, thermal_w: float | np.ndarray | None) -> np.ndarray:
        """Return the actions that ask for these inputs. Without `thermal_w`, the thermostat decides."""
        if thermal_w is None:
            thermal_w = self._thermostat_w() if self._has_thermal else 0.0
        return self.task.to_action(c_rate, thermal_w)

    def reset(
        self,
        rngs: Mapping[int, np.random.Generator],
        initial_soc: float | None = None,
        lives: Mapping[int, LifeOptions] | None = None,
    ) -> None:
        """Start an episode in each sub-environment whose index has a generator in `rngs`."""
        plant = self.plant
        envs = np.array(list(rngs), dtype=int)
        losses = self._health.reset(envs, lives or {})
        plant.start(envs, np.array([plant.draw(rng) for rng in rngs.values()]), initial_soc, losses)
        for env, rng in rngs.items():
            self.sensors.reset(env, rng)
        self.sensors.start(plant.view(View.SENSED), plant.ambient_c, envs)
        self.sensors.update(plant.view(View.SENSED), plant.c_rate, plant.time_s, envs)
        self._scorer.reset(envs)

        self.outcome[envs] = RUNNING
        self.charge_time_s[envs] = np.nan
        self._steps[envs] = 0
        self._thermal_energy_wh[envs] = 0.0
        self._initial_soc[envs] = plant.outputs[envs, Output.SOC]
        self._initial_temperature_c[envs] = plant.outputs[envs, Output.TEMPERATURE_C]
        self._capacity_factor[envs] = plant.capacity_factor[envs]

    def abandon(self, envs: int | slice | np.ndarray) -> None:
        """Stop stepping these sub-environments until they are reset."""
        self.outcome[envs] = Outcome.TIMEOUT

    def step(self, actions: np.ndarray) -> np.ndarray:
        """Advance the running episodes, and return the rewards. An episode that has ended gets 0."""
        plant = self.plant
        scorer = self._scorer
        # On small arrays, `count_nonzero` takes a fifth of the time of `any`.
        active = self.outcome == RUNNING if np.count_nonzero(self.outcome) else None
        envs = self._all_envs if active is None else np.flatnonzero(active)

        self._choose_currents(actions)
        thermal_w = self._thermal_w(actions) if self._has_thermal else 0.0
        previous_outputs = plant.outputs
        previous_time_s = plant.time_s
        failed = plant.step(self._applied_c_rate, active, thermal_w)
        tripped = plant.past_cut_off()
        if self._has_thermal:
            self._thermal_energy_wh += np.abs(thermal_w) * (plant.time_s - previous_time_s) / 3600
        self.sensors.update(plant.view(View.SENSED), plant.c_rate, plant.time_s, envs)

        state = (self.outcome, self.charge_time_s, self._steps)
        step = (previous_outputs, plant.outputs, previous_time_s, plant.time_s, failed, tripped)
        has_any_ended = _update_outcomes(*state, envs, *step, *self._end_rules)

        extremes = (plant.view(View.LOWEST), plant.view(View.HIGHEST))
        currents = (self._requested_c_rate, self._applied_c_rate, self._slew_c_rate)
        reward = scorer.score(*extremes, *currents, self._initial_soc)
        if has_any_ended:
            ended_early = failed | tripped
            reward[ended_early] += scorer.early_end_penalty(self._max_steps - self._steps[ended_early])
        if scorer.follows_objective:
            increment = self.objective.increment(self.objective_so_far(), previous_outputs, previous_time_s)
            reward += scorer.objective_reward(increment, self._missing_soc() if has_any_ended else None)
        if active is not None:
            reward[~active] = 0.0
        return reward

    def objective_so_far(self) -> np.ndarray:
        """Return the value of the objective that each episode has accumulated."""
        return self.objective.running_value(self.plant.outputs, self.plant.time_s, self.charge_time_s)

    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the masks of the episodes that have terminated, and of those that were truncated."""
        return self._terminates[self.outcome], self._truncates[self.outcome]

    def health(self, envs: np.ndarray) -> dict[str, np.ndarray]:
        """Return `info["health"]` of the sub-environments with these indices, whose episodes have ended."""
        return self._health.after_episode(envs)

    def info_table(self) -> InfoTable:
        """Return the true values of every sub-environment."""
        plant = self.plant
        scorer = self._scorer
        outputs = plant.outputs
        start = (self._initial_soc, self._initial_temperature_c, self._capacity_factor)
        stored_wh = self._resting_cell.stored_energy_wh(plant.inputs, outputs[:, _SOC], *start)
        table = np.empty((len(self._info_keys), self.count))
        episode_values = (plant.time_s, plant.c_rate.copy(), scorer.stage_cost, scorer.cost, stored_wh)
        _tabulate(table, episode_values, outputs, self._model_outputs)
        further_rows = []
        if self._has_thermal:
            further_rows += [plant.thermal_w, self._thermal_energy_wh]
        if self._extremes:
            further_rows += [plant.view(view)[:, output] for view, output in self._extremes.values()]
        if self._powers:
            current_a = plant.c_rate * self.task.capacity_ah
            for view in self._powers.values():
                further_rows.append(current_a * plant.view(view)[:, Output.VOLTAGE_V])
        if self._reports_amperes:
            further_rows.append(plant.c_rate * self.task.capacity_ah)
        if further_rows:
            table[-len(further_rows) :] = further_rows
        return InfoTable(self._info_keys, table, scorer.flags, scorer.excess)

    def _list_extremes(self) -> dict[str, tuple[View, Output]]:
        """Return those of `_EXTREMES` that `info` has."""
        if self.plant.has_one_view:
            return {}
        return {
            key: (view, output) for key, (view, output) in _EXTREMES.items() if self.plant.has_output(output)
        }

    def _list_powers(self) -> dict[str, View]:
        """Return those of `_POWERS` that `info` has."""
        if not self.scenario.limits.has_limit(POWER):
            return {}
        return {POWER.name: View.END} if self.plant.has_one_view else _POWERS

    def _list_info_keys(self) -> tuple[str, ...]:
        """Return the names of the rows of `info_table`."""
        keys = [*_EPISODE_KEYS, *(Output(output).key for output in self._model_outputs)]
        if self._has_thermal:
            keys += _THERMAL_KEYS
        keys += [*self._extremes, *self._powers]
        if self._reports_amperes:
            keys.append(AMPERES.name)
        return tuple(keys)

    def _ends_by_outcome(self) -> tuple[np.ndarray, np.ndarray]:
        """Return whether each `Outcome` terminates an episode, and whether it truncates it."""
        if self.objective.has_deadline:
            truncating = []  # a deadline is part of the task, so reaching it is a true end
        elif self.task.stop_at_target:
            truncating = [Outcome.TIMEOUT]
        else:
            truncating = [Outcome.TIMEOUT, Outcome.CHARGED]
        terminates = [outcome != Outcome.RUNNING and outcome not in truncating for outcome in Outcome]
        return np.array(terminates), np.array([outcome in truncating for outcome in Outcome])

    def _missing_soc(self) -> np.ndarray:
        """Return the SOC that is missing in each episode that has ended uncharged, and 0 in the others."""
        missing_soc = np.maximum(self._goal_soc - self.plant.outputs[:, _SOC], SOC_TOLERANCE)
        return np.where(self.outcome > CHARGED, missing_soc, 0.0)

    def _choose_currents(self, actions: np.ndarray) -> None:
        """Set the requested current, the current that will flow and the setpoint's change, for a step."""
        limits = self.task.limits
        currents = (self._requested_c_rate, self._applied_c_rate, self._slew_c_rate)
        actions = np.array(actions, dtype=float, order="C")
        # The limits on the C-rate and its slew hold for the setpoint, which is all that a controller can set.
        _decode_currents(*currents, actions, self.setpoint_c_rate, limits.min_c_rate, limits.max_c_rate)
        self.sensors.regulate(self._applied_c_rate, self.plant.time_s)
        if self._rests_at_target:
            # The charger cuts the current of a charged cell, and that does not count against the slew limit.
            is_charged = np.isfinite(self.charge_time_s)
            self._applied_c_rate[is_charged] = 0.0
            self._slew_c_rate[is_charged] = 0.0

    def _thermal_w(self, actions: np.ndarray) -> np.ndarray:
        if actions.shape[1] == 1:
            return self._thermostat_w()
        return self.task.thermal.to_watts(actions[:, 1].astype(float))

    def _thermostat_w(self) -> np.ndarray:
        return self.task.thermal.thermostat_w(self.readings[:, _TEMPERATURE_READING])


@cached_jit
def _decode_currents(
    requested_c_rate: np.ndarray,
    applied_c_rate: np.ndarray,
    slew_c_rate: np.ndarray,
    actions: np.ndarray,
    previous_c_rate: np.ndarray,
    min_c_rate: float,
    max_c_rate: float,
) -> None:
    """Fill the first three arrays. The request is that of `Limits.to_c_rate`, and is clipped to its range."""
    for env in range(len(actions)):
        share = (actions[env, 0] + 1) / 2
        requested_c_rate[env] = min_c_rate + share * (max_c_rate - min_c_rate)
        applied_c_rate[env] = min(max(requested_c_rate[env], min_c_rate), max_c_rate)
        slew_c_rate[env] = applied_c_rate[env] - previous_c_rate[env]


@cached_jit
def _update_outcomes(
    outcome: np.ndarray,
    charge_time_s: np.ndarray,
    steps: np.ndarray,
    envs: np.ndarray,
    previous_outputs: np.ndarray,
    outputs: np.ndarray,
    previous_time_s: np.ndarray,
    time_s: np.ndarray,
    failed: np.ndarray,
    tripped: np.ndarray,
    goal_soc: float,
    stop_at_target: bool,
    has_deadline: bool,
    max_steps: int,
    max_time_s: float,
) -> bool:
    """Update the first three arrays for the step that `envs` have taken. Return whether any has ended."""
    has_any_ended = False
    for env in envs:
        soc = outputs[env, _SOC]
        if soc >= goal_soc and np.isnan(charge_time_s[env]):
            previous_soc = previous_outputs[env, _SOC]
            share = (goal_soc - previous_soc) / (soc - previous_soc)
            charge_time_s[env] = previous_time_s[env] + share * (time_s[env] - previous_time_s[env])
        elif soc < goal_soc and not stop_at_target:
            charge_time_s[env] = np.nan  # a cell that has been discharged again is not charged

        steps[env] += 1
        is_last_step = steps[env] >= max_steps
        ends_if_charged = is_last_step or (stop_at_target and not has_deadline)
        if failed[env]:
            outcome[env] = Outcome.SOLVER_FAILURE.value
        elif tripped[env]:
            outcome[env] = Outcome.TRIPPED.value
        elif ends_if_charged and charge_time_s[env] <= max_time_s:  # the last step may run past the limit
            outcome[env] = Outcome.CHARGED.value
        elif is_last_step:
            outcome[env] = Outcome.TIMEOUT.value
        has_any_ended |= outcome[env] != RUNNING
    return has_any_ended


@cached_jit
def _tabulate(
    table: np.ndarray, episode_values: tuple[np.ndarray, ...], outputs: np.ndarray, output_columns: np.ndarray
) -> None:
    """Fill the first rows of `table` with `episode_values`, and the next with these columns of `outputs`."""
    for env in range(len(outputs)):
        for row, values in enumerate(episode_values):
            table[row, env] = values[env]
        for row, column in enumerate(output_columns):
            table[len(episode_values) + row, env] = outputs[env, column]
