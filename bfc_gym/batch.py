"""The rules of an episode, for a batch of cells. The single and the vector environment are views of this."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from gymnasium import spaces

from bfc_gym.cell.equilibrium import SOC_GRID
from bfc_gym.plant.plant import Plant
from bfc_gym.problem.limits import FLAGS, SOC_TOLERANCE
from bfc_gym.problem.scenario import Scenario
from bfc_gym.problem.scoring import Outcome, Scorer
from bfc_gym.problem.sensors import SensorBank
from bfc_gym.problem.signals import Input, Output
from bfc_gym.problem.task import action_array
from bfc_gym.support.errors import InputError, match_name

# Plain numbers, which NumPy compares sooner than an enum's members.
RUNNING, CHARGED = int(Outcome.RUNNING), int(Outcome.CHARGED)
#: The numbers in `info`. The outputs come last, because a cell may lack the last of them.
INFO_KEYS = (
    "time_s",
    "c_rate",
    "stage_cost",
    "cost",
    "energy_stored_wh",
    *(each.name.lower() for each in Output),
)


class EpisodeBatch:
    def __init__(self, scenario: Scenario, engine: str, count: int) -> None:
        self.scenario, self.count = scenario, count
        self.plant = Plant(scenario, engine, count)
        equilibrium = self.plant.engine.equilibrium
        self.task = scenario.task(equilibrium.capacity_ah)
        self._scorer, self._sensors = Scorer(self.task), SensorBank(scenario, count)
        self._energy_table_wh, self._max_steps = equilibrium.stored_energy_wh(), scenario.max_steps
        self.action_space = spaces.Box(-1.0, 1.0, (1,), np.float32)
        self.observation_space = spaces.Box(
            self._sensors.low.astype(np.float32), self._sensors.high.astype(np.float32)
        )

        self.observations = np.zeros((count, len(self._sensors.low)), dtype=np.float32)
        self.outcome = np.full(count, RUNNING)
        self.charge_time_s = np.full(count, np.nan)
        self._excess = np.zeros((count, len(FLAGS)))
        self._steps = np.zeros(count, dtype=int)
        self._stage_cost, self._cost, self._initial_soc, self._initial_energy_wh = np.zeros((4, count))
        self._all_lanes = np.arange(count)

    def initial_soc_from(self, options: Mapping[str, Any] | None) -> float | None:
        """The one option of `reset`, checked."""
        for key in options or ():
            match_name("reset option", str(key), ["initial_soc"])
        soc = next(iter((options or {}).values()), None)
        if soc is None:
            return None
        if not (isinstance(soc, Real) and 0 <= float(soc) < self.task.target_soc - SOC_TOLERANCE):
            raise InputError(
                f"initial_soc must be a fraction from 0 to below the target, {self.task.target_soc:g}, "
                f"not {soc!r}."
            )
        return float(soc)

    def c_rates_from(self, actions: Any, shape: tuple[int, ...]) -> np.ndarray:
        """The currents that `actions` ask for, checked before anything changes."""
        return self.task.limits.to_c_rate(action_array(actions, shape).reshape(-1, 1))

    def reset(self, rngs: Mapping[int, np.random.Generator], initial_soc: float | None = None) -> None:
        """Start an episode in each lane that has a generator in `rngs`."""
        plant, lanes = self.plant, np.array(list(rngs), dtype=int)
        for lane, rng in rngs.items():
            plant.draw(lane, rng, initial_soc)
            self._sensors.reset(lane, rng)
        plant.start(lanes)
        self.observations[lanes] = self._sensors.read(plant.outputs, plant.c_rate, lanes)
        self.outcome[lanes], self.charge_time_s[lanes] = RUNNING, np.nan
        self._steps[lanes] = self._excess[lanes] = self._stage_cost[lanes] = self._cost[lanes] = 0
        self._initial_soc[lanes] = plant.outputs[lanes, Output.SOC]
        self._initial_energy_wh[lanes] = np.interp(self._initial_soc[lanes], SOC_GRID, self._energy_table_wh)

    def step(self, requested_c_rate: np.ndarray) -> np.ndarray:
        """Advance the running lanes, and return their rewards. A finished lane waits for its reset."""
        plant, scorer, limits = self.plant, self._scorer, self.task.limits
        # On arrays this small, `count_nonzero` takes a fifth of the time of `any`.
        active = self.outcome == RUNNING if np.count_nonzero(self.outcome) else None
        c_rate = np.minimum(np.maximum(requested_c_rate, limits.min_c_rate), limits.max_c_rate)
        slew_c_rate = c_rate - plant.c_rate
        soc_before, time_before_s = plant.outputs[:, Output.SOC].copy(), plant.time_s.copy()
        failed = plant.step(c_rate, active)
        self._steps += 1

        soc = plant.outputs[:, Output.SOC]
        score = scorer.score(plant.outputs, requested_c_rate, slew_c_rate, self._initial_soc)
        self._excess, self._stage_cost, self._cost, reward = score
        lanes = self._all_lanes if active is None else np.flatnonzero(active)
        self.observations[lanes] = self._sensors.read(plant.outputs, plant.c_rate, lanes)

        goal = self.task.target_soc - SOC_TOLERANCE
        reached, tripped, late = soc >= goal, plant.past_cut_off(), self._steps >= self._max_steps
        if not self.task.stop_at_target:
            self.charge_time_s[~reached] = np.nan  # a cell that is emptied again is not charged
        if np.count_nonzero(reached | tripped | late | failed):
            new = reached & np.isnan(self.charge_time_s)
            share = (goal - soc_before[new]) / (soc - soc_before)[new]
            self.charge_time_s[new] = time_before_s[new] + share * (plant.time_s - time_before_s)[new]
            # The last step may run past the time limit.
            charged = (self.charge_time_s <= self.scenario.max_time_s) & (late | self.task.stop_at_target)
            ends = {
                Outcome.SOLVER_FAILURE: failed,
                Outcome.TRIPPED: tripped,
                CHARGED: charged,
                Outcome.TIMEOUT: late,
            }
            self.outcome[lanes] = np.select(list(ends.values()), list(ends))[lanes]
            reward += (failed | tripped) * scorer.forfeit(self._max_steps - self._steps)
        if active is not None:
            reward[~active] = 0.0
        return reward

    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """Which lanes have terminated, and which were truncated by the clock."""
        truncated = self.outcome == Outcome.TIMEOUT
        if not self.task.stop_at_target:
            truncated |= self.outcome == CHARGED
        return (self.outcome != RUNNING) & ~truncated, truncated

    def truth(self) -> tuple[tuple[str, ...], np.ndarray, np.ndarray]:
        """The names of `info`'s numbers, their values, and each limit's excess. Each column is a lane."""
        plant = self.plant
        held_wh = np.interp(plant.outputs[:, Output.SOC], SOC_GRID, self._energy_table_wh)
        stored_wh = (held_wh - self._initial_energy_wh) * plant.inputs[:, Input.CAPACITY_FACTOR]
        own = [plant.time_s, plant.c_rate, self._stage_cost, self._cost, stored_wh]
        rows = np.concatenate([own, plant.outputs.T])
        return INFO_KEYS[: len(rows)], rows, self._excess.T.copy()
