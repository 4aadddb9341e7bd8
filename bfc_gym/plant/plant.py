"""A batch of true cells under a scenario's conditions. Each cell is a lane, with its own clock."""

from __future__ import annotations

import copy
import functools
from typing import Any

import numpy as np

from bfc_gym.plant.engine.choice import ENGINES, get_engine
from bfc_gym.plant.engine.interface import Engine
from bfc_gym.problem.limits import SOC_TOLERANCE
from bfc_gym.problem.scenario import Scenario
from bfc_gym.problem.signals import Input, Output
from bfc_gym.support.errors import InputError, match_name

# A step that fails is tried again in this many pieces, to learn whether the cut-off came first.
_PIECES = 16
_INPUT_NAMES = [each.name.lower() for each in Input]


class Plant:
    def __init__(self, scenario: Scenario, engine: str, count: int) -> None:
        self.scenario, self.engine_name = scenario, match_name("engine", str(engine), ENGINES)
        self._check_target_in_reach()
        self.inputs = np.array([self._at_rest(0.5)]).repeat(count, axis=0)
        self.states, self.outputs = (
            each.repeat(count, axis=0) for each in self.engine.start(self.inputs[:1])
        )
        self.time_s = np.zeros(count)
        self._change_at_s, self._initial_cooling = np.full(count, np.inf), np.ones(count)

    def __getstate__(self) -> dict[str, Any]:
        """Plain arrays: a copy looks its engine up again."""
        return {name: value for name, value in vars(self).items() if name != "engine"}

    @functools.cached_property
    def engine(self) -> Engine:
        return get_engine(self.scenario.cell, self.engine_name)

    @property
    def c_rate(self) -> np.ndarray:
        return self.inputs[:, Input.C_RATE]

    def reset(self, lane: int, rng: np.random.Generator, initial_soc: float | None = None) -> None:
        self.draw(lane, rng, initial_soc)
        self.start(np.array([lane]))

    def draw(self, lane: int, rng: np.random.Generator, initial_soc: float | None = None) -> None:
        """Draw a cell for `start`. The draws are made whatever the settings, so none shifts another."""
        scenario, conditions = self.scenario, self.scenario.conditions
        soc, capacity, resistance, cooling, change = rng.uniform(-1, 1, 5)
        if initial_soc is None:
            initial_soc = scenario.initial_soc + soc * conditions.initial_soc_spread
        inputs = self.inputs[lane : lane + 1]
        inputs[0] = self._at_rest(
            initial_soc,
            cooling_factor=1 + cooling * conditions.cooling_spread,
            capacity_factor=conditions.capacity_factor * (1 + capacity * conditions.capacity_spread),
            resistance_factor=conditions.resistance_factor * (1 + resistance * conditions.resistance_spread),
        )
        self.time_s[lane], self._initial_cooling[lane] = 0.0, inputs[0, Input.COOLING_FACTOR]
        self._change_at_s[lane] = conditions.change_at_s + change * conditions.change_spread_s

    def start(self, lanes: np.ndarray) -> None:
        """Bring the drawn cells of `lanes` to rest."""
        self.states[lanes], self.outputs[lanes] = self.engine.start(self.inputs[lanes])
        if not np.isfinite(self.outputs[lanes]).all():
            raise InputError(
                f"{self.scenario.cell.source} has no finite voltage at its initial SOC. Start higher."
            )

    def step(self, c_rate: np.ndarray, active: np.ndarray | None = None) -> np.ndarray:
        """Advance the active lanes, and return which could not be solved.

        Those stay at the last instant that was solved, and their clocks say so.
        """
        lanes = slice(None) if active is None else np.flatnonzero(active)
        inputs, step_s = self._inputs_for(c_rate), self.scenario.step_s
        failed = np.zeros(len(inputs), dtype=bool)
        if not len(self.time_s[lanes]):
            return failed
        states, outputs = self.engine.step(
            self.states[lanes], inputs[lanes], step_s, self._jumps(inputs)[lanes]
        )
        unsolved = np.isnan(outputs[:, Output.VOLTAGE_V])
        if np.count_nonzero(unsolved):
            failed[lanes] = unsolved
            lanes, states, outputs = (
                np.arange(len(failed))[lanes][~unsolved],
                states[~unsolved],
                outputs[~unsolved],
            )
            for lane in np.flatnonzero(failed).tolist():
                failed[lane] = not self._step_in_pieces(lane, inputs)
        self.states[lanes], self.outputs[lanes], self.inputs[lanes] = states, outputs, inputs[lanes]
        self.time_s[lanes] += step_s
        return failed

    def preview(self, c_rate: float | np.ndarray) -> Plant:
        """A copy that is one step on, with NaN outputs where that step is too hard to solve at once."""
        ahead, inputs, step_s = copy.copy(self), self._inputs_for(c_rate), self.scenario.step_s
        ahead.states, ahead.outputs = self.engine.try_step(self.states, inputs, step_s, self._jumps(inputs))
        ahead.engine, ahead.inputs, ahead.time_s = self.engine, inputs, self.time_s + step_s
        return ahead

    def changes_within(self, seconds: float) -> bool:
        """Whether the conditions of any lane change between now and `seconds` from now."""
        conditions, until_s = self.scenario.conditions, self._change_at_s - self.time_s
        return conditions.has_change and bool(
            ((-conditions.change_duration_s - self.scenario.step_s <= until_s) & (until_s <= seconds)).any()
        )

    def past_cut_off(self) -> np.ndarray:
        limits = self.scenario.limits
        voltage_v, temperature_c = self.outputs[:, Output.VOLTAGE_V], self.outputs[:, Output.TEMPERATURE_C]
        return (
            (voltage_v > limits.max_voltage_v + limits.cutoff_margin_v)
            | (voltage_v < limits.min_voltage_v - limits.cutoff_margin_v)
            | (temperature_c > limits.max_temperature_c + limits.cutoff_margin_k)
        )

    def _at_rest(self, soc: float, **drawn: float) -> list[float]:
        """A row of inputs: the nominal cell's, but for those `drawn`, which are named in lower case."""
        given = {"ambient_c": self.scenario.ambient_c, **drawn}
        row = [given.get(name, float(name.endswith("_factor"))) for name in _INPUT_NAMES]
        return [*row, *self.engine.equilibrium.stoichiometry_at(soc)]

    def _inputs_for(self, c_rate: float | np.ndarray) -> np.ndarray:
        inputs, conditions = self.inputs.copy(), self.scenario.conditions
        inputs[:, Input.C_RATE] = c_rate
        if conditions.has_change:
            since_s = self.time_s + self.scenario.step_s / 2 - self._change_at_s
            progress = np.clip(since_s / max(conditions.change_duration_s, 1e-9), 0, 1)
            inputs[:, Input.AMBIENT_C] = self.scenario.ambient_c + progress * conditions.ambient_change_k
            cooling = 1 + progress * (conditions.cooling_change_factor - 1)
            inputs[:, Input.COOLING_FACTOR] = self._initial_cooling * cooling
        return inputs

    def _jumps(self, inputs: np.ndarray) -> np.ndarray:
        """Which lanes' current changes by more than half of its range."""
        limits = self.scenario.limits
        return np.abs(inputs[:, Input.C_RATE] - self.c_rate) > (limits.max_c_rate - limits.min_c_rate) / 2

    def _step_in_pieces(self, lane: int, inputs: np.ndarray) -> bool:
        """Whether the lane reached the end of the step, or the cut-off."""
        row, piece_s = slice(lane, lane + 1), self.scenario.step_s / _PIECES
        for _ in range(_PIECES):
            states, outputs = self.engine.step(self.states[row], inputs[row], piece_s, np.array([False]))
            if np.isnan(outputs[0, Output.VOLTAGE_V]):
                return False
            self.states[row], self.outputs[row], self.inputs[row] = states, outputs, inputs[row]
            self.time_s[lane] += piece_s
            if self.past_cut_off()[lane]:
                break
        return True

    def _check_target_in_reach(self) -> None:
        scenario, limits, rest = self.scenario, self.scenario.limits, self.engine.equilibrium
        soc = scenario.target_soc - SOC_TOLERANCE
        if (voltage_v := rest.voltage_at(soc)) >= limits.max_voltage_v:
            raise InputError(
                f"target_soc = {scenario.target_soc:g} is out of reach: {scenario.cell.source} rests at "
                f"{voltage_v:.3f} V there, and limits.max_voltage_v is {limits.max_voltage_v:g}. "
                "Raise that limit, or lower the target."
            )
        lowest_soc = scenario.initial_soc - scenario.conditions.initial_soc_spread
        if (voltage_v := rest.voltage_at(lowest_soc)) < limits.min_voltage_v - limits.voltage_tolerance_v:
            raise InputError(
                f"{scenario.cell.source} starts at {voltage_v:.3f} V, below limits.min_voltage_v "
                f"({limits.min_voltage_v:g}). Lower that limit, or raise initial_soc."
            )
        floor_v = limits.min_anode_potential_v
        if floor_v is not None and (anode_v := rest.anode_potential_at(soc)) <= floor_v:
            raise InputError(
                f"target_soc = {scenario.target_soc:g} is out of reach: the anode rests at {anode_v:.3f} V "
                f"there, and limits.min_anode_potential_v is {floor_v:g}. Lower that limit, or the target."
            )
