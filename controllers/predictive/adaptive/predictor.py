"""The local DeePC model, corrected and given constraint margins by its own recent errors.

An output y that is now at y₀ keeps an upper limit y_max at step k = 1, 2, ... of a plan if

    ŷ(k) + offset(k) − y₀  ≤  (1 − (1 − approach rate)ᵏ) · (y_max − margin − y₀).

The offset is the smoothed error of earlier k-step predictions. Lower limits are treated alike.
"""

from collections import deque

import numpy as np

from bfc_gym.data.dataset import COLUMNS, Dataset
from bfc_gym.problem.task import Measurement, Task
from controllers.governor import Excess, Predictor
from controllers.predictive.adaptive.local_deepc import LocalDeePC, LocalModel
from controllers.predictive.adaptive.settings import AdaptiveDeePCSettings
from controllers.toolkit import response, signals
from controllers.toolkit.signals import OUTPUTS, Channel, InputPlans

_IS_POTENTIAL = signals.by_output(voltage_v=1, anode_potential_v=1)
# The excesses of different outputs are compared in volts.
_VOLTS_PER_UNIT = signals.by_output(voltage_v=1, temperature_c=0.1, soc=1, anode_potential_v=1)
# Stands for the distance to a limit that does not exist.
_FAR = 1e9


class AdaptivePredictor(Predictor):
    """Predicts the measured outputs from the current alone. It has no model of a heater."""

    def __init__(self, task: Task, data: Dataset, settings: AdaptiveDeePCSettings) -> None:
        self._settings = settings
        self.deepc = LocalDeePC(signals.signals_of(task, data), task.limits, settings)
        self.horizon = self.deepc.horizon
        names = COLUMNS[: self.deepc.signal_count][OUTPUTS]
        self._noise = np.array([response.noise(data, name) for name in names])
        self._is_potential = _IS_POTENTIAL[: len(names)]

    def reset(self, task: Task) -> None:
        lower, upper = signals.output_bounds(task, self.deepc.signal_count)
        self._lower = lower[OUTPUTS]
        self._upper = upper[OUTPUTS]
        self._past = np.empty((0, self.deepc.signal_count))
        self._offset = np.zeros((self.horizon, len(self._noise)))
        self._models: deque[LocalModel] = deque(maxlen=self.horizon)
        self._currents: deque[float] = deque(maxlen=self.horizon)
        self._one_step_errors: deque[np.ndarray] = deque(maxlen=self._settings.error_window)

    def observe(self, measurement: Measurement, thermal_w: float) -> None:
        row = signals.finite_row_of(measurement, self.deepc.signal_count)
        self._past = signals.padded_past(np.vstack([self._past, row]), self.deepc.past_steps)
        self._currents.append(row[Channel.CURRENT])
        self._update_offset(row[OUTPUTS])
        self._models.append(self.deepc.model_after(self._past))

    def outputs(self, c_rate: np.ndarray) -> np.ndarray:
        """Map currents by plan and step to the corrected outputs by plan, step and output."""
        return self._models[-1].outputs(c_rate) + self._offset

    def excess(self, plans: InputPlans) -> Excess:
        present = self._past[-1, OUTPUTS]
        residual = self._potential_residual()
        margins = self._margins(residual)
        closed_share = self._closed_share(residual)
        rise = self.outputs(plans.c_rate) - present
        above = _excess_v(rise, self._upper - margins - present, closed_share)
        below = _excess_v(-rise, present - self._lower - margins, closed_share)
        # Less current corrects a low voltage only in a discharge, and never corrects a low temperature.
        below[plans.c_rate[:, 0] >= 0, Channel.VOLTAGE.output] = -np.inf
        below[:, Channel.TEMPERATURE.output] = -np.inf
        return Excess(np.maximum(above, below).max(axis=1))

    def _update_offset(self, measured: np.ndarray) -> None:
        """Compare the outputs with what each earlier model predicts for the currents that followed it."""
        currents = np.array(self._currents)[None]
        for age, model in enumerate(reversed(self._models)):
            predicted = model.outputs(currents[:, -1 - age :])[0, -1]
            error = measured - predicted - self._offset[age]
            self._offset[age] += self._settings.offset_gain * error
            if age == 0:
                self._one_step_errors.append(np.abs(error))

    def _potential_residual(self) -> np.ndarray:
        """Return the local fit's residual for the potentials. It warns of an electrode that saturates."""
        # The change of a noisy reading has twice its variance, which is no fault of the model.
        variance = np.maximum(self._models[-1].residual ** 2 - 2 * self._noise**2, 0)
        return np.sqrt(variance) * self._is_potential

    def _margins(self, residual: np.ndarray) -> np.ndarray:
        settings = self._settings
        recent_error = np.zeros(len(self._noise))
        if self._one_step_errors:
            recent_error = np.median(self._one_step_errors, axis=0)
        terms = [
            settings.error_margin_factor * recent_error,
            settings.noise_margin_factor * self._noise,
            settings.residual_margin_factor * residual,
        ]
        for_suspect_readings = signals.by_output(
            voltage_v=self.caution.voltage_margin_v, temperature_c=self.caution.temperature_margin_k
        )
        least_margins = settings.least_margin_v * self._is_potential + for_suspect_readings[: len(residual)]
        return np.max(terms, axis=0) + least_margins

    def _closed_share(self, residual: np.ndarray) -> np.ndarray:
        """Return the share of the distance to a limit that a plan may close, by step and output."""
        settings = self._settings
        rate = np.full(len(residual), settings.approach_rate)
        rate[Channel.TEMPERATURE.output] = settings.temperature_approach_rate
        rate /= 1 + (residual / settings.halving_residual_v) ** 2
        rate = np.maximum(rate, settings.least_approach_rate)
        return 1 - (1 - rate) ** np.arange(1, self.horizon + 1)[:, None]


def _excess_v(change: np.ndarray, distance: np.ndarray, closed_share: np.ndarray) -> np.ndarray:
    """Return the worst excess by plan and output. A limit that is already passed must be regained at once."""
    allowed = np.where(distance > 0, closed_share * np.minimum(distance, _FAR), distance)
    return ((change - allowed) * _VOLTS_PER_UNIT[: len(distance)]).max(axis=1)
