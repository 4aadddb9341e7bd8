"""The rate of capacity loss, learned from each run's total."""

import numpy as np
from scipy.optimize import least_squares
from scipy.special import logsumexp

from controllers.predictive.linear.layout import Layout


def log_rate_of_loss(layout: Layout, runs: list[np.ndarray], losses_ah: np.ndarray) -> np.ndarray:
    """Weights on a step's channels, and a constant, for the logarithm of its loss over the mean step's.

    A side reaction follows Tafel's law in the anode's potential and Arrhenius's in the temperature, so that
    logarithm is near linear in the two. Without the anode, the voltage stands in for it.
    """
    potential = "anode_potential_v" if "anode_potential_v" in layout.names else "voltage_v"
    used = [layout.names.index(name) for name in (potential, "temperature_c")]
    samples = np.vstack(runs)[:, used]
    centre, spread = samples.mean(axis=0), samples.std(axis=0) + 1e-9
    wanted = np.log(np.maximum(losses_ah, 1e-12) * len(samples) / losses_ah.sum())

    def errors(weights: np.ndarray) -> np.ndarray:
        totals = [logsumexp((run[:, used] - centre) / spread @ weights[:-1] + weights[-1]) for run in runs]
        return np.r_[totals - wanted, 1e-3 * weights[:-1]]

    *weights, constant = least_squares(errors, np.zeros(3)).x
    slopes = np.zeros(len(layout))
    slopes[used] = weights / spread
    return np.r_[slopes, constant - slopes[used] @ centre]
