"""Resampling a log's samples into a dataset of control steps."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from bfc_gym.data.dataset import Dataset, Run
from bfc_gym.data.logs.samples import NO_TEMPERATURE, Samples
from bfc_gym.data.logs.steps import StepGrid
from bfc_gym.support.errors import InputError

DEFAULT_STEP_S = 10.0
MAX_STEPS = 5_000_000
#: Temperature and SOC change slowly and are often logged less often, so holes this long are interpolated.
_MAX_HOLE_S = 120.0

#: The columns of a run by their names, with NaN where a signal is missing.
_RunColumns = dict[str, np.ndarray]


def resample(log: Samples, step_s: float | None) -> tuple[Dataset, list[str]]:
    """Return the dataset of `Log.to_dataset`, and warnings about what the resampling lost."""
    if step_s is None:
        step_s = log.control_step_s or DEFAULT_STEP_S
    if log.temperature_c is None:
        raise InputError(f"{log.path}: {NO_TEMPERATURE}")
    if log.capacity_ah is None or log.soc is None:
        absent = {"--capacity-ah": log.capacity_ah, "--initial-soc": log.soc}
        flags = " and ".join(flag for flag, value in absent.items() if value is None)
        raise InputError(f"{log.path}: A dataset holds C-rates and SOC. Give {flags}.")
    logged_s = sum(log.time_s[part.stop - 1] - log.time_s[part.start] for part in log.segments)
    if not 0 < step_s < math.inf or logged_s / step_s > MAX_STEPS:
        raise InputError(
            f"The step must be a positive time that gives at most {MAX_STEPS:,} steps, not {step_s:g} s."
        )

    tables = []
    steps_off_grid = 0.0
    for segment in log.segments:
        time_s = log.time_s[segment]
        samples = np.arange(segment.start, segment.stop)
        mean_a = log.mean_current_a[samples[1:]]
        if log.control_step_s:  # In an exported dataset, the first row is a whole step too.
            time_s = np.r_[time_s[0] - log.control_step_s, time_s]
            samples = np.r_[segment.start, samples]
            mean_a = np.r_[log.current_a[segment.start], mean_a]
        if time_s[-1] - time_s[0] >= step_s * (1 - 1e-9):
            grid = StepGrid(time_s, log.current_a[samples], mean_a, step_s)
            tables.append(_resample_segment(log, samples, time_s, grid, step_s))
            steps_off_grid += grid.share_off_grid * len(grid.ends_s)
    runs = [run for table in tables for run in _complete_runs(table)]
    if not runs:
        raise InputError(
            f"{log.path}: No segment holds a whole step of {step_s:g} s. Check --step-s and --time-unit."
        )
    dataset = Dataset(runs, step_s, log.capacity_ah)

    warnings = []
    total_steps = sum(len(table["c_rate"]) for table in tables)
    lost_steps = total_steps - dataset.samples
    if lost_steps:
        warnings.append(f"{lost_steps:,} steps lack a temperature or an SOC, and were left out.")
    interval_s = logged_s / max(len(log.time_s) - len(log.segments), 1)
    if interval_s > 1.5 * step_s:
        warnings.append(
            f"It has a sample every {interval_s:.3g} s on average, so most steps of {step_s:g} s are "
            "interpolated. Log faster, or raise --step-s."
        )
    if steps_off_grid > 0.25 * total_steps:
        warnings.append(
            f"The current often changes inside the steps of {step_s:g} s. Each gets its mean current, which "
            "blurs the voltage's response. A profile that changes once a step gives a better controller."
        )
    return dataset, warnings


def _resample_segment(
    log: Samples, samples: np.ndarray, time_s: np.ndarray, grid: StepGrid, step_s: float
) -> _RunColumns:
    assert log.capacity_ah is not None and log.soc is not None and log.temperature_c is not None
    soc_gained = grid.charge_as() / (3600 * log.capacity_ah)
    if "soc" in log.columns:
        soc = _interpolate_slow_signal(grid.ends_s, time_s, log.soc[samples])
    else:
        soc = log.soc[samples[0]] + soc_gained[1:]
    columns = {
        "c_rate": np.diff(soc_gained) * 3600 / step_s,
        "voltage_v": grid.under_mean_current(log.voltage_v[samples]),
        "temperature_c": _interpolate_slow_signal(grid.ends_s, time_s, log.temperature_c[samples]),
        "soc": soc,
    }
    if log.anode_potential_v is not None:
        columns["anode_potential_v"] = grid.under_mean_current(log.anode_potential_v[samples])
    return columns


def _interpolate_slow_signal(at_s: np.ndarray, time_s: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Interpolate a signal at the times `at_s`, with NaN inside long holes."""
    known = ~np.isnan(values)
    if known.all():
        return np.interp(at_s, time_s, values)
    if not known.any():
        return np.full(len(at_s), np.nan)
    known_s = np.r_[time_s[0], time_s[known], time_s[-1]]
    after = np.clip(np.searchsorted(known_s, at_s), 1, len(known_s) - 1)
    in_a_hole = (known_s[after] - known_s[after - 1] > _MAX_HOLE_S) & (known_s[after] > at_s)
    return np.where(in_a_hole, np.nan, np.interp(at_s, time_s[known], values[known]))


def _complete_runs(table: _RunColumns) -> Iterator[Run]:
    """Yield a run for each stretch of steps in which no signal is missing."""
    complete = np.isfinite(list(table.values())).all(axis=0)
    for start, stop in np.flatnonzero(np.diff(complete, prepend=False, append=False)).reshape(-1, 2):
        columns: dict[str, Any] = {name: column[start:stop] for name, column in table.items()}
        yield Run(**columns)
