"""The unbroken stretches of a user's logs, with what a simulation needs to start each one."""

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
from bfc_gym.problem.scenario import Scenario
from bfc_gym.support.errors import InputError
from bfc_gym.support.settings import Celsius, Settings
from evaluation.studies.lab.inputs import open_inputs

# Of the largest current in the file.
_REST_SHARE = 0.005
_BRIDGED_S, _BRIDGED_V = 600, 0.1
_SETTLED_AFTER_S = 1800
_SETTLED_WITHIN_K = 0.3


class Phase(IntEnum):
    CHARGE = auto()
    DISCHARGE = auto()
    #: The last tenth of a discharge of over half the capacity. There, the voltage falls off a cliff.
    END_OF_DISCHARGE = auto()
    REST = auto()


@dataclass(frozen=True, eq=False)
class Trace:
    """A sample's current has flowed since the sample before it. A temperature that is lacking is NaN."""

    time_s: np.ndarray
    current_a: np.ndarray
    voltage_v: np.ndarray
    temperature_c: np.ndarray
    resting: np.ndarray
    ambient_c: float
    #: None where the voltage of the sample `anchor` decides it.
    initial_soc: float | None
    anchor: int

    @property
    def initial_temperature_c(self) -> float:
        return self.ambient_c if np.isnan(self.temperature_c[0]) else float(self.temperature_c[0])

    @property
    def charge_ah(self) -> np.ndarray:
        return np.cumsum(self.current_a * np.diff(self.time_s, prepend=self.time_s[0])) / 3600

    def phases(self, capacity_ah: float) -> np.ndarray:
        """The `Phase` of each sample."""
        phase, charge_ah = np.where(self.current_a > 0, Phase.CHARGE, Phase.DISCHARGE), self.charge_ah
        phase[self.resting] = Phase.REST
        for run in _runs_of(phase == Phase.DISCHARGE):
            drawn_ah = charge_ah[max(run.start - 1, 0)] - charge_ah[run]
            if drawn_ah[-1] > capacity_ah / 2:
                phase[run][drawn_ah > 0.9 * drawn_ah[-1]] = Phase.END_OF_DISCHARGE
        return phase


@dataclass(frozen=True, eq=False)
class Recording:
    path: Path
    traces: list[Trace]
    warnings: list[str]


class _Given(Settings):
    ambient_c: Celsius | None


def open_recordings(
    files: Sequence[Path], log_flags: Mapping[str, Any], ambients_c: Sequence[float], scenario: Scenario
) -> list[Recording]:
    """`initial_soc` is kept from the reader: here it is the model's SOC, which needs no capacity."""
    flags = dict(log_flags)
    socs = _for_each(files, flags.pop("initial_soc", ()), "--initial-soc")
    ambients = [_Given(ambient_c=each).ambient_c for each in _for_each(files, ambients_c, "--ambient-c")]
    given = [LogOptions(initial_soc=text and text.split(",")).initial_soc if text else () for text in socs]
    return [
        _recording(*each, scenario.ambient_c)
        for each in zip(files, open_inputs(files, flags), given, ambients, strict=True)
    ]


def _runs_of(mask: np.ndarray) -> list[slice]:
    """The stretches over which `mask` holds."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return [slice(*pair) for pair in edges.reshape(-1, 2).tolist()]


def _for_each(files: Sequence[Path], values: Sequence[Any], flag: str) -> list[Any]:
    if len(values) not in (0, 1, len(files)):
        raise InputError(f"{flag} is given {len(values)} times. Give it once, or once for each file.")
    return list(values) if len(values) == len(files) else list(values or [None]) * len(files)


def _recording(
    path: Path, source: Log | Dataset, socs: Sequence[float], ambient_c: float | None, default_c: float
) -> Recording:
    tables, warnings = _tables(source), list(source.warnings) if isinstance(source, Log) else []
    if len(socs) not in (0, 1, len(tables)):
        raise InputError(
            f"--initial-soc has {len(socs)} values, and {path} has {len(tables)} segments. "
            "Give one value, or one for each segment, with a decimal point."
        )
    if isinstance(source, Log) and len(socs) < 2 and not source.control_step_s:
        tables = _bridged(tables)
    rest_a = _REST_SHARE * max(np.abs(table[1]).max() for table in tables)
    traces, guessed_s = [], []
    for number, (time_s, current_a, voltage_v, temperature_c, logged_soc) in enumerate(tables):
        if time_s[-1] == time_s[0]:
            continue
        resting = np.abs(current_a) <= rest_a
        anchor = int(resting[0] and _is_stale(time_s, current_a, voltage_v, rest_a))
        soc = socs[number] if number < len(socs) else None
        if soc is None and not resting[anchor]:
            if 0 <= logged_soc[0] <= 1:
                soc = float(logged_soc[0])
            else:
                guessed_s.append(time_s[0])
        around_c = _ambient_c(time_s, temperature_c, resting, default_c) if ambient_c is None else ambient_c
        traces.append(Trace(time_s, current_a, voltage_v, temperature_c, resting, around_c, soc, anchor))
    if not traces:
        raise InputError(f"{path} has no two samples in a row to play. Raise --max-gap-s.")
    if guessed_s:
        warnings.append(
            f"The voltage at {guessed_s[0]:,.0f} s is not that of a cell at rest, so the starting SOC is "
            "a guess from the voltage under load. Give --initial-soc if you know it."
        )
    if ambient_c is None and all(np.isnan(trace.temperature_c).all() for trace in traces):
        warnings.append(f"The ambient is the scenario's, {default_c:g} °C. Give --ambient-c if it differed.")
    return Recording(path, traces, warnings)


def _tables(source: Log | Dataset) -> list[np.ndarray]:
    """Time, current, voltage, temperature and SOC, as the rows of one table for each segment."""
    if isinstance(source, Log):
        columns = (source.time_s, source.current_a, source.voltage_v, source.temperature_c, source.soc)
        table = np.array([np.full(len(source), np.nan) if each is None else each for each in columns])
        return [table[:, segment] for segment in source.segments]
    rows = np.vstack([run.table[:, :4] for run in source.runs]) * [source.capacity_ah, 1, 1, 1]
    table = np.vstack([source.step_s * np.arange(len(rows)), rows.T])
    return np.split(table, np.cumsum([len(run) for run in source.runs[:-1]], dtype=int), axis=1)


def _bridged(tables: Sequence[np.ndarray]) -> list[np.ndarray]:
    """A short gap across which little changed is played through, since a new start forgets the state."""
    groups = [[tables[0]]]
    for before, after in itertools.pairwise(tables):
        gap_s, step_a, step_v = np.abs(after[:3, 0] - before[:3, -1])
        same_current = step_a <= 0.05 * abs(before[1, -1])
        if gap_s <= _BRIDGED_S and same_current and step_v <= _BRIDGED_V:
            groups[-1].append(after)
        else:
            groups.append([after])
    return [np.hstack(group) for group in groups]


def _is_stale(time_s: np.ndarray, current_a: np.ndarray, voltage_v: np.ndarray, rest_a: float) -> bool:
    """Some cyclers log a first row with no current when it already flows: the voltage then hardly steps."""
    later = np.searchsorted(time_s, time_s[0] + 15) - 1
    if later < 2 or time_s[1] - time_s[0] > 1 or not np.abs(current_a[[1, later]]).min() > rest_a:
        return False
    at_once_ohm, later_ohm = (voltage_v[[1, later]] - voltage_v[0]) / current_a[[1, later]]
    return bool(at_once_ohm < later_ohm / 4)


def _ambient_c(time_s: np.ndarray, temperature_c: np.ndarray, resting: np.ndarray, default_c: float) -> float:
    """The temperature at the ends of settled rests, and else the first. So a sensor's offset cancels."""
    known = ~np.isnan(temperature_c)
    if not known.any():
        return default_c
    time_s, temperature_c, settled = time_s[known], temperature_c[known], []
    for rest in _runs_of(resting[known]):
        times, readings = time_s[rest], temperature_c[rest]
        if (length_s := times[-1] - times[0]) >= _SETTLED_AFTER_S:
            earlier, last = (
                np.interp(times[0] + length_s * np.linspace(share - 0.1, share, 50), times, readings).mean()
                for share in (0.6, 1.0)
            )
            if abs(last - earlier) <= _SETTLED_WITHIN_K:
                settled.append(last)
    return float(np.median(settled) if settled else temperature_c[0])
