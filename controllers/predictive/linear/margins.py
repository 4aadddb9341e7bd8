"""The fixed margins of the linear predictive controllers."""

import numpy as np

from controllers.predictive.linear.hankel import mosaic
from controllers.toolkit.signals import CURRENT, SOC

_ORDER = 4
# Closed-loop errors near a limit are several times the fit's, because the planner exploits them.
_ERRORS_OF_MARGIN = 4.0
# By channel. Heat is quadratic in the current, which a linear predictor misses over many steps.
_SHARES_OF_RANGE = np.array([0.0, 0.003, 0.015, 0.0, 0.003])


def default_margins(runs: list[np.ndarray]) -> np.ndarray:
    """For each channel, a multiple of the one-step error of a short linear fit, and a share of its range.

    So margins grow with a cell's nonlinearity and its sensors' noise, and are the same for every controller.
    """
    channels = runs[0].shape[1]
    windows = mosaic(runs, _ORDER + 1).T
    known = np.column_stack([windows[:, : _ORDER * channels + 1], np.ones(len(windows))])
    newest = windows[:, -channels:]
    errors = newest - known @ np.linalg.lstsq(known, newest)[0]
    margins = _ERRORS_OF_MARGIN * np.sqrt(np.mean(errors**2, axis=0))
    margins += _SHARES_OF_RANGE[:channels] * np.ptp(newest, axis=0)
    margins[[CURRENT, SOC]] = 0.0
    return margins
