"""The estimated model as the reference governor's predictor.

Each limit is tightened by a multiple of its output's standard deviation, which follows from the covariance of
θ. A prediction has the instant after the current has changed, and then the end of each interval.
"""

import math
from typing import NamedTuple

import numpy as np

from bfc_gym.problem.task import Measurement, Task
from controllers.fail_safe import Innovation
from controllers.governor import Excess, Predictor
from controllers.predictive.nmpc.estimator import FullInformationEstimator
from controllers.predictive.nmpc.identification import Identification
from controllers.predictive.nmpc.model import BatchState, CorrectedSpme, Reading, Simulation
from controllers.predictive.nmpc.prior import wide_prior
from controllers.predictive.nmpc.settings import NmpcSettings
from controllers.predictive.nonlinear.conformal import conformal_width
from controllers.predictive.nonlinear.sqp import UNIT_K, UNIT_V
from controllers.toolkit import signals
from controllers.toolkit.signals import OUTPUTS, Channel, InputPlans, by_output

# The model is also checked this long after the current has changed, when a warming cell is at its worst.
_INSTANT_S = np.array([0.01])
# The excess of a plan that the model cannot solve.
_UNSOLVED_EXCESS = 1e3


class Uncertainty(NamedTuple):
    """What the estimate of θ adds to the predictions along a plan, and the margins that its error needs."""

    shift: np.ndarray
    margins: np.ndarray
    final_soc_shift: float
    final_soc_std: float


class NmpcPredictor(Predictor):
    """Holds the identified model, and the estimator of the present episode."""

    estimator: FullInformationEstimator

    def __init__(self, model: CorrectedSpme, identified: Identification, settings: NmpcSettings) -> None:
        self._model = model
        self._identified = identified
        self._settings = settings

    def reset(self, task: Task) -> None:
        settings = self._settings
        self._task = task
        self._has_started = False
        self._wide_prior = wide_prior(self._identified.prior, task, settings)
        lower, upper = signals.output_bounds(task, len(Channel))
        self._lower = lower[OUTPUTS]
        self._upper = upper[OUTPUTS]

        # A ramp down is predicted in intervals of 1, 1, 2, 4, ... steps.
        drop_per_step = settings.governor.braking_share * task.limits.max_slew_c_rate
        ramp_steps = min(max(task.limits.max_c_rate / drop_per_step, 2), settings.max_horizon)
        self._edges = np.r_[0, 2 ** np.arange(math.floor(math.log2(ramp_steps)) + 1)]
        self.horizon = self._edges[-1]

        is_mismatched = task.cells > 1 or (task.thermal.exists and task.deadline_s is None)
        factor = settings.mismatched_interval_factor if is_mismatched else settings.interval_factor
        self._lab_width = self._identified.interval_width * factor
        # The lab's calibration says nothing about cells unlike its own.
        self._wide_width = conformal_width(None, settings.risk) * settings.wide_interval_factor

    def observe(self, measurement: Measurement, thermal_w: float) -> Innovation | None:
        caution = self.caution
        reading = signals.finite_row_of(measurement, signals.measured_columns(self._task))[OUTPUTS]
        prior = self._wide_prior if caution.wide_prior else self._identified.prior
        if not self._has_started:
            self.estimator = FullInformationEstimator(
                self._model, self._identified, prior, self._settings, self._task, reading
            )
            self._has_started = True
        elif prior is not self.estimator.prior:
            self.estimator.widen(prior)
        is_read = by_output(
            voltage_v=caution.is_voltage_read,
            temperature_c=caution.is_temperature_read,
            soc=caution.is_soc_read,
            anode_potential_v=caution.is_soc_read,
        )
        self._present_c_rate = measurement.c_rate
        self.estimator.update(measurement.c_rate, thermal_w, reading, is_read.astype(bool))
        return self.estimator.innovation

    def soc_correction(self) -> float:
        return self.estimator.soc_correction()

    def excess(self, plans: InputPlans) -> Excess:
        if self.estimator.has_failed:
            return Excess(np.full(len(plans.c_rate), _UNSOLVED_EXCESS))
        steps = np.diff(self._edges)
        coarse = InputPlans(*(np.add.reduceat(each, self._edges[:-1], axis=1) / steps for each in plans))
        shift, margins = self._first_step_uncertainty(coarse)
        # The current falls after the first step, whose uncertainty therefore serves for the later ones.
        first_step = np.minimum(np.arange(len(steps) + 1), 1)
        readings = self.predict(coarse, steps).readings(self._identified.weights) + shift[:, first_step]
        excess = self.limit_excess(readings, margins[:, first_step])
        return Excess(np.nan_to_num(excess.max(axis=(1, 2)), nan=_UNSOLVED_EXCESS))

    def diagnostics(self) -> dict[str, float]:
        anode_v, gradient = self.estimator.present(Reading.ANODE_POTENTIAL_V)
        return {
            "anode_potential_v": anode_v,
            "anode_potential_lower_v": anode_v - self._present_anode_margin_v(gradient),
            "state_of_health": float(self.estimator.state.cells.state_of_health[0]),
        }

    def predict(self, plans: InputPlans, interval_steps: np.ndarray) -> Simulation:
        """Simulate plans on the cell of the last linearisation."""
        cells = self.estimator.state.select(np.zeros(len(plans.c_rate), int))
        return self._simulate(cells, plans, interval_steps)

    def readings(self, predicted: Simulation, uncertainty: Uncertainty) -> np.ndarray:
        """Return the best estimate of the readings along predicted plans."""
        return predicted.readings(self._identified.weights) + uncertainty.shift

    def uncertainty_along(self, plan: InputPlans, interval_steps: np.ndarray) -> Uncertainty:
        """Simulate one plan on the cell and all its perturbations."""
        estimator = self.estimator
        identified = self._identified
        predicted = self._simulate(estimator.state, plan, interval_steps)
        jacobian = estimator.jacobian(predicted.readings(identified.weights))
        final_soc_shift, final_soc_std = estimator.soc_error(predicted.true_soc[:, -1])

        variance = np.sum(jacobian @ estimator.covariance * jacobian, axis=-1)
        variance[:, Reading.VOLTAGE_V] += identified.noise[Reading.VOLTAGE_V] ** 2
        variance[:, Reading.ANODE_POTENTIAL_V] += identified.anode_variance(
            predicted.regressors[0], estimator.offset[Reading.VOLTAGE_V]
        )
        return Uncertainty(
            shift=jacobian @ estimator.step + estimator.offset,
            margins=self._margins(np.sqrt(variance)),
            final_soc_shift=final_soc_shift,
            final_soc_std=final_soc_std,
        )

    def limit_excess(self, readings: np.ndarray, margins: np.ndarray) -> np.ndarray:
        """Return the excess over the voltage, plating and temperature limits, by plan and interval."""
        above = readings + margins - self._upper
        below = self._lower + margins - readings

        rise_k = readings[..., Reading.TEMPERATURE_C] - self.estimator.state.ambient_c[0]
        excess_k = above[..., Reading.TEMPERATURE_C] + self._settings.unmeasured_warming(self._task) * rise_k
        if self._task.thermal.exists:  # only a heater can correct a low temperature
            excess_k = np.maximum(excess_k, below[..., Reading.TEMPERATURE_C])

        excess_v = np.dstack([above[..., Reading.VOLTAGE_V], below[..., Reading.ANODE_POTENTIAL_V]])
        # The instant after the switch counts as part of the first interval.
        excess_v[:, 1] = excess_v[:, :2].max(axis=1)
        return np.dstack([excess_v / UNIT_V, excess_k / UNIT_K])[:, 1:]

    def _simulate(self, state: BatchState, plans: InputPlans, interval_steps: np.ndarray) -> Simulation:
        seconds = interval_steps * self._task.step_s
        _, at_ends = self._model.simulate(state, plans.c_rate, plans.thermal_w, seconds)
        _, at_switch = self._model.simulate(state, plans.c_rate[:, :1], plans.thermal_w[:, :1], _INSTANT_S)
        return Simulation(*map(np.hstack, zip(at_switch, at_ends, strict=True)))

    def _first_step_uncertainty(self, plans: InputPlans) -> tuple[np.ndarray, np.ndarray]:
        """Return each plan's shift and margins, between those at the present current and at the request."""
        c_rate = plans.c_rate[:, 0]
        requested_c_rate = c_rate[-1]
        held_c_rate = np.clip(self._present_c_rate, c_rate.min(), c_rate.max())
        held, requested = (
            self.uncertainty_along(InputPlans(np.array([[each]]), plans.thermal_w[:1, :1]), np.ones(1))
            for each in (held_c_rate, requested_c_rate)
        )
        share = np.zeros(len(c_rate))
        if requested_c_rate != held_c_rate and np.isfinite(requested.margins).all():
            share = np.maximum((c_rate - held_c_rate) / (requested_c_rate - held_c_rate), 0)
        share = share[:, None, None]
        shift = held.shift + share * np.nan_to_num(requested.shift - held.shift)
        return shift, held.margins + share * np.nan_to_num(requested.margins - held.margins)

    def _margins(self, std: np.ndarray) -> np.ndarray:
        """Return the margin of each output, whose standard deviations are on the last axis."""
        caution = self.caution
        settings = self._settings
        is_wide = self.estimator.prior is self._wide_prior
        deviations = by_output(
            voltage_v=settings.voltage_deviations,
            temperature_c=settings.temperature_deviations,
            anode_potential_v=self._wide_width if is_wide else self._lab_width,
        )
        fixed = by_output(
            voltage_v=settings.sensor_margin_v(self._task),
            temperature_c=settings.sensor_margin_k(self._task),
            anode_potential_v=caution.anode_margin_v,
        )
        return caution.interval_factor * deviations * std + fixed

    def _present_anode_margin_v(self, gradient: np.ndarray) -> float:
        variance = gradient @ self.estimator.covariance @ gradient
        variance += self._identified.noise[Reading.ANODE_POTENTIAL_V] ** 2
        return float(self._margins(by_output(anode_potential_v=np.sqrt(variance)))[Reading.ANODE_POTENTIAL_V])
