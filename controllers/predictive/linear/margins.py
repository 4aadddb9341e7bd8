"""The fixed margins of the linear predictive controllers."""

import numpy as np

from bfc_gym.data.dataset import COLUMNS
from controllers.predictive.linear.hankel import mosaic
from controllers.predictive.linear.layout import Layout
from controllers.toolkit.signals import SOC

_ORDER = 4
# Closed-loop errors near a limit are several times the fit's, because the planner exploits them.
_ERRORS_OF_MARGIN = 4.0
# Heat is quadratic in the current, which a linear predictor misses over many steps.
_SHARES_OF_RANGE = {"voltage_v": 0.003, "temperature_c": 0.015, "anode_potential_v": 0.003}
# A hidden output's error is mostly that of the cell, and lasts. Its margin covers this share of the errors.
_HIDDEN_SHARE = 0.99


def default_margins(runs: list[np.ndarray], layout: Layout | None = None) -> np.ndarray:
    """For each channel, a multiple of the one-step error of a short linear fit, and a share of its range.

    So margins grow with a cell's nonlinearity and its sensors' noise, and are the same for every controller.
    """
    channels = runs[0].shape[1]
    layout, windows = layout or Layout(COLUMNS[:channels]), mosaic(runs, _ORDER + 1).T
    known = np.column_stack([windows[:, np.r_[layout.known(_ORDER), layout.inputs()]], np.ones(len(windows))])
    newest = windows[:, -channels:]
    errors = newest - known @ np.linalg.lstsq(known, newest)[0]
    margins = _ERRORS_OF_MARGIN * np.sqrt(np.mean(errors**2, axis=0))
    margins += layout.by_name(0.0, **_SHARES_OF_RANGE) * np.ptp(newest, axis=0)
    for hidden in np.flatnonzero(~layout.known()):
        is_low = newest[:, hidden] - errors[:, hidden] <= np.quantile(newest[:, hidden], 0.25)
        margins[hidden] = (
            np.quantile(-errors[is_low, hidden], _HIDDEN_SHARE) if is_low.any() else margins[hidden]
        )
    margins[layout.inputs()] = margins[SOC] = 0.0
    return margins
