"""Measures of a column that one wrong row cannot change."""

import numpy as np
from scipy.ndimage import median_filter

#: So many rows make a fact. Fewer may be a glitch.
SEVERAL = 3


def several(rows: np.ndarray) -> bool:
    """Whether enough of `rows` are true to go by. In a table of a few rows, half of them are."""
    return bool(rows.sum() >= min(SEVERAL, len(rows) / 2))


def peak(values: np.ndarray) -> float:
    """The highest value that several rows reach."""
    known = values[~np.isnan(values)]
    rank = min(SEVERAL, (len(known) + 1) // 2)
    return float(np.partition(known, -rank)[-rank])


def despiked(values: np.ndarray) -> np.ndarray:
    """`values` with their steps and slopes, and without what only one row says, even the first or last."""
    smooth = median_filter(values, 3)
    if len(values) > 2:
        smooth[[0, -1]] = smooth[[1, -2]]
    return smooth
