"""The metrics of one episode, from its trajectory."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bfc_gym.batch import FURTHER_INFO_KEYS, INFO_KEYS
from bfc_gym.problem.limits import OPTIONAL_RULES, STANDARD_RULES, Limits, Rule
from bfc_gym.problem.scoring import OUTCOMES

#: A trajectory by column. Row 0 is the state at reset, and row k the state at the end of step k.
Trajectory = dict[str, np.ndarray]

#: An episode of the harness can also end in a controller's error.
EPISODE_OUTCOMES = (*OUTCOMES, "error")
#: What an entry has learned from, from the least to the most.
TRACKS = ("data", "model", "lab")

INFO_COLUMNS = tuple(key for key in INFO_KEYS if key != "cost")
TRAJECTORY_COLUMNS = (
    *INFO_COLUMNS,
    "requested_c_rate",
    "act_ms",
    *(f"{rule.flag}_violated" for rule in STANDARD_RULES),
    *(f"{rule.flag}_excess" for rule in STANDARD_RULES),
)
#: A trajectory has these only where its scenario gives them.
OPTIONAL_COLUMNS = (
    *FURTHER_INFO_KEYS,
    *(f"{rule.flag}_violated" for rule in OPTIONAL_RULES),
    *(f"{rule.flag}_excess" for rule in OPTIONAL_RULES),
)
#: The columns of a trajectory that hold the sensors' readings start with this, and the signal's name follows.
READING_PREFIX = "measured_"
#: Those that hold a controller's `diagnostics` start with this, and the key follows.
DIAGNOSTIC_PREFIX = "diagnostic_"
#: The columns of `episodes.csv` that describe the drawn cell start with this.
DRAWN_PREFIX = "drawn_"
#: The columns of `episodes.csv` that name the episode's sensor faults: `fault`, `fault_2` and so on.
FAULT_COLUMN = re.compile(r"fault(_\d+)?")
#: For each optional column of `episodes.csv` that holds a peak, the signal of which it is the peak.
OPTIONAL_PEAKS = {f"max_{rule.signal.name}": rule.signal.name for rule in OPTIONAL_RULES}

# Below this energy, nothing was charged and the efficiency is undefined.
_MIN_ENERGY_WH = 1e-9


class LimitColumns(NamedTuple):
    """The names of the columns for one limit: the time past it, and the integral and peak of the excess."""

    time: str
    integral: str
    peak: str


def limit_columns(rule: Rule) -> LimitColumns:
    unit = rule.scale.column_suffix
    return LimitColumns(f"{rule.flag}_time_s", f"{rule.flag}_integral{unit}_s", f"{rule.flag}_peak{unit}")


def measure(trajectory: Trajectory, limits: Limits) -> dict[str, Any]:
    """Return the columns of `episodes.csv` that follow from a trajectory."""
    steps = {name: column[1:] for name, column in trajectory.items()}
    # The last step is cut short where the cell trips or the solver fails.
    durations_s = np.diff(trajectory["time_s"])
    binding = [rule.flag for rule in limits.rules() if rule.flag not in limits.advisory]
    broken = [flag for flag in binding if steps[f"{flag}_violated"].any()]
    is_unsafe = np.any([steps[f"{flag}_violated"] for flag in binding], axis=0)

    # With a module, or several checks in a step, the trajectory also has the extremes over them.
    voltage_v = trajectory.get("highest_voltage_v", trajectory["voltage_v"])
    temperature_c = trajectory.get("highest_temperature_c", trajectory["temperature_c"])
    anode_potential_v = trajectory.get("lowest_anode_potential_v", trajectory["anode_potential_v"])
    min_anode_potential_v = _reduce_finite(np.min, anode_potential_v)

    energy_in_wh = _last_finite(trajectory["energy_in_wh"])
    energy_efficiency = np.nan
    if energy_in_wh > _MIN_ENERGY_WH:
        energy_efficiency = _last_finite(trajectory["energy_stored_wh"]) / energy_in_wh

    row = {
        "safe": not broken,
        "broken_limits": " ".join(broken),
        "violation_time_s": float(durations_s.sum(where=is_unsafe)),
        "stage_cost": _reduce_finite(np.sum, steps["stage_cost"]),
        "final_soc": _last_finite(trajectory["soc"]),
        "max_voltage_v": _reduce_finite(np.max, voltage_v),
        "max_temperature_c": _reduce_finite(np.max, temperature_c),
        "min_anode_potential_v": min_anode_potential_v,
        "plating_margin_v": min_anode_potential_v - (limits.min_anode_potential_v or 0.0),
        "energy_efficiency": energy_efficiency,
        "sei_loss_ah": _last_finite(trajectory["sei_loss_ah"]),
        "plating_loss_ah": _last_finite(trajectory.get("plating_loss_ah", np.empty(0))),
        "end_time_s": _last_finite(trajectory["time_s"]),
        "thermal_energy_wh": _last_finite(trajectory.get("thermal_energy_wh", np.empty(0))),
        "act_ms_median": _reduce_finite(np.median, steps["act_ms"]),
        "act_ms_p99": _reduce_finite(lambda times: np.percentile(times, 99), steps["act_ms"]),
    }
    for column, name in OPTIONAL_PEAKS.items():
        if name in trajectory:
            row[column] = _reduce_finite(np.max, trajectory.get(f"highest_{name}", trajectory[name]))
    for rule in limits.rules():
        columns = limit_columns(rule)
        excess = steps[f"{rule.flag}_excess"]
        row[columns.time] = float(durations_s.sum(where=steps[f"{rule.flag}_violated"]))
        row[columns.integral] = float(np.sum(durations_s * excess))
        row[columns.peak] = float(excess.max(initial=0.0))
    return row


def _reduce_finite(reduce: Callable[[np.ndarray], Any], column: np.ndarray) -> float:
    """Apply `reduce` to the finite values of a column. The result is NaN if there are none."""
    finite = column[np.isfinite(column)]
    return float(reduce(finite)) if len(finite) else np.nan


def _last_finite(column: np.ndarray) -> float:
    return _reduce_finite(lambda finite: finite[-1], column)
