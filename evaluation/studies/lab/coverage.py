"""Whether the data has been where the task will take the cell. A learned controller knows nothing else."""

import numpy as np

from bfc_gym.data.dataset import Dataset
from bfc_gym.problem.task import Task
from bfc_gym.support.errors import InputError
from evaluation.studies.lab.tasks import CHARGING_C_RATE

NEAR_SOC = 0.05
NEAR_VOLTAGE_V = 0.1
NEAR_TEMPERATURE_K = 3.0
#: As shares of the highest current allowed.
NEAR_C_RATE = 0.2
#: With less of the task's currents or SOC range than this, the data is refused.
LEAST_COVERED = 0.5
FEW_CHANGES = 50


def check_coverage(data: Dataset, task: Task) -> list[str]:
    """Warnings about what the data lacks. Raises `InputError` if it lacks most of the task."""
    table = np.vstack([run.table[:, :4] for run in data.runs])
    c_rate, voltage_v, temperature_c, soc = table[table[:, 0] >= CHARGING_C_RATE].T
    limits, warnings = task.limits, []

    def report(covered: float, finding: str, remedy: str) -> None:
        if covered < LEAST_COVERED:
            raise InputError(f"{finding} {remedy}")
        warnings.append(f"{finding} {remedy}")

    if spans := _far_from(np.r_[0, c_rate], 0, limits.max_c_rate, NEAR_C_RATE * limits.max_c_rate):
        report(
            c_rate.max() / limits.max_c_rate,
            f"There is no charging at {_listed(spans, 'C')}, and the task allows {limits.max_c_rate:g}C.",
            "Log such currents, or lower --max-c-rate.",
        )
    if spans := _far_from(soc, task.initial_soc, task.target_soc, NEAR_SOC):
        report(
            1 - sum(high - low for low, high in spans) / (task.target_soc - task.initial_soc),
            f"The cell never charges near SOC {_listed(spans, '')}, and the task goes from "
            f"{task.initial_soc:g} to {task.target_soc:g}.",
            "Log a charge there, or change --start-soc and --target-soc.",
        )
    for name, highest, limit, near, unit in (
        ("voltage", voltage_v.max(), limits.max_voltage_v, NEAR_VOLTAGE_V, "V"),
        ("temperature", temperature_c.max(), limits.max_temperature_c, NEAR_TEMPERATURE_K, "°C"),
    ):
        if highest < limit - near:
            warnings.append(
                f"While charging, the {name} reaches only {highest:.3g} {unit}, so the controller has to "
                f"extrapolate to its limit of {limit:g} {unit}."
            )
    if np.ptp(table[:, 2]) == 0:
        warnings.append("The temperature never changes, so its limit cannot be promised. Check the sensor.")
    changes = sum(int((np.abs(np.diff(run.c_rate)) > 0.02 * c_rate.max()).sum()) for run in data.runs)
    if changes < FEW_CHANGES:
        warnings.append(
            f"The current changes on only {changes} steps, which shows little of the cell's dynamics. "
            "`bfc data --scenario lgm50 --export-profile FILE` writes a richer profile to play."
        )
    if lag := _voltage_lag_steps(data):
        warnings.append(
            f"The voltage moves one step {'after' if lag > 0 else 'before'} the current, which no cell does. "
            "Do not trust the controller until each row's current is the one that its voltage was read under."
        )
    return warnings


def _voltage_lag_steps(data: Dataset) -> int:
    """-1, 0 or 1: which change of current has by far the largest ohmic share in a change of voltage."""
    changes = [np.diff(run.table[:, :2], axis=0) for run in data.runs]
    rows = np.vstack([np.c_[each[2:, 0], each[1:-1, 0], each[:-2, 0], each[1:-1, 1]] for each in changes])
    before, at_once, after = np.linalg.lstsq(rows[:, :3], rows[:, 3])[0]
    return 0 if max(before, after) <= 2 * abs(at_once) else 1 if after > before else -1


def _far_from(values: np.ndarray, low: float, high: float, near: float) -> list[tuple[float, float]]:
    """The spans of `low` to `high` between values, in which some point is further than `near` from all."""
    points = np.unique(np.r_[-np.inf, values, np.inf])
    starts, ends = points[:-1], points[1:]
    far = np.minimum(ends - near, high) > np.maximum(starts + near, low)
    return [(max(start, low), min(end, high)) for start, end in zip(starts[far], ends[far], strict=True)]


def _listed(spans: list[tuple[float, float]], unit: str) -> str:
    return " or ".join(f"{low:.2f}{unit} to {high:.2f}{unit}" for low, high in spans)
