"""The paper's limits and cost, as violation flags and a reward. Every array has one row per cell."""

from enum import IntEnum, auto
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from bfc_gym.problem.limits import FLAGS, OVERCHARGE, RULES, SLEW
from bfc_gym.problem.signals import CURRENT, SOC, Output
from bfc_gym.problem.task import CURRENT_PER_C, PERCENT, Task
from bfc_gym.support.jit import cached_jit

# What a rule watches, where that is no output.
_REQUEST, _SLEW = -1, -2
_SOC, _OVERCHARGE = int(Output.SOC), RULES.index(OVERCHARGE)


class Outcome(IntEnum):
    """How an episode stands. In lower case, the ends are the values of `info["outcome"]`."""

    RUNNING = 0
    CHARGED = auto()
    TIMEOUT = auto()
    TRIPPED = auto()
    SOLVER_FAILURE = auto()


OUTCOMES = tuple(outcome.name.lower() for outcome in Outcome if outcome)


class Score(NamedTuple):
    #: How far each limit is passed, in its own unit and the order of `FLAGS`; 0 within its tolerance.
    excess: np.ndarray
    #: One term of the paper's cost: Q·(SOC − target)² + R·Δu².
    stage_cost: np.ndarray
    cost: np.ndarray
    reward: np.ndarray


class Scorer:
    def __init__(self, task: Task) -> None:
        self._task = task
        limits, weights = task.limits, task.weights
        rules = []
        for rule in RULES:
            watched = _SLEW if rule == SLEW else _REQUEST if rule.signal == CURRENT else rule.signal.output
            lowest, highest = rule.bounds(limits)
            if rule == OVERCHARGE and not task.stop_at_target:
                highest = task.target_soc
            tolerance, unit, largest = rule.scale.sizes(limits)
            rules.append(
                (watched, lowest, highest, tolerance, largest, (rule.flag not in limits.advisory) / unit)
            )
        self._rules = np.array(rules)
        q, r = weights.soc * PERCENT**2, weights.slew * CURRENT_PER_C**2
        self._terms = np.array([q, r, weights.reward_scale, weights.violation])
        *_, largest, cost_per_excess = self._rules.T
        span = limits.max_c_rate - limits.min_c_rate
        # Without a discharge, or a charge that goes on past the target, SOC stays from 0 to 1.
        lowest_soc, highest_soc = (
            SOC.lowest * (limits.min_c_rate < 0),
            1 if task.stop_at_target else SOC.highest,
        )
        worst_soc_error = max(task.target_soc - lowest_soc, highest_soc - task.target_soc)
        _, self._worst_reward = _reward(self._terms, worst_soc_error, span, largest @ cost_per_excess)

    def score(
        self,
        outputs: np.ndarray,
        requested_c_rate: np.ndarray,
        slew_c_rate: np.ndarray,
        initial_soc: np.ndarray,
    ) -> Score:
        count, target_soc = len(outputs), self._task.target_soc
        score = Score(np.empty((count, len(FLAGS))), np.empty(count), np.empty(count), np.empty(count))
        _score(
            self._rules, self._terms, target_soc, outputs, requested_c_rate, slew_c_rate, initial_soc, *score
        )
        return score

    def forfeit(self, steps_left: np.ndarray) -> np.ndarray:
        """The reward for breaking off: the worst possible, for this step and each one that it cuts off."""
        return (steps_left + 1) * self._worst_reward


@register_jitable
def _reward(terms: np.ndarray, soc_error: float, slew_c_rate: float, cost: float) -> tuple[float, float]:
    """The paper's stage cost, and the reward."""
    q, r, reward_scale, violation = terms
    stage_cost = q * soc_error**2 + r * slew_c_rate**2
    return stage_cost, -reward_scale * stage_cost - violation * cost


@cached_jit
def _score(
    rules: np.ndarray,
    terms: np.ndarray,
    target_soc: float,
    outputs: np.ndarray,
    requested_c_rate: np.ndarray,
    slew_c_rate: np.ndarray,
    initial_soc: np.ndarray,
    excess: np.ndarray,
    stage_cost: np.ndarray,
    cost: np.ndarray,
    reward: np.ndarray,
) -> None:
    """Compiled, because for one cell the same in NumPy takes half as long as the physics."""
    for lane in range(len(outputs)):
        cost[lane] = 0.0
        for flag in range(len(rules)):
            watched, lowest, highest, tolerance, largest, cost_per_excess = rules[flag]
            if watched < 0:
                value = requested_c_rate[lane] if watched == _REQUEST else slew_c_rate[lane]
            else:
                value = outputs[lane, int(watched)]
            past = max(value - highest, (initial_soc[lane] if flag == _OVERCHARGE else lowest) - value)
            excess[lane, flag] = past if past > tolerance else 0.0
            cost[lane] += min(excess[lane, flag], largest) * cost_per_excess
        soc_error = outputs[lane, _SOC] - target_soc
        stage_cost[lane], reward[lane] = _reward(terms, soc_error, slew_c_rate[lane], cost[lane])
