"""The currents of a multi-stage charge, derived from offline data."""

import numpy as np
from scipy.signal import lfilter

from bfc_gym.problem.task import Task
from controllers.toolkit.signals import ANODE, CURRENT, SOC, TEMPERATURE, output_bounds
from controllers.toolkit.threads import on_one_thread

_KNOTS = 16
_MEMORIES_STEPS = np.geomspace(2, 1000, 14)
_ERRORS_OF_MARGIN = 3.0
_LEAST_SHARE = 0.02
_BISECTIONS = 10


class OpenLoopModel:
    """One output as a function of the current and SOC alone, fitted to whole runs that start at rest.

    It is a part that follows at once plus a first-order lag, and both are piecewise linear in SOC.
    """

    def __init__(self, runs: list[np.ndarray], channel: int) -> None:
        rows = np.vstack(runs)
        self._channel, self._knots = channel, np.linspace(rows[:, SOC].min(), rows[:, SOC].max(), _KNOTS)

        def fit(memory_steps: float) -> tuple[float, float, np.ndarray]:
            terms = np.vstack([self._terms(run[:, CURRENT], run[:, SOC], memory_steps) for run in runs])
            weights = np.linalg.lstsq(terms, rows[:, channel], rcond=1e-6)[0]
            return float(np.std(terms @ weights - rows[:, channel])), memory_steps, weights

        rough = min(map(fit, _MEMORIES_STEPS), key=lambda each: each[0])[1]
        self.error, self._memory_steps, self._weights = min(
            map(fit, rough * np.geomspace(0.8, 1.25, 7)), key=lambda each: each[0]
        )

    def __call__(self, c_rate: np.ndarray, soc: np.ndarray) -> np.ndarray:
        return self._terms(c_rate, soc, self._memory_steps) @ self._weights

    def _terms(self, c_rate: np.ndarray, soc: np.ndarray, memory_steps: float) -> np.ndarray:
        hats = np.column_stack([np.interp(soc, self._knots, peak) for peak in np.eye(_KNOTS)])
        drive = np.column_stack([hats * c_rate[:, None], c_rate**2])
        lagged = lfilter([1 / memory_steps], [1, 1 / memory_steps - 1], drive, axis=0)
        # Heat takes time to show, and a resting cell is at the ambient whatever its SOC.
        at_once = np.ones(len(soc)) if self._channel == TEMPERATURE else np.hstack([hats, drive])
        return np.column_stack([at_once, lagged])


@on_one_thread
def derive_stages(task: Task, runs: list[np.ndarray], ends: np.ndarray) -> list[float]:
    """For each stage in turn, the highest current that keeps the modelled heat and anode within limits."""
    lower, upper = output_bounds(task, runs[0].shape[1])
    heat = OpenLoopModel(runs, TEMPERATURE)
    anode = OpenLoopModel(runs, ANODE) if len(lower) > ANODE else None
    soc_per_c, slew = task.step_s / 3600, task.limits.max_slew_c_rate

    def charged_to(end: float, before: np.ndarray, c_rate: float) -> np.ndarray:
        """The currents `before`, followed by a ramp up to `c_rate` that is held until the SOC is `end`."""
        missing = (end - task.initial_soc) / soc_per_c - before.sum()
        enough_steps = max(missing, 0) / c_rate + c_rate / slew + 2
        stage = np.minimum(before[-1] + slew * np.arange(1, enough_steps), c_rate)
        return np.append(before, stage[: np.searchsorted(stage.cumsum(), missing) + 1])

    def is_safe(currents: np.ndarray, first: int) -> bool:
        soc = task.initial_soc + soc_per_c * currents.cumsum()
        if anode and anode(currents, soc)[first:].min() < lower[ANODE] + _ERRORS_OF_MARGIN * anode.error:
            return False
        return heat(currents, soc)[first:].max() <= upper[TEMPERATURE] - _ERRORS_OF_MARGIN * heat.error

    currents, stages = np.zeros(1), []
    for end in ends:
        low, high = _LEAST_SHARE * task.limits.max_c_rate, task.limits.max_c_rate
        for trial in range(_BISECTIONS):
            middle = (low + high) / 2 if trial else high
            if is_safe(charged_to(end, currents, middle), len(currents)):
                low = middle
            else:
                high = middle
        stages.append(low)
        currents = charged_to(end, currents, low)
    return stages
