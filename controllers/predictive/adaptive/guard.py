"""Finds the current nearest to a request from which the cell can still come to rest within its limits."""

from dataclasses import dataclass, replace

import numpy as np

from bfc_gym.data.dataset import COLUMNS, Dataset
from bfc_gym.problem.task import Measurement, Task
from bfc_gym.support.errors import InputError
from controllers.feedback.loops import landing_c_rate
from controllers.predictive.adaptive.design import Design
from controllers.predictive.adaptive.errors import RecentErrors
from controllers.predictive.adaptive.predictor import LocalPredictor
from controllers.toolkit import response, signals

_CANDIDATES = 33
# Excesses are compared in volts, with a kelvin as this many.
_VOLTS_PER_UNIT = signals.by_output(voltage_v=1, temperature_c=0.1, soc=1, anode_potential_v=1)


@dataclass(frozen=True)
class Decision:
    c_rate: float
    #: False if no current was found safe, and the one nearest to rest was taken.
    feasible: bool
    #: None leaves any heater or cooler to the thermostat.
    thermal_w: float | None = None


def checked_row(measurement: Measurement, channels: int) -> np.ndarray:
    row = signals.row_of(measurement, channels)
    if not np.isfinite(row).all():
        raise InputError(
            f"A reading is NaN or infinite: {measurement}. Stop the charge, and check the sensors."
        )
    return row


def reachable_span(
    request: float, present: Measurement, gained_soc: float, task: Task
) -> tuple[float, float]:
    """The currents nearest to rest and to `request` that the limits on current, slew and SOC allow."""
    request = max(request, -landing_c_rate(gained_soc, task))
    if not task.stop_at_target:
        request = min(request, landing_c_rate(task.target_soc - present.soc, task))
    return task.limits.reachable(0.0, present.c_rate), task.limits.reachable(request, present.c_rate)


def last_safe(candidates: np.ndarray, excess: np.ndarray) -> Decision:
    """The current at which `excess` first rises through zero. The candidates run from safest to wanted."""
    safe = excess <= 0
    if not safe.any():
        return Decision(float(candidates[0]), feasible=False)
    # Past the first edge, a current could look safe only by a quirk of the fit.
    edges = np.flatnonzero(safe[:-1] & ~safe[1:])
    if not len(edges):
        return Decision(float(candidates[-1]), feasible=True)
    edge = slice(edges[0], edges[0] + 2)
    return Decision(float(np.interp(0.0, excess[edge], candidates[edge])), feasible=True)


class Guard:
    """Call `reset` before an episode, and `observe` once for each measurement."""

    def __init__(self, task: Task, data: Dataset, design: Design) -> None:
        self._design = design
        self.predictor = LocalPredictor(signals.signals_of(task, data), task.limits, design)
        self._noise = np.array([response.noise(data, name) for name in COLUMNS[1 : self.predictor.channels]])
        self.reset(task)

    def reset(self, task: Task) -> None:
        self._task = task
        self._lower, self._upper = (
            bounds[1:] for bounds in signals.output_bounds(task, self.predictor.channels)
        )
        self._errors = RecentErrors(self._noise, self.predictor.horizon, self._design)
        self._past = np.empty((0, self.predictor.channels))

    def observe(self, measurement: Measurement) -> None:
        row = checked_row(measurement, self.predictor.channels)
        if not len(self._past):
            self._initial_soc = measurement.soc
        self._past = signals.padded_past(np.vstack([self._past, row]), self.predictor.past_steps)
        self._measurement, self._model = measurement, self.predictor.model_after(self._past)
        self._errors.record(row[1:], self._model)

    def nearest_safe(self, request: float, thermal_w: float | None = None) -> Decision:
        """This predictor knows no heater, so `thermal_w` is passed on as it is."""
        present = self._measurement
        span = reachable_span(request, present, present.soc - self._initial_soc, self._task)
        candidates = np.linspace(*span, _CANDIDATES)
        return replace(last_safe(candidates, self._excess(candidates)), thermal_w=thermal_w)

    def plan(self, c_rate: float) -> np.ndarray:
        """The currents and outputs, a row per step, if `c_rate` is held for one step and then ramped down."""
        currents = self._ramps(np.array([c_rate]))
        return np.column_stack([currents[0], self._outputs(currents)[0]])

    def _ramps(self, first: np.ndarray) -> np.ndarray:
        drops = self._design.braking * self._task.limits.max_slew_c_rate * np.arange(self.predictor.horizon)
        return np.sign(first)[:, None] * np.maximum(np.abs(first)[:, None] - drops, 0)

    def _outputs(self, plans: np.ndarray) -> np.ndarray:
        return self._model.outputs(plans) + self._errors.offset

    def _excess(self, candidates: np.ndarray) -> np.ndarray:
        """For each candidate, how far its plan passes the worst of its bounds."""
        design, present, misfit = self._design, self._past[-1, 1:], self._errors.misfit()
        margins = self._errors.margins(misfit)
        approach = np.full(len(present), design.voltage_approach)
        approach[signals.TEMPERATURE - 1] = design.temperature_approach
        approach /= 1 + (misfit / design.rough_v) ** 2
        approach = np.maximum(approach, design.least_approach)
        closed = 1 - (1 - approach) ** np.arange(1, self.predictor.horizon + 1)[:, None]
        rise = self._outputs(self._ramps(candidates)) - present

        def past(change: np.ndarray, gap: np.ndarray) -> np.ndarray:
            allowed = np.where(gap > 0, closed * np.minimum(gap, 1e9), gap)
            return ((change - allowed) * _VOLTS_PER_UNIT[: len(gap)]).max(axis=1)

        above, below = (
            past(rise, self._upper - margins - present),
            past(-rise, present - self._lower - margins),
        )
        # Less current mends a low voltage only in a discharge, and never mends a low temperature.
        below[candidates >= 0, signals.VOLTAGE - 1] = below[:, signals.TEMPERATURE - 1] = -np.inf
        return np.maximum(above, below).max(axis=1)
