"""What DeePC, ARX-MPC and SPC share: the paper's cost and constraints, over a linear behaviour."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from bfc_gym.data.dataset import Dataset, Run
from bfc_gym.problem.task import CURRENT_PER_C, Measurement, Task
from bfc_gym.support.errors import match_name
from controllers.base import Prediction, PredictiveController, fitted
from controllers.feedback.loops import landing_c_rate
from controllers.predictive.linear.margins import default_margins
from controllers.predictive.linear.qp import SOLVERS, Affine, ParametricQP, stack, whiten
from controllers.toolkit import signals
from controllers.toolkit.options import number, optional, whole_number
from controllers.toolkit.signals import ANODE, CURRENT, PAPER_UNITS, SOC, TEMPERATURE, VOLTAGE
from controllers.toolkit.threads import on_one_thread

MAX_WINDOW_STEPS = 300


@dataclass(frozen=True)
class Behaviour:
    """The futures that a controller holds possible, in the paper's units.

    θ is the past window, flattened step by step, followed by a 1. `future` is flattened likewise.
    """

    past_steps: int
    future: Affine
    #: Its squared norm is added to the cost.
    penalty: Affine
    #: Held at 0.
    equality: Affine

    @classmethod
    def of_predictor(cls, past_steps: int, future: Affine) -> "Behaviour":
        """The behaviour of a predictor, whose decision z is the future current itself."""
        return cls(past_steps, future, future[:0], future[:0])


class LinearMPC(PredictiveController):
    """Minimises Σ Q·(SOC − target)² + R·Δu² over `horizon` steps, within the limits less their margins.

    Args:
        voltage_margin_v, temperature_margin_k: Kept clear of the limits. None takes them from the data.
        soc_overshoot: Where the charger stops at the target, aim this far past it, so as not to creep up.
        advisory_limits: Whether to impose the advisory limits and the lower SOC bound too, as the paper does.
        solver: "daqp" or "osqp".
    """

    def __init__(
        self,
        horizon: int = 70,
        voltage_margin_v: float | None = None,
        temperature_margin_k: float | None = None,
        soc_overshoot: float = 0.02,
        advisory_limits: bool = False,
        solver: str = "daqp",
    ) -> None:
        self.horizon = whole_number("horizon", horizon, 1, MAX_WINDOW_STEPS)
        self.voltage_margin_v = optional(number, "voltage_margin_v", voltage_margin_v, high=1)
        self.temperature_margin_k = optional(number, "temperature_margin_k", temperature_margin_k)
        self.soc_overshoot = number("soc_overshoot", soc_overshoot, high=1)
        self.advisory_limits = advisory_limits
        self.solver = match_name("solver", str(solver), SOLVERS)
        self._task: Task | None = None
        self._theta: np.ndarray | None = None
        self._solution: np.ndarray | None = None

    @abstractmethod
    def _learn(self, runs: list[np.ndarray]) -> Behaviour:
        """The behaviour of `runs`, which are in the paper's units."""

    @on_one_thread
    def fit(self, task: Task, data: Dataset) -> None:
        runs = signals.signals_of(task, data)
        self._units = PAPER_UNITS[: runs[0].shape[1]]
        self._behaviour = self._learn([run * self._units for run in runs])
        self._forecaster: np.ndarray | None = None
        self._margins = default_margins(runs)
        self._lowest_seen_c_rate = min(0.0, *(run[:, CURRENT].min() for run in runs))
        if self.voltage_margin_v is not None:
            self._margins[VOLTAGE] = self._margins[ANODE:] = self.voltage_margin_v
        if self.temperature_margin_k is not None:
            self._margins[TEMPERATURE] = self.temperature_margin_k
        self._take_on(task)

    def reset(self, task: Task, seed: int) -> None:
        if task != fitted(self._task):
            self._take_on(task)
        self._restart()

    def act(self, measurement: Measurement) -> float:
        task = fitted(self._task)
        limits, channels = task.limits, len(self._units)
        row = signals.row_of(measurement, channels) * self._units
        if self._theta is None:
            self._theta = np.append(signals.padded_past(row[None], self._behaviour.past_steps), 1.0)
        else:
            self._theta[: -1 - channels] = self._theta[channels:-1]
            self._theta[-1 - channels : -1] = row
        first_move = self._solve(self._theta)
        if first_move is None:
            # Less current lowers the voltage and the heat, and lifts the anode: safe for every upper limit.
            self.fallback_steps += 1
            return limits.reachable(0.0, measurement.c_rate)
        # At rest, the regularisation pulls towards the middle of the data. It must not empty the cell.
        lowest_c_rate = -landing_c_rate(measurement.soc - task.target_soc, task)
        return limits.reachable(max(first_move / CURRENT_PER_C, lowest_c_rate), measurement.c_rate)

    @property
    def prediction(self) -> Prediction | None:
        if self._solution is None or self._theta is None:
            return None
        future = self._future(self._solution, self._theta)
        return signals.as_prediction(future.reshape(self.horizon, -1) / self._units)

    @on_one_thread
    def forecast(self, past: Run, c_rate: np.ndarray) -> Prediction:
        fitted(self._task)
        plan, channels = signals.checked_plan(c_rate, self.horizon), len(self._units)
        if self._forecaster is None:
            self._forecaster = forecaster(self._behaviour, channels)
        window = signals.past_of(past, self._behaviour.past_steps, channels) * self._units
        held = np.pad(plan, (0, self.horizon - len(plan)), mode="edge") * self._units[CURRENT]
        future = self._forecaster @ np.concatenate([window.ravel(), [1.0], held])
        return signals.as_prediction(future.reshape(-1, channels)[: len(plan)] / self._units)

    @on_one_thread
    def _take_on(self, task: Task) -> None:
        """Set the reference, and the bounds of each channel, in the paper's units."""
        lower, upper = signals.output_bounds(task, len(self._units), advisory=self.advisory_limits)
        # Data that never discharges says nothing of what a discharge does.
        lower[CURRENT] = max(lower[CURRENT], self._lowest_seen_c_rate)
        upper[SOC] = task.target_soc + self.soc_overshoot * task.stop_at_target
        if self.advisory_limits:
            lower[SOC] = task.initial_soc - 1e-6
        self._lower, self._upper = (
            (lower + self._margins) * self._units,
            (upper - self._margins) * self._units,
        )
        self._reference = self._upper[SOC]
        self._slew = task.limits.max_slew_c_rate * self._units[CURRENT]
        self._task = task
        self._build(task)
        self._restart()

    def _build(self, task: Task) -> None:
        behaviour, channels = self._behaviour, len(self._units)
        future = behaviour.future
        theta = Affine(
            np.zeros((future.on_theta.shape[1], future.on_z.shape[1])), np.eye(future.on_theta.shape[1])
        )
        last_current, one = theta[[-1 - channels + CURRENT]], theta[[-1] * self.horizon]
        current, soc = future[CURRENT::channels], future[SOC::channels]
        slew = current - stack(last_current, current[:-1])
        # The floor keeps the problem strictly convex when the task sets R to 0.
        cost = stack(
            (soc - one.scaled(self._reference)).scaled(np.sqrt(task.weights.soc)),
            slew.scaled(np.sqrt(max(task.weights.slew, 1e-6))),
            behaviour.penalty,
        )
        lower = np.concatenate([np.tile(self._lower, self.horizon), np.full(self.horizon, -self._slew)])
        upper = np.concatenate([np.tile(self._upper, self.horizon), np.full(self.horizon, self._slew)])
        steps = self._constrained_steps()
        imposed = np.concatenate([steps.repeat(channels), steps])
        bounded = stack(future, slew)[imposed]
        self._qp = ParametricQP(
            cost, behaviour.equality, bounded, lower[imposed], upper[imposed], self.solver
        )
        self._future = future.after(self._qp.z)
        self._first_move = self._future[CURRENT]

    def _constrained_steps(self) -> np.ndarray:
        """At which steps of the horizon the limits are imposed."""
        return np.ones(self.horizon, dtype=bool)

    def _restart(self) -> None:
        self._theta, self._solution, self.fallback_steps = None, None, 0
        self._qp.restart()

    def _solve(self, theta: np.ndarray) -> float | None:
        """The first move of the optimal plan, in the paper's units. The rest is worked out when asked for."""
        self._solution = self._qp.solve(theta)
        return None if self._solution is None else float(self._first_move(self._solution, theta))


def forecaster(behaviour: Behaviour, channels: int) -> np.ndarray:
    """The matrix from θ and the future current to the future that the behaviour penalises least."""
    future, current = behaviour.future, behaviour.future[CURRENT::channels]
    horizon = len(current.on_z)

    def extended(part: Affine, on_current: np.ndarray | None = None) -> Affine:
        on_current = np.zeros((len(part.on_z), horizon)) if on_current is None else on_current
        return Affine(part.on_z, np.hstack([part.on_theta, on_current]))

    if not len(behaviour.penalty.on_z):
        return np.hstack([future.on_theta, future.on_z])
    equality = stack(extended(behaviour.equality), extended(current, -np.eye(horizon)))
    return extended(future).after(whiten(extended(behaviour.penalty), equality)).on_theta
