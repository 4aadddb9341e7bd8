"""The task of a lab's controller: from flags, else from a scenario, else from where the data has been."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from bfc_gym.data.dataset import Dataset, Run
from bfc_gym.problem.limits import SOC_TOLERANCE, Limits
from bfc_gym.problem.scenario import Scenario
from bfc_gym.problem.task import Task
from bfc_gym.support.errors import InputError

# However far the data went, a limit that nobody stated stays within these common ones.
_USUAL = {"max_voltage_v": 4.2, "max_temperature_c": 45.0, "target_soc": 0.8}

CHARGING_C_RATE = 0.02


def joined(data: Dataset) -> Run:
    """All the steps, one run after another."""
    return Run(*np.vstack([run.table for run in data.runs]).T)


def choose_task(
    data: Dataset, scenario: Scenario | None, flags: Mapping[str, float | None]
) -> tuple[Task, dict[str, str]]:
    """The task, and where each value of `flags` came from. Their keys are a task's and its limits'."""
    if max(run.c_rate.max() for run in data.runs) < CHARGING_C_RATE:
        raise InputError(
            "The cell never charges in this data. If it does charge, check --positive and --capacity-ah."
        )
    given = {name: value for name, value in flags.items() if value is not None}
    seen = _within_the_data(data)
    sources = dict.fromkeys(seen, f"scenario {scenario.name}" if scenario else "data")
    values: dict[str, Any] = {}
    if not scenario:
        values = {name: min(value, _USUAL.get(name, value)) for name, value in seen.items()}
        sources |= {name: "default" for name in seen if values[name] < seen[name]}
    values |= given
    sources |= dict.fromkeys(given, "flag")
    limits = {name: value for name, value in values.items() if name in Limits.model_fields}
    goal = {name: value for name, value in values.items() if name not in limits}
    if scenario:
        task = scenario.task(data.capacity_ah).replace(**goal, step_s=data.step_s, limits=limits)
    else:
        task = Task(**goal, step_s=data.step_s, capacity_ah=data.capacity_ah, limits=Limits(**limits))
    if task.target_soc - SOC_TOLERANCE <= task.initial_soc:
        raise InputError(
            f"The charge would start at SOC {task.initial_soc:g} (from the {sources['initial_soc']}) "
            f"and end at {task.target_soc:g} (from the {sources['target_soc']}). "
            "Give a --target-soc above the --start-soc, or log a longer charge."
        )
    return task, {name: sources[name] for name in flags}


def with_plating_limit(task: Task, data: Dataset, limit_v: float | None, anode_column: str | None) -> Task:
    """Naming the anode's column asks for a limit of 0 V. It is hidden, unless a scenario measures it."""
    has_limit, has_anode = (
        task.limits.min_anode_potential_v is not None,
        data.runs[0].anode_potential_v is not None,
    )
    if limit_v is None and (has_limit or (anode_column or "none").lower() == "none"):
        return task
    if not has_anode:
        raise InputError(
            "A plating limit needs the anode potential in every file. Name it with --anode-column."
        )
    return task.replace(
        limits={"min_anode_potential_v": limit_v or 0.0},
        anode_is_hidden=task.anode_is_hidden or not has_limit,
    )


def _within_the_data(data: Dataset) -> dict[str, float]:
    steps = joined(data)
    c_rate, voltage_v, temperature_c, soc = steps.c_rate, steps.voltage_v, steps.temperature_c, steps.soc
    charging = c_rate >= CHARGING_C_RATE
    rises = np.concatenate([np.diff(np.maximum(run.c_rate, 0), prepend=0) for run in data.runs])
    lowest_soc, highest_soc = np.clip([soc[charging].min(), soc[charging].max()], 0, 1)
    return {
        "initial_soc": _round_down(lowest_soc, 2),
        "target_soc": _round_down(highest_soc, 2),
        "max_c_rate": _round_down(c_rate.max(), 2),
        "max_slew_c_rate": max(_round_down(np.percentile(rises[rises > 0.05 * rises.max()], 90), 2), 0.01),
        "min_voltage_v": _round_down(voltage_v.min() - 0.05, 1),
        "max_voltage_v": _round_down(voltage_v.max(), 2),
        "min_temperature_c": _round_down(temperature_c.min() - 1, 0),
        "max_temperature_c": _round_down(temperature_c.max(), 1),
    }


def _round_down(value: float, decimals: int) -> float:
    return math.floor(value * 10**decimals + 1e-6) / 10**decimals
