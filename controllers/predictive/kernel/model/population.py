"""The lab's cells as one Gaussian process, and how far to trust it.

Linearised at the fit (Immer et al., arXiv 2008.08400), two potentials a and b of one charge have the kernel

    k(a, b) = φ(a)·φ(b),    φ = [∂y/∂z·Σz^½, ∂y/∂w·Σw^½].

Σz is how the lab's cells differ, and Σw what their data leaves open, which grows away from that data.
"""

import math

import numpy as np
from scipy import linalg, ndimage, special

from bfc_gym.data.dataset import Dataset
from controllers.predictive.kernel.design import Design
from controllers.predictive.kernel.model import history
from controllers.predictive.kernel.model.basis import ANODE, OUTPUTS, TRAITS, VOLTAGE
from controllers.predictive.kernel.model.charges import Charge, charges_of
from controllers.predictive.kernel.model.fitting import Fit
from controllers.predictive.kernel.model.novelty import Novelty

_RARE_SHARE = 0.1
# A linearised fit sees only its own minimum, and so understates what the data leaves open.
_DOUBT = 2.0
# A held-out charge is judged where its anode is this near its lowest, on errors averaged over so many steps:
# the reference electrode's noise is no error of the estimate.
_NEAR_V, _SMOOTHED_STEPS = 0.04, 9


class Population:
    def __init__(self, data: Dataset, design: Design) -> None:
        charges = charges_of(data)
        self.step_s, self.design = data.step_s, design
        fit = Fit(charges, design.units, design.rounds)
        self.basis, self.weights, self.noise_v = fit.basis, fit.weights, fit.noise_v
        self.usual_soc_per_charge = float(np.mean([rows[0, history.SOC_PER_CHARGE] for rows, _ in charges]))
        all_rows = np.vstack([charge.rows for charge in charges])
        self.novelty = Novelty(all_rows)
        self.coldest_c = float(np.quantile(all_rows[:, history.TEMPERATURE], _RARE_SHARE))
        precision, covariances = fit.precision(), fit.trait_covariances()
        self.usual_traits, self.traits_root = _spread_of(fit.traits, covariances)
        self.weights_root = _inverse_root(precision).astype(np.float32) * _DOUBT * design.widens
        #: For each charge, left out: the most by which its anode was overestimated, in standard deviations.
        self.scores = np.array(
            [self._held_out_score(fit, precision, covariances, *each) for each in enumerate(charges)]
        )
        #: The half-width of the anode's band, in standard deviations.
        self.band_width = conformal_width(self.scores if design.calibrated else None, design.risk)

    def _held_out_score(
        self, fit: Fit, precision: np.ndarray, covariances: np.ndarray, index: int, charge: Charge
    ) -> float:
        """Take a charge out of the linearised fit, and predict its anode from the voltages so far."""
        own, coupling = fit.spans[index], fit.coupling[index]
        errors, by_weight, by_trait = fit.errors[own], fit.by_weight[own], fit.by_trait[own]
        root = _inverse_root(precision - by_weight.T @ by_weight + coupling.T @ covariances[index] @ coupling)
        usual, traits_root = _spread_of(*(np.delete(each, index, 0) for each in (fit.traits, covariances)))
        open_part = by_weight @ root
        # How hard this charge pulled on the weights, with its traits settled.
        settling = covariances[index] @ (errors @ by_trait - fit.traits[index])
        pull = (errors - by_trait @ settling) @ open_part
        errors = errors + open_part @ pull + by_trait @ (fit.traits[index] - usual)
        features = np.hstack([by_trait @ traits_root, open_part * _DOUBT * self.design.widens])
        seen, hidden = features[VOLTAGE :: len(OUTPUTS)], features[ANODE :: len(OUTPUTS)]
        seen = seen * self.design.identifies

        # A Cholesky factor conditions on the voltages in order, so its triangle holds every past at once.
        factor = np.linalg.cholesky(seen @ seen.T + np.eye(len(seen)))
        surprises = linalg.solve_triangular(factor, errors[VOLTAGE :: len(OUTPUTS)], lower=True)
        gains = np.triu(linalg.solve_triangular(factor, seen @ hidden.T, lower=True), 1)
        deviation = np.sqrt(1 + np.square(hidden).sum(axis=1) - np.square(gains).sum(axis=0))
        too_high = (surprises @ gains - errors[ANODE :: len(OUTPUTS)]) / deviation
        anode_v = charge.potentials_v[:, ANODE]
        return float(
            ndimage.uniform_filter1d(too_high[anode_v < anode_v.min() + _NEAR_V], _SMOOTHED_STEPS).max()
        )


def conformal_width(scores: np.ndarray | None, risk: float) -> float:
    """The ⌈(n + 1)(1 − risk)⌉-th of n scores, and at least the Gaussian quantile.

    Too few scores have no such rank. The largest is then stretched as a Gaussian tail would be.
    """
    gaussian = float(special.ndtri(1 - risk))
    if scores is None:
        return gaussian
    count = len(scores)
    rank = math.ceil((count + 1) * (1 - risk))
    stretch = 1.0 if rank <= count else gaussian / special.ndtri(count / (count + 1))
    return max(float(np.sort(scores)[min(rank, count) - 1] * stretch), gaussian)


def _spread_of(traits: np.ndarray, covariances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the traits, and the root of their covariance. The prior counts as one more cell."""
    centred = traits - traits.mean(axis=0)
    covariance = (centred.T @ centred + covariances.sum(axis=0) + np.eye(TRAITS)) / len(traits)
    return traits.mean(axis=0), np.linalg.cholesky(covariance)


def _inverse_root(precision: np.ndarray) -> np.ndarray:
    return linalg.lapack.dtrtri(linalg.cholesky(precision))[0]
