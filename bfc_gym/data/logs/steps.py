"""Cutting one segment of a log into control steps, each with its mean current and its final readings.

A sample only shows that the current changed at some time since the previous sample. The change is placed
where it gives the interval its mean current, which as a rule is just after that previous sample. But if all
changes fit one grid of control steps, as those of an excitation profile do, they are placed on that grid.
"""

import numpy as np

# These four are multiples of the control step.
_SHORT_INTERVAL = 0.75
_LONG_INTERVAL = 1.5
_TIMING_TOLERANCE = 0.1
_ROUNDING = 1e-6

#: A segment is densely sampled if more than this share of its intervals are short.
_DENSE_SHARE = 0.75
#: The jumps are placed on the grid if less than this share of them is off it.
_MAX_SHARE_OFF_GRID = 0.1
#: The grid is fitted to this many of the largest jumps.
_MAX_FITTED_JUMPS = 400


def switches(current_a: np.ndarray, mean_a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Explain the mean current between each two samples by a switch from the one's current to the other's.

    Returns:
        The share of each interval that passes before the switch, and the mean current that this leaves
        unexplained, such as that of a pulse which no sample shows.
    """
    rises_a = np.diff(current_a)
    shortfalls_a = current_a[1:] - mean_a
    delays = np.divide(shortfalls_a, rises_a, out=np.zeros(len(rises_a)), where=rises_a != 0).clip(0, 1)
    return delays, delays * rises_a - shortfalls_a


class StepGrid:
    """The grid of whole control steps in a segment. Less than one step is left out at each end.

    Args:
        time_s: The time of each sample.
        current_a: The current of each sample.
        mean_a: The mean current in each interval between two samples.
        step_s: The control step.

    Attributes:
        boundaries_s: The start of the first step, followed by the end of each step.
        share_off_grid: The share of the current's jumps that fall inside steps, weighted by squared size.
    """

    def __init__(self, time_s: np.ndarray, current_a: np.ndarray, mean_a: np.ndarray, step_s: float) -> None:
        self._time_s = time_s
        self._current_a = current_a
        self._step_s = step_s

        intervals_s = np.diff(time_s)
        delays, unseen_a = switches(current_a, mean_a)
        #: For each interval, the time at which the current takes its next value.
        self._switch_s = time_s[:-1] + delays * intervals_s
        self._unseen_as = np.r_[0, np.cumsum(unseen_a * intervals_s)]

        # Find the jumps of the current. Noise is no jump, and nor is a taper that was logged slowly.
        changes_a = np.abs(np.diff(current_a))
        is_long = intervals_s > _LONG_INTERVAL * step_s
        is_short = intervals_s < _SHORT_INTERVAL * step_s
        noise_a = 5 * np.median(changes_a[is_short]) if is_short.mean() > _DENSE_SHARE else 0.0
        tapers = is_long & (changes_a < 0.2 * np.maximum(np.abs(current_a[1:]), np.abs(current_a[:-1])))
        #: Jump j lies between the samples j and j + 1.
        self._jumps = np.flatnonzero((changes_a > max(noise_a, 1e-4 * np.abs(current_a).max())) & ~tapers)

        # Fit the grid to the windows of time in which the jumps can have happened.
        earliest_s = self._switch_s[self._jumps]
        latest_s = np.where((is_short & (delays == 0))[self._jumps], time_s[self._jumps + 1], earliest_s)
        weights = changes_a[self._jumps] ** 2
        origin_s = self._best_origin_s(earliest_s, latest_s, weights)
        off_grid = self._distance_to_grid_s(origin_s, earliest_s, latest_s) > _TIMING_TOLERANCE * step_s
        self.share_off_grid = float(weights[off_grid].sum() / weights.sum()) if len(weights) else 0.0

        if self.share_off_grid < _MAX_SHARE_OFF_GRID:
            boundary_s = origin_s + np.ceil((earliest_s - origin_s) / step_s - _ROUNDING) * step_s
            in_window = boundary_s <= latest_s + _ROUNDING * step_s
            self._switch_s[self._jumps[in_window]] = np.clip(boundary_s, earliest_s, latest_s)[in_window]

        first = np.ceil((time_s[0] - origin_s) / step_s - _ROUNDING)
        last = np.floor((time_s[-1] - origin_s) / step_s + _ROUNDING)
        self.boundaries_s = origin_s + step_s * np.arange(first, last + 1)

    @property
    def ends_s(self) -> np.ndarray:
        """The end of each step."""
        return self.boundaries_s[1:]

    def charge_as(self) -> np.ndarray:
        """Return the charge from the first sample to each boundary, in ampere-seconds."""
        knots_s = np.concatenate([self._time_s[:1], self._switch_s, self._time_s[-1:]])
        charge_as = np.concatenate([[0], np.cumsum(self._current_a * np.diff(knots_s))])
        unseen_as = np.interp(self.boundaries_s, self._time_s, self._unseen_as)
        return np.interp(self.boundaries_s, knots_s, charge_as) + unseen_as

    def under_mean_current(self, voltage_v: np.ndarray) -> np.ndarray:
        """Return a voltage at the end of each step, as it would be under the step's mean current.

        A dataset says that the current was constant in each step. Where it ramped or pulsed, the voltage is
        corrected by an ohmic resistance, which is regressed from the changes between close samples.
        """
        is_short = np.diff(self._time_s) < _SHORT_INTERVAL * self._step_s
        change_a = np.diff(self._current_a)[is_short]
        if is_short.mean() < _DENSE_SHARE or not change_a.any():
            return self._at_step_ends(voltage_v)
        resistance_ohm = np.nansum(change_a * np.diff(voltage_v)[is_short]) / (change_a @ change_a)
        above_mean_a = self._at_step_ends(self._current_a) - np.diff(self.charge_as()) / self._step_s
        return self._at_step_ends(voltage_v) - resistance_ohm * above_mean_a

    def _at_step_ends(self, values: np.ndarray) -> np.ndarray:
        """Return a signal that jumps with the current, as it is just before each step ends."""
        time_s = self._time_s
        ends_s = self.ends_s
        at_ends = np.interp(ends_s, time_s, values)
        if len(self._jumps) == 0:
            return at_ends
        switch_s = self._switch_s[self._jumps]
        upcoming = np.searchsorted(switch_s, ends_s - _TIMING_TOLERANCE * self._step_s)

        # After a jump earlier in the step with no sample since, only the next sample is under this current.
        previous_jump = self._jumps[np.maximum(upcoming - 1, 0)]
        unsampled = (upcoming > 0) & (time_s[previous_jump + 1] > ends_s)
        at_ends[unsampled] = values[previous_jump[unsampled] + 1]

        # A jump at the end of a step belongs to the next step, so extrapolate from the samples before it.
        next_jump = self._jumps[np.minimum(upcoming, len(switch_s) - 1)]
        ends_in_jump = (upcoming < len(switch_s)) & (time_s[next_jump] <= ends_s + _ROUNDING * self._step_s)
        last = next_jump[ends_in_jump]
        ahead_s = np.maximum(ends_s[ends_in_jump] - time_s[last], 0)
        earlier = np.maximum(np.searchsorted(time_s, time_s[last] - ahead_s) - 1, 0)
        baseline_s = time_s[last] - time_s[earlier]
        same_current = np.searchsorted(self._jumps, earlier) == np.searchsorted(self._jumps, last)
        can_extrapolate = same_current & (baseline_s > ahead_s)
        ratio = np.divide(ahead_s, baseline_s, out=np.zeros(len(last)), where=can_extrapolate)
        at_ends[ends_in_jump] = values[last] + ratio * (values[last] - values[earlier])
        return at_ends

    def _best_origin_s(self, earliest_s: np.ndarray, latest_s: np.ndarray, weights: np.ndarray) -> float:
        """Return a boundary of the grid that is nearest to the jumps. The first sample wins a tie."""
        largest = np.argsort(weights, kind="stable")[-_MAX_FITTED_JUMPS:]
        if len(largest) == 0:
            return self._time_s[0]
        origins_s = np.concatenate([self._time_s[:1], earliest_s[largest]])
        distances_s = self._distance_to_grid_s(origins_s[:, None], earliest_s[largest], latest_s[largest])
        mean_distance_s = np.average(distances_s, axis=1, weights=weights[largest])
        return origins_s[np.argmax(mean_distance_s <= mean_distance_s.min() + 1e-5 * self._step_s)]

    def _distance_to_grid_s(
        self, origin_s: float | np.ndarray, earliest_s: np.ndarray, latest_s: np.ndarray
    ) -> np.ndarray:
        """Return the distance from each window of time to the nearest boundary of a grid."""
        to_next_s = (origin_s - earliest_s) % self._step_s
        return np.minimum(np.maximum(to_next_s - (latest_s - earliest_s), 0), self._step_s - to_next_s)
