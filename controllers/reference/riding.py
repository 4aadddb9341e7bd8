"""Limit-riding on the true plant."""

import functools
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from bfc_gym.plant.plant import Plant
from bfc_gym.problem.limits import SOC_TOLERANCE
from bfc_gym.problem.signals import Output
from bfc_gym.problem.task import Task
from controllers.reference.allowance import Allowance

_C_RATE_RESOLUTION = 2e-5


class Rider:
    """Finds the highest current from which a ramp down at the slew limit still keeps the limits.

    `thermal_w` gives the power of the step that a plant is about to take.
    """

    def __init__(self, task: Task, thermal_w: Callable[[Plant], float]) -> None:
        self._task, self._allowance, self._thermal_w = task, Allowance(task), thermal_w

    def highest_safe(self, plant: Plant, ceiling_c_rate: float) -> float:
        present, slew = plant.c_rate.item(), self._allowance.slew_c_rate
        low = min(max(0.0, present - slew), present + slew)
        high = max(low, min(ceiling_c_rate, present + slew, self._task.limits.max_c_rate))
        excess = functools.cache(functools.partial(self._worst_excess, plant))
        if high == low or excess(high) <= 0:
            return high
        if excess(low) >= 0:
            return low
        return max(low, brentq(excess, low, high, xtol=_C_RATE_RESOLUTION) - _C_RATE_RESOLUTION)

    def _worst_excess(self, plant: Plant, c_rate: float) -> float:
        """The highest excess while `c_rate` is held for one step and then ramped down."""
        task, allowance = self._task, self._allowance
        worst = previous = np.full(np.count_nonzero(allowance.eased_by_rest), -np.inf)
        while True:
            # As the environment will round it, so that both solve the very same step.
            rounded = task.limits.to_c_rate(task.limits.to_action(c_rate))
            plant = plant.preview(rounded, self._thermal_w(plant))
            excess = allowance.excess(plant)[0, allowance.eased_by_rest]
            if not np.isfinite(excess).all():
                return 1.0
            worst = np.maximum(worst, excess)
            finished = task.stop_at_target and plant.outputs[0, Output.SOC] >= task.target_soc - SOC_TOLERANCE
            # In steady conditions, what falls under a falling current has peaked.
            ramp_s = task.step_s * c_rate / allowance.slew_c_rate
            peaked = (excess <= previous).all() and not plant.changes_within(ramp_s)
            if finished or peaked or c_rate <= 0:
                return float(worst.max())
            previous, c_rate = excess, max(c_rate - allowance.slew_c_rate, 0.0)
