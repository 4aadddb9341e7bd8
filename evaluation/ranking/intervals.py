"""95 % confidence intervals, in which an episode that merely repeats another is no further evidence."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

_QUANTILE = 0.975
_RESAMPLES = 2000


def share_interval(share: float, identities: pd.Series) -> tuple[float, float]:
    """Wilson's score interval. Its trials are the distinct episodes, weighted by their repeats (Kish)."""
    spread = ndtri(_QUANTILE) ** 2 * (identities.value_counts(normalize=True) ** 2).sum()
    centre, half_width = share + spread / 2, math.sqrt(spread * (share * (1 - share) + spread / 4))
    low, high = (centre - half_width) / (1 + spread), (centre + half_width) / (1 + spread)
    return 0.0 if share == 0 else low, 1.0 if share == 1 else high


class Resampled:
    """The means of one column for several entries, on the same resamples of each scenario's seeds.

    Each entry's table has the same cases in the same order. NaN values are left out of a mean.
    """

    def __init__(self, entries: Sequence[pd.DataFrame], column: str) -> None:
        values = np.array([entry[column].to_numpy(float) for entry in entries])
        identities = np.array([entry["identity"].to_numpy() for entry in entries])
        strata = list(entries[0].groupby("scenario").indices.values())
        self._seeds = np.array([len(cases) for cases in strata])
        self._distinct = np.array([[len(set(row[cases])) for cases in strata] for row in identities])
        parts = np.array([np.nan_to_num(values), np.isfinite(values)])
        # SciPy resamples each sample apart from the others, which is to stratify. It needs two cases in each.
        varying = [cases for cases in strata if len(cases) > 1]
        fixed = parts[..., [cases[0] for cases in strata if len(cases) == 1]].sum(axis=-1, keepdims=True)

        def sums(*drawn: np.ndarray, axis: int = -1) -> np.ndarray:
            return sum((parts[..., np.atleast_2d(cases).astype(int)].sum(axis=-1) for cases in drawn), fixed)

        whole = resampled = sums(*varying)
        if self._distinct.max() > 1:
            from scipy.stats import bootstrap

            batch, rng = max(1, 2_000_000 // values.size), np.random.default_rng(0)
            resampled = bootstrap(
                varying,
                sums,
                n_resamples=_RESAMPLES,
                batch=batch,
                vectorized=True,
                method="percentile",
                rng=rng,
            ).bootstrap_distribution
        with np.errstate(invalid="ignore"):
            self.means, self._draws = np.divide(*whole)[:, 0], np.divide(*resampled)

    def interval(self, entry: int) -> tuple[float, float]:
        """NaN if no scenario has two distinct episodes."""
        draws = self._draws[entry][np.isfinite(self._draws[entry])]
        if self._distinct[entry].max() < 2 or not len(draws):
            return math.nan, math.nan
        reach = np.quantile(draws, [1 - _QUANTILE, _QUANTILE]) - self.means[entry]
        low, high = self.means[entry] + self._widening(self._distinct[entry]) * reach
        return low, high

    def least_leads_over(self, entry: int) -> np.ndarray:
        """For each entry, the lower end of the paired interval of how far its mean is below `entry`'s."""
        leads = self.means[entry] - self.means
        reach = np.quantile(self._draws[entry] - self._draws, 1 - _QUANTILE, axis=1) - leads
        return leads + self._widening(np.maximum(self._distinct, self._distinct[entry])) * reach

    def _widening(self, distinct: np.ndarray) -> np.ndarray:
        """Percentiles of a small sample are too close (Hesterberg, 2015). This gives them Student's width."""
        freedom = np.maximum(distinct - 1, 1)
        factors = np.sqrt(self._seeds / freedom) * stdtrit(freedom, _QUANTILE) / ndtri(_QUANTILE)
        return np.where(distinct > 1, factors, 1.0).max(axis=-1)
