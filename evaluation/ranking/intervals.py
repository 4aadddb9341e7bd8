"""95 % confidence intervals over clusters of episodes.

Episodes are not independent. One seed draws the same cell in every scenario of a random stream, and the seeds
of one block share a controller's fit. Such episodes form a cluster, and only clusters count as independent
evidence. Each stream is a stratum, with clusters of its own.
A cluster that merely repeats another, as in a scenario with no randomness, is no further evidence.
"""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

#: With fewer fits than this, the variation between fits cannot be estimated to any use: with two, Student's
#: factor is 12.7. The clusters are then the seeds, and an interval is conditional on the fits.
MIN_FITS = 5

_QUANTILE = 0.975
# A standard error below this is rounding, in a sample that has no variation.
_MIN_STANDARD_ERROR = 1e-12


@dataclass(frozen=True)
class Sample:
    """One figure of several episodes. Each array has an element for each episode.

    Attributes:
        values: The figure. NaN is left out.
        scenarios: The scenario. Scenarios are fixed, so differences between their means are no noise.
        clusters: A label that is equal for the episodes of one stream that are not independent.
        identities: A 64-bit hash that is equal for repeats of one episode.
        streams: The random stream. None means that all episodes are of one stream.
    """

    values: np.ndarray
    scenarios: np.ndarray
    clusters: np.ndarray
    identities: np.ndarray
    streams: np.ndarray | None = None

    def strata(self) -> "list[Sample]":
        """Return the episodes of each stream whose figure is known."""
        is_known = np.isfinite(self.values)
        streams = np.zeros(len(self.values)) if self.streams is None else self.streams
        masks = (is_known & (streams == stream) for stream in np.unique(streams[is_known]))
        return [
            Sample(self.values[mask], self.scenarios[mask], self.clusters[mask], self.identities[mask])
            for mask in masks
        ]


def has_enough_fits(seeds: np.ndarray, seeds_per_fit: int) -> bool:
    """Return whether the blocks of seeds that share a fit are enough to serve as the clusters."""
    _, block_sizes = np.unique(seeds // seeds_per_fit, return_counts=True)
    return round(_effective_count(block_sizes), 6) >= MIN_FITS


def cluster_labels(seeds: np.ndarray, seeds_per_fit: int) -> np.ndarray:
    """Return each episode's cluster: its fit if there are enough fits, and otherwise its seed."""
    return seeds // seeds_per_fit if has_enough_fits(seeds, seeds_per_fit) else seeds


def mean_interval(sample: Sample) -> tuple[float, float]:
    """Return Student's interval for the mean, with a cluster-robust standard error.

    With one stream and clusters of equal size, this is the usual t interval of the clusters' means. Several
    streams have Welch and Satterthwaite's degrees of freedom. Both ends are NaN if the sample has no
    variation from which to estimate the error.
    """
    values = sample.values[np.isfinite(sample.values)]
    variances = []
    degrees_of_freedom = []
    for stratum in sample.strata():
        distinct_clusters = len(_distinct_cluster_sizes(stratum))
        if distinct_clusters >= 2:
            residuals = _cluster_residuals(stratum)
            correction = len(residuals) / (distinct_clusters - 1)
            variances.append(correction * np.sum(residuals**2) / len(values) ** 2)
            degrees_of_freedom.append(distinct_clusters - 1)
    standard_error = math.sqrt(sum(variances))
    if standard_error < _MIN_STANDARD_ERROR:
        return math.nan, math.nan
    combined_degrees = sum(variances) ** 2 / np.sum(np.square(variances) / degrees_of_freedom)
    half_width = stdtrit(combined_degrees, _QUANTILE) * standard_error
    return values.mean() - half_width, values.mean() + half_width


def _cluster_residuals(stratum: Sample) -> np.ndarray:
    """Return each cluster's sum of the differences between its values and their scenarios' means."""
    clusters, _ = pd.factorize(stratum.clusters)
    scenarios, _ = pd.factorize(stratum.scenarios)
    scenario_means = np.bincount(scenarios, weights=stratum.values) / np.bincount(scenarios)
    return np.bincount(clusters, weights=stratum.values - scenario_means[scenarios])


def share_interval(sample: Sample) -> tuple[float, float]:
    """Return Wilson's interval for the share of true values, with each distinct cluster as one trial.

    That is exact where a cluster's episodes all fail or all succeed, and conservative otherwise.
    """
    share = sample.values.mean()
    sizes = np.concatenate([_distinct_cluster_sizes(stratum) for stratum in sample.strata()])
    z_squared_per_trial = ndtri(_QUANTILE) ** 2 / _effective_count(sizes)
    centre = share + z_squared_per_trial / 2
    half_width = math.sqrt(z_squared_per_trial * (share * (1 - share) + z_squared_per_trial / 4))
    low = 0.0 if share == 0 else (centre - half_width) / (1 + z_squared_per_trial)
    high = 1.0 if share == 1 else (centre + half_width) / (1 + z_squared_per_trial)
    return low, high


def _distinct_cluster_sizes(stratum: Sample) -> np.ndarray:
    """Return the number of episodes in each cluster, where clusters of identical episodes count as one."""
    clusters, _ = pd.factorize(stratum.clusters)
    sums = np.zeros(clusters.max(initial=-1) + 1, dtype=np.uint64)
    np.add.at(sums, clusters, stratum.identities)
    _, sizes = np.unique(sums[clusters], return_counts=True)
    return sizes


def _effective_count(sizes: np.ndarray) -> float:
    """Return Kish's effective number of groups, which is their number if they are of equal size."""
    return float(sizes.sum() ** 2 / np.sum(sizes**2))
