"""How well a controller predicts steps that it was not fitted to."""

from dataclasses import dataclass

import numpy as np

from bfc_gym.data.dataset import Dataset, Run
from bfc_gym.problem.signals import SOC, TEMPERATURE, VOLTAGE, Signal
from bfc_gym.problem.task import Task
from bfc_gym.support.errors import InputError
from controllers.base import Prediction, PredictiveController
from evaluation.studies.lab.tasks import CHARGING_C_RATE

#: The outputs that are forecast, with the unit, its scale and the decimals in which an error is shown.
OUTPUTS = {VOLTAGE: ("mV", 1e3, 1), TEMPERATURE: ("K", 1.0, 3), SOC: ("%", 100.0, 3)}
STEPS_AHEAD = 10
HELD_OUT_ONE_IN = 5
MOST_FORECASTS = 400
_LONGEST_PAST = 300


@dataclass(frozen=True)
class HeldOut:
    """Each array has a row for each forecast, a column for each step ahead, and a layer for each output."""

    measured: np.ndarray
    predicted: np.ndarray
    #: The last reading before each forecast: the guess that any predictor should beat.
    unchanged: np.ndarray
    #: Which held-out stretch each forecast is in, and the step of it that the forecast starts with.
    stretch: np.ndarray
    step: np.ndarray
    steps_held_out: int

    def errors(self) -> dict[str, dict[str, dict[str, float]]]:
        """By steps ahead and output: the RMS and largest error, and the RMS error of guessing no change."""
        error, naive = self.predicted - self.measured, self.unchanged - self.measured
        return {
            f"{ahead}-step": {
                signal.name: {
                    "rms": float(np.sqrt(np.mean(error[:, ahead - 1, i] ** 2))),
                    "max": float(np.abs(error[:, ahead - 1, i]).max()),
                    "no_change_rms": float(np.sqrt(np.mean(naive[:, ahead - 1, i] ** 2))),
                }
                for i, signal in enumerate(OUTPUTS)
            }
            for ahead in (1, error.shape[1])
        }


def in_error_units(signal: Signal, error: float) -> str:
    unit, scale, decimals = OUTPUTS[signal]
    return f"{scale * error:,.{decimals}f} {unit}"


def split(data: Dataset) -> tuple[Dataset, list[tuple[Run, range]]]:
    """The data to fit, and the steps to test on: every fifth run, or else the middle fifth of the longest."""
    runs = list(data.runs)
    whole = runs[HELD_OUT_ONE_IN // 2 :: HELD_OUT_ONE_IN] if len(runs) >= HELD_OUT_ONE_IN else []
    if 0.1 < sum(map(len, whole)) / data.samples < 0.35:
        del runs[HELD_OUT_ONE_IN // 2 :: HELD_OUT_ONE_IN]
        return Dataset(runs, data.step_s, data.capacity_ah), [(run, range(1, len(run))) for run in whole]
    longest = runs.pop(int(np.argmax([len(run) for run in runs])))
    length = min(data.samples // HELD_OUT_ONE_IN, len(longest) // 2)
    start = (len(longest) - length) // 2
    if start < 1:
        raise InputError("The runs are too short to hold any of them out.")
    kept = [*runs, longest[:start], longest[start + length :]]
    return Dataset(kept, data.step_s, data.capacity_ah), [(longest, range(start, start + length))]


def forecast_held_out(controller: PredictiveController, task: Task, data: Dataset, ahead: int) -> HeldOut:
    """Fit `controller` to most of `data`, and forecast from each step of charging in the rest."""
    kept, stretches = split(data)
    starts = [(i, k) for i, (_, steps) in enumerate(stretches) for k in steps if k + ahead <= steps.stop]
    starts = [(i, k) for i, k in starts if stretches[i][0].c_rate[k] >= CHARGING_C_RATE]
    if not starts:
        raise InputError(f"The held-out part has no charging with {ahead} steps to follow.")
    starts = starts[:: -(-len(starts) // MOST_FORECASTS)]
    controller.fit(task, kept)
    controller.reset(task, 0)
    measured, predicted, unchanged = [], [], []
    for i, k in starts:
        run = stretches[i][0]
        forecast = controller.forecast(run[max(k - _LONGEST_PAST, 0) : k], run.c_rate[k : k + ahead])
        predicted.append(_outputs_of(forecast)[:ahead])
        measured.append(_outputs_of(run[k : k + ahead]))
        unchanged.append(_outputs_of(run[k - 1 : k]))
    stretch, step = np.array(starts).T
    held = data.samples - kept.samples
    return HeldOut(np.array(measured), np.array(predicted), np.array(unchanged), stretch, step, held)


def _outputs_of(steps: Run | Prediction) -> np.ndarray:
    return np.column_stack([getattr(steps, signal.name) for signal in OUTPUTS])
