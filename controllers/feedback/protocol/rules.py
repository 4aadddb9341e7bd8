"""The control law of `protocol`: the inputs that its tables and parameters give for a batch of cells."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bfc_gym.problem.charger import is_short_of_time
from bfc_gym.problem.task import Task
from controllers.feedback.loops import landing_c_rate
from controllers.feedback.protocol.estimates import TRANSIENT, Estimates, Estimator
from controllers.feedback.protocol.settings import ProtocolSettings
from controllers.toolkit.core_temperature import CoreModel
from controllers.toolkit.episode import BatchMeasurement


@dataclass(frozen=True)
class ChargingProtocol:
    """Tables over SOC and temperature, and the parameters of a few proportional loops.

    Each table holds the coefficients of `features`.

    Attributes:
        task: The task that it was tuned for.
        settings: The controller's settings.
        current_table: The logarithm of the current limit for any cell.
        derated_table: The logarithm of the current limit for a cell whose voltage is that of `voltage_table`.
        voltage_table: The voltage of a typical cell.
        temperature_range_c: The temperatures that the tables were fitted on. They are constant beyond those.
        lowest_soc: The SOC of the first knot. The last one is at the target.
        cell_ranges: The lowest and the highest value of each column of `Estimates.cell` that the tables were
            fitted on, in two rows. It has no columns if the protocol does not adapt to the cell.
        core_model: The regression for a limited core temperature, if the offline data allowed one.
        parameters: The values of the tuned parameters. Each has its knots in the last axis, and may have a
            row for each cell of a batch.
    """

    task: Task
    settings: ProtocolSettings
    current_table: np.ndarray
    derated_table: np.ndarray
    voltage_table: np.ndarray
    temperature_range_c: tuple[float, float]
    lowest_soc: float
    cell_ranges: np.ndarray
    core_model: CoreModel | None
    parameters: dict[str, np.ndarray]

    def estimator(self, count: int = 1) -> Estimator:
        """Return what gives `inputs` its estimates, for a batch of `count` cells."""
        return Estimator(self.task, self.core_model, adapts=self.cell_ranges.size > 0, count=count)

    def inputs(self, measurement: BatchMeasurement, estimates: Estimates) -> tuple[np.ndarray, np.ndarray]:
        """Return the C-rate and the heating power for the next step."""
        limits = self.task.limits
        c_rate = measurement.c_rate
        ceilings = [
            *self._cell_ceilings(measurement, estimates),
            self._schedule_ceiling(measurement),
            self.landing_ceiling(measurement),
            estimates.charger_c_rate,
        ]
        wanted = np.maximum(np.min(ceilings, axis=0), 0.0)
        reachable = np.clip(wanted, c_rate - limits.max_slew_c_rate, c_rate + limits.max_slew_c_rate)
        return np.minimum(reachable, limits.max_c_rate), self._thermostat_w(measurement)

    def features(self, measurement: BatchMeasurement, cell: np.ndarray) -> np.ndarray:
        """Return the regressors of the tables.

        They are a level by SOC, a slope by SOC and a curvature in the temperature, and a slope by SOC in each
        column of `Estimates.cell`.
        """
        temperature = self._scaled_temperature(measurement)[:, None]
        levels = self.hat_functions(measurement, self.settings.soc_knots)
        slopes = self.hat_functions(measurement, self.settings.slope_knots)
        # An estimate that is not known yet is taken to be in the middle of its range.
        deviations = np.nan_to_num(np.clip(cell, *self.cell_ranges) - self.cell_ranges.mean(axis=0))
        cell_slopes = [slopes * deviation[:, None] for deviation in deviations.T]
        return np.column_stack([levels, slopes * temperature, temperature**2, *cell_slopes])

    def constant_table(self, value: float | np.ndarray) -> np.ndarray:
        """Return the table that is `value`, or one for each knot, at any temperature and for any cell."""
        return constant_table(self.settings, value, self.cell_ranges.shape[1])

    def landing_ceiling(self, measurement: BatchMeasurement) -> np.ndarray:
        """Return the highest current that can still stop at the target, if nothing else ends the charge."""
        task = self.task
        if task.stop_at_target:
            return np.full_like(measurement.soc, np.inf)
        return np.array([landing_c_rate(task.target_soc - soc, task) for soc in measurement.soc.tolist()])

    def with_parameters(self, **parameters: np.ndarray) -> Self:
        """Return a copy in which these parameters are replaced."""
        return replace(self, parameters=self.parameters | parameters)

    def scaled(self, log_factor: float | np.ndarray) -> Self:
        """Return a copy with both current limits multiplied by exp(`log_factor`), or by one per knot."""
        shift = self.constant_table(log_factor)
        return replace(
            self, current_table=self.current_table + shift, derated_table=self.derated_table + shift
        )

    def _cell_ceilings(self, measurement: BatchMeasurement, estimates: Estimates) -> list[np.ndarray]:
        """Return the currents that the limits on plating, the voltage and the temperature allow."""
        c_rate = measurement.c_rate
        log_limit, log_derated_limit = self._log_plating_limits(measurement, estimates.cell)
        approach: float | np.ndarray = self.settings.approach_fraction
        if "log_approach" in self.parameters:
            approach = approach * np.exp(self._parameter("log_approach", measurement))
        return [
            np.exp(log_limit),
            c_rate + approach * (np.exp(log_derated_limit) - c_rate),
            self._voltage_ceiling(measurement),
            self._temperature_ceiling(measurement, estimates),
        ]

    def _log_plating_limits(
        self, measurement: BatchMeasurement, cell: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the logarithms of the current limit, and of the one that is derated by the voltage."""
        features = self.features(measurement, cell)
        log_limit = features @ self.current_table + self._parameter("current_trim", measurement)
        log_derated_limit = features @ self.derated_table + self._parameter("derated_trim", measurement)
        trim_per_10_k = self._parameter("derated_trim_per_10_k", measurement)
        log_derated_limit += trim_per_10_k * self._scaled_temperature(measurement)
        if "opening_trim" in self.parameters:
            # The voltage of a rested cell is low whatever its health, so at first it earns little current.
            release = -self.settings.opening_release * np.log(cell[:, TRANSIENT])
            log_opening_limit = log_derated_limit + self._parameter("opening_trim", measurement) + release
            log_limit = np.minimum(log_limit, log_opening_limit)
        excess_v = measurement.voltage_v - features @ self.voltage_table
        log_derated_limit -= self._parameter("derating_per_v", measurement) * excess_v
        return log_limit, log_derated_limit

    def _voltage_ceiling(self, measurement: BatchMeasurement) -> np.ndarray:
        setpoint_v = self.task.limits.max_voltage_v - self._parameter("voltage_margin_v", measurement)
        volts_per_c = np.exp(self._parameter("log_volts_per_c", measurement))
        return measurement.c_rate + (setpoint_v - measurement.voltage_v) / volts_per_c

    def _temperature_ceiling(self, measurement: BatchMeasurement, estimates: Estimates) -> np.ndarray:
        limits = self.task.limits
        setpoint_c = limits.max_temperature_c - self._parameter("temperature_margin_k", measurement)
        lead_steps = self.settings.temperature_lead_steps / self._step_ratio()
        error_k = setpoint_c - estimates.hottest_c - lead_steps * estimates.warming_k
        gain = np.exp(self._parameter("log_temperature_gain", measurement))
        return measurement.c_rate + error_k * gain * limits.max_c_rate

    def _schedule_ceiling(self, measurement: BatchMeasurement) -> np.ndarray:
        """Return the current that the objective asks for. A minimum-time charge takes all that it can get."""
        return np.full_like(measurement.c_rate, np.inf)

    def _setpoint_below_k(self, measurement: BatchMeasurement) -> np.ndarray:
        return self._parameter("setpoint_below_k", measurement)

    def _thermostat_w(self, measurement: BatchMeasurement) -> np.ndarray:
        setpoint_c = self.task.limits.max_temperature_c - self._setpoint_below_k(measurement)
        band_k = np.exp(self._parameter("log_band_k", measurement)) * self._step_ratio()
        return self.task.thermal.to_watts((setpoint_c - measurement.temperature_c) / band_k)

    def _step_ratio(self) -> float:
        """Return the factor by which the thermal loops are slowed for a long step."""
        return max(self.task.step_s / self.settings.reference_step_s, 1.0)

    def _parameter(self, name: str, measurement: BatchMeasurement) -> np.ndarray:
        """Return the value of a parameter at each cell's SOC."""
        knots = self.parameters[name]
        if knots.shape[-1] == 1:
            return knots[..., 0]
        return (self.hat_functions(measurement, knots.shape[-1]) * knots).sum(axis=-1)

    def _scaled_temperature(self, measurement: BatchMeasurement) -> np.ndarray:
        """Return the temperature in units of 10 K, from the middle of the tables' range."""
        clipped_c = np.clip(measurement.temperature_c, *self.temperature_range_c)
        return (clipped_c - np.mean(self.temperature_range_c)) / 10

    def hat_functions(self, measurement: BatchMeasurement, knots: int) -> np.ndarray:
        """Return the weights of linear interpolation between even knots from the start to the target."""
        progress = np.clip(
            (measurement.soc - self.lowest_soc) / (self.task.target_soc - self.lowest_soc), 0, 1
        )
        return np.maximum(1 - np.abs(progress[:, None] * (knots - 1) - np.arange(knots)), 0)


class DeadlineProtocol(ChargingProtocol):
    """A protocol that waits for its start time, and then paces the charge to end at the deadline."""

    def _schedule_ceiling(self, measurement: BatchMeasurement) -> np.ndarray:
        task = self.task
        assert task.deadline_s is not None
        end_s = task.deadline_s
        if not task.stop_at_target:
            mean_c_rate = (task.target_soc - task.initial_soc) * 3600 / task.deadline_s
            end_s -= (mean_c_rate / task.limits.max_slew_c_rate + self.settings.landing_steps) * task.step_s
        hours_left = np.maximum(end_s - measurement.time_s, task.step_s) / 3600
        missing_soc = task.target_soc + self._parameter("soc_reserve", measurement) - measurement.soc
        c_rate = missing_soc / hours_left * np.exp(self._parameter("log_pace", measurement))
        start_s = self._parameter("start_fraction", measurement) * task.deadline_s
        c_rate = np.where(measurement.time_s >= start_s, c_rate, 0.0)
        return np.where(is_short_of_time(task, missing_soc, end_s - measurement.time_s), np.inf, c_rate)

    def _log_plating_limits(
        self, measurement: BatchMeasurement, cell: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        # The tables are fitted to fast charges, which soon leave a low SOC, and can stall a slow one there.
        # The anode is nearer to plating at mid-charge, so a current that is safe there is safe earlier too.
        task = self.task
        middle_soc = (task.initial_soc + task.target_soc) / 2
        at_middle = self.features(measurement._replace(soc=np.maximum(measurement.soc, middle_soc)), cell)
        in_first_third = measurement.soc < (2 * task.initial_soc + task.target_soc) / 3
        floor = np.where(in_first_third, at_middle @ self.derated_table, -np.inf)
        floor -= self.settings.low_soc_log_margin
        log_limit, log_derated_limit = super()._log_plating_limits(measurement, cell)
        return np.maximum(log_limit, floor), np.maximum(log_derated_limit, floor)

    def _setpoint_below_k(self, measurement: BatchMeasurement) -> np.ndarray:
        return np.maximum(super()._setpoint_below_k(measurement), self.settings.deadline_setpoint_below_k)


def constant_table(settings: ProtocolSettings, value: float | np.ndarray, cell_estimates: int) -> np.ndarray:
    """Return the table that gives `value` whatever the temperature and this many estimates are."""
    other_terms = settings.slope_knots + 1 + settings.slope_knots * cell_estimates
    return np.concatenate([np.full(settings.soc_knots, value), np.zeros(other_terms)])
