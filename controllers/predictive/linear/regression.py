"""Least squares on windows of data, and its test on data that was held out."""

import numpy as np
from scipy import linalg

from controllers.predictive.linear.hankel import compressed_mosaic, mosaic
from controllers.toolkit.signals import CURRENT, SOC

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


def regress(targets: np.ndarray, regressors: np.ndarray) -> np.ndarray:
    """K of least ‖targets − K·regressors‖. SOC is the sum of the currents, so regressors are collinear."""
    scale = np.linalg.norm(regressors, axis=1, keepdims=True) + 1e-300
    return (linalg.lstsq((regressors / scale).T, targets.T, cond=1e-7)[0] / scale).T


def split_for_validation(runs: list[np.ndarray]) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Hold out every fourth run; or, of fewer runs, the last quarter of each."""
    if len(runs) >= 4:
        return [run for i, run in enumerate(runs) if i % 4 != 3], runs[3::4]
    cuts = [3 * len(run) // 4 for run in runs]
    return [run[:cut] for run, cut in zip(runs, cuts, strict=True)], [
        run[cut:] for run, cut in zip(runs, cuts, strict=True)
    ]


def validation_error(forecaster: np.ndarray, runs: list[np.ndarray], past_steps: int, horizon: int) -> float:
    """The RMS error over the first `VALIDATION_STEPS`, with each output but SOC in units of its spread.

    `forecaster` maps [past; 1; future current] to the future. Infinite if `runs` are too short to tell.
    """
    channels = runs[0].shape[1]
    windows = mosaic(runs, past_steps + horizon)
    if not windows.size:
        return np.inf
    windows = windows[:, :: 1 + windows.shape[1] // _MOST_VALIDATION_WINDOWS]
    past, future = np.split(windows, [past_steps * channels])
    known = np.vstack([past, np.ones(windows.shape[1]), future[CURRENT::channels]])
    errors = (forecaster @ known - future).reshape(horizon, channels, -1)[:VALIDATION_STEPS]
    scaled = errors / (np.vstack(runs).std(axis=0)[:, None] + 1e-12)
    return float(np.sqrt(np.mean(np.delete(scaled, [CURRENT, SOC], axis=1) ** 2)))
