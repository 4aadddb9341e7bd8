"""How much charge moved between two rows, which the current of those rows alone does not settle.

As a rule, a row's current has flowed since the previous row, because cyclers log the end of each of their
steps. The spacing of the rows may show otherwise. The step time overrules that, and an Ah counter overrules
both. Each array here has an entry for each interval between two rows, unless it is a column of the log.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bfc_gym.data.logs.meaning.robust import MIN_ROWS, enough_rows, robust_max
from bfc_gym.data.logs.meaning.soc import POLARISATION_V
from bfc_gym.data.logs.notation.columns import Column
from bfc_gym.data.logs.notation.vocabulary import QUANTITIES

#: A current below this share of the peak is a rest, and one that changes by less than this share is steady.
_NEGLIGIBLE = 0.02
#: A step was logged from its start if the rows after its first one come this many times as quickly.
_QUICKER_ROWS = 4
#: A shorter interval than this may be longer than the next ones by chance.
_MIN_SPARSE_INTERVAL_S = 5.0
#: A new current lasts if it then changes by less than this share of its jump.
_SETTLED_SHARE = 0.2
#: Rows that are closer than this may each end a control step, so their current is not taken for a taper.
_MIN_TAPER_INTERVAL_S = 15.0
#: A voltage that changes by less than this in an interval is constant.
_HELD_VOLTAGE_V = 0.005
#: A counter has to follow a steady current within this share. A varying one is a looser check.
_STEADY_TOLERANCE = 0.05
_VARYING_TOLERANCE = 0.5
#: If a smaller share of the intervals is steady, they are so by chance.
_MIN_STEADY_SHARE = 0.2
#: Many clocks are rounded to this, so it is the uncertainty of an interval.
_CLOCK_TICK_S = 1.0
#: There is a warning if the charge differs from that of the rows' currents by more than this share.
_NOTABLE_SHARE = 0.02


class _Intervals(NamedTuple):
    """The intervals between the rows, with the current at the start and at the end of each."""

    length_s: np.ndarray
    start_a: np.ndarray
    end_a: np.ndarray
    #: Whether the interval lies within a segment.
    continuous: np.ndarray
    #: Whether it is a gap in which a rest ends, with no sign of anything else.
    ends_a_rest: np.ndarray
    steady: np.ndarray
    #: 1 where the cell charges at the start, -1 where it discharges, and 0 at rest. Likewise at the end.
    start_direction: np.ndarray
    end_direction: np.ndarray

    def charge_as(self, since_switch_s: np.ndarray) -> np.ndarray:
        """Return the charge if the current took its new value this long before the end."""
        since_switch_s = np.clip(since_switch_s, 0, self.length_s)
        return self.end_a * since_switch_s + self.start_a * (self.length_s - since_switch_s)


class _Counter(NamedTuple):
    """An Ah counter that follows the current."""

    label: str
    #: The column, in ampere-seconds.
    values_as: np.ndarray
    #: For each direction of the current that it counts, 1 if it rises with the cell's charge and else -1.
    signs: dict[int, int]
    #: How far it strays from a steady current in one interval, through rounding or late updates.
    noise_as: float


def mean_currents(
    time_s: np.ndarray,
    current_a: np.ndarray,
    voltage_v: np.ndarray,
    continuous: np.ndarray,
    *,
    step_time: np.ndarray | None,
    counters: Mapping[Column, np.ndarray],
    warnings: list[str],
) -> np.ndarray:
    """Return the mean current between each row and the previous one. It is NaN where that is unknown.

    Args:
        time_s: The time of each row.
        current_a: The current, which is positive on charge.
        voltage_v: The voltage.
        continuous: For each interval, whether it lies within a segment.
        step_time: The time since the start of the cycler's step in any unit, if that is logged.
        counters: The columns that may be Ah counters, each in its own unit.
        warnings: The list that any warning is appended to.
    """
    intervals = _intervals(time_s, current_a, voltage_v, continuous)
    since_switch_s = _step_times_s(intervals, step_time)
    source = "the step time"
    if since_switch_s is None:
        since_switch_s = _times_since_switch_s(intervals)
        source = "the spacing of the rows"
    charge_as = intervals.charge_as(since_switch_s)
    tapers = _tapers(intervals, voltage_v) & (since_switch_s >= intervals.length_s)
    # Under a constant voltage, the current decays about exponentially.
    decay = np.log(intervals.start_a[tapers] / intervals.end_a[tapers])
    charge_as[tapers] = ((intervals.start_a - intervals.end_a) * intervals.length_s)[tapers] / decay
    shows_switch = intervals.ends_a_rest & (since_switch_s < intervals.length_s)
    charge_as[~continuous & ~shows_switch] = np.nan

    usable = _usable_counters(intervals, charge_as, counters, warnings)
    if usable:
        charge_as = _follow_counters(intervals, charge_as, since_switch_s, usable)
        source = " and ".join(repr(counter.label) for counter in usable)
    plain_ah = np.abs(intervals.end_a * intervals.length_s)[continuous].sum() / 3600
    moved_ah = np.abs(charge_as[continuous]).sum() / 3600
    if abs(moved_ah - plain_ah) > _NOTABLE_SHARE * moved_ah:
        warnings.append(
            f"The current is logged too seldom to integrate: that would move {plain_ah:.4g} Ah in all. "
            f"By {source}, {moved_ah:.4g} Ah moved, and that was used."
        )

    mean_a = current_a.copy()
    differs = (charge_as != intervals.end_a * intervals.length_s) & (intervals.length_s > 0)
    np.divide(charge_as, intervals.length_s, out=mean_a[1:], where=differs)
    mean_a[1:][np.isnan(charge_as)] = np.nan
    return mean_a


def _intervals(
    time_s: np.ndarray, current_a: np.ndarray, voltage_v: np.ndarray, continuous: np.ndarray
) -> _Intervals:
    size_a = np.abs(current_a)
    direction = np.where(size_a > _NEGLIGIBLE * robust_max(size_a), np.sign(current_a), 0).astype(np.int8)
    resting = (direction[:-1] == 0) & (direction[1:] == 0)
    steady = resting | (np.abs(np.diff(current_a)) <= _NEGLIGIBLE * size_a[1:])
    length_s = np.diff(time_s)
    ends_a_rest = ~continuous & (length_s > 0) & (direction[:-1] == 0) & ~resting
    ends_a_rest &= np.abs(np.diff(voltage_v)) < POLARISATION_V
    return _Intervals(
        length_s=length_s,
        start_a=current_a[:-1],
        end_a=current_a[1:],
        continuous=continuous,
        ends_a_rest=ends_a_rest,
        steady=steady,
        start_direction=direction[:-1],
        end_direction=direction[1:],
    )


def _step_times_s(intervals: _Intervals, step_time: np.ndarray | None) -> np.ndarray | None:
    """Return the step time at the end of each interval, or None if it does not keep pace with the time."""
    if step_time is None:
        return None
    advance = np.diff(step_time)
    within_steps = (advance > 0) & (intervals.length_s > 0)
    if not enough_rows(within_steps):
        return None
    units_s = intervals.length_s[within_steps] / advance[within_steps]
    for unit in QUANTITIES["time"].units.values():
        if np.isclose(units_s, unit.scale, rtol=0.3, atol=0).mean() > 0.5:
            step_time_s = step_time[1:] * unit.scale
            # A step that starts with the interval, but for rounding, fills all of it.
            starts_late = step_time_s < (1 - _NEGLIGIBLE) * intervals.length_s
            return np.where(starts_late, step_time_s, intervals.length_s)
    return None


def _times_since_switch_s(intervals: _Intervals) -> np.ndarray:
    """Return how long each row's current has flowed. A step that is logged quickly has only just begun."""
    since_switch_s = intervals.length_s.copy()
    if len(since_switch_s) > MIN_ROWS:
        upcoming_s = sliding_window_view(intervals.length_s[1:], MIN_ROWS).max(axis=1)
        changes_a = np.abs(intervals.end_a - intervals.start_a)
        later_changes_a = sliding_window_view(changes_a[1:], MIN_ROWS).max(axis=1)
        lasts = later_changes_a < _SETTLED_SHARE * changes_a[:-MIN_ROWS]
        sparse_s = np.maximum(_QUICKER_ROWS * upcoming_s, _MIN_SPARSE_INTERVAL_S)
        is_quicker = intervals.length_s[:-MIN_ROWS] > sparse_s
        just_begun = np.flatnonzero(lasts & is_quicker & ~intervals.steady[:-MIN_ROWS])
        since_switch_s[just_begun] = upcoming_s[just_begun]
    return since_switch_s


def _tapers(intervals: _Intervals, voltage_v: np.ndarray) -> np.ndarray:
    """Return the long intervals in which the current decays under a constant voltage."""
    one_way = intervals.start_a * intervals.end_a > 0
    falls = np.abs(intervals.end_a) < (1 - 1e-6) * np.abs(intervals.start_a)
    decays = one_way & falls & (np.abs(np.diff(voltage_v)) < _HELD_VOLTAGE_V)
    neighbours = np.pad(decays, 1)
    return decays & (neighbours[:-2] | neighbours[2:]) & (intervals.length_s > _MIN_TAPER_INTERVAL_S)


def _usable_counters(
    intervals: _Intervals, charge_as: np.ndarray, columns: Mapping[Column, np.ndarray], warnings: list[str]
) -> list[_Counter]:
    """Return a counter for each direction of the current, or one for both. Warn of one that disagrees.

    Cyclers give one name to counters of net charge, of throughput and of one direction, so what a counter
    counts is found from how it moves under the current.
    """
    usable: list[_Counter] = []
    disagreements = {}
    for column, values in columns.items():
        advance = np.diff(values)
        signs = {}
        unit_as = 0.0
        noise_as = 0.0
        for direction in (1, -1):
            flows = (intervals.start_direction == direction) & (intervals.end_direction == direction)
            flows &= intervals.continuous & np.isfinite(advance) & (charge_as != 0)
            # A counter that starts again would spoil the comparison.
            flows &= np.abs(advance) <= np.abs(values[1:])
            is_steady = (flows & intervals.steady).sum() >= max(MIN_ROWS, _MIN_STEADY_SHARE * flows.sum())
            compared = flows & intervals.steady if is_steady else flows
            if not enough_rows(compared) or not enough_rows(advance[compared] != 0):
                continue
            gain_as = _counter_gain_as(column, advance[compared], charge_as[compared], is_steady)
            if gain_as is None:
                disagreements[direction] = _disagreement(column, advance[compared], charge_as[compared])
                continue
            unit_as = abs(gain_as)
            signs[direction] = int(np.sign(gain_as))
            if is_steady:
                noise_as = max(noise_as, _noise_as(gain_as * advance[compared], charge_as[compared]))
        if signs and signs.keys().isdisjoint(_counted_directions(usable)):
            usable.append(_Counter(column.label, values * unit_as, signs, noise_as))
    uncounted = [direction for direction in disagreements if direction not in _counted_directions(usable)]
    if uncounted:
        warnings.append(disagreements[uncounted[0]])
    return usable


def _counted_directions(counters: list[_Counter]) -> list[int]:
    """Return the directions of the current that any of these counters counts."""
    return [direction for counter in counters for direction in counter.signs]


def _counter_gain_as(
    column: Column, advance: np.ndarray, charge_as: np.ndarray, is_steady: bool
) -> float | None:
    """Return the signed ampere-seconds in one unit of a counter, or None if it disagrees with the current."""
    units = QUANTITIES["counter"].units
    tolerance = _STEADY_TOLERANCE if is_steady else _VARYING_TOLERANCE
    # Rounding spoils the median, and a wrong row spoils the sum, so either may agree.
    for ratio in (np.median(advance / charge_as), advance.sum() / charge_as.sum()):
        for name in [column.unit] if column.unit else units:
            unit_as = 3600 * units[name].scale
            if abs(abs(ratio) * unit_as - 1) < tolerance:
                return float(np.sign(ratio) * unit_as)
    return None


def _disagreement(column: Column, advance: np.ndarray, charge_as: np.ndarray) -> str:
    counted_ah = abs(advance.sum()) * QUANTITIES["counter"].units[column.unit or "Ah"].scale
    return (
        f"{column.label!r} counts {counted_ah:.4g} Ah where the current moves "
        f"{abs(charge_as.sum()) / 3600:.4g} Ah. The current was used. Check --time-unit and --current-unit."
    )


def _noise_as(counted_as: np.ndarray, charge_as: np.ndarray) -> float:
    """Return a counter's usual error under a steady current, with its largest one after standing still."""
    errors_as = np.abs(counted_as - charge_as)
    after_a_stall_as = errors_as[1:][counted_as[:-1] == 0]
    tick_as = robust_max(after_a_stall_as) if len(after_a_stall_as) >= MIN_ROWS else 0.0
    return 4 * float(np.median(errors_as)) + 1.5 * tick_as


def _follow_counters(
    intervals: _Intervals, estimate_as: np.ndarray, since_switch_s: np.ndarray, counters: list[_Counter]
) -> np.ndarray:
    """Return the counters' charge where it differs from the estimate by more than their noise."""
    largest_a = np.maximum(np.abs(intervals.start_a), np.abs(intervals.end_a))
    noise_as = max(counter.noise_as for counter in counters) + 1e-6 * largest_a * intervals.length_s
    counted_as = np.zeros(len(estimate_as))
    restarted = np.zeros(len(estimate_as), bool)
    for counter in counters:
        moved_as, restarts = _read_counter(counter, intervals, intervals.end_a * since_switch_s, noise_as)
        counted_as += moved_as
        restarted |= restarts
    # A counter that starts again has lost the rest of the last step, but it shows when the new one began.
    shows_switch = restarted & (intervals.end_direction != 0)
    counted_s = np.divide(counted_as, intervals.end_a, out=since_switch_s.copy(), where=shows_switch)
    counted_as[restarted] = np.where(shows_switch, intervals.charge_as(counted_s), np.nan)[restarted]

    directions = _counted_directions(counters)
    is_known = np.isin(intervals.start_direction, [0, *directions])
    is_known &= np.isin(intervals.end_direction, [0, *directions])
    # A glitch of the counter would need a current that the log never has.
    is_known &= np.abs(counted_as) <= 2 * largest_a.max() * intervals.length_s + noise_as
    # Anything may happen in a gap, so the counters must never start again, and must see all that flows.
    sees_all = (len(directions) == 2) | (intervals.start_direction * intervals.end_direction > 0)
    ran_through = sees_all & (intervals.length_s > 0) & ~restarted.any()
    is_known &= intervals.continuous | intervals.ends_a_rest | ran_through
    tolerance_as = noise_as + np.where(intervals.steady, _CLOCK_TICK_S * largest_a, 0)
    agrees = np.abs(counted_as - estimate_as) <= tolerance_as
    return np.where(is_known & ~agrees, counted_as, estimate_as)


def _read_counter(
    counter: _Counter, intervals: _Intervals, new_step_as: np.ndarray, noise_as: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the charge that a counter shows in each interval, and where it started again from zero.

    `new_step_as` is the charge that is thought to have moved since the current took its new value.
    """
    before_as = counter.values_as[:-1]
    after_as = counter.values_as[1:]
    signs = set(counter.signs.values())
    is_net = len(counter.signs) == 2 and len(signs) == 1
    if len(signs) == 1:
        sign = np.full(len(after_as), float(*signs))
    else:  # It counts the throughput, whose direction only the current shows.
        direction = np.sign(intervals.start_direction + intervals.end_direction)
        sign = np.where(direction == 0, np.nan, direction * counter.signs[1])

    towards_zero = np.sign(before_as) * (before_as - after_as) > noise_as
    is_from_zero = np.abs(sign * after_as - new_step_as) <= noise_as
    is_continued = np.abs(sign * (after_as - before_as) - new_step_as) <= noise_as
    # A counter that was stopped early can start again and pass its old value before the next row.
    restarts = (towards_zero | is_from_zero) & ~is_continued & (before_as != 0)
    if is_net:  # It also nears zero by counting back.
        follows_new_step = sign * after_as * intervals.end_direction >= 0
        restarts &= is_from_zero | (follows_new_step & (np.abs(after_as) < np.abs(after_as - before_as)))
    return sign * np.where(restarts, after_as, after_as - before_as), restarts
