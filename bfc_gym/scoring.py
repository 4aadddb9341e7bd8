"""The paper's limits and cost, as violation flags and a reward. Every array has one row per cell."""

import numpy as np

from bfc_gym.cell.signals import Output
from bfc_gym.task import CURRENT_PER_C, FLAGS, PERCENT, SOC_TOLERANCE, Task

# The excess that counts as one unit of `cost`, where no limit gives a natural one.
_UNIT_V, _UNIT_K, _UNIT_SOC = 0.02, 1.0, 0.01
_LARGEST_SOC_EXCESS = 0.1

_CURRENT, _SLEW, _SOC = (FLAGS.index(flag) for flag in ("current", "slew", "soc"))
_WATCHED_OUTPUTS = {
    "voltage_high": Output.VOLTAGE_V,
    "voltage_low": Output.VOLTAGE_V,
    "temperature_high": Output.TEMPERATURE_C,
    "temperature_low": Output.TEMPERATURE_C,
    "soc": Output.SOC,
    "plating": Output.ANODE_POTENTIAL_V,
}
_OUTPUT_OF_FLAG = np.array([_WATCHED_OUTPUTS.get(flag, 0) for flag in FLAGS])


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
        table = np.array([rules[flag] for flag in FLAGS]).T.copy()
        self._lowest, self._highest, self._tolerance, unit, self._largest = table
        self._cost_per_excess = np.array([flag not in limits.advisory for flag in FLAGS]) / unit
        worst_stage_cost = self.stage_cost(np.array(task.target_soc - 1), np.array(span))
        self._worst_reward = self.reward(worst_stage_cost, self.cost(self._largest))

    def excess(
        self,
        outputs: np.ndarray,
        requested_c_rate: np.ndarray,
        slew_c_rate: np.ndarray,
        initial_soc: np.ndarray,
    ) -> np.ndarray:
        """How far each limit is passed, in its own unit and the order of `FLAGS`; 0 within its tolerance."""
        values = outputs.take(_OUTPUT_OF_FLAG, axis=1)
        values[:, _CURRENT], values[:, _SLEW] = requested_c_rate, slew_c_rate
        short = self._lowest - values
        short[:, _SOC] = initial_soc - values[:, _SOC]
        past = np.maximum(values - self._highest, short)
        return np.where(past > self._tolerance, past, 0.0)

    def cost(self, excess: np.ndarray) -> np.ndarray:
        return (np.minimum(excess, self._largest) * self._cost_per_excess).sum(axis=-1)

    def stage_cost(self, soc: np.ndarray, slew_c_rate: np.ndarray) -> np.ndarray:
        """One term of the paper's cost: Q·(SOC − target)² + R·Δu²."""
        task = self._task
        tracking = task.weights.soc * PERCENT**2 * (soc - task.target_soc) ** 2
        return tracking + task.weights.slew * CURRENT_PER_C**2 * slew_c_rate**2

    def reward(self, stage_cost: np.ndarray, cost: np.ndarray) -> np.ndarray:
        return -self._task.weights.reward_scale * stage_cost - self._task.weights.violation * cost

    def forfeit(self, steps_left: np.ndarray) -> np.ndarray:
        """The reward for breaking off: the worst possible, for this step and each one that it cuts off."""
        return (steps_left + 1) * self._worst_reward * (self._task.weights.violation > 0)
