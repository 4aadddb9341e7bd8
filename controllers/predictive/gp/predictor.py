"""The Gaussian process as the reference governor's predictor: its prediction intervals against the limits.

With the calibrated width β, a plan is safe if at each of its steps

    voltage mean + β·std + sensor margin ≤ highest voltage,    anode mean − β·std ≥ lowest anode potential,

and the temperature closes no more than a share of its distance to each limit.
"""

import math

import numpy as np

from bfc_gym.data.dataset import Dataset
from bfc_gym.problem.signals import ANODE, TEMPERATURE, VOLTAGE
from bfc_gym.problem.task import Measurement, Task
from bfc_gym.support.errors import InputError
from controllers.fail_safe import Innovation
from controllers.governor import Excess, Predictor
from controllers.predictive.gp import features
from controllers.predictive.gp.features import Feature
from controllers.predictive.gp.network import Potential
from controllers.predictive.gp.posterior import Gaussian, GpPosterior
from controllers.predictive.gp.prior import GpPrior
from controllers.predictive.gp.settings import GpMpcSettings
from controllers.predictive.gp.thermal import ThermalModel
from controllers.predictive.nonlinear.conformal import conformal_width
from controllers.toolkit import signals
from controllers.toolkit.signals import Channel, InputPlans
from controllers.toolkit.threads import on_one_thread

# A ramp down ends in a rest that cools the cell, so the lower temperature limit holds only for its first
# steps.
_COLD_LIMIT_STEPS = 2


class GpPredictor(Predictor):
    """Holds the prior, and the posterior of the present episode."""

    @on_one_thread
    def __init__(self, task: Task, data: Dataset, settings: GpMpcSettings) -> None:
        signals.check_step(task, data)
        if task.thermal.exists and data.runs[0].thermal_w is None:
            raise InputError(
                "The task has a heater or cooler, and the data does not hold its power. Give a saved dataset "
                "whose runs have thermal_w, or a task with no [thermal]."
            )
        self._settings = settings
        self.prior = GpPrior(data, settings, task.min_health)
        self._thermal_model = ThermalModel(data, settings, task.initial_temperature_offset_k)

    def new_posterior(self, temperature_c: float) -> GpPosterior:
        """Return the estimate of a cell that is at rest at this temperature."""
        return GpPosterior(self.prior, self._thermal_model, self._task, temperature_c)

    def reset(self, task: Task) -> None:
        settings = self._settings
        self._task = task
        self._has_started = False
        # The lab's calibration says nothing about the discrepancy, so that has the Gaussian quantile.
        self._wide_width = conformal_width(None, settings.risk)
        drop_per_step = settings.governor.braking_share * task.limits.max_slew_c_rate
        ramp_steps = math.ceil(task.limits.max_c_rate / drop_per_step)
        self.horizon = min(max(ramp_steps, settings.min_horizon), settings.max_horizon)
        checked = np.geomspace(1, self.horizon, settings.checked_steps).round().astype(int)
        self._checked_steps = np.unique(checked) - 1
        self._lowest_v, self._highest_v = task.limits.bounds(VOLTAGE, advisory=False)
        self._lowest_anode_v, _ = task.limits.bounds(ANODE, advisory=False)

    @on_one_thread
    def observe(self, measurement: Measurement, thermal_w: float) -> Innovation | None:
        row = signals.finite_row_of(measurement, Channel.ANODE)
        if not self._has_started:
            self.posterior = self.new_posterior(row[Channel.TEMPERATURE])
            self._has_started = True
        posterior = self.posterior
        posterior.is_wide = self.caution.wide_prior
        voltage_v = row[Channel.VOLTAGE] if self.caution.is_voltage_read else math.nan
        posterior.record(
            row[Channel.CURRENT], thermal_w, voltage_v, row[Channel.TEMPERATURE], row[Channel.SOC]
        )
        posterior.condition()
        self._soc_reading = measurement.soc
        return posterior.innovation

    @on_one_thread
    def diagnostics(self) -> dict[str, float]:
        potentials = self.posterior.predict(self.posterior.present_row)
        return {
            "anode_potential_v": float(potentials.mean_v[Potential.ANODE]),
            "anode_potential_lower_v": float(self.worst_case_v(potentials)[Potential.ANODE]),
        }

    @property
    def interval_width(self) -> float:
        """The half-width of the prediction intervals at present, in standard deviations."""
        width = self._wide_width if self.posterior.is_wide else self.prior.interval_width
        return width * self.caution.interval_factor

    def soc_correction(self) -> float:
        present = self.posterior.present_row
        return float(self.posterior.true_soc(present) - self._soc_reading)

    @on_one_thread
    def excess(self, plans: InputPlans) -> Excess:
        rows = self.posterior.rows_after(*plans)
        too_hot_k, _ = self._temperature_excesses_k(rows)
        return Excess(by_current=self._electrical_excess_v(rows), by_heat=too_hot_k)

    def temperature_excess_k(self, plans: InputPlans) -> np.ndarray:
        return np.maximum(*self._temperature_excesses_k(self.posterior.rows_after(*plans)))

    def worst_case_v(self, potentials: Gaussian) -> np.ndarray:
        """Return the upper end of the voltage's prediction interval, and the lower end of the anode's."""
        margins_v = self.interval_width * potentials.std_v
        worst_v = potentials.mean_v.copy()
        worst_v[..., Potential.VOLTAGE] += margins_v[..., Potential.VOLTAGE]
        worst_v[..., Potential.VOLTAGE] += self._settings.sensor_margin_v(self._task)
        worst_v[..., Potential.ANODE] -= margins_v[..., Potential.ANODE] + self.caution.anode_margin_v
        return worst_v

    def charging_excess_v(self, worst_v: np.ndarray) -> np.ndarray:
        """Return the larger of the excesses over the voltage limit and the plating limit."""
        over_voltage_v = worst_v[..., Potential.VOLTAGE] - self._highest_v
        return np.maximum(over_voltage_v, self._lowest_anode_v - worst_v[..., Potential.ANODE])

    def temperature_bounds_c(self) -> tuple[float, float]:
        """Return the bounds on the thermistor's reading that keep the true temperatures within limits."""
        lowest_c, highest_c = self._task.limits.bounds(TEMPERATURE, advisory=False)
        margin_k = self._settings.sensor_margin_k(self._task) + self.caution.temperature_margin_k
        ambient_c = self.posterior.thermal_state.ambient_c
        rise_factor = 1 + self._settings.unmeasured_warming(self._task)
        return (
            ambient_c + (lowest_c + margin_k - ambient_c) / rise_factor,
            ambient_c + (highest_c - margin_k - ambient_c) / rise_factor,
        )

    def _electrical_excess_v(self, rows: np.ndarray) -> np.ndarray:
        # A cell that is warming is at its worst just after the current has risen, so that instant is checked
        # too.
        c_rate = rows[:, 0, Feature.CURRENT]
        at_switch = features.rows_at_switch(self.posterior.present_row, c_rate, self.prior.step_s)[:, None]
        potentials = self.posterior.predict(np.hstack([at_switch, rows[:, self._checked_steps]]))
        charging_v = self.charging_excess_v(self.worst_case_v(potentials))

        # In a discharge, less current corrects only a low voltage, and the anode cannot plate.
        lower_end_v = (potentials.mean_v - self.interval_width * potentials.std_v)[..., Potential.VOLTAGE]
        discharging_v = self._lowest_v - lower_end_v + self._settings.sensor_margin_v(self._task)
        return np.where(c_rate[:, None] < 0, discharging_v, charging_v).max(axis=1)

    def _temperature_excesses_k(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return by how much each plan is too hot, and by how much it is too cold."""
        present_c = self.posterior.thermal_state.temperature_c
        lowest_c, highest_c = self.temperature_bounds_c()
        closed_share = 1 - (1 - self._settings.temperature_approach_rate) ** np.arange(1, self.horizon + 1)
        rise_k = rows[..., Feature.TEMPERATURE] - present_c
        too_hot_k = rise_k - closed_share * (highest_c - present_c)
        too_cold_k = closed_share * (lowest_c - present_c) - rise_k
        return too_hot_k.max(axis=1), too_cold_k[:, :_COLD_LIMIT_STEPS].max(axis=1)
