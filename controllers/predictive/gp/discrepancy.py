"""How a cell in service differs from the lab's: a second Gaussian process, added under the wide prior.

    anode potential = network − ψa·w,    voltage = network + ψa·w + ψc·w.

The basis ψa holds changes in the anode's overpotential, and ψc those in the rest of the cell. A voltage shows
only their sum, so their shapes decide how it is shared. An electrode with slower kinetics or transport acts
like the lab's at a higher current. The main shapes are therefore the network's own derivatives by the
current, which the lab has measured for each side. Generic shapes cover the remainder.

Fleet logs refine the prior by expectation maximisation (EM). Its mean is linear in the capacity that
a cell has lost. The logs have no anode potential, so they teach only the sum.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from controllers.predictive.gp import features
from controllers.predictive.gp.features import Feature
from controllers.predictive.gp.network import Potential
from controllers.predictive.gp.settings import DiscrepancySettings

_SOC_CENTRES = np.linspace(0, 1, 11)
_SOC_WIDTH = 0.08
_SATURATION_ONSETS = np.linspace(0.3, 0.9, 7)
_SATURATION_SOC = 0.2
_RELATIVE_STEP = 0.001
# One unit of lost capacity, as a share of the lab's.
_UNIT_FADE = 0.1


class LoggedCharge(NamedTuple):
    """A log's voltage, against the network at the lab's mean cell. Each array is by step."""

    rows: np.ndarray
    errors_v: np.ndarray
    #: The change of the voltage for one standard deviation of each of the lab's latent parameters.
    by_latent_v: np.ndarray


class _Overpotentials(NamedTuple):
    """The two parts of the voltage's rise in a charge. Each is a column, with a row for each step."""

    anode_v: np.ndarray
    rest_v: np.ndarray


class Discrepancy:
    """The prior of w, which starts as a standard normal.

    `lab_potentials_v` gives both potentials of the lab's mean cell, for any rows.
    """

    def __init__(
        self,
        lab_potentials_v: Callable[[np.ndarray], np.ndarray],
        lab_rows: np.ndarray,
        min_health: float | None,
        settings: DiscrepancySettings,
    ) -> None:
        self._lab_potentials_v = lab_potentials_v
        self._settings = settings
        loss_ratio = 1.0 if min_health is None else (1 - min_health) / settings.capacity_loss
        self._scale = np.sqrt(max(loss_ratio, 1.0))
        self._mean_c_rate = np.abs(lab_rows[:, Feature.CURRENT]).mean()
        self._mean_soc_per_charge = lab_rows[:, Feature.SOC_PER_CHARGE].mean()
        size = self._basis(lab_rows[:1]).shape[-1]
        self._mean_weights = np.zeros((2, size))
        self._root = np.eye(size)

    def at(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean, and the features whose products are the covariance, by row and potential."""
        basis = self._basis(rows)
        means = self._covariates(rows) @ self._mean_weights
        return np.einsum("rpb,rb->rp", basis, means), basis @ self._root

    def learn(self, charges: Sequence[LoggedCharge]) -> None:
        """Refine the prior on logs. The present one counts as `prior_charges` further charges."""
        settings = self._settings
        size = len(self._root)
        equations = [self._normal_equations(charge) for charge in charges]
        grams = np.array([gram for gram, _ in equations])
        projections = np.array([projection for _, projection in equations])
        covariates = np.array([self._covariates(charge.rows[0]) for charge in charges])
        old_weights = self._mean_weights
        old_covariance = self._root @ self._root.T

        weights = old_weights
        covariance = old_covariance
        for _ in range(settings.iterations):
            posteriors = np.linalg.inv(np.linalg.inv(covariance) + grams)
            means = covariates @ weights
            gradients = projections - np.einsum("cab,cb->ca", grams, means)
            coefficients = means + np.einsum("cab,cb->ca", posteriors, gradients)

            precision = covariates.T @ covariates + np.eye(len(weights))
            weights = np.linalg.solve(precision, covariates.T @ coefficients + old_weights)
            centred = coefficients - covariates @ weights
            scatter = centred.T @ centred + posteriors.sum(axis=0) + settings.prior_charges * old_covariance
            covariance = scatter / (len(charges) + settings.prior_charges)
        self._mean_weights = weights
        self._root = linalg.cholesky(covariance + settings.least_variance * np.eye(size), lower=True)

    def _normal_equations(self, charge: LoggedCharge) -> tuple[np.ndarray, np.ndarray]:
        """Return ψᵀK⁻¹ψ and ψᵀK⁻¹e, where K holds the noise and the lab's own latent parameters."""
        basis = self._basis(charge.rows)[:, Potential.VOLTAGE]
        noise = self._settings.log_noise_v**2 * np.eye(len(basis))
        covariance = charge.by_latent_v @ charge.by_latent_v.T + noise
        weighted = linalg.solve(covariance, basis, assume_a="pos")
        return weighted.T @ basis, charge.errors_v @ weighted

    def _covariates(self, rows: np.ndarray) -> np.ndarray:
        fade = (1 - self._mean_soc_per_charge / rows[..., Feature.SOC_PER_CHARGE]) / _UNIT_FADE
        return np.stack([np.ones_like(fade), fade], axis=-1)

    def _basis(self, rows: np.ndarray) -> np.ndarray:
        """Return the change of each potential for a unit of each coefficient, by row and potential."""
        settings = self._settings
        lab_v = self._lab_potentials_v(rows)
        by_present = self._sensitivity(rows, lab_v, [Feature.CURRENT])
        by_recent = self._sensitivity(rows, lab_v, [Feature.CURRENT_30_S, Feature.CURRENT_90_S])
        by_all = self._sensitivity(rows, lab_v, features.CURRENTS)

        soc = features.soc_of(rows)[:, None]
        per_mean_current = rows[:, [Feature.SOC_PER_CHARGE]] / self._mean_c_rate
        bumps = np.exp(-np.square((soc - _SOC_CENTRES) / _SOC_WIDTH) / 2)
        # An electrode that has lost material saturates early, and its overpotential then keeps growing.
        past_onset = np.clip((soc - _SATURATION_ONSETS) / _SATURATION_SOC, 0, 1)
        on_either_side = [
            settings.by_soc_std_v * bumps * rows[:, [Feature.CURRENT_90_S]] * per_mean_current,
            settings.open_circuit_std_v * bumps,
            settings.saturation_std_v * past_onset**2,
        ]
        anode_alone = np.hstack(
            [
                settings.anode_rate_std * by_present.anode_v,
                settings.anode_rate_std * by_all.anode_v,
                settings.diffusion_std_v * rows[:, [Feature.CURRENT_30_S]] * per_mean_current,
                *on_either_side,
            ]
        )
        rest_alone = np.hstack(
            [
                settings.rest_rate_std * by_present.rest_v,
                settings.rest_rate_std * by_all.rest_v,
                settings.diffusion_std_v * rows[:, [Feature.CURRENT_810_S]] * per_mean_current,
                *on_either_side,
            ]
        )

        # One coefficient for the electrolyte moves both sides.
        electrolyte_std = settings.electrolyte_rate_std
        anode_v = np.hstack([electrolyte_std * by_recent.anode_v, anode_alone, np.zeros_like(rest_alone)])
        rest_v = np.hstack([electrolyte_std * by_recent.rest_v, np.zeros_like(anode_alone), rest_alone])
        basis = np.empty((len(rows), len(Potential), anode_v.shape[1]))
        basis[:, Potential.VOLTAGE] = anode_v + rest_v
        basis[:, Potential.ANODE] = -anode_v
        return self._scale * basis

    def _sensitivity(
        self, rows: np.ndarray, lab_v: np.ndarray, currents: list[Feature] | slice
    ) -> _Overpotentials:
        """Return the derivatives of the lab's overpotentials by the logarithm of some of the currents."""
        higher = rows.copy()
        higher[:, currents] *= 1 + _RELATIVE_STEP
        slopes_v = (self._lab_potentials_v(higher) - lab_v) / _RELATIVE_STEP
        anode_v = -slopes_v[:, [Potential.ANODE]]
        return _Overpotentials(anode_v, rest_v=slopes_v[:, [Potential.VOLTAGE]] - anode_v)
