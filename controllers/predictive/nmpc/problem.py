"""The optimal control problem of each step, where there is a heater or a deadline to plan for.

For a minimum-time charge the cost is the paper's, the squared charge that is still missing:

    Σₖ (2 − charge added until k / the most that the horizon could add)² + Σₖ (change in the heater's level)².

The 2 puts the goal out of the horizon's reach, so that more charge is always better. For a deadline, the cost
is the model's own SEI loss. The constraints are the predictor's.
"""

import math

import numpy as np

from bfc_gym.problem.task import Measurement, Task
from controllers.predictive.nmpc.predictor import NmpcPredictor, Uncertainty
from controllers.predictive.nmpc.settings import NmpcSettings
from controllers.predictive.nonlinear.deadline import DeadlineProblem, SocForecast
from controllers.predictive.nonlinear.sqp import Evaluation, Sqp
from controllers.toolkit.signals import InputPlans


class ControlProblem:
    """The problem of one episode."""

    def __init__(self, task: Task, predictor: NmpcPredictor, settings: NmpcSettings) -> None:
        self._task = task
        self._predictor = predictor
        self._settings = settings
        self._thermal_w = 0.0
        self.deadline = DeadlineProblem(task, settings.deadline) if task.deadline_s else None
        if self.deadline:
            self._sqp = self.deadline.sqp
        else:
            first_c_rate = task.limits.reachable(math.inf, 0.0)
            self._sqp = Sqp(task, settings.sqp, InputPlans(np.full(2, first_c_rate), np.zeros(2)))

    def solve(self, present: Measurement, ceiling: float, probe_c_rate: float | None) -> tuple[float, float]:
        """Return the C-rate and the power of the best plan's first step. A safe probe is played."""
        self._sqp.shift(self._horizon(present.time_s))
        self._uncertainty: Uncertainty | None = None
        is_feasible = False
        if probe_c_rate is not None:
            is_feasible = self._sqp.improve(self._evaluate, present.c_rate, probe_c_rate, ceiling=ceiling)
        if not is_feasible:
            self._sqp.improve(self._evaluate, present.c_rate, ceiling=ceiling)
        c_rate, self._thermal_w = self._sqp.first_inputs
        return c_rate, self._thermal_w

    def _horizon(self, time_s: float) -> int:
        if self.deadline:
            return self.deadline.horizon(time_s)
        ramp_steps = math.ceil(self._task.limits.max_c_rate / self._task.limits.max_slew_c_rate)
        return min(max(2 * ramp_steps, self._settings.sqp.intervals), self._settings.max_horizon)

    def _evaluate(self, plans: InputPlans) -> Evaluation:
        predictor = self._predictor
        steps = self._sqp.interval_steps
        # The uncertainty is taken once in a control step, along the first plan that the model can solve.
        if self._uncertainty is None or np.isnan(self._uncertainty.final_soc_shift):
            self._uncertainty = predictor.uncertainty_along(
                InputPlans(plans.c_rate[:1], plans.thermal_w[:1]), steps
            )
        uncertainty = self._uncertainty

        predicted = predictor.predict(plans, steps)
        excess = predictor.limit_excess(predictor.readings(predicted, uncertainty), uncertainty.margins)
        if self.deadline is None:
            return Evaluation(self._minimum_time_residuals(plans), excess)
        final_soc = predicted.true_soc[:, -1] + uncertainty.final_soc_shift
        losses_ah = np.diff(predicted.sei_loss_ah)
        soc = SocForecast(final_soc, uncertainty.final_soc_std, predictor.soc_correction())
        return self.deadline.evaluate(plans, losses_ah, excess, soc)

    def _minimum_time_residuals(self, plans: InputPlans) -> np.ndarray:
        settings = self._settings
        thermal = self._task.thermal
        time_shares = self._sqp.interval_steps / self._sqp.interval_steps.sum()
        missing = 2 - np.cumsum(plans.c_rate * time_shares, axis=1) / self._task.limits.max_c_rate
        level_changes = np.diff(thermal.to_share(plans.thermal_w), prepend=thermal.to_share(self._thermal_w))
        return np.c_[
            settings.charge_weight * np.sqrt(time_shares) * missing,
            settings.heater_change_weight * level_changes,
        ]
