"""Robust statistics of a column, which one wrong row cannot change."""

import numpy as np
from scipy.ndimage import median_filter

#: It takes this many rows to count as evidence. Fewer may be a glitch.
MIN_ROWS = 3


def enough_rows(mask: np.ndarray) -> bool:
    """Return whether `mask` holds in at least `MIN_ROWS` rows, or in half the rows of a very short table."""
    return bool(mask.sum() >= min(MIN_ROWS, len(mask) / 2))


def robust_max(values: np.ndarray) -> float:
    """Return the highest value that enough rows reach. NaN values are ignored."""
    known = values[~np.isnan(values)]
    rank = min(MIN_ROWS, (len(known) + 1) // 2)
    return float(np.partition(known, -rank)[-rank])


def robust_min(values: np.ndarray) -> float:
    """Return the lowest value that enough rows reach. NaN values are ignored."""
    return -robust_max(-values)


def despiked(values: np.ndarray) -> np.ndarray:
    """Remove spikes of a single row, even at either end, with a median filter that keeps steps and slopes."""
    smooth = median_filter(values, 3)
    if len(values) > 2:
        smooth[0] = smooth[1]
        smooth[-1] = smooth[-2]
    return smooth
