"""Splitting logs into continuous traces, each with the initial conditions that a simulation needs."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum, auto
from pathlib import Path
from typing import Any

import numpy as np

from bfc_gym.data.dataset import Dataset
from bfc_gym.data.logs.log import Log
from bfc_gym.data.logs.notation.options import LogOptions
from bfc_gym.data.logs.steps import switches
from bfc_gym.problem.scenario import Scenario
from bfc_gym.support.errors import InputError
from bfc_gym.support.settings import Celsius, Settings
from evaluation.studies.calibration.ambient import estimate_ambient_c
from evaluation.studies.lab.inputs import open_inputs

#: A current below this share of the largest one in the file counts as a rest.
_REST_CURRENT_SHARE = 0.005
#: A gap is simulated through if it is this short, and the voltage and the current change this little.
_MAX_BRIDGED_GAP_S = 600
_MAX_BRIDGED_CHANGE_V = 0.1
_MAX_BRIDGED_CURRENT_SHARE = 0.05
#: A sample catches the current halfway if it comes this soon, and is this far from both levels.
_MAX_SWITCH_S = 0.5
_SWITCH_CURRENT_SHARE = 0.05
#: A late switch of the current is simulated if it moves this share of the charge that the log spans.
_NOTABLE_CHARGE_SHARE = 0.001
#: A cell that gets this much colder than its estimated ambient cannot have started at the ambient.
_MAX_BELOW_AMBIENT_K = 2.0


class Phase(IntEnum):
    """The parts of a cycle, for which errors are reported separately."""

    CHARGE = auto()
    DISCHARGE = auto()
    #: The last tenth of a discharge of over half the capacity, where the voltage falls steeply.
    END_OF_DISCHARGE = auto()
    REST = auto()


@dataclass(frozen=True, eq=False)
class Trace:
    """A continuous part of a log, which can be simulated from one initial state.

    Attributes:
        time_s: The time of each sample.
        current_a: The current that has flowed since the previous sample. It is positive on charge.
        voltage_v: The terminal voltage, or NaN where the current was being switched.
        temperature_c: The cell's temperature, or NaN where it was not measured.
        resting: Whether the current of each sample is negligible.
        ambient_c: The ambient temperature at each sample.
        initial_soc: The SOC at the start, or None if it is to be found from the voltage.
        soc_sample: The index of the sample whose voltage then gives the initial SOC.
    """

    time_s: np.ndarray
    current_a: np.ndarray
    voltage_v: np.ndarray
    temperature_c: np.ndarray
    resting: np.ndarray
    ambient_c: np.ndarray
    initial_soc: float | None
    soc_sample: int

    @property
    def has_temperature(self) -> bool:
        return not np.isnan(self.temperature_c).all()

    @property
    def initial_temperature_c(self) -> float:
        return float(self.ambient_c[0] if np.isnan(self.temperature_c[0]) else self.temperature_c[0])

    @property
    def intervals_s(self) -> np.ndarray:
        """The time since the previous sample, which is 0 for the first."""
        return np.diff(self.time_s, prepend=self.time_s[0])

    @property
    def charge_ah(self) -> np.ndarray:
        """The net charge that has entered the cell since the start."""
        return np.cumsum(self.current_a * self.intervals_s) / 3600

    def phases(self, capacity_ah: float) -> np.ndarray:
        """Return the `Phase` of each sample."""
        phase = np.where(self.current_a > 0, Phase.CHARGE, Phase.DISCHARGE)
        phase[self.resting] = Phase.REST
        charge_ah = self.charge_ah
        for discharge in true_slices(phase == Phase.DISCHARGE):
            drawn_ah = charge_ah[max(discharge.start - 1, 0)] - charge_ah[discharge]
            if drawn_ah[-1] > capacity_ah / 2:
                phase[discharge][drawn_ah > 0.9 * drawn_ah[-1]] = Phase.END_OF_DISCHARGE
        return phase


@dataclass(frozen=True, eq=False)
class Recording:
    """The traces of one file, and the warnings from reading it."""

    path: Path
    traces: list[Trace]
    warnings: list[str]

    @property
    def peak_current_a(self) -> float:
        """The largest magnitude of the current."""
        return max(np.abs(trace.current_a).max() for trace in self.traces)


@dataclass(frozen=True, eq=False)
class _MeasuredSegment:
    """The signals of one segment of a log, or one run of a dataset. A missing signal is all NaN."""

    time_s: np.ndarray
    current_a: np.ndarray
    voltage_v: np.ndarray
    temperature_c: np.ndarray
    soc: np.ndarray
    ambient_c: np.ndarray


_SIGNAL_NAMES = [field.name for field in dataclasses.fields(_MeasuredSegment)]


class _AmbientFlag(Settings):
    """Validates `--ambient-c` in the same way as a scenario's `ambient_c`."""

    ambient_c: Celsius | None


def open_recordings(
    files: Sequence[Path], log_flags: Mapping[str, Any], ambients_c: Sequence[float], scenario: Scenario
) -> list[Recording]:
    """Read logs or saved datasets, and split each into traces.

    Args:
        files: The files to read.
        log_flags: The options of the log reader that were given on the command line.
        ambients_c: No ambient temperature, one for all files, or one for each.
        scenario: Its ambient is used for a log that has no temperature.
    """
    # The reader would need a capacity to use `initial_soc`. Here it only sets the model's initial state.
    reader_flags = dict(log_flags)
    soc_texts = _one_per_file(files, reader_flags.pop("initial_soc", ()), "--initial-soc")
    ambients = [
        _AmbientFlag(ambient_c=each).ambient_c for each in _one_per_file(files, ambients_c, "--ambient-c")
    ]
    initial_socs = [LogOptions(initial_soc=text.split(",")).initial_soc if text else () for text in soc_texts]
    sources = open_inputs(files, reader_flags)
    return [
        _recording(file, source, socs, ambient_c, scenario.ambient_c)
        for file, source, socs, ambient_c in zip(files, sources, initial_socs, ambients, strict=True)
    ]


def true_slices(mask: np.ndarray) -> list[slice]:
    """Return a slice for each stretch of consecutive true values."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return [slice(start, stop) for start, stop in edges.reshape(-1, 2).tolist()]


def _one_per_file(files: Sequence[Path], values: Sequence[Any], flag: str) -> list[Any]:
    """Return a flag's value for each file, which is None if the flag was not given."""
    if len(values) == len(files):
        return list(values)
    if len(values) > 1:
        raise InputError(f"{flag} is given {len(values)} times. Give it once, or once for each file.")
    return [values[0] if values else None] * len(files)


def _recording(
    path: Path,
    source: Log | Dataset,
    initial_socs: Sequence[float],
    ambient_c: float | None,
    default_ambient_c: float,
) -> Recording:
    segments = _segments_of_log(source) if isinstance(source, Log) else _segments_of_dataset(source)
    warnings = list(source.warnings) if isinstance(source, Log) else []
    if len(initial_socs) not in (0, 1, len(segments)):
        raise InputError(
            f"--initial-soc has {len(initial_socs)} values, and {path} has {len(segments)} segments. "
            "Give one value, or one for each segment, with a decimal point."
        )
    if isinstance(source, Log) and len(initial_socs) < 2 and not source.control_step_s:
        segments = _bridge_short_gaps(segments)

    rest_current_a = _REST_CURRENT_SHARE * max(np.abs(segment.current_a).max() for segment in segments)
    traces = []
    guessed_at_s = []
    for index, segment in enumerate(segments):
        if segment.time_s[-1] == segment.time_s[0]:
            continue
        resting = np.abs(segment.current_a) <= rest_current_a
        soc_sample = 1 if resting[0] and _first_current_is_stale(segment, rest_current_a) else 0
        initial_soc = initial_socs[index] if index < len(initial_socs) else None
        if initial_soc is None and not resting[soc_sample]:
            if 0 <= segment.soc[0] <= 1:
                initial_soc = float(segment.soc[0])
            else:
                guessed_at_s.append(segment.time_s[0])
        voltage_v = segment.voltage_v.copy()
        voltage_v[_switching_samples(segment)] = np.nan
        if ambient_c is None:
            ambients_c = _ambient_c(segment, resting, default_ambient_c)
        else:
            ambients_c = np.full(len(resting), ambient_c)
        trace = Trace(
            segment.time_s,
            segment.current_a,
            voltage_v,
            segment.temperature_c,
            resting,
            ambients_c,
            initial_soc,
            soc_sample,
        )
        traces.append(trace)

    if not traces:
        raise InputError(f"{path} has no two consecutive samples to simulate. Raise --max-gap-s.")
    if guessed_at_s:
        warnings.append(
            f"The voltage at {guessed_at_s[0]:,.0f} s is not that of a cell at rest, so the initial SOC is "
            "a guess from the voltage under load. Give --initial-soc if you know it."
        )
    if ambient_c is None and all(np.isnan(segment.ambient_c).all() for segment in segments):
        warnings += _doubts_about_ambient(traces, default_ambient_c)
    return Recording(path, traces, warnings)


def _doubts_about_ambient(traces: Sequence[Trace], default_c: float) -> list[str]:
    """Return a warning if the ambient, which neither the user nor the log states, may be wrong."""
    if not any(trace.has_temperature for trace in traces):
        return [f"The ambient is the scenario's, {default_c:g} °C. Give --ambient-c if it differed."]
    for trace in traces:
        if np.any(trace.temperature_c < trace.ambient_c - _MAX_BELOW_AMBIENT_K):
            is_first_temperature = trace.ambient_c[0] == trace.initial_temperature_c
            if is_first_temperature:
                return [
                    f"The ambient is taken to be the first temperature, {trace.ambient_c[0]:.1f} °C, but the "
                    f"cell cools to {np.nanmin(trace.temperature_c):.1f} °C. Give --ambient-c."
                ]
    return []


def _segments_of_log(log: Log) -> list[_MeasuredSegment]:
    signals = {}
    for name in _SIGNAL_NAMES:
        values = getattr(log, name)
        signals[name] = np.full(len(log), np.nan) if values is None else np.array(values, dtype=float)
    return [
        _with_switches({name: values[rows] for name, values in signals.items()}, log.mean_current_a[rows])
        for rows in log.segments
    ]


def _with_switches(signals: dict[str, np.ndarray], mean_a: np.ndarray) -> _MeasuredSegment:
    """Add a sample with no readings wherever the current changed well after the previous sample.

    Each sample's current has then flowed since the previous one, and moves the charge that the log shows.
    """
    time_s = signals["time_s"]
    current_a = signals["current_a"]
    intervals_s = np.diff(time_s)
    delays, unseen_a = switches(current_a, mean_a[1:])
    charge_as = mean_a[1:] * intervals_s
    swing_as = np.ptp(np.r_[0, np.cumsum(charge_as)])
    matters = np.abs(charge_as - current_a[1:] * intervals_s) > _NOTABLE_CHARGE_SHARE * swing_as
    unseen_a[~matters] = 0
    late = np.flatnonzero(matters & (delays > 0))
    added = {
        "time_s": time_s[late] + (delays * intervals_s)[late],
        "current_a": current_a[late] + unseen_a[late],
    }
    signals = signals | {"current_a": current_a + np.r_[0, unseen_a]}
    return _MeasuredSegment(
        **{name: np.insert(values, late + 1, added.get(name, np.nan)) for name, values in signals.items()}
    )


def _segments_of_dataset(dataset: Dataset) -> list[_MeasuredSegment]:
    """Return a segment for each run. A dataset has no clock, so the runs are timed one after another."""
    segments = []
    first_step = 0
    for run in dataset.runs:
        time_s = dataset.step_s * np.arange(first_step, first_step + len(run), dtype=float)
        current_a = run.c_rate * dataset.capacity_ah
        no_ambient = np.full(len(run), np.nan)
        segments.append(
            _MeasuredSegment(time_s, current_a, run.voltage_v, run.temperature_c, run.soc, no_ambient)
        )
        first_step += len(run)
    return segments


def _bridge_short_gaps(segments: Sequence[_MeasuredSegment]) -> list[_MeasuredSegment]:
    """Join segments across short gaps in which little changed, since a restart loses the cell's state."""
    groups = [[segments[0]]]
    for before, after in itertools.pairwise(segments):
        gap_s = abs(after.time_s[0] - before.time_s[-1])
        change_a = abs(after.current_a[0] - before.current_a[-1])
        change_v = abs(after.voltage_v[0] - before.voltage_v[-1])
        same_current = change_a <= _MAX_BRIDGED_CURRENT_SHARE * abs(before.current_a[-1])
        if gap_s <= _MAX_BRIDGED_GAP_S and same_current and change_v <= _MAX_BRIDGED_CHANGE_V:
            groups[-1].append(after)
        else:
            groups.append([after])
    return [_concatenate(group) for group in groups]


def _concatenate(segments: Sequence[_MeasuredSegment]) -> _MeasuredSegment:
    signals = {name: np.concatenate([getattr(each, name) for each in segments]) for name in _SIGNAL_NAMES}
    return _MeasuredSegment(**signals)


def _first_current_is_stale(segment: _MeasuredSegment, rest_current_a: float) -> bool:
    """Return whether the first row shows no current although it already flows, as some cyclers log it.

    The ohmic step of the voltage is then missing: the apparent resistance at the second row is far below
    that after 15 s.
    """
    time_s = segment.time_s
    later = np.searchsorted(time_s, time_s[0] + 15) - 1
    if later < 2 or time_s[1] - time_s[0] > 1:
        return False
    rows = [1, later]
    if not np.abs(segment.current_a[rows]).min() > rest_current_a:
        return False
    immediate_ohm, later_ohm = (segment.voltage_v[rows] - segment.voltage_v[0]) / segment.current_a[rows]
    return bool(immediate_ohm < later_ohm / 4)


def _switching_samples(segment: _MeasuredSegment) -> np.ndarray:
    """Return the samples that were taken while the current was on its way from one level to another.

    A cycler does not read the current and the voltage at the same instant, so the two do not match there.
    """
    changes_a = np.diff(segment.current_a)
    is_large = np.abs(changes_a) > _SWITCH_CURRENT_SHARE * np.abs(segment.current_a).max()
    is_quick = np.diff(segment.time_s) < _MAX_SWITCH_S
    goes_on = changes_a[:-2] * changes_a[1:-1] > 0
    samples = 1 + np.flatnonzero(is_quick[:-2] & is_large[:-2] & goes_on & is_large[1:-1] & ~is_large[2:])
    return samples[samples > 1]  # The first two samples give the initial SOC.


def _ambient_c(segment: _MeasuredSegment, resting: np.ndarray, default_c: float) -> np.ndarray:
    """Return the ambient at each sample: the logged one, or else what the cell's temperature implies."""
    logged = ~np.isnan(segment.ambient_c)
    if logged.any():
        return np.interp(segment.time_s, segment.time_s[logged], segment.ambient_c[logged])
    measured = ~np.isnan(segment.temperature_c)
    if not measured.any():
        return np.full(len(resting), default_c)
    rests = true_slices(resting[measured])
    estimate_c = estimate_ambient_c(segment.time_s[measured], segment.temperature_c[measured], rests)
    return np.full(len(resting), estimate_c)
