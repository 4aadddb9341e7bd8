"""Repairing a log's time so that it never decreases, and finding the gaps in it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.ndimage import median_filter

from bfc_gym.support.errors import InputError

# An interval is a gap if it is this long, and this many times the intervals on both sides of it.
MIN_GAP_S = 20.0
GAP_RATIO = 5.0
#: A longer interval than this is always a gap, even if the sampling is regular.
MAX_INTERVAL_S = 3600.0
#: A jump of a resting voltage by this much means that two tests were joined.
_SPLICE_JUMP_V = 0.15
_HOUR_S = 3600.0
#: A later time than this is a date, since no test lasts 15 years.
_EARLIEST_DATE_S = 5e8
#: The rows on each side that show whether the log went on as usual while the clock was changed.
_NEARBY_ROWS = 5


@dataclass(frozen=True)
class Timeline:
    """The order and the times of a log's rows.

    Attributes:
        rows: The indices of the rows to keep, in order of time.
        time_s: The time of each of those rows since the first.
        restarts: The indices into `rows` at which the clock started again.
        backward_jumps: How often the logged time jumped backwards.
        warnings: What was repaired or left out.
    """

    rows: np.ndarray
    time_s: np.ndarray
    restarts: np.ndarray
    backward_jumps: int
    warnings: list[str]


def repair_timeline(
    time_s: np.ndarray, voltage_v: np.ndarray, lines: np.ndarray, *, wraps: bool, per_step: bool
) -> Timeline:
    """Make the time start at 0 and never decrease.

    Args:
        time_s: The time as it was logged.
        voltage_v: The voltage, by which rows that were written twice are recognised.
        lines: The line of the file for each row, for the messages.
        wraps: Whether the time may be a time of day, which wraps at midnight.
        per_step: Whether the time starts from zero in each of the cycler's steps.
    """
    rows = np.arange(len(time_s), dtype=np.int32)
    warnings = []
    if np.count_nonzero(np.diff(time_s) < 0) > 9 * np.count_nonzero(np.diff(time_s) > 0):
        rows = rows[::-1]
        time_s = time_s[::-1]
        warnings.append("The newest row comes first, so the rows were read from the bottom.")
    if wraps:
        time_s = _unwrap(time_s)
    changes = _changes_of_summer_time(time_s, voltage_v[rows])
    if len(changes):
        time_s = _shift_from(time_s, changes, -_HOUR_S * np.sign(time_s[changes] - time_s[changes - 1]))
        warnings.append(
            f"The clock moves by an hour on line {lines[rows[changes[0]]]} while the cell goes on as before. "
            "That was taken for a change of summer time, and undone."
        )

    if per_step:
        step_starts = _backward_jumps(time_s)
        time_s = _shift_from(time_s, step_starts, time_s[step_starts - 1])
        warnings.append("Only the time within each step is logged, so the steps were joined end to end.")
        jumps = np.empty(0, dtype=int)
    else:
        outliers = _outlying_ends(time_s)
        if outliers.any():
            listed = " and ".join(map(str, lines[rows[outliers]]))
            warnings.append(f"The time on line {listed} is far from all others, so the row was left out.")
            rows = rows[~outliers]
            time_s = time_s[~outliers]
        jumps = _backward_jumps(time_s)

    restarts = jumps
    if len(jumps):
        message = f"Time jumps backwards {_times(len(jumps))}, first on line {lines[rows[jumps[0]]]}."
        if len(jumps) > max(len(rows) / 4, 2):
            raise InputError(
                f"{message} Sort the rows by time, choose another --time-column, or give --interval-s."
            )
        keep = ~_out_of_order(time_s) & ~_duplicated(time_s, voltage_v[rows], jumps)
        rows = rows[keep]
        time_s = time_s[keep]
        restarts = _backward_jumps(time_s)
        time_s = _shift_from(time_s, restarts, time_s[restarts - 1] - time_s[restarts])
        if not keep.all():
            message += f" Rows out of order were left out: {(~keep).sum():,}."
        if len(restarts):
            message += f" The clock starts again {_times(len(restarts))}, and a new segment with it."
        warnings.append(message)
    time_s = _spread_repeats(np.maximum.accumulate(time_s - time_s[0]), warnings)
    return Timeline(rows, time_s, restarts, len(jumps), warnings)


def find_gaps(time_s: np.ndarray, max_gap_s: float | None) -> np.ndarray:
    """Return the index of the first sample after each gap."""
    intervals_s = np.diff(time_s)
    if max_gap_s is not None:
        return np.flatnonzero(intervals_s > max_gap_s) + 1
    advancing = np.flatnonzero(intervals_s > 0)
    lengths_s = intervals_s[advancing]
    is_gap = lengths_s > MAX_INTERVAL_S
    if len(lengths_s) > 2 and lengths_s.max() > MIN_GAP_S:
        # Cyclers log a rest slowly and a pulse quickly, so each side has its own typical interval.
        typical_s = np.pad(median_filter(lengths_s, 3, mode="mirror"), 2)
        before_s = typical_s[:-4]
        after_s = typical_s[4:]
        is_gap |= (lengths_s > MIN_GAP_S) & (lengths_s > GAP_RATIO * np.maximum(before_s, after_s))
        is_gap &= lengths_s > min(GAP_RATIO * np.median(lengths_s), MAX_INTERVAL_S)
    return advancing[is_gap] + 1


def find_splices(current_a: np.ndarray, voltage_v: np.ndarray) -> np.ndarray:
    """Return the index of the first sample after each jump of a resting voltage, where two tests meet."""
    resting = np.abs(current_a) <= 0.002 * np.abs(current_a).max()
    changes_v = np.abs(np.diff(voltage_v))
    jumps = changes_v > _SPLICE_JUMP_V
    # A steady rest on both sides rules out a spike, and a voltage that is logged one row early or late.
    steady = resting[1:] & resting[:-1] & (changes_v < _SPLICE_JUMP_V / 10)
    return np.flatnonzero(steady[:-2] & jumps[1:-1] & steady[2:]) + 2


def _backward_jumps(time_s: np.ndarray) -> np.ndarray:
    """Return the index of each sample whose time is before that of the previous one."""
    return np.flatnonzero(np.diff(time_s) < -1e-6) + 1


def _shift_from(time_s: np.ndarray, indices: np.ndarray, shifts_s: np.ndarray) -> np.ndarray:
    """Add each shift to the time at its index and to all later times."""
    return time_s + np.cumsum(np.bincount(indices, shifts_s, len(time_s)))


def _times(count: int) -> str:
    return "once" if count == 1 else f"{count:,} times"


def _unwrap(time_s: np.ndarray) -> np.ndarray:
    """Continue past midnight, or past the hour if a spreadsheet kept only the minutes and seconds."""
    period_s = 3600 if time_s.max() < 3600 else 86400
    wrapped = np.diff(time_s, prepend=time_s[0]) < -0.97 * period_s
    return time_s + period_s * np.cumsum(wrapped) if time_s.max() < period_s else time_s


def _changes_of_summer_time(time_s: np.ndarray, voltage_v: np.ndarray) -> np.ndarray:
    """Return the first sample after each jump of a local clock by an hour, on the hour, in either direction.

    Without that hour, the interval and the voltage's change in it must be like those around them.
    """
    changes = []
    intervals_s = np.diff(time_s)
    is_date = time_s[1:] > _EARLIEST_DATE_S
    for jump in np.flatnonzero(is_date & (np.abs(np.abs(intervals_s) - _HOUR_S) < _HOUR_S / 4)):
        nearby = np.r_[max(jump - _NEARBY_ROWS, 0) : min(jump + _NEARBY_ROWS + 1, len(intervals_s))]
        nearby = nearby[nearby != jump]
        usual_s = intervals_s[nearby].max(initial=0)
        usual_v = np.abs(voltage_v[nearby + 1] - voltage_v[nearby]).max(initial=0)
        interval_s = intervals_s[jump] - _HOUR_S * np.sign(intervals_s[jump])
        is_on_the_hour = time_s[jump] % _HOUR_S + interval_s > _HOUR_S - 0.01
        is_usual = interval_s <= 2 * usual_s < _HOUR_S / 2
        if is_on_the_hour and is_usual and abs(voltage_v[jump + 1] - voltage_v[jump]) <= 3 * usual_v + 0.001:
            changes.append(jump + 1)
    return np.array(changes, dtype=int)


def _out_of_order(time_s: np.ndarray) -> np.ndarray:
    """Return the single rows whose time does not lie between those of two neighbours that are in order."""
    before = time_s[:-2]
    own = time_s[1:-1]
    after = time_s[2:]
    return np.pad((before <= after) & ((own < before) | (own > after)), 1)


def _outlying_ends(time_s: np.ndarray) -> np.ndarray:
    """Mark a first or last row whose time is far from all others, as when a clock has not yet been set."""
    outliers = np.zeros(len(time_s), bool)
    if len(time_s) > 10:
        far_s = max(np.ptp(time_s[1:-1]), MAX_INTERVAL_S)
        outliers[0] = abs(time_s[0] - time_s[1]) > far_s
        outliers[-1] = abs(time_s[-1] - time_s[-2]) > far_s
    return outliers


def _duplicated(time_s: np.ndarray, voltage_v: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """Return the rows that were written a second time, as where two exports overlap."""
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
