"""The plant: a batch of true cells under a scenario's conditions."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from bfc_gym.plant import usage
from bfc_gym.plant.balance import initial_soc_of, state_of_health
from bfc_gym.plant.checks import check_core_limit, check_target_in_reach, warn_about_cell
from bfc_gym.plant.draws import draw_cells, lowest_state_of_health, numbers_per_episode
from bfc_gym.plant.engine.choice import ENGINES, get_engine
from bfc_gym.plant.engine.interface import Engine, Solved, StepFunction
from bfc_gym.plant.views import View, step_and_view, view_cells
from bfc_gym.problem.scenario import Scenario
from bfc_gym.problem.signals import CELL_PARAMETERS, Input, Output
from bfc_gym.support.errors import InputError, match_name
from bfc_gym.support.jit import cached_jit

# A step that fails is repeated in this many pieces, to learn whether the cut-off came before the failure.
_RETRY_PIECES = 16
# NumPy indexes more quickly with plain integers than with an enum's members.
_C_RATE = int(Input.C_RATE)
_THERMAL_W = int(Input.THERMAL_W)
_VOLTAGE_V = int(Output.VOLTAGE_V)
# The attributes whose first axis is the sub-environment.
_BATCHED = ("inputs", "states", "time_s", "change_at_s", "initial_inputs")


class Plant:
    """A batch of sub-environments, each with one cell or one module, and with its own clock.

    Args:
        scenario: The cell and its conditions.
        engine: `"fast"` or `"pybamm"`.
        count: The number of sub-environments. Call `start` or `reset` on each before stepping it.
        threads: The most threads that the engine may use.

    Attributes:
        inputs: The model's inputs during the last step, by sub-environment, cell and `Input`.
        states: The model's states, by sub-environment, cell and state.
        time_s: The time in each sub-environment.
        change_at_s: When the disturbance of each sub-environment starts.
        has_one_view: Whether there is one cell and one check per step, so that every `View` is the same.
    """

    def __init__(self, scenario: Scenario, engine: str, count: int, threads: int = 1) -> None:
        self.scenario = scenario
        self.engine_name = match_name("engine", str(engine), ENGINES)
        self._threads = threads
        check_target_in_reach(scenario, self.engine.equilibrium)
        # This raises an error now if the losses could leave a cell with no capacity at some later reset.
        lowest_state_of_health(scenario, self.engine.equilibrium)
        check_core_limit(scenario, self.engine.summary)
        warn_about_cell(scenario, self.engine)

        limits = scenario.limits
        self.has_one_view = scenario.module.cells == 1 and scenario.checks_per_step == 1
        self._cut_offs = (
            limits.min_voltage_v - limits.cutoff_margin_v,
            limits.max_voltage_v + limits.cutoff_margin_v,
            limits.max_temperature_c + limits.cutoff_margin_k,
        )
        # The engine takes more care over a step whose current changes by more than this.
        self._jump_c_rate = (limits.max_c_rate - limits.min_c_rate) / 2
        self._has_disturbance = scenario.conditions.has_change
        self._numbers_per_episode = numbers_per_episode(scenario)

        # Until it is started, each sub-environment holds the mean cell, half full.
        mean = draw_cells(scenario, self.engine.equilibrium, np.zeros((1, 0)), initial_soc=0.5)
        states, views = self._at_rest(mean.inputs)
        self.inputs = mean.inputs.repeat(count, axis=0)
        self.states = states.repeat(count, axis=0)
        self.time_s = np.zeros(count)
        self.change_at_s = mean.change_at_s.repeat(count)
        # The outputs by `View`, sub-environment and `Output`. If all views are the same, only one is kept.
        self._views = views.repeat(count, axis=1)
        self.initial_inputs = self.inputs.copy()

    def __getstate__(self) -> dict[str, Any]:
        # An engine holds machine code, so a copy looks its own up again.
        return {name: value for name, value in vars(self).items() if name != "engine"}

    @functools.cached_property
    def engine(self) -> Engine:
        """The solver, which all plants of this cell in the process share."""
        return get_engine(self.scenario.cell, self.engine_name).with_threads(self._threads)

    @property
    def c_rate(self) -> np.ndarray:
        """The current of each sub-environment during its last step."""
        return self.inputs[:, 0, _C_RATE]

    @property
    def ambient_c(self) -> np.ndarray:
        """The temperature of the air around each sub-environment during its last step."""
        return self.inputs[:, 0, Input.AMBIENT_C]

    @property
    def thermal_w(self) -> np.ndarray:
        """The heat given to each cell of a sub-environment during its last step."""
        return self.inputs[:, 0, _THERMAL_W]

    @property
    def capacity_factor(self) -> np.ndarray:
        """The charge that takes each sub-environment from SOC 0 to 1, as a multiple of the fresh cell's."""
        inverse_factors = 1 / state_of_health(self.inputs)
        return 1 / (inverse_factors.sum(axis=1) / self.scenario.module.cells)

    @property
    def outputs(self) -> np.ndarray:
        """The outputs in `View.END`, by sub-environment and `Output`."""
        return self._views[0]

    def has_output(self, output: Output) -> bool:
        """Return whether the cell model has this output. The column of one that it lacks holds 0."""
        return output in self.engine.summary.outputs

    def view(self, view: View) -> np.ndarray:
        """Return the outputs in one `View`, by sub-environment and `Output`."""
        return self._views[0 if self.has_one_view else view]

    def drawn(self, env: int) -> dict[str, float]:
        """Return the cell and the surroundings with which a sub-environment's episode started.

        Returns:
            `initial_soc`, `initial_temperature_c`, each of `CELL_PARAMETERS` by its key, and
            `state_of_health`, the capacity as a multiple of the fresh cell's. If there is a disturbance,
            `change_at_s` follows. A module has the mean of its cells.
        """
        inputs = self.initial_inputs[env]
        mean = inputs.mean(axis=0)
        values = {
            "initial_soc": initial_soc_of(inputs, self.engine.equilibrium).mean(),
            "initial_temperature_c": mean[Input.AMBIENT_C] + mean[Input.INITIAL_TEMPERATURE_OFFSET_K],
            **{each.key: mean[each] for each in CELL_PARAMETERS},
            "state_of_health": self.capacity_factor[env],
        }
        if self._has_disturbance:
            values["change_at_s"] = self.change_at_s[env]
        return {name: float(value) for name, value in values.items()}

    def select(self, envs: np.ndarray) -> Plant:
        """Return a copy with only these sub-environments, each as often as it is listed."""
        selected = self._shallow_copy()
        for name in _BATCHED:
            setattr(selected, name, getattr(self, name)[envs])
        selected._views = np.ascontiguousarray(self._views[:, envs])
        return selected

    def coarse(self, step_s: float, tolerance_factor: float) -> Plant:
        """Return a quicker and less accurate copy, for derivatives. Its limits are checked once in a step."""
        copy = self._shallow_copy()
        copy.scenario = self.scenario.model_copy(update={"step_s": step_s, "checks_per_step": 1})
        copy.engine = self.engine.with_tolerance(tolerance_factor)
        return copy

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Draw the random numbers of one episode, for `start`."""
        return rng.uniform(-1, 1, self._numbers_per_episode)

    def start(
        self,
        envs: np.ndarray,
        numbers: np.ndarray,
        initial_soc: float | None = None,
        losses: np.ndarray | None = None,
    ) -> None:
        """Put new cells, at rest, in some of the sub-environments.

        Args:
            envs: Their indices.
            numbers: A row of random numbers from `draw` for each.
            initial_soc: The SOC that replaces the drawn one, if any.
            losses: A row of `LOSSES` for each, which replace the drawn ones unless they are NaN.
        """
        drawn = draw_cells(self.scenario, self.engine.equilibrium, numbers, initial_soc, losses)
        states, views = self._at_rest(drawn.inputs)
        if not np.isfinite(views).all():
            source = self.scenario.cell.source
            raise InputError(f"{source} has no finite voltage at its initial SOC. Start higher.")
        self._store(envs, states, views, drawn.inputs)
        self.initial_inputs[envs] = drawn.inputs
        self.change_at_s[envs] = drawn.change_at_s
        self.time_s[envs] = 0.0

    def reset(self, env: int, rng: np.random.Generator, initial_soc: float | None = None) -> None:
        """Draw new cells for one sub-environment, and put them there at rest."""
        self.start(np.array([env]), self.draw(rng)[None], initial_soc)

    def step(
        self,
        c_rate: float | np.ndarray,
        active: np.ndarray | None = None,
        thermal_w: float | np.ndarray = 0.0,
    ) -> np.ndarray:
        """Advance by one control step.

        The arrays that `outputs`, `view` and `time_s` gave before the step keep their values.

        Args:
            c_rate: The current, for all sub-environments or for each.
            active: A mask of the sub-environments to advance. By default all are advanced.
            thermal_w: The heat given to each cell, for all sub-environments or for each.

        Returns:
            A mask of the sub-environments whose step could not be solved. Those stay at the last instant
            that was solved, and `time_s` gives that instant.
        """
        step_s = self.scenario.step_s
        inputs = self.next_inputs(c_rate, thermal_w)
        if active is not None:
            return self._step_some(np.flatnonzero(active), inputs)
        states, views = self._solve(self.engine.step, self.states, self.inputs, inputs, step_s)
        usage.count_plant_steps(len(states))
        unsolved = np.isnan(views[0, :, _VOLTAGE_V])
        if np.count_nonzero(unsolved):
            return self._accept(np.arange(len(states)), states, views, inputs)
        self.states = states
        self._views = views
        self.inputs = inputs
        self.time_s = self.time_s + step_s
        return unsolved

    def preview(self, c_rate: float | np.ndarray, thermal_w: float | np.ndarray = 0.0) -> Plant:
        """Return a copy that is one control step ahead, and leave this plant as it is.

        A step that is too hard for the engine's first attempt gives NaN outputs. That says nothing about the
        limits: `step` tries harder, and may solve it.
        """
        step_s = self.scenario.step_s
        inputs = self.next_inputs(c_rate, thermal_w)
        states, views = self._solve(self.engine.try_step, self.states, self.inputs, inputs, step_s)
        usage.count_plant_steps(len(states))
        ahead = self._shallow_copy()
        ahead.inputs = inputs
        ahead.states = states
        ahead._views = views
        ahead.time_s = self.time_s + step_s
        return ahead

    def changes_within(self, seconds: float) -> bool:
        """Return whether the disturbance of any sub-environment is under way, or starts within `seconds`."""
        conditions = self.scenario.conditions
        if not conditions.has_change:
            return False
        until_start_s = self.change_at_s - self.time_s
        is_over = until_start_s < -conditions.change_duration_s - self.scenario.step_s
        return bool((~is_over & (until_start_s <= seconds)).any())

    def past_cut_off(self) -> np.ndarray:
        """Return a mask of the sub-environments that passed the hard cut-off during their last step."""
        past = np.empty(len(self.time_s), dtype=bool)
        _check_cut_off(past, self._views, *self._cut_offs)
        return past

    def _shallow_copy(self) -> Plant:
        # `copy.copy` takes several times as long, and would drop the engine.
        copy = object.__new__(type(self))
        copy.__dict__ = {**vars(self), "engine": self.engine}
        return copy

    def _store(
        self, envs: slice | np.ndarray, states: np.ndarray, views: np.ndarray, inputs: np.ndarray
    ) -> None:
        self.states[envs] = states
        self._views[:, envs] = views
        self.inputs[envs] = inputs

    def _at_rest(self, inputs: np.ndarray) -> Solved:
        count, cells, _ = inputs.shape
        states, outputs = self.engine.start(inputs.reshape(count * cells, -1))
        views = outputs[None] if self.has_one_view else view_cells(outputs[None], cells)
        return states.reshape(count, cells, -1), views

    def next_inputs(self, c_rate: float | np.ndarray, thermal_w: float | np.ndarray) -> np.ndarray:
        """Return the model's inputs for the next step of every sub-environment."""
        inputs = self.inputs.copy()
        # Transposed, the sub-environment is the last axis, so a value for each reaches all of its cells.
        by_input = inputs.T
        by_input[_C_RATE] = c_rate
        by_input[_THERMAL_W] = thermal_w
        if self._has_disturbance:
            conditions = self.scenario.conditions
            # The disturbance is held at its value in the middle of the step.
            since_start_s = self.time_s + self.scenario.step_s / 2 - self.change_at_s
            progress = np.clip(since_start_s / max(conditions.change_duration_s, 1e-9), 0, 1)[:, None]
            warming_k = progress * conditions.ambient_change_k
            cooling = 1 + progress * (conditions.cooling_change_factor - 1)
            inputs[..., Input.AMBIENT_C] = self.initial_inputs[..., Input.AMBIENT_C] + warming_k
            inputs[..., Input.COOLING_FACTOR] = self.initial_inputs[..., Input.COOLING_FACTOR] * cooling
        return inputs

    def _solve(
        self,
        step: StepFunction,
        states: np.ndarray,
        previous_inputs: np.ndarray,
        inputs: np.ndarray,
        step_s: float,
    ) -> Solved:
        """Return the states and views after `step_s`. A sub-environment that is not solved has NaN views."""
        count, cells, _ = states.shape
        jumps = np.empty(count * cells, dtype=bool)
        rises = np.empty(count * cells, dtype=bool)
        _classify_changes(jumps, rises, previous_inputs, inputs, self._jump_c_rate)
        if self.has_one_view:
            states, outputs = step(states[:, 0], inputs[:, 0], step_s, jumps)
            return states[:, None], outputs[None]
        return step_and_view(step, states, inputs, step_s, jumps, rises, self.scenario.checks_per_step)

    def _step_some(self, envs: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Do what `step` does, for the sub-environments with these indices."""
        if len(envs) == 0:
            return np.zeros(len(inputs), dtype=bool)
        step_s = self.scenario.step_s
        states, views = self._solve(
            self.engine.step, self.states[envs], self.inputs[envs], inputs[envs], step_s
        )
        usage.count_plant_steps(len(envs))
        return self._accept(envs, states, views, inputs)

    def _accept(
        self, envs: np.ndarray, states: np.ndarray, views: np.ndarray, inputs: np.ndarray
    ) -> np.ndarray:
        """Store the step of `envs`, and retry it where it was not solved. Return a mask of the failures."""
        self._views = self._views.copy()
        self.time_s = self.time_s.copy()
        failed = np.zeros(len(inputs), dtype=bool)
        unsolved = np.isnan(views[0, :, _VOLTAGE_V])
        if np.count_nonzero(unsolved):
            for env in envs[unsolved].tolist():
                failed[env] = not self._step_in_pieces(env, inputs)
            envs = envs[~unsolved]
            states = states[~unsolved]
            views = views[:, ~unsolved]
        self._store(envs, states, views, inputs[envs])
        self.time_s[envs] += self.scenario.step_s
        return failed

    def _step_in_pieces(self, env: int, inputs: np.ndarray) -> bool:
        """Advance one sub-environment in short pieces. Return whether it reached the end or the cut-off."""
        row = slice(env, env + 1)
        piece_s = self.scenario.step_s / _RETRY_PIECES
        for piece in range(_RETRY_PIECES):
            states, views = self._solve(
                self.engine.step, self.states[row], self.inputs[row], inputs[row], piece_s
            )
            if np.isnan(views[0, 0, Output.VOLTAGE_V]):
                return False
            if piece > 0 and not self.has_one_view:
                views[View.LOWEST] = np.minimum(views[View.LOWEST], self._views[View.LOWEST, row])
                views[View.HIGHEST] = np.maximum(views[View.HIGHEST], self._views[View.HIGHEST, row])
            self._store(row, states, views, inputs[row])
            self.time_s[env] += piece_s
            if self.past_cut_off()[env]:
                break
        return True


@cached_jit
def _classify_changes(
    jumps: np.ndarray, rises: np.ndarray, previous_inputs: np.ndarray, inputs: np.ndarray, jump_c_rate: float
) -> None:
    """Fill two flat masks of the cells: those whose current jumps, and those whose current grows in size."""
    count, cells, _ = inputs.shape
    for env in range(count):
        c_rate = inputs[env, 0, _C_RATE]
        change = c_rate - previous_inputs[env, 0, _C_RATE]
        for row in range(env * cells, (env + 1) * cells):
            jumps[row] = abs(change) > jump_c_rate
            rises[row] = c_rate * change > 0


@cached_jit
def _check_cut_off(
    past: np.ndarray, views: np.ndarray, lowest_v: float, highest_v: float, highest_c: float
) -> None:
    """Fill `past` with whether any view of each sub-environment is beyond the cut-off."""
    for env in range(len(past)):
        past[env] = False
        for view in range(len(views)):
            voltage_v = views[view, env, Output.VOLTAGE_V.value]
            temperature_c = views[view, env, Output.TEMPERATURE_C.value]
            if voltage_v < lowest_v or voltage_v > highest_v or temperature_c > highest_c:
                past[env] = True
