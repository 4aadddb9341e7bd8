"""Whether a model is enough like the logged cell for a controller that is fitted to it."""

from collections.abc import Iterator, Sequence

import numpy as np

from bfc_gym.problem.scenario import Scenario
from bfc_gym.problem.task import Task
from evaluation.studies.calibration.replay import errors, replay
from evaluation.studies.calibration.simulation import Simulator
from evaluation.studies.calibration.traces import Phase, Recording
from evaluation.studies.lab.coverage import LEAST_COVERED, Finding

# Feedback takes up an offset of this size. A model that is further off has another chemistry or size.
LARGEST_ERROR_V = 0.05
LARGEST_ERROR_K = 2.0
CAPACITY_WITHIN = 0.15

_CALIBRATE = (
    "Calibrate it from a scenario whose [cell] source is nearer to this cell, such as its BPX file. "
    "If there is none, play a profile from `bfc data --export-profile`, and fit to its log with no model."
)
_LOG_MORE = "Log a whole cycle near the task's highest current, with the temperature, and calibrate again."


def unlikeness(
    scenario: Scenario, task: Task, recordings: Sequence[Recording], capacity_ah: float | None
) -> Iterator[Finding]:
    """Where the model of `scenario` fails the logs, or where they cannot vouch for it."""
    if capacity_ah and abs(task.capacity_ah / capacity_ah - 1) > CAPACITY_WITHIN:
        yield Finding(
            f"The model holds {task.capacity_ah:.3g} Ah, and the cell {capacity_ah:g} Ah.", _CALIBRATE
        )
    simulator, heat_is_checked = Simulator(scenario.cell, scenario.conditions), False
    for recording in recordings:
        replayed = replay(simulator, recording)
        # No charge goes where a discharge falls off its cliff.
        found = errors(replayed, [phase for phase in Phase if phase != Phase.END_OF_DISCHARGE])
        error_v, error_k = found["voltage_rms_v"] or 0.0, found["temperature_rms_k"]
        heat_is_checked |= error_k is not None
        if error_v > LARGEST_ERROR_V or (error_k or 0.0) > LARGEST_ERROR_K:
            sizes = f"{1e3 * error_v:.0f} mV" + ("" if error_k is None else f" and {error_k:.1f} K")
            yield Finding(f"The model is {sizes} RMS from {recording.path}.", _CALIBRATE)
        elif stop := next((each.stop for each in replayed if each.stop), None):
            yield Finding(
                f"The model cannot follow {recording.path} past {stop['time_s']:,.0f} s.", _CALIBRATE
            )
    traces = [trace for recording in recordings for trace in recording.traces]
    c_rate = max(np.abs(trace.current_a).max() for trace in traces) / task.capacity_ah
    soc = max(np.ptp(trace.charge_ah) for trace in traces) / task.capacity_ah
    if c_rate < LEAST_COVERED * task.limits.max_c_rate:
        yield Finding(
            f"The logs test the model up to {c_rate:.2g}C, of {task.limits.max_c_rate:g}C.", _LOG_MORE
        )
    if soc < LEAST_COVERED * (task.target_soc - task.initial_soc):
        yield Finding(f"The logs test the model over only {soc:.2f} of its SOC.", _LOG_MORE)
    if not heat_is_checked:
        yield Finding("The logs have no temperature, so the model's heat is untested.", _LOG_MORE)
