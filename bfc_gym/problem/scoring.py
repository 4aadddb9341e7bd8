"""The paper's limits and cost, as violation flags and a reward. Every array has one row per cell."""

from typing import NamedTuple

import numpy as np

from bfc_gym.problem.task import CURRENT_PER_C, FLAGS, PERCENT, SOC_TOLERANCE, Task
from bfc_gym.support.jit import cached_jit

# The excess that counts as one unit of `cost`, where no limit gives a natural one.
_UNIT_V, _UNIT_K, _UNIT_SOC = 0.02, 1.0, 0.01
_LARGEST_SOC_EXCESS = 0.1
_SOC = FLAGS.index("soc")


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
        limits = task.limits
        span = limits.max_c_rate - limits.min_c_rate
        voltage = (limits.voltage_tolerance_v, _UNIT_V, limits.cutoff_margin_v)
        temperature = (limits.temperature_tolerance_k, _UNIT_K, limits.cutoff_margin_k)
        slew, floor_v = limits.max_slew_c_rate, limits.min_anode_potential_v
        highest_soc = np.inf if task.stop_at_target else task.target_soc
        # The range, the tolerance, the unit of cost, and the largest excess that counts, which bounds a cost.
        rules = {
            "current": (limits.min_c_rate, limits.max_c_rate, limits.c_rate_tolerance, span, span),
            "slew": (-slew, slew, limits.c_rate_tolerance, slew, span),
            "voltage_high": (-np.inf, limits.max_voltage_v, *voltage),
            "voltage_low": (limits.min_voltage_v, np.inf, *voltage),
            "temperature_high": (-np.inf, limits.max_temperature_c, *temperature),
            "temperature_low": (limits.min_temperature_c, np.inf, *temperature),
            "soc": (-np.inf, highest_soc, SOC_TOLERANCE, _UNIT_SOC, _LARGEST_SOC_EXCESS),
            "plating": (-np.inf if floor_v is None else floor_v, np.inf, *voltage),
        }
        self._rules = np.array([(*rules[flag], flag not in limits.advisory) for flag in FLAGS])
        weights = task.weights
        q, r = weights.soc * PERCENT**2, weights.slew * CURRENT_PER_C**2
        self._terms = np.array([task.target_soc, q, r, weights.reward_scale, weights.violation])
        *_, unit, largest, binding = self._rules.T
        worst_stage_cost, worst_cost = (
            q * (1 - task.target_soc) ** 2 + r * span**2,
            largest @ (binding / unit),
        )
        self._worst_reward = -weights.reward_scale * worst_stage_cost - weights.violation * worst_cost

    def score(
        self,
        outputs: np.ndarray,
        requested_c_rate: np.ndarray,
        slew_c_rate: np.ndarray,
        initial_soc: np.ndarray,
    ) -> Score:
        count = len(outputs)
        score = Score(np.empty((count, len(FLAGS))), np.empty(count), np.empty(count), np.empty(count))
        _score(self._rules, self._terms, outputs, requested_c_rate, slew_c_rate, initial_soc, *score)
        return score

    def forfeit(self, steps_left: np.ndarray) -> np.ndarray:
        """The reward for breaking off: the worst possible, for this step and each one that it cuts off."""
        return (steps_left + 1) * self._worst_reward * (self._task.weights.violation > 0)


@cached_jit
def _score(
    rules: np.ndarray,
    terms: np.ndarray,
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
    target_soc, q, r, reward_scale, violation = terms
    for lane in range(len(outputs)):
        voltage_v, temperature_c, soc, anode_v = outputs[lane, :4]
        asked, slew = requested_c_rate[lane], slew_c_rate[lane]
        watched = (asked, slew, voltage_v, voltage_v, temperature_c, temperature_c, soc, anode_v)  # as FLAGS
        cost[lane] = 0.0
        for flag, value in enumerate(watched):
            lowest, highest, tolerance, unit, largest, binding = rules[flag]
            past = max(value - highest, (initial_soc[lane] if flag == _SOC else lowest) - value)
            excess[lane, flag] = past if past > tolerance else 0.0
            cost[lane] += min(excess[lane, flag], largest) * (binding / unit)
        stage_cost[lane] = q * (soc - target_soc) ** 2 + r * slew**2
        reward[lane] = -reward_scale * stage_cost[lane] - violation * cost[lane]
