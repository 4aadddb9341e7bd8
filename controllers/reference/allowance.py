"""What the environment lets pass: the binding limits with their tolerances, as every entry has them."""

import numpy as np

from bfc_gym.plant.plant import Plant
from bfc_gym.plant.views import View
from bfc_gym.problem.limits import OVERCHARGE, RULES
from bfc_gym.problem.signals import CURRENT, SOC, TEMPERATURE, VOLTAGE
from bfc_gym.problem.task import Task

# Excesses are compared in volts, with a kelvin as this many.
_VOLTS_PER_K = 0.1


class Allowance:
    def __init__(self, task: Task) -> None:
        limits = task.limits
        self.span_c_rate = limits.max_c_rate - limits.min_c_rate
        # A tenth of the tolerance is left for the rounding of an action to float32.
        allowed = limits.max_slew_c_rate + 0.9 * limits.c_rate_tolerance
        self.slew_c_rate = self.span_c_rate if "slew" in limits.advisory else allowed
        # Where a limit is only advisory, the cut-off still binds.
        bounds = {
            (VOLTAGE, 1): limits.max_voltage_v + limits.cutoff_margin_v,
            (TEMPERATURE, 1): limits.max_temperature_c + limits.cutoff_margin_k,
        }
        for rule in RULES:
            low, high = rule.bounds(limits)
            high = task.target_soc if rule == OVERCHARGE and not task.stop_at_target else high
            for sign, bound in ((-1, low), (1, high)):
                if np.isfinite(bound) and rule.signal != CURRENT and rule.flag not in limits.advisory:
                    allowed = sign * bound + rule.scale.sizes(limits)[0]
                    bounds[rule.signal, sign] = min(allowed, bounds.get((rule.signal, sign), np.inf))
        self._outputs = np.array([signal.output for signal, _ in bounds])
        self._signs, self._bounds = np.array([sign for _, sign in bounds]), np.array(list(bounds.values()))
        self._volts = np.array([_VOLTS_PER_K if signal == TEMPERATURE else 1.0 for signal, _ in bounds])
        #: Which of the limits less current helps to keep.
        self.eased_by_rest = np.array(
            [sign > 0 or signal not in (VOLTAGE, TEMPERATURE, SOC) for signal, sign in bounds]
        )

    def excess(self, plant: Plant) -> np.ndarray:
        """By lane and limit: how far the last step went past what is allowed. Negative is within."""
        lowest, highest = (plant.view(view)[:, self._outputs] for view in (View.LOWEST, View.HIGHEST))
        return (np.where(self._signs > 0, highest, -lowest) - self._bounds) * self._volts
