"""The plan that is charged by a deadline with the least capacity lost, on the learned predictors.

Both inputs are lines between a few knots over the time that is left. The loss is a sum of squares, and so
are the penalties for passing a limit or falling short, so each step improves the last plan by Gauss-Newton.
"""

import numpy as np
from scipy import optimize

from bfc_gym.problem.task import Task
from controllers.predictive.kernel.guard import KernelGuard
from controllers.predictive.kernel.model import basis, history
from controllers.predictive.kernel.model.ageing import Ageing
from controllers.predictive.kernel.model.charges import thinned
from controllers.toolkit.threads import on_one_thread

_KNOTS, _MOST_CHECKS = 7, 40
# The plan leaves the guard nothing to correct, and ends early and high enough for the counter's error.
_RESERVE_V, _RESERVE_STEPS, _RESERVE_SOC, _SOC_DEVIATIONS = 0.003, 1, 0.004, 3.0
# A miss by one of these costs as much as the whole charge would at the usual rate of loss.
_DEAR_V, _DEAR_K, _DEAR_SOC = 0.005, 2.0, 0.005
# A cell ages least while it is empty, so the first plan is late.
_FIRST_PACE = np.linspace(0.5, 1.5, _KNOTS)
_NUDGE, _DAMPING, _STEP_SHARES = 1e-3, 0.1, np.array([0.0, 0.03, 0.1, 0.3, 0.6, 1.0])


class DeadlinePlanner:
    """Knots are shares of the largest current, and the thermal action from -1 to 1."""

    def __init__(self, task: Task, deadline_s: float, guard: KernelGuard, ageing: Ageing) -> None:
        self._task, self._deadline_s, self._guard, self._ageing = task, deadline_s, guard, ageing
        steady_c_rate = (task.target_soc - task.initial_soc) * 3600 / deadline_s
        self._knots = np.array(
            [np.minimum(_FIRST_PACE * steady_c_rate / task.limits.max_c_rate, 1), np.zeros(_KNOTS)]
        )
        self._lowest = np.repeat([0.0, -1.0], _KNOTS)
        self._steps = 0

    @on_one_thread
    def inputs_at(self, time_s: float) -> tuple[float, float]:
        """The current and the power for the next step."""
        steps = max(int((self._deadline_s - time_s) / self._task.step_s) - _RESERVE_STEPS, 1)
        places = np.linspace(0, 1, _KNOTS)
        passed = max(1 - steps / max(self._steps, 1), 0.0)
        knots = np.hstack([np.interp(passed + (1 - passed) * places, places, each) for each in self._knots])
        middles = (np.arange(steps) + 0.5) / steps
        self._steps, self._lines = (
            steps,
            np.array([np.interp(middles, places, one) for one in np.eye(_KNOTS)]),
        )
        self._checked = thinned(steps, _MOST_CHECKS)
        knots = self._improved(knots)
        self._knots = knots.reshape(2, _KNOTS)
        c_rate, thermal_w = self._inputs(knots)
        return float(c_rate[0]), float(thermal_w[0])

    def _improved(self, knots: np.ndarray) -> np.ndarray:
        guard, belief = self._guard, self._guard.belief
        rows = belief.rows_after(*self._inputs(knots))[self._checked]
        # The bands are costly, so they are taken along the last plan, and kept for those near it.
        margins_v = guard.worst_potentials_v(belief.band(rows)) - belief.rough_potentials_v(rows)
        goal = self._task.target_soc
        if self._task.stop_at_target:
            goal += _RESERVE_SOC + _SOC_DEVIATIONS * belief.soc_deviation(rows[-1])

        nudges = np.diag(np.where(knots > 0.5, -_NUDGE, _NUDGE))
        residuals = self._residuals(np.vstack([knots, knots + nudges]), margins_v, goal)
        slopes = (residuals[1:] - residuals[0]).T / nudges.diagonal()
        step = optimize.lsq_linear(
            np.vstack([slopes, _DAMPING * np.eye(len(knots))]),
            np.r_[-residuals[0], np.zeros(len(knots))],
            (self._lowest - knots, 1 - knots),
            "bvls",
        ).x
        trials = knots + _STEP_SHARES[:, None] * step
        return trials[np.square(self._residuals(trials, margins_v, goal)).sum(axis=1).argmin()]

    def _inputs(self, knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        current, thermal = (each @ self._lines for each in np.split(knots, 2, axis=-1))
        return self._task.limits.max_c_rate * current, self._task.thermal.to_watts(thermal)

    def _residuals(self, knots: np.ndarray, margins_v: np.ndarray, goal: float) -> np.ndarray:
        guard, belief = self._guard, self._guard.belief
        rows = belief.rows_after(*self._inputs(knots))[:, self._checked]
        potentials_v, temperature_c = belief.rough_potentials_v(rows), rows[..., history.TEMPERATURE]
        lowest_c, highest_c = guard.temperature_bounds_c()
        # Beyond the lab's data, an optimiser would find the predictor's faults and take them for gains.
        lowest_c = max(lowest_c, guard.population.coldest_c)
        by_step = [
            np.sqrt(self._ageing.rate(rows, potentials_v[..., basis.ANODE])),
            np.maximum(guard.potential_excess_v(potentials_v + margins_v) + _RESERVE_V, 0) / _DEAR_V,
            (temperature_c - np.clip(temperature_c, lowest_c, highest_c)) / _DEAR_K,
        ]
        shares = np.diff(self._checked, prepend=-1) * self._task.step_s / self._deadline_s
        short = (goal - belief.soc(rows[:, -1:])) / _DEAR_SOC
        return np.hstack([*(np.sqrt(shares) * each for each in by_step), short])
