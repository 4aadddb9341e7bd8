"""Makes a charge map by the tuning of `protocol`, with a control law that a plain table can express."""

from dataclasses import replace
from typing import Self

import numpy as np

from bfc_gym.data.dataset import Dataset
from bfc_gym.data.lab import Lab
from bfc_gym.problem.task import Task
from bfc_gym.support.errors import InputError
from controllers.feedback.charge_map.controller import MapSettings, c_rate_under
from controllers.feedback.charge_map.table import ChargeMap
from controllers.feedback.protocol.episodes import run_episodes
from controllers.feedback.protocol.estimates import Estimates
from controllers.feedback.protocol.rules import ChargingProtocol
from controllers.feedback.protocol.settings import ProtocolSettings, TunedParameter
from controllers.feedback.protocol.tuning import MinimumTimeTuner
from controllers.toolkit.episode import BatchMeasurement

_SOC_STEP = 0.025
_TEMPERATURE_STEP_K = 2.5
# The number of cells whose charges show how cold a cell can be.
_RANGE_CELLS = 128
# A typical overpotential. The voltage ceiling moves by this much when the current grows by a factor of e.
_CEILING_V_PER_LOG_CURRENT = 0.1
# The parameters of `protocol` that a map has no use for, or that its ceiling's offset makes redundant.
_FIXED_PARAMETERS = (
    "current_trim",
    "derating_per_v",
    "log_volts_per_c",
    "log_temperature_gain",
    "setpoint_below_k",
    "log_band_k",
)
_MAP_PARAMETERS = {
    # How far the voltage ceiling is above the voltage of a typical cell.
    "ceiling_offset_v": TunedParameter((0.03,) * 4, 0.008),
    # The logarithm of the range of temperatures over which the current falls to zero, in kelvin.
    "log_derating_band_k": TunedParameter((np.log(3.0),), 0.25),
}


class ThermostatProtocol(ChargingProtocol):
    """A protocol that leaves any heater or cooler to the scenario's thermostat, as a map does."""

    def _thermostat_w(self, measurement: BatchMeasurement) -> np.ndarray:
        return self.task.thermal.thermostat_w(measurement.temperature_c)


class MapProtocol(ThermostatProtocol):
    """A current limit and a voltage ceiling, which depend on nothing but the SOC and the temperature.

    `protocol` lowers its current smoothly as the voltage rises. A map keeps one point of that curve: the
    ceiling, and the current that is allowed at that voltage.
    """

    def limits_at(self, measurement: BatchMeasurement) -> tuple[np.ndarray, np.ndarray]:
        """Return the highest C-rate and the voltage ceiling. Only the SOC and the temperature are read."""
        limits = self.task.limits
        no_estimates = np.empty((len(measurement.soc), 0))
        highest_v = limits.max_voltage_v - self._parameter("voltage_margin_v", measurement)
        ceiling_v = np.broadcast_to(highest_v, measurement.soc.shape)
        c_rate = np.full(len(measurement.soc), limits.max_c_rate)
        if limits.min_anode_potential_v is not None:
            typical_v = self.features(measurement, no_estimates) @ self.voltage_table
            ceiling_v = np.minimum(typical_v + self._parameter("ceiling_offset_v", measurement), highest_v)
            _, log_limit = self._log_plating_limits(measurement._replace(voltage_v=ceiling_v), no_estimates)
            c_rate = np.minimum(np.exp(log_limit), c_rate)
        warm_c, hot_c = self.derating_range_c()
        share = np.clip((hot_c - measurement.temperature_c) / (hot_c - warm_c), 0.0, 1.0)
        return share * c_rate, ceiling_v

    def derating_range_c(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the temperatures at which the current starts to fall, and at which it is zero."""
        limits = self.task.limits
        limit_c = limits.max_temperature_c
        if limits.max_core_temperature_c is not None:
            limit_c = min(limit_c, limits.max_core_temperature_c)
        hot_c = limit_c - np.maximum(self.parameters["temperature_margin_k"][..., 0], 0.0)
        return hot_c - np.exp(self.parameters["log_derating_band_k"][..., 0]), hot_c

    def scaled(self, log_factor: float | np.ndarray) -> Self:
        # A cell that is held by its voltage ceiling has to slow down too.
        shift_v = self.constant_table(_CEILING_V_PER_LOG_CURRENT * log_factor)
        return replace(super().scaled(log_factor), voltage_table=self.voltage_table + shift_v)

    def _cell_ceilings(self, measurement: BatchMeasurement, estimates: Estimates) -> list[np.ndarray]:
        c_rate, ceiling_v = self.limits_at(measurement)
        return [c_rate, c_rate_under(ceiling_v, measurement, estimates, MapSettings())]


class MapTuner(MinimumTimeTuner):
    """The tables are fitted as those of `protocol`. CMA-ES and the calibration then run the map's own law."""

    protocol_class = ThermostatProtocol

    def cell_estimates(self) -> int:
        return 0

    def calibrates_loops(self) -> bool:
        return True

    def tuned_parameters(self) -> dict[str, TunedParameter]:
        parameters = super().tuned_parameters()
        fixed = {name: replace(parameters[name], step=0.0) for name in _FIXED_PARAMETERS}
        return parameters | fixed | _MAP_PARAMETERS

    def for_optimising(self, protocol: ChargingProtocol) -> ChargingProtocol:
        return MapProtocol(**vars(protocol))


def tune_map(task: Task, lab: Lab, data: Dataset | None, settings: ProtocolSettings) -> ChargeMap:
    """Tune a map in the lab, and tabulate it. It allows no current in a colder cell than the lab has had."""
    if task.deadline_s is not None:
        raise InputError('A charge map knows no clock, so it cannot meet a deadline. Use objective = "time".')
    tuner = MapTuner(task, lab, data, settings)
    protocol = tuner.tune()
    assert isinstance(protocol, MapProtocol)
    coldest_c = run_episodes(tuner.lab, protocol, range(_RANGE_CELLS)).measurement.temperature_c.min()

    warm_c, hot_c = np.round(protocol.derating_range_c(), 2)
    # One row is a reserve for a slightly colder cell, and the one below it has no current.
    first_c = (np.floor(min(coldest_c, warm_c) / _TEMPERATURE_STEP_K) - 2) * _TEMPERATURE_STEP_K
    temperature_c = np.union1d(np.arange(first_c, hot_c, _TEMPERATURE_STEP_K), [warm_c, hot_c])
    soc = _SOC_STEP * np.arange(np.ceil(round(task.target_soc / _SOC_STEP, 6)) + 1)
    grid_soc, grid_c = np.meshgrid(soc, temperature_c)
    unread = np.zeros(grid_soc.size)
    grid = BatchMeasurement(unread, unread, temperature_c=grid_c.ravel(), soc=grid_soc.ravel(), c_rate=unread)
    c_rate, voltage_v = (table.reshape(grid_soc.shape).round(4) for table in protocol.limits_at(grid))
    c_rate[[0, -1]] = 0.0
    return ChargeMap(soc, temperature_c, c_rate, c_rate * task.capacity_ah, voltage_v)
