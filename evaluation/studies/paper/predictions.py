"""The paper's Section 5.2, again: what DeePC predicted in closed loop, against what was then measured."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bfc_gym.problem.scenario import Scenario
from bfc_gym.problem.task import Measurement
from controllers.base import PredictiveController
from controllers.plugins.loading import make
from evaluation.report.plots import COLOURS, tidy
from evaluation.running.episodes import offline_data
from evaluation.studies.paper.claims import Claim, Verdict
from evaluation.support.text import two_digits

CONTROLLERS = {"deepc-paper": Verdict.REPRODUCED, "deepc": Verdict.RETUNED}
STEPS_AHEAD = (1, 10)

# By column: the axis label, and the unit in which an error is shown, with its factor.
_OUTPUTS = {
    "voltage_v": ("Voltage (V)", "mV", 1e3),
    "temperature_c": ("Temperature (°C)", "mK", 1e3),
    "soc": ("SOC", "% SOC", 1e2),
}


@dataclass(frozen=True)
class Replay:
    time_s: np.ndarray
    #: By time and output.
    measured: np.ndarray
    #: `planned[t, k]` is what the plan at t expects at t + k + 1; NaN after a fallback.
    planned: np.ndarray

    def starts(self, steps: int) -> np.ndarray:
        """For each time after the first, the plan that covers it, if one is taken every `steps`."""
        return np.arange(len(self.planned)) // steps * steps

    def predicted(self, steps: int) -> np.ndarray:
        starts = self.starts(steps)
        return self.planned[starts, np.arange(len(starts)) - starts]

    def held(self, steps: int) -> np.ndarray:
        """The yardstick: a prediction that nothing changes."""
        return self.measured[self.starts(steps)]


def replay(name: str, scenario: Scenario, seed: int, charge: pd.DataFrame) -> Replay:
    """Show a controller its own noise-free charge again, and keep its plans."""
    data, controller = offline_data(scenario, seed), make(name)
    assert isinstance(controller, PredictiveController)
    task = scenario.task(data.capacity_ah)
    controller.fit(task, data)
    controller.reset(task, seed)
    time_s, observations = charge["time_s"].to_numpy(), charge[[*_OUTPUTS, "c_rate"]].astype(np.float32)
    planned = np.full((len(charge) - 1, max(STEPS_AHEAD), len(_OUTPUTS)), np.nan)
    for step, rows in enumerate(planned):
        controller.act(Measurement(time_s[step], **observations.iloc[step].astype(float)))
        if plan := controller.prediction:
            rows[:] = np.column_stack([getattr(plan, column) for column in _OUTPUTS])[: len(rows)]
    return Replay(time_s, charge[list(_OUTPUTS)].to_numpy(), planned)


def claims(replays: Mapping[str, Sequence[Replay]]) -> list[Claim]:
    return [_claim(name, replays[name], steps) for steps in STEPS_AHEAD for name in replays]


def _claim(name: str, replays: Sequence[Replay], steps: int) -> Claim:
    measured = np.vstack([each.measured[1:] for each in replays])
    error, yardstick = (
        np.sqrt(np.nanmean((np.vstack([guess(each, steps) for each in replays]) - measured) ** 2, axis=0))
        for guess in (Replay.predicted, Replay.held)
    )
    parts = [
        f"{two_digits(ours * factor)} {unit} ({two_digits(held * factor)})"
        for (_, unit, factor), ours, held in zip(_OUTPUTS.values(), error, yardstick, strict=True)
    ]
    return Claim(
        f"The {steps}-step predictions of {name} follow the measurements",
        "shown in a plot",
        f"RMS errors of {', '.join(parts)}",
        "each below that of predicting no change, which is in brackets",
        CONTROLLERS[name].provided((error < yardstick).all()),
    )


def plot(each: Replay, title: str) -> Figure:
    figure = Figure(figsize=(10, 7.5), layout="constrained")
    grid = figure.subplots(len(_OUTPUTS), len(STEPS_AHEAD), sharex=True, sharey="row")
    for column, steps in zip(grid.T, STEPS_AHEAD, strict=True):
        # A gap after each plan keeps it from being joined to the next.
        gaps = np.arange(steps, len(each.planned), steps) if steps > 1 else np.empty(0, dtype=int)
        time_s = np.insert(each.time_s[1:], gaps, np.nan)
        predicted = np.insert(each.predicted(steps), gaps, np.nan, axis=0)
        for index, (axes, (label, _, _)) in enumerate(zip(column, _OUTPUTS.values(), strict=True)):
            axes.plot(each.time_s, each.measured[:, index], color=COLOURS[1], lw=3, label="measured")
            axes.plot(time_s, predicted[:, index], color=COLOURS[0], lw=1.2, label="predicted")
            axes.set(xlabel="Time (s)", ylabel=label, xlim=(0, each.time_s[-1]))
            axes.label_outer()
            tidy(axes)
        column[0].set_title("1 step ahead" if steps == 1 else f"{steps} steps ahead, once in {steps} steps")
    grid[-1, -1].legend(frameon=False, loc="lower right")
    figure.suptitle(title)
    return figure
