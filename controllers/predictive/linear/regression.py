"""Least squares on windows of data, and its test on data that was held out."""

import numpy as np
from scipy import linalg

from controllers.predictive.linear.hankel import compressed_mosaic, mosaic
from controllers.predictive.linear.layout import Layout
from controllers.predictive.linear.qp import Affine
from controllers.toolkit.signals import SOC

VALIDATION_STEPS = 10
_MOST_VALIDATION_WINDOWS = 5000


def window_factor(
    runs: list[np.ndarray], past_steps: int, future_steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """The compressed mosaic, as the rows of θ = [past; 1] and those of the future."""
    channels = runs[0].shape[1]
    factor = compressed_mosaic(
        [np.column_stack([run, np.ones(len(run))]) for run in runs], past_steps + future_steps
    )
    steps = factor.reshape(-1, channels + 1, factor.shape[1])
    past, future = (part[:, :channels].reshape(-1, factor.shape[1]) for part in np.split(steps, [past_steps]))
    return np.vstack([past, steps[0, channels]]), future


def regress(targets: np.ndarray, regressors: np.ndarray, known: np.ndarray) -> np.ndarray:
    """K of least ‖targets − K·regressors‖, with no weight on the first rows but where they are `known`.

    SOC is the sum of the currents, so regressors are collinear.
    """
    scale = np.linalg.norm(regressors, axis=1, keepdims=True) + 1e-300
    scale[: len(known)][~known] = np.inf
    return (linalg.lstsq((regressors / scale).T, targets.T, cond=1e-7)[0] / scale).T


def causal_predictor(runs: list[np.ndarray], layout: Layout, past_steps: int, horizon: int) -> Affine:
    """The future, from θ and the future inputs. Each step is regressed only on the inputs up to it."""
    theta, future = window_factor(runs, past_steps, horizon)
    is_input, count = layout.inputs(), int(layout.inputs().sum())
    regressors, known = np.vstack([theta, future[layout.inputs(horizon)]]), len(theta)
    predictor = np.zeros((horizon, len(layout), len(regressors)))
    for step, targets in enumerate(np.split(future, horizon)):
        end = known + (step + 1) * count
        predictor[step, is_input, end - count : end] = np.eye(count)
        predictor[step, ~is_input, :end] = regress(
            targets[~is_input], regressors[:end], layout.known(past_steps)
        )
    rows = predictor.reshape(len(future), -1)
    return Affine(rows[:, known:], rows[:, :known])


def split_for_validation(runs: list[np.ndarray]) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Hold out every fourth run; or, of fewer runs, the last quarter of each."""
    if len(runs) >= 4:
        return [run for i, run in enumerate(runs) if i % 4 != 3], runs[3::4]
    cuts = [3 * len(run) // 4 for run in runs]
    return [run[:cut] for run, cut in zip(runs, cuts, strict=True)], [
        run[cut:] for run, cut in zip(runs, cuts, strict=True)
    ]


def validation_error(
    forecaster: np.ndarray, runs: list[np.ndarray], layout: Layout, past_steps: int, horizon: int
) -> float:
    """The RMS error over the first `VALIDATION_STEPS`, with each output but SOC in units of its spread.

    `forecaster` maps [past; 1; future inputs] to the future. Infinite if `runs` are too short to tell.
    """
    channels = runs[0].shape[1]
    windows = mosaic(runs, past_steps + horizon)
    if not windows.size:
        return np.inf
    windows = windows[:, :: 1 + windows.shape[1] // _MOST_VALIDATION_WINDOWS]
    past, future = np.split(windows, [past_steps * channels])
    known = np.vstack([past, np.ones(windows.shape[1]), future[layout.inputs(horizon)]])
    errors = (forecaster @ known - future).reshape(horizon, channels, -1)[:VALIDATION_STEPS]
    scaled = errors / (np.vstack(runs).std(axis=0)[:, None] + 1e-12)
    return float(np.sqrt(np.mean(np.delete(scaled, [*np.flatnonzero(layout.inputs()), SOC], axis=1) ** 2)))
