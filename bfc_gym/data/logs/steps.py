"""Cutting one unbroken segment into control steps: the mean current of each, and the readings at its end.

A sample only says that the current changed at some time since the sample before it. Cyclers log the end of
each of their own steps, so as a rule the change is put right after that earlier sample. But where all
changes fit one grid of control steps, as those of an excitation profile do, they are put on that grid.
"""

import numpy as np

# These are shares of a step.
_SHORT_INTERVAL = 0.75
_LONG_INTERVAL = 1.5
_TIMING_SLACK = 0.1
_ROUNDING = 1e-6

_CHANGES_THAT_FIX_THE_GRID = 400


class Steps:
    """The grid of whole steps in a segment. Less than one step is left out at each end."""

    def __init__(self, time_s: np.ndarray, current_a: np.ndarray, step_s: float) -> None:
        self._time_s, self._current_a, self._step_s = time_s, current_a, step_s
        intervals, changes = np.diff(time_s), np.abs(np.diff(current_a))
        long, short = intervals > _LONG_INTERVAL * step_s, intervals < _SHORT_INTERVAL * step_s
        noise = 5 * np.median(changes[short]) if short.mean() > 0.75 else 0.0
        tapers = long & (changes < 0.2 * np.maximum(np.abs(current_a[1:]), np.abs(current_a[:-1])))
        #: Jump j lies between the samples j and j + 1.
        self._jumps = np.flatnonzero((changes > max(noise, 1e-4 * np.abs(current_a).max())) & ~tapers)
        earliest = time_s[self._jumps]
        latest = np.where(short[self._jumps], time_s[self._jumps + 1], earliest)
        weights = changes[self._jumps] ** 2
        origin = self._best_origin(earliest, latest, weights)

        off_grid = self._distance(origin, earliest, latest) > _TIMING_SLACK * step_s
        #: The share of the current's changes, by their energy, that falls inside steps.
        self.share_off_grid = float(weights[off_grid].sum() / weights.sum()) if len(weights) else 0.0
        self._switch_s = time_s[:-1] + np.where(tapers, intervals / 2, 0)
        if self.share_off_grid < 0.1:
            boundary = origin + np.ceil((earliest - origin) / step_s - _ROUNDING) * step_s
            straddles = boundary <= latest + _ROUNDING * step_s
            self._switch_s[self._jumps[straddles]] = np.clip(boundary, earliest, latest)[straddles]

        first = np.ceil((time_s[0] - origin) / step_s - _ROUNDING)
        last = np.floor((time_s[-1] - origin) / step_s + _ROUNDING)
        self.boundaries_s = origin + step_s * np.arange(first, last + 1)

    @property
    def ends_s(self) -> np.ndarray:
        return self.boundaries_s[1:]

    def charge_as(self) -> np.ndarray:
        """The ampere-seconds from the first sample to each boundary."""
        knots = np.concatenate([self._time_s[:1], self._switch_s, self._time_s[-1:]])
        charge = np.concatenate([[0], np.cumsum(self._current_a * np.diff(knots))])
        return np.interp(self.boundaries_s, knots, charge)

    def under_mean_current(self, values: np.ndarray) -> np.ndarray:
        """A voltage at the end of each step, less the ohmic drop of the current's departure from its mean.

        A dataset says that each current was held. Where it ramped or pulsed, the reading has to agree.
        """
        short = np.diff(self._time_s) < _SHORT_INTERVAL * self._step_s
        change_a = np.diff(self._current_a)[short]
        if short.mean() < 0.75 or not change_a.any():
            return self._at_ends(values)
        resistance = np.nansum(change_a * np.diff(values)[short]) / (change_a @ change_a)
        departure_a = self._at_ends(self._current_a) - np.diff(self.charge_as()) / self._step_s
        return self._at_ends(values) - resistance * departure_a

    def _at_ends(self, values: np.ndarray) -> np.ndarray:
        """A reading that jumps with the current, just before each step ends."""
        time_s, ends_s, step_s = self._time_s, self.ends_s, self._step_s
        readings = np.interp(ends_s, time_s, values)
        if not len(self._jumps):
            return readings
        switch_s = self._switch_s[self._jumps]
        upcoming = np.searchsorted(switch_s, ends_s - _TIMING_SLACK * step_s)

        # A jump earlier in the step, and no sample since: the next sample is the only one under this current.
        previous = self._jumps[np.maximum(upcoming - 1, 0)]
        unsampled = (upcoming > 0) & (time_s[previous + 1] > ends_s)
        readings[unsampled] = values[previous[unsampled] + 1]

        # A jump at the end of the step belongs to the next one: carry on from the samples before it.
        jump = self._jumps[np.minimum(upcoming, len(switch_s) - 1)]
        closing = (upcoming < len(switch_s)) & (time_s[jump] <= ends_s + _ROUNDING * step_s)
        last, lead_s = jump[closing], np.maximum(ends_s[closing] - time_s[jump[closing]], 0)
        base = np.maximum(np.searchsorted(time_s, time_s[last] - lead_s) - 1, 0)
        span_s = time_s[last] - time_s[base]
        same_current = np.searchsorted(self._jumps, base) == np.searchsorted(self._jumps, last)
        reach = np.divide(lead_s, span_s, out=np.zeros(len(last)), where=same_current & (span_s > lead_s))
        readings[closing] = values[last] + reach * (values[last] - values[base])
        return readings

    def _best_origin(self, earliest: np.ndarray, latest: np.ndarray, weights: np.ndarray) -> float:
        """A boundary of the grid that is nearest to the jumps: the first sample, if that is as good."""
        largest = np.argsort(weights, kind="stable")[-_CHANGES_THAT_FIX_THE_GRID:]
        if not len(largest):
            return self._time_s[0]
        earliest, latest = earliest[largest], latest[largest]
        origins = np.concatenate([self._time_s[:1], earliest])
        misfit = np.average(
            self._distance(origins[:, None], earliest, latest), axis=1, weights=weights[largest]
        )
        return origins[np.argmax(misfit <= misfit.min() + 1e-5 * self._step_s)]

    def _distance(self, origin: float | np.ndarray, earliest: np.ndarray, latest: np.ndarray) -> np.ndarray:
        """From each span of time to the nearest boundary."""
        to_next = (origin - earliest) % self._step_s
        return np.minimum(np.maximum(to_next - (latest - earliest), 0), self._step_s - to_next)
