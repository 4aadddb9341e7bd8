"""The violation flags, the constraint cost and the reward of `BatteryCharge-v0`.

Every array has one row for each sub-environment.
"""

from enum import IntEnum, auto

import numpy as np
from numba.extending import register_jitable

from bfc_gym.problem.limits import OVERCHARGE, SLEW, STANDARD_RULES, Rule
from bfc_gym.problem.objective import OBJECTIVES
from bfc_gym.problem.signals import AMPERES, CURRENT, POWER, SOC, Output
from bfc_gym.problem.task import CURRENT_PER_C, PERCENT, Task
from bfc_gym.support.jit import cached_jit, float_record

# One rule in plain numbers: what it watches, its bounds, and how its excess counts.
_RULE = float_record("watched", "floor", "ceiling", "tolerance", "largest_excess", "cost_per_excess")
# A rule watches an `Output` of the cell, or else one of these.
_REQUESTED_CURRENT = -1
_CURRENT_CHANGE = -2
_APPLIED_AMPERES = -3
_APPLIED_POWER = -4
_WATCHED_INPUTS = {CURRENT: _REQUESTED_CURRENT, AMPERES: _APPLIED_AMPERES, POWER: _APPLIED_POWER}
_OVERCHARGE_RULE = STANDARD_RULES.index(OVERCHARGE)
# With the objective as the reward, an episode that ends uncharged loses this, times (1 + the missing SOC).
_UNCHARGED_PENALTY = 10.0


class Outcome(IntEnum):
    """The state of an episode. In lower case, all but the first are the values of `info["outcome"]`."""

    RUNNING = 0
    CHARGED = auto()
    # From here on, the episode has ended without a complete charge.
    TIMEOUT = auto()
    TRIPPED = auto()
    SOLVER_FAILURE = auto()


OUTCOMES = tuple(outcome.name.lower() for outcome in Outcome if outcome != Outcome.RUNNING)


class Scorer:
    """Judges the steps of a task.

    Args:
        task: The limits, the weights and the objective.
        count: The number of sub-environments.
        reward: `"paper"` or `"objective"`, or None for the objective's default.

    Attributes:
        follows_objective: Whether the reward is minus the objective, in place of the paper's stage cost.
        flags: The flags that the task reports.
        excess: How far each limit was passed in the last step, in its own unit and in the order of `flags`.
            It is 0 within the limit's tolerance.
        stage_cost: The paper's stage cost of the last step, Q·(SOC − target)² + R·Δu².
        cost: The constraint cost of the last step, which is the sum of the normalised excesses.
    """

    def __init__(self, task: Task, count: int, reward: str | None = None) -> None:
        objective = OBJECTIVES[task.objective]
        self.follows_objective = (reward or objective.default_reward) == "objective"
        self._task = task
        self._objective_unit = objective.reward_unit(task.capacity_ah)
        rules = task.limits.rules()
        self.flags = tuple(rule.flag for rule in rules)
        self._rules = np.array([_rule_row(rule, task) for rule in rules], _RULE)
        q = task.weights.soc * PERCENT**2
        r = task.weights.slew * CURRENT_PER_C**2
        reward_scale = 0.0 if self.follows_objective else task.weights.reward_scale
        self._weights = np.array([q, r, reward_scale, task.weights.violation])
        self._constants = (self._rules, self._weights, task.target_soc, task.capacity_ah)
        self._worst_reward = self._find_worst_reward()
        self.excess = np.zeros((count, len(rules)))
        self.stage_cost = np.zeros(count)
        self.cost = np.zeros(count)

    def reset(self, envs: np.ndarray) -> None:
        """Clear the last step's judgement in the sub-environments with these indices."""
        self.excess[envs] = 0.0
        self.stage_cost[envs] = 0.0
        self.cost[envs] = 0.0

    def score(
        self,
        lowest: np.ndarray,
        highest: np.ndarray,
        requested_c_rate: np.ndarray,
        applied_c_rate: np.ndarray,
        slew_c_rate: np.ndarray,
        initial_soc: np.ndarray,
    ) -> np.ndarray:
        """Judge one step, and return its reward before any `objective_reward` or `early_end_penalty`.

        Args:
            lowest: The lowest value of each `Output` during the step.
            highest: The highest value of each `Output` during the step.
            requested_c_rate: The current that the action asked for, before clipping.
            applied_c_rate: The current that flowed.
            slew_c_rate: The change of the current's setpoint since the previous step.
            initial_soc: The SOC at the start of the episode.
        """
        reward = np.empty(len(initial_soc))
        results = (self.excess, self.stage_cost, self.cost, reward)
        step = (lowest, highest, requested_c_rate, applied_c_rate, slew_c_rate)
        _score(*results, *self._constants, initial_soc, *step)
        return reward

    def objective_reward(self, increment: np.ndarray, missing_soc: np.ndarray | None) -> np.ndarray:
        """Return what a step adds to the reward if that follows the objective.

        Any violation, and any SOC that is missing at the end, costs more than the whole of a good charge.

        Args:
            increment: What the step added to the objective, in the objective's unit.
            missing_soc: The SOC that is missing if the episode has ended uncharged, and otherwise 0. None
                stands for all zeros.
        """
        penalty = np.where(self.cost > 0, self._task.weights.violation, 0.0)
        if missing_soc is not None:
            penalty += np.where(missing_soc > 0, _UNCHARGED_PENALTY * (1 + missing_soc), 0.0)
        return -increment / self._objective_unit - penalty

    def early_end_penalty(self, steps_left: np.ndarray) -> np.ndarray:
        """Return the worst possible reward of this step and of all that are left.

        Rewards are negative, so without this it could pay to trip the cut-off.
        """
        return (steps_left + 1) * self._worst_reward

    def _find_worst_reward(self) -> float:
        task = self._task
        limits = task.limits
        # Without a discharge, or a charge that goes on past the target, SOC stays from 0 to 1.
        lowest_soc = SOC.lowest if limits.min_c_rate < 0 else 0.0
        highest_soc = 1.0 if task.stop_at_target else SOC.highest
        soc_error = max(task.target_soc - lowest_soc, highest_soc - task.target_soc)
        slew_c_rate = limits.max_c_rate - limits.min_c_rate
        cost = self._rules["largest_excess"] @ self._rules["cost_per_excess"]
        _, reward = _stage_cost_and_reward(self._weights, soc_error, slew_c_rate, cost)
        if self.follows_objective:
            # A step adds at most one unit of the objective, or its own length if that is over an hour.
            reward -= task.weights.violation + max(1.0, task.step_s / 3600)
        return reward


def _rule_row(rule: Rule, task: Task) -> tuple[float, ...]:
    """Return a rule as the fields of a `_RULE`."""
    if rule is SLEW:
        watched = _CURRENT_CHANGE
    elif rule.signal in _WATCHED_INPUTS:
        watched = _WATCHED_INPUTS[rule.signal]
    else:
        watched = rule.signal.output
    floor, ceiling = rule.bounds(task.limits)
    if rule is OVERCHARGE and not task.stop_at_target:
        ceiling = task.target_soc
    sizes = rule.scale.sizes(task.limits, task.capacity_ah)
    cost_per_excess = 0.0 if rule.flag in task.limits.advisory else 1 / sizes.cost_unit
    return watched, floor, ceiling, sizes.tolerance, sizes.largest, cost_per_excess


@register_jitable
def _stage_cost_and_reward(
    weights: np.ndarray, soc_error: float, slew_c_rate: float, cost: float
) -> tuple[float, float]:
    q, r, reward_scale, violation_weight = weights
    stage_cost = q * soc_error**2 + r * slew_c_rate**2
    return stage_cost, -reward_scale * stage_cost - violation_weight * cost


@cached_jit
def _score(
    excess: np.ndarray,
    stage_cost: np.ndarray,
    cost: np.ndarray,
    reward: np.ndarray,
    rules: np.ndarray,
    weights: np.ndarray,
    target_soc: float,
    capacity_ah: float,
    initial_soc: np.ndarray,
    lowest: np.ndarray,
    highest: np.ndarray,
    requested_c_rate: np.ndarray,
    applied_c_rate: np.ndarray,
    slew_c_rate: np.ndarray,
) -> None:
    """Fill the first four arrays with the judgement of a step."""
    for env in range(len(reward)):
        cost[env] = 0.0
        for index, rule in enumerate(rules):
            if rule.watched == _REQUESTED_CURRENT:
                low = high = requested_c_rate[env]
            elif rule.watched == _CURRENT_CHANGE:
                low = high = slew_c_rate[env]
            elif rule.watched == _APPLIED_AMPERES:
                low = high = applied_c_rate[env] * capacity_ah
            elif rule.watched == _APPLIED_POWER:
                low = high = applied_c_rate[env] * capacity_ah * highest[env, Output.VOLTAGE_V.value]
            else:
                low = lowest[env, int(rule.watched)]
                high = highest[env, int(rule.watched)]
            floor = initial_soc[env] if index == _OVERCHARGE_RULE else rule.floor
            beyond = max(high - rule.ceiling, floor - low)
            excess[env, index] = beyond if beyond > rule.tolerance else 0.0
            cost[env] += min(excess[env, index], rule.largest_excess) * rule.cost_per_excess
        soc_error = lowest[env, Output.SOC.value] - target_soc
        stage_cost[env], reward[env] = _stage_cost_and_reward(weights, soc_error, slew_c_rate[env], cost[env])
