"""Data and measurements as the arrays that predictors use: a row per step, a column per channel."""

import math

import numpy as np

from bfc_gym.data.dataset import Dataset, Run
from bfc_gym.problem.task import CURRENT_PER_C, PERCENT, Measurement, Task
from bfc_gym.support.errors import InputError
from controllers.base import Prediction

CURRENT, VOLTAGE, TEMPERATURE, SOC, ANODE = range(5)
#: What each channel is multiplied by to be in the paper's units.
PAPER_UNITS = np.array([CURRENT_PER_C, 1.0, 1.0, PERCENT, 1.0])


def signals_of(task: Task, data: Dataset) -> list[np.ndarray]:
    """The data's runs. The anode's channel is kept only where the task limits it."""
    if not math.isclose(data.step_s, task.step_s):
        raise InputError(
            f"The data has steps of {data.step_s:g} s and the task {task.step_s:g} s. Resample it."
        )
    return [run.table[:, : ANODE + (task.limits.min_anode_potential_v is not None)] for run in data.runs]


def row_of(measurement: Measurement, channels: int) -> np.ndarray:
    m = measurement
    if channels > ANODE and m.anode_potential_v is None:
        raise InputError("The controller was fitted with the anode potential, and the measurement lacks it.")
    return np.array([m.c_rate, m.voltage_v, m.temperature_c, m.soc, m.anode_potential_v][:channels])


def padded_past(rows: np.ndarray, steps: int) -> np.ndarray:
    """The last `steps` rows. Before the first of them, the cell is taken to have rested at its readings."""
    rest = np.tile(rows[0], (max(steps - len(rows), 0), 1))
    rest[:, CURRENT] = 0.0
    return np.vstack([rest, rows[-steps:]])


def past_of(run: Run, steps: int, channels: int) -> np.ndarray:
    return padded_past(run.table[:, :channels], steps)


def checked_plan(c_rate: np.ndarray, horizon: int) -> np.ndarray:
    plan = np.asarray(c_rate, dtype=float)
    if plan.ndim != 1 or not 1 <= len(plan) <= horizon:
        raise InputError(f"A forecast takes 1 to {horizon} currents in a flat array, not shape {plan.shape}.")
    return plan


def as_prediction(rows: np.ndarray) -> Prediction:
    return Prediction(*rows.T)


def output_bounds(task: Task, channels: int, *, advisory: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and highest value of each channel but SOC. Advisory limits count only if asked for."""
    limits = task.limits
    lower, upper = np.full(ANODE + 1, -np.inf), np.full(ANODE + 1, np.inf)
    lower[CURRENT], upper[CURRENT] = limits.min_c_rate, limits.max_c_rate
    for flag, bounds, channel, limit in (
        ("voltage_low", lower, VOLTAGE, limits.min_voltage_v),
        ("voltage_high", upper, VOLTAGE, limits.max_voltage_v),
        ("temperature_low", lower, TEMPERATURE, limits.min_temperature_c),
        ("temperature_high", upper, TEMPERATURE, limits.max_temperature_c),
        ("plating", lower, ANODE, limits.min_anode_potential_v),
    ):
        if limit is not None and (advisory or flag not in limits.advisory):
            bounds[channel] = limit
    return lower[:channels], upper[:channels]
