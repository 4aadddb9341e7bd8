"""The figures of one episode, from its trajectory."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bfc_gym.batch import FURTHER_INFO_KEYS, INFO_KEYS
from bfc_gym.problem.limits import FLAGS, RULES, Limits, Rule
from bfc_gym.problem.scoring import OUTCOMES

#: A trajectory by column. Row 0 is the state at reset, and row k the state at the end of step k.
Trace = dict[str, np.ndarray]

#: An episode of the harness can also end in a controller's error.
EPISODE_OUTCOMES = (*OUTCOMES, "error")
#: What an entry has learned from, from the least to the most.
TRACKS = ("data", "model", "lab")

INFO_COLUMNS = tuple(key for key in INFO_KEYS if key != "cost")
TRACE_COLUMNS = (
    *(*INFO_COLUMNS, "requested_c_rate", "act_ms"),
    *(f"{flag}_{aspect}" for aspect in ("violated", "excess") for flag in FLAGS),
)
#: A trajectory has these only where its scenario gives them.
FURTHER_COLUMNS = FURTHER_INFO_KEYS


class LimitColumns(NamedTuple):
    time: str
    integral: str
    peak: str


def limit_columns(rule: Rule) -> LimitColumns:
    unit = rule.scale.column_suffix
    return LimitColumns(f"{rule.flag}_time_s", f"{rule.flag}_integral{unit}_s", f"{rule.flag}_peak{unit}")


def measure(trace: Trace, limits: Limits) -> dict[str, Any]:
    """The columns that follow from `trace`."""
    steps = {name: column[1:] for name, column in trace.items()}
    # The last step is cut short where the cell trips or the solver fails.
    lasted_s = np.diff(trace["time_s"])
    binding = [flag for flag in FLAGS if flag not in limits.advisory]
    broken = [flag for flag in binding if steps[f"{flag}_violated"].any()]
    unsafe_steps = np.any([steps[f"{flag}_violated"] for flag in binding], axis=0)
    min_anode_potential_v = _over(np.min, trace.get("lowest_anode_potential_v", trace["anode_potential_v"]))
    energy_in_wh = _last(trace["energy_in_wh"])
    row = {
        "safe": not broken,
        "broken_limits": " ".join(broken),
        "violation_time_s": float(np.sum(lasted_s * unsafe_steps)),
        "stage_cost": _over(np.sum, steps["stage_cost"]),
        "final_soc": _last(trace["soc"]),
        "max_voltage_v": _over(np.max, trace.get("highest_voltage_v", trace["voltage_v"])),
        "max_temperature_c": _over(np.max, trace.get("highest_temperature_c", trace["temperature_c"])),
        "min_anode_potential_v": min_anode_potential_v,
        "plating_margin_v": min_anode_potential_v - (limits.min_anode_potential_v or 0.0),
        "energy_efficiency": _last(trace["energy_stored_wh"]) / energy_in_wh
        if energy_in_wh > 1e-9
        else np.nan,
        "sei_loss_ah": _last(trace["sei_loss_ah"]),
        "end_time_s": _last(trace["time_s"]),
        "thermal_energy_wh": _last(trace.get("thermal_energy_wh", np.empty(0))),
        "act_ms_median": _over(np.median, steps["act_ms"]),
        "act_ms_p99": _over(lambda times: np.percentile(times, 99), steps["act_ms"]),
    }
    for rule in RULES:
        columns, excess = limit_columns(rule), steps[f"{rule.flag}_excess"]
        row[columns.time] = float(np.sum(lasted_s * steps[f"{rule.flag}_violated"]))
        row[columns.integral] = float(np.sum(lasted_s * excess))
        row[columns.peak] = float(excess.max(initial=0.0))
    return row


def _over(reduce: Callable[[np.ndarray], Any], column: np.ndarray) -> float:
    known = column[np.isfinite(column)]
    return float(reduce(known)) if len(known) else np.nan


def _last(column: np.ndarray) -> float:
    return _over(lambda known: known[-1], column)
