"""Validating a predictive controller's forecasts on steps that it was not fitted to."""

import dataclasses
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bfc_gym.data.dataset import Dataset, Run
from bfc_gym.problem.signals import SOC, TEMPERATURE, VOLTAGE, Signal
from bfc_gym.problem.task import Task
from bfc_gym.support.errors import InputError
from controllers.base import PredictiveController
from evaluation.studies.lab.tasks import CHARGING_C_RATE


class ErrorFormat(NamedTuple):
    """How a signal's error is shown: its unit, the factor to that unit, and the number of decimals."""

    unit: str
    scale: float
    decimals: int


FORECAST_SIGNALS = {
    VOLTAGE: ErrorFormat("mV", 1e3, 1),
    TEMPERATURE: ErrorFormat("K", 1.0, 3),
    SOC: ErrorFormat("%", 100.0, 3),
}
STEPS_AHEAD = 10
#: One part in this many is held out.
HELD_OUT_ONE_IN = 5
MAX_FORECASTS = 400
_MAX_HISTORY_STEPS = 300


class HeldOutPart(NamedTuple):
    """The steps of one run that are held out."""

    run: Run
    steps: range


@dataclass(frozen=True)
class HeldOutForecasts:
    """Forecasts on held-out data, and what was measured.

    Attributes:
        measured: For each signal, an array with a row for each forecast and a column for each step ahead.
        predicted: The forecasts, in the same form.
        persistence: The last measurement before each forecast, as a single column. This is the baseline
            that any predictor should beat.
        part: The index of the held-out part that each forecast is in.
        first_step: The step of its run with which each forecast starts.
        steps_held_out: How many steps were left out of the fit.
    """

    measured: dict[Signal, np.ndarray]
    predicted: dict[Signal, np.ndarray]
    persistence: dict[Signal, np.ndarray]
    part: np.ndarray
    first_step: np.ndarray
    steps_held_out: int

    @property
    def horizon(self) -> int:
        """The number of steps in each forecast."""
        return self.measured[VOLTAGE].shape[1]

    def errors(self) -> dict[str, dict[str, dict[str, float]]]:
        """Return the errors of the first and the last step, by keys such as "1-step" and then by signal."""
        return {
            f"{ahead}-step": {signal.name: self._errors_of(signal, ahead) for signal in FORECAST_SIGNALS}
            for ahead in (1, self.horizon)
        }

    def _errors_of(self, signal: Signal, ahead: int) -> dict[str, float]:
        error = (self.predicted[signal] - self.measured[signal])[:, ahead - 1]
        baseline_error = (self.persistence[signal] - self.measured[signal])[:, ahead - 1]
        return {
            "rms": float(np.sqrt(np.mean(error**2))),
            "max": float(np.abs(error).max()),
            "no_change_rms": float(np.sqrt(np.mean(baseline_error**2))),
        }


def format_error(signal: Signal, error: float) -> str:
    """Return an error of `signal` with its unit, such as "1.5 mV"."""
    unit, scale, decimals = FORECAST_SIGNALS[signal]
    return f"{scale * error:,.{decimals}f} {unit}"


def split(data: Dataset) -> tuple[Dataset, list[HeldOutPart]]:
    """Return the training data and the held-out parts.

    Every fifth run is held out, if those make up about a fifth of the steps. Otherwise the middle of the
    longest run is.
    """
    runs = list(data.runs)
    steps = sum(len(run) for run in runs)
    every_fifth = slice(HELD_OUT_ONE_IN // 2, None, HELD_OUT_ONE_IN)
    whole_runs = runs[every_fifth] if len(runs) >= HELD_OUT_ONE_IN else []
    if 0.1 < sum(len(run) for run in whole_runs) / steps < 0.35:
        del runs[every_fifth]
        parts = [HeldOutPart(run, range(1, len(run))) for run in whole_runs]
        return dataclasses.replace(data, runs=runs), parts

    longest = runs.pop(int(np.argmax([len(run) for run in runs])))
    length = min(steps // HELD_OUT_ONE_IN, len(longest) // 2)
    start = (len(longest) - length) // 2
    if start < 1:
        raise InputError("The runs are too short to hold any of them out.")
    training = dataclasses.replace(data, runs=[*runs, longest[:start], longest[start + length :]])
    return training, [HeldOutPart(longest, range(start, start + length))]


def forecast_held_out(
    controller: PredictiveController, task: Task, data: Dataset, horizon: int
) -> HeldOutForecasts:
    """Fit `controller` to most of `data`, and forecast from the charging steps of the rest."""
    training, parts = split(data)
    starts = [
        (index, step)
        for index, part in enumerate(parts)
        for step in part.steps
        if step + horizon <= part.steps.stop and part.run.c_rate[step] >= CHARGING_C_RATE
    ]
    if not starts:
        raise InputError(f"The held-out part has no charging with {horizon} steps to follow.")
    starts = starts[:: math.ceil(len(starts) / MAX_FORECASTS)]

    controller.fit(task, training)
    controller.reset(task, 0)
    measured: dict[Signal, list[np.ndarray]] = {signal: [] for signal in FORECAST_SIGNALS}
    predicted: dict[Signal, list[np.ndarray]] = {signal: [] for signal in FORECAST_SIGNALS}
    persistence: dict[Signal, list[np.ndarray]] = {signal: [] for signal in FORECAST_SIGNALS}
    for index, step in starts:
        run = parts[index].run
        past = run[max(step - _MAX_HISTORY_STEPS, 0) : step]
        future = run[step : step + horizon]
        forecast = controller.forecast(past, future.c_rate)
        for signal in FORECAST_SIGNALS:
            measured[signal].append(getattr(future, signal.name))
            predicted[signal].append(np.array(getattr(forecast, signal.name)[:horizon]))
            persistence[signal].append(getattr(past, signal.name)[-1:])
    part, first_step = np.array(starts).T
    return HeldOutForecasts(
        measured=_stacked(measured),
        predicted=_stacked(predicted),
        persistence=_stacked(persistence),
        part=part,
        first_step=first_step,
        steps_held_out=data.samples - training.samples,
    )


def _stacked(rows: dict[Signal, list[np.ndarray]]) -> dict[Signal, np.ndarray]:
    return {signal: np.array(values) for signal, values in rows.items()}
