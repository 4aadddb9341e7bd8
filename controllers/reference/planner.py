"""What the two references share: each plans the whole charge on the true plant, and then plays that plan.

A plan is an array with a row for each step, which holds its C-rate and its heater power.
"""

import copy
import math
from abc import abstractmethod
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from bfc_gym.env import BatteryChargeEnv
from bfc_gym.plant.plant import Plant
from bfc_gym.problem.actions import Action
from bfc_gym.problem.limits import SOC_TOLERANCE
from bfc_gym.problem.objective import OBJECTIVES
from bfc_gym.problem.signals import Output
from bfc_gym.problem.task import Measurement, Task
from bfc_gym.support.errors import InputError
from controllers.base import Controller

# An input that was applied may differ from the planned one by this share of its range, through rounding.
_ROUNDING = 1e-6


class PlanColumn(IntEnum):
    C_RATE = 0
    THERMAL_W = 1


class PlanResult(NamedTuple):
    """What the environment makes of a plan. Both values are infinite unless it charges safely."""

    objective: float
    charge_time_s: float


def play_plan(env: BatteryChargeEnv, plan: np.ndarray) -> PlanResult:
    """Play a plan on a copy of `env`."""
    env = copy.deepcopy(env)
    for c_rate, thermal_w in plan.tolist():
        *_, info = env.step(env.to_action(c_rate, thermal_w))
        if info["cost"] == 0 and info.get("outcome") == "charged":
            return PlanResult(OBJECTIVES[env.task.objective].final_value(info), info["charge_time_s"])
        if info["cost"] > 0 or "outcome" in info:
            break
    return PlanResult(math.inf, math.inf)


def objective_of_plan(env: BatteryChargeEnv, plan: np.ndarray) -> float:
    return play_plan(env, plan).objective


def missing_charge(plant: Plant, task: Task, extra_soc: float = 0.0) -> float:
    """Return the charge that the cell needs to pass its target by `extra_soc`, as a sum of steps' C-rates."""
    missing_soc = task.target_soc - SOC_TOLERANCE + extra_soc - plant.outputs[0, Output.SOC]
    return missing_soc * plant.capacity_factor[0] * 3600 / task.step_s


class ReferenceController(Controller):
    """Sees the true state and any coming disturbance. It plans again if its inputs are overridden."""

    #: The oracle's charge time in this episode, if the reference has worked that out on the way, and else
    #: NaN.
    oracle_time_s = math.nan

    def __init__(self) -> None:
        self._env: Any = None
        self._plan: np.ndarray | None = None

    @abstractmethod
    def plan(self, env: BatteryChargeEnv) -> np.ndarray:
        """Return the inputs for the rest of the episode, from the present state of `env`."""

    def attach(self, env: Any) -> None:
        """Give the controller the environment that it is going to drive."""
        self._env = env.unwrapped
        self._plan = None

    def reset(self, task: Task, seed: int) -> None:
        self._plan = None

    def act(self, measurement: Measurement) -> float | Action:
        if self._env is None:
            raise InputError("A reference needs the plant. Call `attach(env)` before `act`.")
        if not self._env.is_running:
            return 0.0
        if self._plan is None or not self._is_on_plan(self._plan):
            self._plan = self.plan(self._env_to_plan_in())
            self._start_s = self._env.plant.time_s[0]
            self._steps_played = 0
        c_rate, thermal_w = self._plan[self._steps_played].tolist()
        self._steps_played += 1
        setpoint = self._setpoint_for(c_rate)
        return Action(setpoint, thermal_w) if self._env.task.thermal.exists else setpoint

    def _env_to_plan_in(self) -> BatteryChargeEnv:
        """Return the environment, with a lower slew limit if less current is going to flow than is set."""
        env = self._env
        at_end = np.array([env.scenario.max_time_s])
        factor = env.sensors.current_factor(at_end).item()
        if factor >= 1:
            return env
        slower = copy.copy(env)
        slower.task = env.task.replace(limits={"max_slew_c_rate": factor * env.task.limits.max_slew_c_rate})
        return slower

    def _setpoint_for(self, c_rate: float) -> float:
        """Return the setpoint at which `c_rate` flows in spite of a fault of the current sensor."""
        plant = self._env.plant
        sensors = self._env.sensors
        factor = sensors.current_factor(plant.time_s).item()
        if factor == 1:
            return c_rate
        return self._env.task.limits.reachable(c_rate / factor, sensors.setpoint_of(plant.c_rate).item())

    def _is_on_plan(self, plan: np.ndarray) -> bool:
        """Return whether the plant has taken just the step that was played last, and the plan goes on."""
        plant = self._env.plant
        task = self._env.task
        expected_s = self._start_s + self._steps_played * task.step_s
        if self._steps_played == len(plan) or not math.isclose(plant.time_s[0], expected_s):
            return False
        c_rate, thermal_w = plan[self._steps_played - 1].tolist()
        power_range_w = task.thermal.max_heating_w + task.thermal.max_cooling_w
        if abs(plant.thermal_w[0] - thermal_w) > _ROUNDING * power_range_w:
            return False
        is_cut_off = plant.c_rate[0] == 0 and task.deadline_s is not None and missing_charge(plant, task) <= 0
        return is_cut_off or abs(plant.c_rate[0] - c_rate) <= _ROUNDING * (
            task.limits.max_c_rate - task.limits.min_c_rate
        )
