"""The Gaussian process over the lab's population of cells, and the calibration of its prediction interval.

The network is linearised at its fit (Immer et al., arXiv 2008.08400). Two potentials a and b of one charge
then have the covariance

    k(a, b) = φ(a)·φ(b),    φ = [∂y/∂z·Σz^½, ∂y/∂w·Σw^½].

Σz is the covariance of the latent parameters: how the lab's cells differ. Σw is the posterior covariance of
the weights: what the data leaves uncertain.
"""

import numpy as np
from scipy import linalg, spatial

from bfc_gym.data.dataset import Dataset, Run
from controllers.predictive.gp import features
from controllers.predictive.gp.discrepancy import Discrepancy, LoggedCharge
from controllers.predictive.gp.features import Feature
from controllers.predictive.gp.network import Potential
from controllers.predictive.gp.settings import GpMpcSettings
from controllers.predictive.gp.training import LabCharge, NetworkFit, lab_charges
from controllers.predictive.nonlinear.conformal import conformal_width, nonconformity_score
from controllers.predictive.nonlinear.mixed_effects import NormalEquations, population_of

# The rows of a linearised charge alternate between the two potentials.
_VOLTAGE_ROWS = slice(Potential.VOLTAGE, None, len(Potential))
_ANODE_ROWS = slice(Potential.ANODE, None, len(Potential))


class GpPrior:
    """What is known of a cell before its charge starts.

    Attributes:
        mean_latents, latents_root: The mean of the latent parameters, and Σz^½.
        weights, weights_root: The fitted weights, and Σw^½.
        noise_v: The standard deviation of the residuals of each potential.
        interval_width: The half-width of a prediction interval, in standard deviations.
        discrepancy: What is added for a cell that is not like the lab's.
    """

    def __init__(self, data: Dataset, settings: GpMpcSettings, min_health: float | None = None) -> None:
        self.step_s = data.step_s
        self.settings = settings
        charges = lab_charges(data, settings)
        fit = NetworkFit(charges, settings)
        self.network = fit.network
        self.weights = fit.unknowns.weights
        self.noise_v = fit.noise_v

        rows = np.vstack([charge.rows for charge in charges])
        self.novelty = Novelty(rows)
        self.coldest_c = float(np.quantile(rows[:, Feature.TEMPERATURE], settings.coldest_quantile))
        self.mean_soc_per_charge = float(np.mean([each.rows[0, Feature.SOC_PER_CHARGE] for each in charges]))

        equations = NormalEquations(fit.problem)
        self.mean_latents, self.latents_root = population_of(
            fit.unknowns.latents, equations.latent_covariances
        )
        self.weights_root = (
            _covariance_root(equations.precision).astype(np.float32) * settings.weight_std_factor
        )

        scores = None
        if settings.calibrate:
            scores = np.array([self._held_out_score(fit, equations, *each) for each in enumerate(charges)])
        self.interval_width = conformal_width(scores, settings.risk)

        self.discrepancy = Discrepancy(self._mean_cell_v, rows, min_health, settings.discrepancy)
        if data.fleet and settings.discrepancy.learn_from_fleet:
            self.discrepancy.learn([self._against_network(log) for log in data.fleet])

    def _mean_cell_v(self, rows: np.ndarray) -> np.ndarray:
        return self.network.potentials_v(self.weights, rows, self.mean_latents)

    def _against_network(self, log: Run) -> LoggedCharge:
        steps = features.thinned_steps(len(log), self.settings.discrepancy.steps_per_log)
        rows = features.rows_of(log, self.step_s)[steps]
        value_v, _, by_latent = self.network.linearise(self.weights, rows, self.mean_latents)
        errors_v = log.voltage_v[steps] - value_v[:, Potential.VOLTAGE]
        return LoggedCharge(rows, errors_v, by_latent[:, Potential.VOLTAGE] @ self.latents_root)

    def _held_out_score(
        self, fit: NetworkFit, equations: NormalEquations, index: int, charge: LabCharge
    ) -> float:
        """Leave a charge out of the linearised fit, and predict its anode potential from its past voltages.

        Everything here is in units of the noise.
        """
        errors, phi = self._held_out_prior(fit, equations, index)
        phi_voltage = phi[_VOLTAGE_ROWS] if self.settings.identify_cell else np.zeros_like(phi[_VOLTAGE_ROWS])
        phi_anode = phi[_ANODE_ROWS]

        # A Cholesky factor conditions on the voltages in their order. So the strict upper triangle of the
        # gains holds the posterior of every step, given only the steps before it.
        factor = np.linalg.cholesky(phi_voltage @ phi_voltage.T + np.eye(len(phi_voltage)))
        innovations = linalg.solve_triangular(factor, errors[_VOLTAGE_ROWS], lower=True)
        gains = np.triu(linalg.solve_triangular(factor, phi_voltage @ phi_anode.T, lower=True), 1)
        std = np.sqrt(1 + np.square(phi_anode).sum(axis=1) - np.square(gains).sum(axis=0))
        overestimate = innovations @ gains - errors[_ANODE_ROWS]

        anode_v = charge.potentials_v[:, Potential.ANODE]
        estimate_v = anode_v + overestimate * self.noise_v[Potential.ANODE]
        return nonconformity_score(overestimate / std, estimate_v, anode_v)

    def _held_out_prior(
        self, fit: NetworkFit, equations: NormalEquations, index: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a charge's errors from the prior mean, and its φ, for a prior that has not seen it."""
        rows = fit.problem.charges[index]
        errors = fit.errors[rows]
        by_latent = fit.problem.by_latent[rows]
        latents = fit.unknowns.latents[index]
        covariances = equations.latent_covariances

        phi_weights = fit.problem.by_weight[rows] @ _covariance_root(equations.precision_without(index))
        mean_latents, latents_root = population_of(
            np.delete(fit.unknowns.latents, index, axis=0), np.delete(covariances, index, axis=0)
        )
        # Undo this charge's influence on the weights, which is taken with its latent parameters at their
        # optimum.
        latent_step = covariances[index] @ (errors @ by_latent - latents)
        influence = (errors - by_latent @ latent_step) @ phi_weights
        errors = errors + phi_weights @ influence + by_latent @ (latents - mean_latents)
        return errors, np.hstack([by_latent @ latents_root, phi_weights * self.settings.weight_std_factor])


def _covariance_root(precision: np.ndarray) -> np.ndarray:
    return linalg.lapack.dtrtri(linalg.cholesky(precision))[0]


class Novelty:
    """How far a step is from the lab's data. The kernel understates that where the hidden units saturate."""

    # The distance is to this nearest neighbour, so that it spans several charges.
    _NEIGHBOUR = 40
    # A distance up to this quantile of the data's own is not novel. It is estimated on about 500 rows.
    _USUAL_QUANTILE = 0.75
    _SAMPLED_ROWS = 500
    # A lab that holds a signal constant is still taken to have covered this much around it.
    _MIN_STD = (0.05, 0.05, 0.05, 3.0)

    def __init__(self, rows: np.ndarray) -> None:
        self._std = np.maximum(self._operating_points(rows).std(axis=0), self._MIN_STD)
        self._tree = spatial.KDTree(self._operating_points(rows) / self._std)
        sample = rows[:: len(rows) // self._SAMPLED_ROWS + 1]
        self._usual_distance = np.quantile(self._distance(sample), self._USUAL_QUANTILE)

    def of(self, rows: np.ndarray) -> np.ndarray:
        """Return by how many of the data's standard deviations each row is further from it than usual."""
        return np.maximum(self._distance(rows) - self._usual_distance, 0)

    def _distance(self, rows: np.ndarray) -> np.ndarray:
        distances, _ = self._tree.query(self._operating_points(rows) / self._std, [self._NEIGHBOUR])
        return distances[..., 0]

    @staticmethod
    def _operating_points(rows: np.ndarray) -> np.ndarray:
        others = [rows[..., each] for each in (Feature.CURRENT, Feature.CURRENT_90_S, Feature.TEMPERATURE)]
        return np.stack([features.soc_of(rows), *others], axis=-1)
