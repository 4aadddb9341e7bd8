"""95 % confidence intervals over seeds. Episodes that share a seed are not taken as independent."""

import math

import pandas as pd
from scipy.special import ndtri, stdtrit

_QUANTILE = 0.975


def share_interval(share: float, seeds: int) -> tuple[float, float]:
    """Wilson's score interval, with one trial for each seed."""
    spread = ndtri(_QUANTILE) ** 2 / seeds
    centre, half_width = share + spread / 2, math.sqrt(spread * (share * (1 - share) + spread / 4))
    low, high = (centre - half_width) / (1 + spread), (centre + half_width) / (1 + spread)
    return 0.0 if share == 0 else low, 1.0 if share == 1 else high


def mean_interval(values: pd.Series, seeds: pd.Series) -> tuple[float, float]:
    """Student's interval for the mean, with the standard error clustered by seed. NaN under two seeds."""
    known = values.dropna()
    residuals = (known - known.mean()).groupby(seeds).sum()
    if (clusters := len(residuals)) < 2:
        return math.nan, math.nan
    standard_error = math.sqrt(clusters / (clusters - 1) * (residuals**2).sum()) / len(known)
    half_width = stdtrit(clusters - 1, _QUANTILE) * standard_error
    return known.mean() - half_width, known.mean() + half_width
