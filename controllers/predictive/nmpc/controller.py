"""The controller `nmpc`."""

import math

from bfc_gym.data.dataset import Dataset
from bfc_gym.data.lab import Lab
from bfc_gym.problem.actions import Action
from bfc_gym.problem.task import Measurement, Task
from bfc_gym.support.errors import InputError
from controllers.base import Controller, fitted
from controllers.fail_safe import FailSafe
from controllers.governor import ReferenceGovernor
from controllers.predictive.nmpc.identification import Identification
from controllers.predictive.nmpc.model import CorrectedSpme
from controllers.predictive.nmpc.predictor import NmpcPredictor
from controllers.predictive.nmpc.problem import ControlProblem
from controllers.predictive.nmpc.settings import NmpcSettings
from controllers.predictive.nonlinear.probe import probing_sequence
from controllers.toolkit import options, signals
from controllers.toolkit.threads import on_one_thread


class Nmpc(Controller):
    """Nonlinear MPC on the nominal SPMe, corrected by the offline data, with an estimator for each cell.

    Args:
        risk: The share of charges in which a hidden anode potential may fall below its prediction interval.

    Raises:
        InputError: `risk` is not from 1e-6 to 0.5.
    """

    def __init__(self, risk: float = NmpcSettings.risk) -> None:
        self.settings = NmpcSettings(risk=options.number("risk", risk, 1e-6, 0.5))
        self._data: Dataset | None = None
        self._governor: ReferenceGovernor | None = None

    def fit(self, task: Task, data: Dataset) -> None:
        signals.check_step(task, data)
        self._data = data

    @on_one_thread
    def train(self, task: Task, lab: Lab) -> None:
        data = fitted(self._data)
        settings = self.settings
        model = CorrectedSpme(lab.nominal_model(), task, data, settings)
        self._predictor = NmpcPredictor(model, Identification(model, data, settings), settings)
        fail_safe = FailSafe(data, settings.fail_safe)
        self._governor = ReferenceGovernor(self._predictor, task, settings.governor, fail_safe)
        self._probe = probing_sequence(data).tolist() if task.anode_is_hidden else []

    def reset(self, task: Task, seed: int) -> None:
        if self._governor is None:
            raise InputError(
                "nmpc needs the nominal model. Call `fit`, and then `train(task, Lab(scenario))`."
            )
        self._governor.reset(task)
        self._task = task
        self._probe_left = list(self._probe)
        self._last_c_rate = 0.0
        # With one input and no deadline, the best plan takes the highest safe current, so none is needed.
        needs_plan = task.thermal.exists or task.deadline_s is not None
        self._problem = ControlProblem(task, self._predictor, self.settings) if needs_plan else None
        self.fallback_steps = 0

    @on_one_thread
    def act(self, measurement: Measurement) -> float | Action:
        governor = fitted(self._governor)
        deadline = self._problem and self._problem.deadline
        if deadline and deadline.is_charged(self._last_c_rate, measurement):
            c_rate, thermal_w = deadline.resting_inputs
        else:
            governor.observe(measurement)
            self.diagnostics = governor.diagnostics()
            c_rate, thermal_w = self._request(measurement)
            decision = governor.nearest_safe(c_rate, thermal_w)
            c_rate = decision.c_rate
            if not decision.feasible:
                self.fallback_steps += 1
        self._last_c_rate = c_rate
        return Action(c_rate, thermal_w) if self._task.thermal.exists else c_rate

    def _request(self, measurement: Measurement) -> tuple[float, float]:
        """Return the C-rate and the power that the objective asks for."""
        probe_c_rate = self._probe_left.pop(0) if self._probe_left else None
        if self._predictor.estimator.has_failed:
            return 0.0, 0.0
        if self._problem is None:
            c_rate = math.inf if probe_c_rate is None else probe_c_rate
            return c_rate, 0.0
        return self._problem.solve(measurement, fitted(self._governor).charger_ceiling, probe_c_rate)
