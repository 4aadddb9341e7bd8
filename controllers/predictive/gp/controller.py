"""The controller `gp-mpc`. It makes a request for its objective, which the governor then limits."""

import math

import numpy as np

from bfc_gym.data.dataset import Dataset, Run
from bfc_gym.problem.actions import Action
from bfc_gym.problem.task import Measurement, Task
from controllers.base import Prediction, PredictiveController, fitted
from controllers.fail_safe import FailSafe
from controllers.governor import Decision, ReferenceGovernor
from controllers.predictive.adaptive.controller import AdaptiveDeePC
from controllers.predictive.gp import features
from controllers.predictive.gp.ageing import AgeingModel
from controllers.predictive.gp.features import Feature
from controllers.predictive.gp.network import Potential
from controllers.predictive.gp.posterior import GpPosterior
from controllers.predictive.gp.predictor import GpPredictor
from controllers.predictive.gp.settings import GpMpcSettings
from controllers.predictive.nonlinear.deadline import DeadlineProblem, SocForecast
from controllers.predictive.nonlinear.probe import probing_sequence
from controllers.predictive.nonlinear.sqp import UNIT_K, UNIT_V, Evaluation
from controllers.toolkit import options, signals
from controllers.toolkit.signals import InputPlans
from controllers.toolkit.threads import on_one_thread

_MAX_FORECAST_STEPS = 1000
_FORECAST_ITERATIONS = 4
_MAX_SIMULATED_STEPS = 200


class GpMpc(PredictiveController):
    """Charges under a plating limit that it cannot measure, with a Gaussian process from a lab's charges.

    Where no limit is hidden there is nothing to infer, and it hands over to `adaptive-deepc`.

    Args:
        risk: The share of charges in which the anode potential may fall below its prediction interval.

    Raises:
        InputError: `risk` is not from 1e-6 to 0.5.
    """

    def __init__(self, risk: float = GpMpcSettings.risk) -> None:
        self.settings = GpMpcSettings(risk=options.number("risk", risk, 1e-6, 0.5))
        self.note = ""
        self._substitute: AdaptiveDeePC | None = None
        self._governor: ReferenceGovernor | None = None
        self._decision: Decision | None = None

    def fit(self, task: Task, data: Dataset) -> None:
        self._substitute = None
        self._governor = None
        self.note = ""
        if not task.anode_is_hidden:
            self.note = "runs as adaptive-deepc, because no limit is hidden"
            self._substitute = AdaptiveDeePC()
            self._substitute.fit(task, data)
            return
        self._predictor = GpPredictor(task, data, self.settings)
        fail_safe = FailSafe(data, self.settings.fail_safe)
        self._governor = ReferenceGovernor(self._predictor, task, self.settings.governor, fail_safe)
        self._ageing = AgeingModel(data) if task.deadline_s and AgeingModel.can_fit(data) else None
        self._probe = self._choose_probe(task, data)

    def reset(self, task: Task, seed: int) -> None:
        self._task = task
        self._decision = None
        self.fallback_steps = 0
        if self._substitute:
            self._substitute.reset(task, seed)
            return
        fitted(self._governor).reset(task)
        self._probe_left = list(self._probe)
        self._deadline = (
            DeadlineProblem(task, self.settings.deadline) if task.deadline_s and self._ageing else None
        )

    def act(self, measurement: Measurement) -> float | Action:
        if self._substitute:
            c_rate = self._substitute.act(measurement)
            self.fallback_steps = self._substitute.fallback_steps
            return c_rate

        governor = fitted(self._governor)
        governor.observe(measurement)
        self.diagnostics = governor.diagnostics()
        c_rate, thermal_w = self._request(measurement)
        decision = governor.nearest_safe(c_rate, thermal_w if self.settings.control_heater else None)
        self._decision = decision
        if not decision.feasible:
            self.fallback_steps += 1
        if decision.thermal_w is None or not self._task.thermal.exists:
            return decision.c_rate
        return Action(decision.c_rate, decision.thermal_w)

    @property
    def prediction(self) -> Prediction | None:
        if self._substitute:
            return self._substitute.prediction
        if self._decision is None or not self._decision.feasible:
            return None
        return _as_prediction(self._predictor.posterior, self._planned_rows(self._decision))

    @property
    def anode_band_v(self) -> tuple[float, float] | None:
        """The hidden anode potential that is expected after the step just chosen, and its margin, in volts.

        The margin is the half-width of the prediction interval. It is None where no limit is hidden.
        """
        if self._governor is None or self._decision is None:
            return None
        potentials = self._predictor.posterior.predict(self._planned_rows(self._decision)[0])
        mean_v = potentials.mean_v[Potential.ANODE]
        return float(mean_v), float(mean_v - self._predictor.worst_case_v(potentials)[Potential.ANODE])

    @on_one_thread
    def forecast(self, past: Run, c_rate: np.ndarray) -> Prediction:
        """Predict after a `past` that starts from rest. Any heater or cooler keeps its last power."""
        if self._substitute:
            return self._substitute.forecast(past, c_rate)
        fitted(self._governor)
        plan = signals.checked_plan(c_rate, _MAX_FORECAST_STEPS)
        power_w = signals.heater_power_w(past)
        posterior = self._predictor.new_posterior(past.temperature_c[0])
        for step in zip(past.c_rate, power_w, past.voltage_v, past.temperature_c, past.soc, strict=True):
            posterior.record(*step)
        posterior.condition(_FORECAST_ITERATIONS)
        return _as_prediction(posterior, posterior.rows_after(plan, np.full(len(plan), power_w[-1])))

    def _request(self, measurement: Measurement) -> tuple[float, float]:
        """Return the C-rate and the power that the objective asks for."""
        if self._deadline is None:
            c_rate, thermal_w = self._minimum_time_request()
        elif self._deadline.is_charged(self._decision.c_rate if self._decision else 0.0, measurement):
            return self._deadline.resting_inputs
        else:
            c_rate, thermal_w = self._deadline_request(self._deadline, measurement)
        if self._probe_left:
            c_rate = self._probe_left.pop(0)
        return c_rate, thermal_w

    def _minimum_time_request(self) -> tuple[float, float]:
        """Ask for all the current, and all the heat too, since a warm cell accepts more current."""
        full_w = self._task.thermal.max_heating_w
        if self._decision is None or self._decision.thermal_w is None:
            return math.inf, full_w
        return math.inf, min(full_w, self._decision.thermal_w + self.settings.heater_rise_share * full_w)

    @on_one_thread
    def _deadline_request(self, problem: DeadlineProblem, measurement: Measurement) -> tuple[float, float]:
        """Improve the plan to the deadline, and ask for its first step."""
        problem.sqp.shift(problem.horizon(measurement.time_s))
        ceiling = fitted(self._governor).charger_ceiling
        problem.sqp.improve(lambda plans: self._evaluate(problem, plans), measurement.c_rate, ceiling=ceiling)
        return problem.sqp.first_inputs

    def _evaluate(self, problem: DeadlineProblem, plans: InputPlans) -> Evaluation:
        """Predict the loss of capacity and the excesses of plans, at the end of each of their intervals."""
        predictor = self._predictor
        posterior = predictor.posterior
        steps = problem.sqp.interval_steps
        rows = posterior.rows_after(plans.c_rate.repeat(steps, axis=1), plans.thermal_w.repeat(steps, axis=1))
        rows = rows[:, steps.cumsum() - 1]
        potentials_v = posterior.network_potentials_v(rows)

        # The intervals are costly, so they are taken along the present plan and used for its perturbations
        # too.
        margins_v = predictor.worst_case_v(posterior.predict(rows[0])) - potentials_v[0]
        excess_v = predictor.charging_excess_v(potentials_v + margins_v) + self.settings.plan_margin_v
        lowest_c, highest_c = predictor.temperature_bounds_c()
        lowest_c = max(lowest_c, predictor.prior.coldest_c)
        temperature_c = rows[..., Feature.TEMPERATURE]
        excess_k = np.maximum(temperature_c - highest_c, lowest_c - temperature_c)

        # The rate of ageing is taken to be linear within an interval.
        rates = fitted(self._ageing).rate(rows, potentials_v[..., Potential.ANODE])
        losses = steps * rates - (steps - 1) / 2 * np.diff(rates, prepend=0.0)
        return problem.evaluate(
            plans,
            losses,
            excess=np.dstack([excess_v / UNIT_V, excess_k / UNIT_K]),
            soc=SocForecast(
                posterior.true_soc(rows[:, -1]),
                posterior.true_soc_std(rows[0, -1]),
                predictor.soc_correction(),
            ),
        )

    def _planned_rows(self, decision: Decision) -> np.ndarray:
        return self._predictor.posterior.rows_after(*fitted(self._governor).plan(decision.c_rate))[0]

    def _choose_probe(self, task: Task, data: Dataset) -> np.ndarray:
        """Return the currents with which a charge opens.

        The lab's probing sequence tells slow kinetics from a series resistance. It takes time, and narrows
        the prediction interval for the rest of the charge. A deadline always leaves time for it.
        """
        probe = probing_sequence(data)
        no_probe = probe[:0]
        if self.settings.probe is not None:
            return probe if self.settings.probe else no_probe
        if task.deadline_s or not len(probe):
            return probe
        # A cold cell accepts the least current, so a plain ramp up reveals least about it.
        coldest = min(data.runs, key=lambda run: run.temperature_c[0])
        steps_with = self._simulated_steps(task, probe, coldest)
        steps_without = self._simulated_steps(task, no_probe, coldest)
        return probe if steps_with < self.settings.max_probe_time_ratio * steps_without else no_probe

    def _simulated_steps(self, task: Task, probe: np.ndarray, start: Run) -> float:
        """Return the steps that a charge of the learned model takes, from the first readings of `start`."""
        # The model's own readings have no noise, so a fail-safe would take them for stuck.
        governor = ReferenceGovernor(self._predictor, task, self.settings.governor)
        reading = Measurement(0.0, start.voltage_v[0], start.temperature_c[0], start.soc[0], 0.0)
        for step, request in enumerate(np.r_[probe, np.full(_MAX_SIMULATED_STEPS, math.inf)]):
            governor.observe(reading)
            decision = governor.nearest_safe(request, task.thermal.max_heating_w)
            row = self._predictor.posterior.rows_after(*governor.plan(decision.c_rate))[0, 0]
            soc = features.soc_of(row).item()
            if soc >= task.target_soc:
                return step + (task.target_soc - reading.soc) / max(soc - reading.soc, 1e-9)
            voltage_v = self._predictor.posterior.predict(row).mean_v[Potential.VOLTAGE]
            time_s = reading.time_s + task.step_s
            reading = Measurement(time_s, voltage_v, row[Feature.TEMPERATURE], soc, decision.c_rate)
        return _MAX_SIMULATED_STEPS


def _as_prediction(posterior: GpPosterior, rows: np.ndarray) -> Prediction:
    mean_v = posterior.predict(rows).mean_v
    return Prediction(
        c_rate=rows[:, Feature.CURRENT],
        voltage_v=mean_v[:, Potential.VOLTAGE],
        temperature_c=rows[:, Feature.TEMPERATURE],
        soc=features.soc_of(rows),
        anode_potential_v=mean_v[:, Potential.ANODE],
    )
