"""`adaptive-deepc`."""

import math

import numpy as np

from bfc_gym.data.dataset import Dataset, Run
from bfc_gym.problem.task import Measurement, Task
from controllers.base import Prediction, PredictiveController, fitted
from controllers.predictive.adaptive.design import Design
from controllers.predictive.adaptive.guard import Decision, Guard
from controllers.toolkit import signals


class AdaptiveDeePC(PredictiveController):
    """Charges at the highest current from which its predictor sees a safe ramp down.

    The paper's cost falls with every gain in SOC, and its weight on Δu is slight, so this is close to its
    optimum. A search along one line stands in for the QP, and takes the square of the current exactly.
    """

    design = Design()

    def __init__(self) -> None:
        self._guard: Guard | None = None
        self._decision: Decision | None = None

    def fit(self, task: Task, data: Dataset) -> None:
        self._guard = Guard(task, data, self.design)

    def reset(self, task: Task, seed: int) -> None:
        fitted(self._guard).reset(task)
        self._decision, self.fallback_steps = None, 0

    def act(self, measurement: Measurement) -> float:
        guard = fitted(self._guard)
        guard.observe(measurement)
        self._decision = guard.nearest_safe(math.inf)
        self.fallback_steps += not self._decision.feasible
        return self._decision.c_rate

    @property
    def prediction(self) -> Prediction | None:
        if self._decision is None or not self._decision.feasible:
            return None
        return signals.as_prediction(fitted(self._guard).plan(self._decision.c_rate))

    def forecast(self, past: Run, c_rate: np.ndarray) -> Prediction:
        """The predictor alone, without the offset that it learns during an episode."""
        predictor = fitted(self._guard).predictor
        plan = signals.checked_plan(c_rate, predictor.horizon)
        model = predictor.model_after(signals.past_of(past, predictor.past_steps, predictor.channels))
        return signals.as_prediction(np.column_stack([plan, model.outputs(plan[None])[0]]))
