"""Making a log's clock run forwards, and finding where the log is broken."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.ndimage import median_filter

from bfc_gym.support.errors import InputError

# An interval is a gap if it is this long, and this many times the intervals on both sides of it.
SHORTEST_GAP_S = 20.0
GAP_RATIO = 5.0
# Even steady sampling that is slower than this says nothing about the time in between.
LONGEST_INTERVAL_S = 3600.0
_SEAM_V = 0.15


@dataclass(frozen=True)
class Timeline:
    #: The rows to keep, in order, and their times from the first.
    rows: np.ndarray
    time_s: np.ndarray
    #: Indices into `rows` at which the clock started again.
    restarts: np.ndarray
    backward_jumps: int
    warnings: list[str]


def straighten(
    time_s: np.ndarray, voltage_v: np.ndarray, lines: np.ndarray, *, wraps: bool, per_step: bool
) -> Timeline:
    """`wraps`: the clock may be a time of day. `per_step`: it starts from zero in each cycler step."""
    rows, warnings = np.arange(len(time_s), dtype=np.int32), []
    if (np.diff(time_s) < 0).sum() > 9 * (np.diff(time_s) > 0).sum():
        rows, time_s = rows[::-1], time_s[::-1]
        warnings.append("The newest row comes first, so the rows were read from the bottom.")
    if wraps:
        time_s = _unwrap(time_s)
    if not per_step and (adrift := _adrift(time_s)).any():
        listed = " and ".join(map(str, lines[rows[adrift]]))
        warnings.append(f"The time on line {listed} is far from all others, so the row was left out.")
        rows, time_s = rows[~adrift], time_s[~adrift]
    jumps = _backward(time_s)
    if per_step:
        time_s = time_s + np.cumsum(_at(jumps, time_s[jumps - 1], len(time_s)))
        jumps = jumps[:0]
        warnings.append("Only the time within each step is logged, so the steps were joined end to end.")
    restarts = jumps
    if len(jumps):
        account = f"Time jumps backwards {_times(len(jumps))}, first on line {lines[rows[jumps[0]]]}."
        if len(jumps) > max(len(rows) / 4, 2):
            raise InputError(
                f"{account} Sort the rows by time, choose another --time-column, or give --interval-s."
            )
        keep = ~_strays(time_s) & ~_replayed(time_s, voltage_v[rows], jumps)
        rows, time_s = rows[keep], time_s[keep]
        restarts = _backward(time_s)
        time_s = time_s + np.cumsum(_at(restarts, time_s[restarts - 1] - time_s[restarts], len(time_s)))
        if not keep.all():
            account += f" Rows out of order were left out: {(~keep).sum():,}."
        if len(restarts):
            account += f" The clock starts again {_times(len(restarts))}, and a new segment with it."
        warnings.append(account)
    time_s = _spread_repeats(np.maximum.accumulate(time_s - time_s[0]), warnings)
    return Timeline(rows, time_s, restarts, len(jumps), warnings)


def find_gaps(time_s: np.ndarray, max_gap_s: float | None) -> np.ndarray:
    """The index of the first sample after each gap."""
    intervals = np.diff(time_s)
    if max_gap_s is not None:
        return np.flatnonzero(intervals > max_gap_s) + 1
    (moving,) = np.nonzero(intervals > 0)
    lengths = intervals[moving]
    gaps = lengths > LONGEST_INTERVAL_S
    if len(lengths) > 2 and lengths.max() > SHORTEST_GAP_S:
        # Cyclers log a rest slowly and a pulse quickly, so each side has its own pace.
        pace = np.pad(median_filter(lengths, 3, mode="mirror"), 2)
        gaps |= (lengths > SHORTEST_GAP_S) & (lengths > GAP_RATIO * np.maximum(pace[:-4], pace[4:]))
        gaps &= lengths > min(GAP_RATIO * np.median(lengths), LONGEST_INTERVAL_S)
    return moving[gaps] + 1


def find_seams(current_a: np.ndarray, voltage_v: np.ndarray) -> np.ndarray:
    """The index of the first sample after each leap of a resting voltage, where two tests were joined."""
    resting = np.abs(current_a) <= 0.002 * np.abs(current_a).max()
    leaps = np.abs(np.diff(voltage_v)) > _SEAM_V
    # Calm on both sides tells it from a spike, and from a voltage that is logged a row out of step.
    calm = resting[1:] & resting[:-1] & (np.abs(np.diff(voltage_v)) < _SEAM_V / 10)
    return np.flatnonzero(calm[:-2] & leaps[1:-1] & calm[2:]) + 2


def _backward(time_s: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.diff(time_s) < -1e-6) + 1


def _at(indices: np.ndarray, values: np.ndarray, length: int) -> np.ndarray:
    return np.bincount(indices, values, length)


def _times(count: int) -> str:
    return "once" if count == 1 else f"{count:,} times"


def _unwrap(time_s: np.ndarray) -> np.ndarray:
    """Carry on past midnight, or past the hour where a spreadsheet kept only minutes and seconds."""
    period = 3600 if time_s.max() < 3600 else 86400
    wrapped = np.diff(time_s, prepend=time_s[0]) < -0.97 * period
    return time_s + period * np.cumsum(wrapped) if time_s.max() < period else time_s


def _strays(time_s: np.ndarray) -> np.ndarray:
    """Single rows whose time is out of line with neighbours that agree."""
    before, own, after = time_s[:-2], time_s[1:-1], time_s[2:]
    return np.pad((before <= after) & ((own < before) | (own > after)), 1)


def _adrift(time_s: np.ndarray) -> np.ndarray:
    """A first or last row whose time is far from the rest, as that of a clock not yet set is."""
    adrift = np.zeros(len(time_s), bool)
    if len(time_s) > 10:
        far_s = max(np.ptp(time_s[1:-1]), LONGEST_INTERVAL_S)
        adrift[[0, -1]] = np.abs(time_s[[0, -1]] - time_s[[1, -2]]) > far_s
    return adrift


def _replayed(time_s: np.ndarray, voltage_v: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """Rows that were written twice, as where two exports overlap."""
    seen = pd.DataFrame({"time": time_s, "voltage": voltage_v}).duplicated().to_numpy()
    stretch = np.cumsum(np.diff(seen, prepend=False))
    overlaps = jumps[seen[jumps] & (time_s[jumps] > time_s[0])]
    return np.isin(stretch, stretch[overlaps])


def _spread_repeats(time_s: np.ndarray, warnings: list[str]) -> np.ndarray:
    """Space out the rows of a log that samples faster than its clock ticks."""
    ticks = np.flatnonzero(np.diff(time_s, prepend=-1) > 0)
    if len(ticks) < 2:
        raise InputError("Its time never advances. Choose another --time-column, or give --interval-s.")
    if len(ticks) > 0.45 * len(time_s):
        return time_s
    tick_s = float(np.median(np.diff(time_s[ticks])))
    if tick_s > 1.001:
        raise InputError(
            f"Its rows share their times, which advance only every {tick_s:g} s. "
            "Export the time with its seconds, choose another --time-column, or give --interval-s."
        )
    warnings.append(f"The clock ticks every {tick_s:g} s, so rows with one time were spread over the tick.")
    counts = np.diff(ticks, append=len(time_s))
    widths = np.minimum(np.diff(time_s[ticks], append=np.inf), tick_s)
    return time_s + (np.arange(len(time_s)) - np.repeat(ticks, counts)) * np.repeat(widths / counts, counts)
