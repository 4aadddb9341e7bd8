"""The figures of one episode, from its trajectory."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bfc_gym.problem.task import FLAGS, Flag, Limits

#: A trajectory by column. Row 0 is the state at reset, and row k the state at the end of step k.
Trace = dict[str, np.ndarray]

INFO_COLUMNS = (
    *("time_s", "c_rate", "voltage_v", "temperature_c", "soc", "anode_potential_v"),
    *("stage_cost", "energy_in_wh", "energy_stored_wh", "sei_loss_ah"),
)
TRACE_COLUMNS = (
    *(*INFO_COLUMNS, "requested_c_rate", "act_ms"),
    *(f"{flag}_{aspect}" for aspect in ("violated", "excess") for flag in FLAGS),
)


@dataclass(frozen=True)
class Limit:
    """How one flag appears in the columns, and in words."""

    flag: Flag
    unit: str
    words: str
    shown_unit: str
    shown_per_unit: float = 1.0

    @property
    def time_column(self) -> str:
        return f"{self.flag}_time_s"

    @property
    def integral_column(self) -> str:
        return f"{self.flag}_integral{self.unit}_s"

    @property
    def peak_column(self) -> str:
        return f"{self.flag}_peak{self.unit}"


LIMITS = (
    Limit("current", "_c_rate", "current", "C"),
    Limit("slew", "_c_rate", "slew", "C"),
    Limit("voltage_high", "_v", "voltage", " mV", 1e3),
    Limit("voltage_low", "_v", "low voltage", " mV", 1e3),
    Limit("temperature_high", "_k", "too hot", " K"),
    Limit("temperature_low", "_k", "too cold", " K"),
    Limit("soc", "", "overcharge", " %", 100),
    Limit("plating", "_v", "plating", " mV", 1e3),
)


def measure(trace: Trace, limits: Limits) -> dict[str, Any]:
    """The columns that follow from `trace`."""
    steps = {name: column[1:] for name, column in trace.items()}
    # The last step is cut short where the cell trips or the solver fails.
    lasted_s = np.diff(trace["time_s"])
    binding = [limit.flag for limit in LIMITS if limit.flag not in limits.advisory]
    broken = [flag for flag in binding if steps[f"{flag}_violated"].any()]
    unsafe_steps = np.any([steps[f"{flag}_violated"] for flag in binding], axis=0)
    min_anode_potential_v = _over(np.min, trace["anode_potential_v"])
    energy_in_wh = _last(trace["energy_in_wh"])
    row = {
        "safe": not broken,
        "broken_limits": " ".join(broken),
        "violation_time_s": float(np.sum(lasted_s * unsafe_steps)),
        "stage_cost": _over(np.sum, steps["stage_cost"]),
        "final_soc": _last(trace["soc"]),
        "max_voltage_v": _over(np.max, trace["voltage_v"]),
        "max_temperature_c": _over(np.max, trace["temperature_c"]),
        "min_anode_potential_v": min_anode_potential_v,
        "plating_margin_v": min_anode_potential_v - (limits.min_anode_potential_v or 0.0),
        "energy_efficiency": _last(trace["energy_stored_wh"]) / energy_in_wh
        if energy_in_wh > 1e-9
        else np.nan,
        "sei_loss_ah": _last(trace["sei_loss_ah"]),
        "act_ms_median": _over(np.median, steps["act_ms"]),
        "act_ms_p99": _over(lambda times: np.percentile(times, 99), steps["act_ms"]),
    }
    for limit in LIMITS:
        excess = steps[f"{limit.flag}_excess"]
        row[limit.time_column] = float(np.sum(lasted_s * steps[f"{limit.flag}_violated"]))
        row[limit.integral_column] = float(np.sum(lasted_s * excess))
        row[limit.peak_column] = float(excess.max(initial=0.0))
    return row


def _over(reduce: Callable[[np.ndarray], Any], column: np.ndarray) -> float:
    known = column[np.isfinite(column)]
    return float(reduce(known)) if len(known) else np.nan


def _last(column: np.ndarray) -> float:
    return _over(lambda known: known[-1], column)
