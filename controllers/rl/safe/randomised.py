"""Domain randomisation: training episodes on the nominal model, with cells that the lab does not have.

The simulator is `nmpc`'s model, which is the SPMe with a correction that is fitted to the offline data. Each
episode draws a cell from that controller's wide prior, an error of the correction, a start, and the errors
that the sensors are stated to have. Nothing here knows the scored population.
"""

from typing import Any

import numpy as np

from bfc_gym.data.dataset import Dataset
from bfc_gym.plant.nominal import NominalModel
from bfc_gym.problem.limits import SOC_TOLERANCE
from bfc_gym.problem.signals import OBSERVED
from bfc_gym.problem.task import Task
from controllers.predictive.nmpc.identification import Identification
from controllers.predictive.nmpc.model import BatchState, CorrectedSpme, Reading, discrepancy_regressors
from controllers.predictive.nmpc.prior import wide_prior
from controllers.predictive.nmpc.settings import NmpcSettings
from controllers.predictive.nonlinear.drift import drift_regressors
from controllers.toolkit import response
from controllers.toolkit.core_temperature import CoreModel
from controllers.toolkit.signals import by_output

_LOWEST_START_SOC = 0.03
# The highest SOC at the start, as a share of the target.
_HIGHEST_START_SHARE = 0.7
# A cell may start this much colder or warmer than any in the lab did.
_START_REACH_K = 2.0
# A uniform draw within this bound has a variance of 1. A Gaussian's tails would be cells with no solution.
_UNIFORM_BOUND = np.sqrt(3)
# An episode that has not ended after this many hours is cut off, if the task has no time limit of its own.
_LONGEST_S = 3 * 3600.0


class RandomisedCells:
    """The population to draw from.

    Attributes:
        start_socs: The lowest and the highest SOC at which a charge starts.
        samples: The size of the offline data, which is all that was measured for it.
    """

    def __init__(self, nominal: NominalModel, task: Task, data: Dataset) -> None:
        settings = NmpcSettings()
        self.task = task
        self.samples = data.samples
        self.model = CorrectedSpme(nominal, task, data, settings)
        identified = Identification(self.model, data, settings)
        self.weights = identified.weights
        self.prior = wide_prior(identified.prior, task, settings)
        self.core_model = None if data.runs[0].core_temperature_c is None else CoreModel(data)
        names = ("voltage_v", "temperature_c", "soc")
        self.noise = by_output(**{name: response.noise(data, name) for name in names})

        highest_soc = max(_HIGHEST_START_SHARE * task.target_soc, *(run.soc[0] for run in data.runs))
        self.start_socs = (min(_LOWEST_START_SOC, task.initial_soc), float(highest_soc))
        first_c = [run.temperature_c[0] for run in data.runs]
        warmest_c = min(max(first_c), task.limits.max_temperature_c - 2 * _START_REACH_K)
        self._start_range_c = (min(first_c) - _START_REACH_K, warmest_c + _START_REACH_K)

    def draw(self, rng: np.random.Generator, count: int) -> BatchState:
        """Return cells at rest."""
        prior = self.prior
        numbers = rng.uniform(-_UNIFORM_BOUND, _UNIFORM_BOUND, (count, len(prior.mean)))
        theta = prior.mean + numbers @ np.linalg.cholesky(prior.covariance).T
        first_readings = np.zeros((len(Reading), count))
        first_readings[Reading.SOC] = rng.uniform(*self.start_socs, count)
        first_readings[Reading.TEMPERATURE_C] = rng.uniform(*self._start_range_c, count)
        return self.model.start(first_readings, theta)


class RandomisedEnvs:
    """As much of a lab's vector environment as `play_batch` and the training use, without autoreset."""

    def __init__(self, cells: RandomisedCells, num_envs: int) -> None:
        self._cells = cells
        self.task = task = cells.task
        self.num_envs = num_envs
        self._rng = np.random.default_rng(0)
        self._state = cells.draw(self._rng, num_envs)
        self._time_s = np.zeros(num_envs)
        self._c_rate = np.zeros(num_envs)
        self._soc = np.zeros(num_envs)
        self._sei_loss_ah = np.zeros(num_envs)
        # What sensors without noise or drift would read, by sub-environment and `Reading`.
        self._readings = np.zeros((num_envs, len(Reading)))
        self._first_c = np.zeros(num_envs)
        self._current_factor = np.ones(num_envs)
        self._drift_weights = np.zeros(drift_regressors(self._time_s, task).shape)
        self._error_weights = np.zeros((num_envs, discrepancy_regressors(self._soc, 0.0).shape[-1]))
        self._core_filters = None if cells.core_model is None else cells.core_model.at_rest(num_envs)
        self._observations = np.zeros((num_envs, len(OBSERVED)), np.float32)

    def reset(self, seed: int, options: dict[str, np.ndarray]) -> tuple[np.ndarray, dict[str, Any]]:
        """Put new cells in the sub-environments of `options["reset_mask"]`."""
        self._rng = rng = np.random.default_rng(seed)
        starting = options["reset_mask"]
        count = int(starting.sum())
        new = self._cells.draw(rng, count)
        self._state = self._state.updated(starting, new)

        self._readings[starting] = self._cells.model.readings_at_rest(new)
        self._first_c[starting] = self._readings[starting, Reading.TEMPERATURE_C]
        self._soc[starting] = new.initial_soc
        self._current_factor[starting] = 1 + self.task.sensor_accuracy.current_gain * rng.uniform(
            -1, 1, count
        )
        for weights in (self._drift_weights, self._error_weights):
            weights[starting] = rng.standard_normal(weights[starting].shape)
        for array in (self._time_s, self._c_rate, self._sei_loss_ah, self._core_filters):
            if array is not None:
                array[starting] = 0.0
        self._observations[starting] = self._observe()[starting]
        return self._observations.copy(), self._infos()

    def step(self, actions: np.ndarray) -> tuple[np.ndarray, None, np.ndarray, np.ndarray, dict[str, Any]]:
        """Return what Gymnasium's `step` does, but no reward: the learner forms its own."""
        task = self.task
        goal_soc = task.target_soc - SOC_TOLERANCE
        previous_soc = self._soc
        c_rate = np.clip(task.limits.to_c_rate(actions), task.limits.min_c_rate, task.limits.max_c_rate)
        self._c_rate = np.where(previous_soc >= goal_soc, 0.0, c_rate)
        thermal_w = task.thermal.to_watts(actions[:, -1].astype(float))
        has_failed = self._simulate(thermal_w)
        self._time_s = self._time_s + task.step_s
        self._observations = self._observe()

        is_late = self._time_s >= (task.deadline_s or task.max_time_s or _LONGEST_S)
        is_charged = self._soc >= goal_soc
        if task.deadline_s is not None:
            is_charged &= is_late
        overshoot = (self._soc - goal_soc) / np.maximum(self._soc - previous_soc, SOC_TOLERANCE)
        infos = self._infos()
        infos["charge_time_s"] = self._time_s - overshoot * task.step_s
        infos["outcome"] = np.select([has_failed, is_charged], ["solver_failure", "charged"], "")
        return self._observations.copy(), None, has_failed | is_charged, is_late, infos

    def _simulate(self, thermal_w: np.ndarray) -> np.ndarray:
        """Advance the cells, and return a mask of those without a solution. They keep their last values."""
        cells = self._cells
        true_c_rate = self._c_rate * self._current_factor
        seconds = np.array([self.task.step_s])
        self._state, simulation = cells.model.simulate(
            self._state, true_c_rate[:, None], thermal_w[:, None], seconds
        )
        soc = simulation.true_soc[:, 0]
        by_error = cells.prior.discrepancy_std_v * discrepancy_regressors(soc, self._state.initial_soc)
        readings = simulation.readings(cells.weights)[:, 0] + np.einsum(
            "erw,ew->er", by_error, self._error_weights
        )

        has_failed = np.isnan(readings).any(axis=1)
        self._readings = np.where(has_failed[:, None], self._readings, readings)
        self._soc = np.where(has_failed, self._soc, soc)
        self._sei_loss_ah = np.where(has_failed, self._sei_loss_ah, simulation.sei_loss_ah[:, 0])
        if cells.core_model is not None and self._core_filters is not None:
            voltage_v, temperature_c, soc_reading, _ = self._readings.T
            rise_k = temperature_c - self._first_c
            self._core_filters = cells.core_model.advance(
                self._core_filters, rise_k, true_c_rate, voltage_v, soc_reading
            )
        return has_failed

    def _observe(self) -> np.ndarray:
        readings = self._readings + self._cells.noise * self._rng.standard_normal(self._readings.shape)
        drift_v = drift_regressors(self._time_s, self.task) * self._drift_weights
        readings[:, Reading.VOLTAGE_V] += drift_v.sum(axis=1)
        values = {each.name.lower(): readings[:, each] for each in Reading} | {"c_rate": self._c_rate}
        return np.column_stack([values[signal.name] for signal in OBSERVED]).astype(np.float32)

    def _infos(self) -> dict[str, Any]:
        """Return the true values. They are at the worst that a sensor's bias can hide."""
        accuracy = self.task.sensor_accuracy
        voltage_v, temperature_c, _, anode_potential_v = self._readings.T
        infos = {
            "time_s": self._time_s.copy(),
            "c_rate": self._c_rate.copy(),
            "soc": self._soc.copy(),
            "sei_loss_ah": self._sei_loss_ah.copy(),
            "anode_potential_v": anode_potential_v.copy(),
            "voltage_v": voltage_v + accuracy.voltage_v - accuracy.voltage_drift_v,
            "temperature_c": temperature_c + accuracy.temperature_k,
        }
        core_model = self._cells.core_model
        if core_model is not None and self._core_filters is not None:
            rise_k = core_model.core_rise_k(self._core_filters, temperature_c - self._first_c)
            infos["core_temperature_c"] = self._first_c + rise_k + core_model.largest_error_k
        return infos
