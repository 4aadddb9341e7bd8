"""The weights w and every charge's traits zᵣ, by Levenberg-Marquardt on

    Σᵣ ‖(yᵣ − f(xᵣ, zᵣ; w)) / σ‖² + Σᵣ ‖zᵣ‖² + ‖w‖².

A charge's traits touch only its own rows, so each round removes them by a Schur complement.
"""

import numpy as np
from scipy import linalg

from controllers.predictive.kernel.model.basis import TRAITS, Basis
from controllers.predictive.kernel.model.charges import Charge

_FIRST_NOISE_V, _LEAST_NOISE_V, _NOISE_DECAY = 0.02, 0.0005, 0.8
_FIRST_DAMPING, _TRAITS_DAMPING, _TRIES = 30.0, 0.03, 8


class Fit:
    """The unknowns, and the problem linearised at them. Errors and slopes are in units of the noise."""

    def __init__(self, charges: list[Charge], units: int, rounds: int) -> None:
        self._rows, self._potentials_v = map(np.vstack, zip(*charges, strict=True))
        lengths = [len(charge.rows) for charge in charges]
        self._charge_of_row = np.arange(len(charges)).repeat(lengths)
        edges = np.cumsum([0, *(charge.potentials_v.size for charge in charges)])
        #: Where each charge is in `errors`, `by_weight` and `by_trait`, whose rows alternate the outputs.
        self.spans = list(map(slice, edges[:-1], edges[1:]))
        self.basis = Basis(self._rows, self._potentials_v, units)
        self.weights, self.traits = self.basis.first_weights(), np.zeros((len(charges), TRAITS))
        self.noise_v = np.full(self._potentials_v.shape[1], _FIRST_NOISE_V)
        self._damping = _FIRST_DAMPING
        for _ in range(rounds):
            self._linearise()
            if not any(self._improves() for _ in range(_TRIES)):
                break
        self._linearise(np.float64)

    def precision(self, damping: float = 0.0) -> np.ndarray:
        """The inverse covariance of the weights, whatever the traits are."""
        through_traits = self.trait_covariances(damping) @ self.coupling
        reduced = self._gram - np.vstack(list(self.coupling)).T @ np.vstack(list(through_traits))
        return reduced + (1 + damping) * np.eye(len(reduced))

    def trait_covariances(self, damping: float = 0.0) -> np.ndarray:
        return np.linalg.inv(self._trait_grams + (1 + _TRAITS_DAMPING * damping) * np.eye(TRAITS))

    def _linearise(self, precision: type = np.float32) -> None:
        value, by_weight, by_trait = self.basis.slopes(
            self.weights, self._rows, self.traits[self._charge_of_row]
        )
        misfit_v = np.sqrt(np.mean((self._potentials_v - value) ** 2, axis=0))
        # Trusting the data only by degrees keeps the first rounds from a poor minimum.
        self.noise_v = np.maximum(np.maximum(misfit_v, _NOISE_DECAY * self.noise_v), _LEAST_NOISE_V)
        by_weight /= self.noise_v.astype(np.float32)[:, None]
        self.errors = ((self._potentials_v - value) / self.noise_v).ravel()
        self.by_weight: np.ndarray = by_weight.reshape(len(self.errors), -1).astype(precision, copy=False)
        self.by_trait = (by_trait / self.noise_v[:, None]).reshape(len(self.errors), -1)
        self._gram = self.by_weight.T @ self.by_weight
        self._trait_grams = np.array([self.by_trait[own].T @ self.by_trait[own] for own in self.spans])
        self.coupling = np.array(
            [self.by_trait[own].T.astype(precision) @ self.by_weight[own] for own in self.spans], float
        )

    def _improves(self) -> bool:
        """Try one damped step. A second pass with the same matrix follows the bend of the valley."""
        damping, weights, traits, errors = self._damping, self.weights, self.traits, self.errors
        factor, covariances = linalg.lu_factor(self.precision(damping)), self.trait_covariances(damping)
        through_traits = covariances @ self.coupling
        for _ in range(2):
            pull = self.by_weight.T @ errors.astype(np.float32) - weights
            pull -= damping * (weights - self.weights)
            trait_pull = np.array([errors[own] @ self.by_trait[own] for own in self.spans]) - traits
            trait_pull -= _TRAITS_DAMPING * damping * (traits - self.traits)
            step = linalg.lu_solve(factor, pull - np.einsum("ctw,ct->w", through_traits, trait_pull))
            weights = weights + step
            traits = traits + np.einsum("cst,ct->cs", covariances, trait_pull) - through_traits @ step
            value = self.basis.value(weights, self._rows, traits[self._charge_of_row])
            errors = ((self._potentials_v - value) / self.noise_v).ravel()
        if is_better := _cost(errors, weights, traits) < _cost(self.errors, self.weights, self.traits):
            self.weights, self.traits = weights, traits
        self._damping *= 1 / 3 if is_better else 4
        return is_better


def _cost(errors: np.ndarray, weights: np.ndarray, traits: np.ndarray) -> float:
    return float(errors @ errors + weights @ weights + np.square(traits).sum())
