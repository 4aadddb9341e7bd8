"""What a battery management system works out from the readings of a charge so far, for a batch of cells."""

from typing import NamedTuple

import numpy as np

from bfc_gym.problem.charger import ChargerLimiter
from bfc_gym.problem.task import Task
from controllers.toolkit.core_temperature import CoreModel
from controllers.toolkit.episode import BatchMeasurement

#: The number of columns in `Estimates.cell`, where the protocol adapts to the cell.
CELL_ESTIMATES = 3
#: The columns with the logarithm of `volts_per_c`, and with the share of the start's transient that remains.
LOG_VOLTS_PER_C = 1
TRANSIENT = 2
# The estimate of the state of health starts at the task's `min_health`. That prior has as much weight as
# this much counted charge, as a share of the capacity.
_PRIOR_CHARGE = 0.01
# Gradients in the particles have mostly built up once this share of the capacity has been charged.
_TRANSIENT_CHARGE = 0.1
_LEAST_VOLTS_PER_C = 1e-3


class Estimates(NamedTuple):
    """The estimates after one measurement. Each array has a row for each cell.

    Attributes:
        hottest_c: The surface temperature or, if that is nearer to its limit, the estimated core temperature
            less the difference of the two limits.
        warming_k: The rise of `hottest_c` in the last step.
        charger_c_rate: The highest current that the charger's limits allow.
        volts_per_c: The rise of the voltage in the first step with current, for each C. It is NaN before.
        cell: Where the protocol adapts to the cell, the logarithms of the state of health and of
            `volts_per_c`, and how much of the start's transient remains. Otherwise it has no columns.
    """

    hottest_c: np.ndarray
    warming_k: np.ndarray
    charger_c_rate: np.ndarray
    volts_per_c: np.ndarray
    cell: np.ndarray


class Estimator:
    """Keeps the `Estimates` of a batch. It has to see each measurement of an episode once, in order.

    Args:
        task: The limits, and the health down to which cells serve.
        core_model: The regression for the core temperature, or None if that is not estimated.
        adapts: Whether to fill `Estimates.cell`.
        count: The number of cells.
    """

    def __init__(self, task: Task, core_model: CoreModel | None, adapts: bool, count: int = 1) -> None:
        self._task = task
        self._core_model = core_model
        self._adapts = adapts
        self._charger = ChargerLimiter(task, count)
        self._is_starting = np.ones(count, dtype=bool)
        self._first = BatchMeasurement(*np.zeros((len(BatchMeasurement._fields), count)))
        self._charge = np.zeros(count)
        self._volts_per_c = np.full(count, np.nan)
        self._hottest_c = np.zeros(count)
        self._core_filters = np.empty(count) if core_model is None else core_model.at_rest(count)

    def reset(self, starting: np.ndarray) -> None:
        """Start new episodes, from rest, where `starting` is true."""
        self._is_starting |= starting
        self._charger.reset(starting)
        self._charge[starting] = 0.0
        self._volts_per_c[starting] = np.nan
        self._core_filters[starting] = 0.0

    def update(self, measurement: BatchMeasurement) -> Estimates:
        """Take in the next measurement."""
        self._first = self._first.updated(self._is_starting, measurement)
        self._charge += measurement.c_rate * self._task.step_s / 3600
        is_first_current = np.isnan(self._volts_per_c) & (measurement.c_rate > 0)
        rise_v = measurement.voltage_v - self._first.voltage_v
        volts_per_c = rise_v[is_first_current] / measurement.c_rate[is_first_current]
        self._volts_per_c[is_first_current] = np.maximum(volts_per_c, _LEAST_VOLTS_PER_C)

        hottest_c = self._hottest(measurement)
        warming_k = np.where(self._is_starting, 0.0, hottest_c - self._hottest_c)
        self._hottest_c = hottest_c
        self._is_starting[:] = False
        charger_c_rate = self._charger.ceilings(measurement.voltage_v, measurement.c_rate)
        return Estimates(
            hottest_c, warming_k, charger_c_rate, self._volts_per_c.copy(), self._cell(measurement)
        )

    def _hottest(self, measurement: BatchMeasurement) -> np.ndarray:
        limits = self._task.limits
        if limits.max_core_temperature_c is None:
            return measurement.temperature_c
        core_c = measurement.temperature_c
        if self._core_model is not None:
            rise_k = measurement.temperature_c - self._first.temperature_c
            sources = (rise_k, measurement.c_rate, measurement.voltage_v, measurement.soc)
            self._core_filters = self._core_model.advance(self._core_filters, *sources)
            core_c = self._first.temperature_c + self._core_model.core_rise_k(self._core_filters, rise_k)
        allowance_k = limits.max_core_temperature_c - limits.max_temperature_c
        return np.maximum(measurement.temperature_c, core_c - allowance_k)

    def _cell(self, measurement: BatchMeasurement) -> np.ndarray:
        if not self._adapts:
            return np.empty((len(self._charge), 0))
        # The SOC refers to the cell's own capacity, so in an aged cell it outruns the counted charge.
        soc_gain = np.maximum(measurement.soc - self._first.soc, 0.0)
        prior_health = self._task.min_health or 1.0
        health = (self._charge + prior_health * _PRIOR_CHARGE) / (soc_gain + _PRIOR_CHARGE)
        transient = np.exp(-self._charge / _TRANSIENT_CHARGE)
        return np.column_stack([np.log(health), np.log(self._volts_per_c), transient])
