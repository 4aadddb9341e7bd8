"""What `bfc fit` finds out about a controller, a task and data, and how it says so."""

from collections.abc import Mapping
from typing import Any

from bfc_gym.data.dataset import Dataset
from bfc_gym.problem.task import Task
from bfc_gym.support.errors import InputError
from controllers.base import PredictiveController
from controllers.plugins.fitted import Recipe
from evaluation.studies.lab.held_out import STEPS_AHEAD, HeldOut, forecast_held_out
from evaluation.studies.lab.outputs import aligned
from evaluation.studies.lab.summaries import describe_dataset

# The name, the unit, its scale and the decimals shown.
_ERROR_UNITS = {
    "voltage_v": ("voltage", "mV", 1e3, 1),
    "temperature_c": ("temperature", "K", 1, 3),
    "soc": ("SOC", "%", 100, 3),
}


def try_on_held_out(recipe: Recipe, task: Task, data: Dataset, warnings: list[str]) -> HeldOut | None:
    """The forecasts of a predictive controller, with a warning if there are none or they are poor."""
    controller = recipe.build(bare=True)
    if not isinstance(controller, PredictiveController):
        warnings.append(f"{recipe.name} makes no predictions, so there are no prediction errors to report.")
        return None
    steps_ahead = min(getattr(controller, "horizon", STEPS_AHEAD), STEPS_AHEAD)
    try:
        result = forecast_held_out(controller, task, data, steps_ahead)
    except InputError as error:
        warnings.append(
            f"The predictions are unchecked, for there is too little data to hold some out. {error}"
        )
        return None
    poor = [
        f"{ahead} {name}"
        for ahead, errors in result.errors().items()
        for output, (name, *_) in _ERROR_UNITS.items()
        if not errors[output]["rms"] <= errors[output]["no_change_rms"] + 1e-6
    ]
    if poor:
        warnings.append(
            "Do not trust this controller with a cell. These forecasts are worse than guessing no change: "
            f"{', '.join(poor)}. Log more, and more varied, data."
        )
    return result


def describe_fit(report: Mapping[str, Any]) -> list[str]:
    values = {**report["task"], **report["task"]["limits"]}
    flags = {
        name: f"--{name}".replace("_", "-").replace("initial", "start") for name in report["task_sources"]
    }
    rows = [
        [flags[name], f"{values[name]:g}", f"from the {source}"]
        for name, source in report["task_sources"].items()
    ]
    lines = [*describe_dataset(report["dataset"]), f"Task for {report['controller']}:", *aligned(rows)]
    if held_out := report["held_out"]:
        rows = [["", "ahead", "RMS", "largest", "RMS if no change"]]
        for output, (name, unit, scale, decimals) in _ERROR_UNITS.items():
            for ahead, errors in held_out["errors"].items():
                sizes = (f"{scale * error:,.{decimals}f} {unit}" for error in errors[output].values())
                rows.append([name, ahead, *sizes])
        lines += [
            f"Prediction errors while charging, in {held_out['steps']:,} held-out steps:",
            *aligned(rows),
        ]
    return lines
