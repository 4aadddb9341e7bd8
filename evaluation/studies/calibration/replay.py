"""How far a simulated cell is from a recording."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bfc_gym.problem.signals import Output
from evaluation.running.progress import Progress
from evaluation.studies.calibration.simulation import Grain, Played, Simulator
from evaluation.studies.calibration.traces import Phase, Recording, Trace

#: Between the ends of such steps, the simulated readings are interpolated.
_GRAIN = Grain(c_rate_band=0.002, soc=0.002, longest_s=60, growth=0.15)
_STEPS_FOR_PROGRESS = 20_000
_OUT_OF_RANGE_V = 0.02


@dataclass(frozen=True, eq=False)
class Replayed:
    """The simulated readings at each sample of a trace. They are NaN from where the model stopped."""

    trace: Trace
    voltage_v: np.ndarray
    temperature_c: np.ndarray
    phase: np.ndarray
    initial_soc: float
    stop: dict[str, Any] | None


def replay(simulator: Simulator, recording: Recording) -> list[Replayed]:
    steps = [simulator.step_ends(trace, _GRAIN) for trace in recording.traces]
    total = sum(len(ends) - 1 for ends in steps)
    with Progress(visible=total > _STEPS_FOR_PROGRESS) as progress:
        progress.begin("Steps of the model", total)
        return [
            _replayed(simulator, trace, ends, simulator.play(trace, ends, on_step=progress.advance))
            for trace, ends in zip(recording.traces, steps, strict=True)
        ]


def errors(replayed: Sequence[Replayed], phases: Sequence[Phase] = tuple(Phase)) -> dict[str, float | None]:
    """RMS over time, so that dense sampling earns no weight, and the worst. None where nothing was scored."""
    chosen = np.concatenate([np.isin(each.phase, phases) for each in replayed])
    seconds = np.concatenate([np.diff(each.trace.time_s, prepend=each.trace.time_s[0]) for each in replayed])
    found: dict[str, float | None] = {}
    for name, reading, unit in (("voltage", "voltage_v", "v"), ("temperature", "temperature_c", "k")):
        error = np.concatenate([getattr(each, reading) - getattr(each.trace, reading) for each in replayed])
        scored = chosen & ~np.isnan(error)
        error, weights = error[scored], seconds[scored]
        any_time = weights.sum() > 0
        found[f"{name}_rms_{unit}"] = (
            float(np.average(error**2, weights=weights) ** 0.5) if any_time else None
        )
        found[f"{name}_worst_{unit}"] = float(np.abs(error).max()) if any_time else None
    return found


def summary(recording: Recording, replayed: Sequence[Replayed]) -> dict[str, Any]:
    """Ready for JSON."""
    segments = [
        {
            "start_s": float(each.trace.time_s[0]),
            "end_s": float(each.trace.time_s[-1]),
            "initial_soc": round(each.initial_soc, 4),
            "ambient_c": round(each.trace.ambient_c, 2),
            "stopped": each.stop,
        }
        for each in replayed
    ]
    warnings = list(recording.warnings)
    for each in replayed:
        off_v = each.trace.voltage_v[0] - each.voltage_v[0]
        if each.trace.initial_soc is None and not each.trace.anchor and abs(off_v) > _OUT_OF_RANGE_V:
            warnings.append(
                f"No SOC of this cell gives the {each.trace.voltage_v[0]:.3f} V at "
                f"{each.trace.time_s[0]:,.0f} s, so it starts at SOC {each.initial_soc:.0f}. "
                "Check that the scenario has this chemistry."
            )
    return {
        "file": str(recording.path),
        **errors(replayed),
        "phases": {phase.name.lower(): errors(replayed, [phase]) for phase in Phase},
        "initial_soc": segments[0]["initial_soc"],
        "ambient_c": segments[0]["ambient_c"],
        "duration_s": sum(float(np.ptp(each.trace.time_s)) for each in replayed),
        "followed_s": sum(
            float((each.stop["time_s"] if each.stop else each.trace.time_s[-1]) - each.trace.time_s[0])
            for each in replayed
        ),
        "stopped": next((each.stop for each in replayed if each.stop), None),
        "segments": segments,
        "warnings": warnings,
    }


def _replayed(simulator: Simulator, trace: Trace, ends: np.ndarray, played: Played) -> Replayed:
    outputs = played.outputs[:, 0]
    solved = outputs[~np.isnan(outputs[:, Output.VOLTAGE_V])]
    # By the step of each sample, and not by its time alone, which repeats where the current leaps.
    step = np.searchsorted(ends, np.arange(len(trace.time_s)))
    previous = np.maximum(step - 1, 0)
    from_s, to_s = trace.time_s[ends[previous]], trace.time_s[ends[step]]
    left = (to_s - trace.time_s) / np.maximum(to_s - from_s, 1e-12)
    voltage_v, temperature_c = (
        left * outputs[previous, each] + (1 - left) * outputs[step, each]
        for each in (Output.VOLTAGE_V, Output.TEMPERATURE_C)
    )
    stop = None if len(solved) == len(ends) else _stop(simulator, trace, ends, solved)
    phase = trace.phases(simulator.equilibrium.capacity_ah)
    return Replayed(trace, voltage_v, temperature_c, phase, float(played.initial_soc[0]), stop)


def _stop(simulator: Simulator, trace: Trace, ends: np.ndarray, solved: np.ndarray) -> dict[str, Any]:
    last = ends[max(len(solved) - 1, 0)]
    current_a, capacity_ah = trace.current_a[ends[len(solved)]], simulator.equilibrium.capacity_ah
    load = f"{abs(current_a):.3g} A, or {abs(current_a) / capacity_ah:.2g}C for its {capacity_ah:.3g} Ah"
    if not len(solved):
        reason = f"it cannot carry {load}"
    else:
        soc, voltage_v = solved[-1, [Output.SOC, Output.VOLTAGE_V]]
        if current_a < 0 and soc < 0.05:
            cause = "it is empty"
        elif current_a > 0 and soc > 0.95:
            cause = "it is full"
        else:
            cause = f"an electrode's surface or the electrolyte gives out under {load}"
        reason = (
            f"{cause}. It had reached SOC {soc:z.2f} and {voltage_v:.3f} V, "
            f"where the log has {trace.voltage_v[last]:.3f} V"
        )
    return {"time_s": float(trace.time_s[last]), "reason": reason}
