"""One word on a fitted controller, with its reason and the next thing to do."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from bfc_gym.data.dataset import COLUMNS, Dataset
from bfc_gym.problem.signals import SOC, TEMPERATURE, VOLTAGE
from bfc_gym.problem.task import Task
from bfc_gym.support.errors import InputError
from controllers.base import PredictiveController
from controllers.plugins.fitted import Recipe
from controllers.predictive.linear.margins import default_margins
from controllers.toolkit.response import noise
from evaluation.studies.lab.coverage import Finding
from evaluation.studies.lab.held_out import STEPS_AHEAD, HeldOut, forecast_held_out, in_error_units
from evaluation.studies.lab.routes import Routes

FEWEST_FORECASTS = 20
# The RMS error that the room to a limit can take, as a share of it. The next step cannot be planned again, so
# two of its errors have to fit. A later one is corrected many times before it comes.
_NEXT_STEP, _LATER_STEP = 0.5, 2.0
# For each limited signal: the option for its margin, its tolerance, and the widest margin that is of use.
_LIMITED = {
    VOLTAGE: ("voltage_margin_v", "voltage_tolerance_v", 0.1),
    TEMPERATURE: ("temperature_margin_k", "temperature_tolerance_k", 5.0),
}
_LARGEST_SOC_ERROR = 0.01
_DISTRUST = "Do not trust this controller with a cell."


@dataclass(frozen=True)
class Verdict:
    word: Literal["good", "doubtful", "unchecked"]
    reason: str
    next_step: str
    held_out: HeldOut | None = None
    #: What the errors were judged against: for each limited signal, its `noise`, `margin` and `tolerance`.
    yardsticks: dict[str, dict[str, float]] | None = None


def judge(recipe: Recipe, task: Task, data: Dataset, findings: Sequence[Finding], routes: Routes) -> Verdict:
    """`findings` are those of `check_coverage`."""
    doubts = [finding for finding in findings if finding.is_grave]
    # Plain cycles have no remedy of their own.
    next_step = (doubts[0].remedy or routes.calibrate) if doubts else None
    try:
        controller, held_out = _forecast(recipe, task, data)
    except InputError as error:
        reason = " ".join([_DISTRUST, str(error), *(doubt.text for doubt in doubts[:1])])
        predicts = isinstance(recipe.build(bare=True), PredictiveController)
        return Verdict("unchecked", reason, next_step or (routes.more_data if predicts else routes.score))
    yardsticks = _yardsticks(controller, task, data)
    if doubt := next(iter([*doubts, *_poor_forecasts(held_out, yardsticks, routes.better_forecasts)]), None):
        return Verdict(
            "doubtful", f"{_DISTRUST} {doubt.text}", next_step or doubt.remedy, held_out, yardsticks
        )
    reason = "The data covers the task, and the held-out errors are within the noise and the margins."
    return Verdict("good", reason + routes.caveat, routes.use, held_out, yardsticks)


def _forecast(recipe: Recipe, task: Task, data: Dataset) -> tuple[PredictiveController, HeldOut]:
    controller = recipe.build(bare=True)
    if not isinstance(controller, PredictiveController):
        raise InputError(f"{recipe.name} makes no predictions, so the data cannot test it.")
    ahead = min(getattr(controller, "horizon", STEPS_AHEAD), STEPS_AHEAD)
    try:
        held_out = forecast_held_out(controller, task, data, ahead)
    except InputError:
        held_out = None
    if held_out is None or len(held_out.step) < FEWEST_FORECASTS:
        raise InputError("There is too little varied charging to hold some out and test its forecasts.")
    return controller, held_out


def _yardsticks(controller: Any, task: Task, data: Dataset) -> dict[str, dict[str, float]]:
    """A controller that has no option for a margin is given the usual one."""
    usual = dict(zip(COLUMNS, default_margins([run.table for run in data.runs]).tolist(), strict=False))
    found = {}
    for signal, (option, tolerance, _) in _LIMITED.items():
        margin = getattr(controller, option, None)
        found[signal.name] = {
            "noise": noise(data, signal.name),
            "margin": usual[signal.name] if margin is None else margin,
            "tolerance": getattr(task.limits, tolerance),
        }
    return found


def _poor_forecasts(
    held_out: HeldOut, yardsticks: dict[str, dict[str, float]], remedy: str
) -> Iterator[Finding]:
    for ahead, errors in held_out.errors().items():
        if not (rms := errors[SOC.name]["rms"]) <= _LARGEST_SOC_ERROR:
            yield Finding(
                f"Its {ahead} forecasts of the SOC are off by {in_error_units(SOC, rms)}.",
                "Check --capacity-ah, or count the SOC with --soc-column none.",
            )
    for signal, (*_, widest) in _LIMITED.items():
        sizes, name = yardsticks[signal.name], signal.words.lower()
        noise_text, margin_text = (in_error_units(signal, sizes[key]) for key in ("noise", "margin"))
        if sizes["margin"] > widest:
            yield Finding(
                f"Its margin for the {name}, {margin_text}, can stall a charge. The noise is {noise_text}.",
                f"Look for noise or jumps in the {name}, in the plot of `bfc data`.",
            )
        for ahead, errors in held_out.errors().items():
            rms = errors[signal.name]["rms"]
            room = (_NEXT_STEP if ahead == "1-step" else _LATER_STEP) * (sizes["margin"] + sizes["tolerance"])
            # Noise is in the reading that is forecast, and in the one that the forecast starts from.
            if not rms <= math.hypot(room, math.sqrt(2) * sizes["noise"]):
                yield Finding(
                    f"Its {ahead} forecasts of the {name} are off by {in_error_units(signal, rms)}, too much "
                    f"for a margin of {margin_text} and noise of {noise_text}.",
                    remedy,
                )
