"""Robust least squares over a cell's numbers. The model is built once, and each derivative is a lane."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from bfc_gym.problem.signals import Output
from evaluation.studies.calibration.numbers import Number
from evaluation.studies.calibration.simulation import Grain, Simulator
from evaluation.studies.calibration.traces import Phase, Trace

#: Model steps in one pass over all traces. It bounds the time of a fit.
MAX_STEPS = 3000
_GRAIN = Grain(c_rate_band=0.02, soc=0.02, longest_s=900, growth=1.0)
_COARSEST_BAND = 0.16
#: These errors in volts and kelvin count alike up to 1C. Beyond, they grow as these powers of the C-rate.
_SCALES, _GROWTH = np.array([0.02, 0.68]), np.array([0.75, 1.3])
_READINGS = [Output.VOLTAGE_V, Output.TEMPERATURE_C]
#: In `_SCALES`: the error charged where the model has stopped, and what good sensors resolve.
_STOPPED, _RESOLUTION = 50.0, np.array([0.05, 0.1])
# A sample weighs by the charge that it moves, so all cycles count alike, and a rest as if at this rate.
_REST_C_RATE = 0.05
# The first seconds of a new current are few, and tell resistance from diffusion.
_LEAST_WEIGHT_S = 20
# A model's errors last for minutes, so a trace is worth about this many independent readings.
_READINGS_PER_TRACE = 10
_LEVELLED_UP_TO = 4.0
_LEAST_MISFIT = 0.01
_DIFFERENCE = 0.02
_MAX_EVALUATIONS = 30


@dataclass(frozen=True)
class Fit:
    spans: np.ndarray
    #: The standard error of each number by the logs alone, in spans, with the others free to make up for it.
    doubt: np.ndarray
    converged: bool


class Misfit:
    def __init__(self, simulator: Simulator, traces: Sequence[Trace], numbers: Sequence[Number]) -> None:
        self._simulator, self._numbers = simulator, numbers
        self._traces = traces = traces[: MAX_STEPS // 10]
        self._ends, self.is_whole = _within_budget(simulator, traces)
        pairs = list(zip(traces, self._ends, strict=True))
        self._measured = np.vstack([np.c_[t.voltage_v[ends], t.temperature_c[ends]] for t, ends in pairs])
        self._current_a = np.concatenate([trace.current_a[ends] for trace, ends in pairs])
        seconds = np.concatenate([np.diff(t.time_s[ends], prepend=t.time_s[0]) for t, ends in pairs])
        c_rate = np.abs(self._current_a) / simulator.equilibrium.capacity_ah
        weights = np.maximum(seconds, _LEAST_WEIGHT_S) * (c_rate + _REST_C_RATE)
        self._weights = weights / weights.sum()
        self._scales = _SCALES * np.maximum(c_rate, 1)[:, None] ** _GROWTH
        phase = np.concatenate([t.phases(simulator.equilibrium.capacity_ah)[ends] for t, ends in pairs])
        owner = np.repeat(np.arange(len(traces)), [len(ends) for ends in self._ends])
        parts = (
            np.flatnonzero((owner == number) & (phase == each))
            for number in range(len(traces))
            for each in (Phase.CHARGE, Phase.DISCHARGE)
        )
        self._parts = [part for part in parts if len(part)]

    def voltage_costs(self, sizes: np.ndarray) -> np.ndarray:
        """How ill a cell of each size fits, with whatever series resistance suits that size best."""
        errors = self._errors(np.zeros((len(sizes), len(self._numbers))), sizes)[:, :, 0]
        drive, weights = np.where(np.isnan(errors), 0, self._current_a / self._scales[:, 0]), self._weights
        slope = np.nansum(weights * drive * errors, axis=1) / (drive**2 @ weights + 1e-30)
        return _softened(errors - slope[:, None] * drive) ** 2 @ weights

    def minimise(self, first: np.ndarray, report: Callable[[float, float], None]) -> Fit:
        """`report` gets each round's weighted RMS errors, in volts and in kelvin."""
        lower, upper = np.array([number.bounds for number in self._numbers], dtype=float).T
        readings = _READINGS_PER_TRACE * len(self._traces)

        def pull(misfit: np.ndarray) -> float:
            """To the start. It fades with the misfit, so it biases nothing where the model is right."""
            return float(np.hypot(np.linalg.norm(misfit), _LEAST_MISFIT) / np.sqrt(readings))

        def residuals(spans: np.ndarray) -> np.ndarray:
            misfit = self._weighted(self._errors(spans[None]))[0].ravel()
            return np.concatenate([misfit, pull(misfit) * spans])

        @functools.lru_cache(maxsize=1)
        def nearby(at: tuple[float, ...]) -> np.ndarray:
            errors = self._errors(at + _DIFFERENCE * np.eye(len(at) + 1, len(at), k=-1))
            # Whether a lane stops is no slope.
            return np.where(np.isnan(errors) | np.isnan(errors[0]), errors[0], errors)

        def jacobian(spans: np.ndarray) -> np.ndarray:
            misfits = self._weighted(errors := nearby(tuple(spans)))
            report(*np.sqrt(self._weights @ (np.nan_to_num(errors[0]) * self._scales) ** 2))
            return np.vstack([_slopes(misfits), pull(misfits[0]) * np.eye(len(spans))])

        # SciPy's first trust region is as wide as the start is far from 0, so the start is put at 1.
        shift = 1 / np.sqrt(len(first)) - np.clip(first, lower + _DIFFERENCE, upper - _DIFFERENCE)
        result = least_squares(
            lambda moved: residuals(moved - shift),
            np.full(len(first), 1 / np.sqrt(len(first))),
            lambda moved: jacobian(moved - shift),
            (lower + shift, upper + shift),
            x_scale=1.0,
            ftol=2e-3,
            xtol=1e-3,
            max_nfev=_MAX_EVALUATIONS,
        )
        misfits = self._weighted(nearby(tuple(result.x - shift)), levelled=False)
        slopes = _slopes(misfits / np.maximum(np.linalg.norm(misfits[0], axis=0), _RESOLUTION))
        covariance = np.linalg.inv(readings * slopes.T @ slopes + 1e-6 * np.eye(len(first)))
        return Fit(result.x - shift, np.sqrt(np.diag(covariance)), result.status > 0)

    def _errors(self, spans: np.ndarray, sizes: float | np.ndarray = 1.0) -> np.ndarray:
        """By lane, step and reading, in `_SCALES`. NaN once a lane stops, and 0 where the log has none."""
        values = np.column_stack([n.at(column) for n, column in zip(self._numbers, spans.T, strict=True)])
        played = [
            self._simulator.play(trace, ends, values, sizes).outputs[:, :, _READINGS]
            for trace, ends in zip(self._traces, self._ends, strict=True)
        ]
        errors = (np.concatenate(played).swapaxes(0, 1) - self._measured) / self._scales
        return np.where(np.isnan(self._measured), 0, errors)

    def _weighted(self, errors: np.ndarray, *, levelled: bool = True) -> np.ndarray:
        """`levelled` weighs a charge or a discharge more the worse it fits, so none pays for the rest."""
        errors = _softened(errors)
        for part in self._parts if levelled else ():
            square = np.average(errors[:, part] ** 2, axis=1, weights=self._weights[part], keepdims=True)
            errors[:, part] *= 1 + np.minimum(square, _LEVELLED_UP_TO)
        return errors * np.sqrt(self._weights)[:, None]


def _slopes(misfits: np.ndarray) -> np.ndarray:
    """A column for each lane after the first."""
    return (misfits[1:] - misfits[0]).reshape(len(misfits) - 1, -1).T / _DIFFERENCE


def _softened(errors: np.ndarray) -> np.ndarray:
    """The signed root of SciPy's soft L1 loss, for errors past five times their scale."""
    errors = np.nan_to_num(errors, nan=_STOPPED)
    return errors * np.sqrt(2 / (1 + np.hypot(1, errors / 5)))


def _within_budget(simulator: Simulator, traces: Sequence[Trace]) -> tuple[list[np.ndarray], bool]:
    """The ends of each trace's steps, and whether they reach its end. A noisy current is averaged first."""
    grain = _GRAIN
    while True:
        ends = [simulator.step_ends(trace, grain, MAX_STEPS + 1) for trace in traces]
        if sum(map(len, ends)) <= MAX_STEPS:
            return ends, True
        if grain.c_rate_band >= _COARSEST_BAND:
            return [each[: MAX_STEPS // len(ends)] for each in ends], False
        grain = dataclasses.replace(grain, c_rate_band=2 * grain.c_rate_band)
