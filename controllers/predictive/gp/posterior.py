"""The Gaussian process, conditioned on the voltages of the present charge.

Let e be the errors of the prior mean on the past voltages, and K = k(past, past) + σ²·I. Any potential y,
the hidden anode's included, then has the usual posterior:

    mean = prior mean + k(y, past)·K⁻¹·e,    variance = k(y, y) − k(y, past)·K⁻¹·k(past, y).

The network is linearised again at each estimate of the latent parameters, which is a Gauss-Newton iteration.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from bfc_gym.problem.task import Task
from controllers.fail_safe import Innovation, polarisation
from controllers.predictive.gp import features, network
from controllers.predictive.gp.features import Feature
from controllers.predictive.gp.network import Latent, Potential
from controllers.predictive.gp.prior import GpPrior
from controllers.predictive.gp.thermal import ThermalModel
from controllers.predictive.nonlinear.drift import drift_regressors

# The latent parameters move far in the first steps of a charge, which therefore get more iterations.
_EARLY_STEPS = 12
_EARLY_ITERATIONS = 3
_LATENTS = slice(len(Latent))


class Gaussian(NamedTuple):
    """The posterior of the potentials. The last axis is the `Potential`."""

    mean_v: np.ndarray
    std_v: np.ndarray


class GpPosterior:
    """The estimate of one cell during one charge. Call `record` for each step, and then `condition`.

    Attributes:
        is_wide: Whether the prior includes the discrepancy from the lab's cells.
        innovation: That of the latest voltage, or None if that was not read.
    """

    def __init__(self, prior: GpPrior, thermal_model: ThermalModel, task: Task, temperature_c: float) -> None:
        self.is_wide = False
        self.innovation: Innovation | None = None
        self._task = task
        self._prior = prior
        self._thermal_model = thermal_model
        self.thermal_state = thermal_model.first_state(temperature_c)
        self._latents = prior.mean_latents
        self._rows = features.row_at_rest(temperature_c)[None]
        self._readings: list[tuple[float, float]] = []

    @property
    def present_row(self) -> np.ndarray:
        return self._rows[-1]

    def record(
        self, c_rate: float, thermal_w: float, voltage_v: float, temperature_c: float, soc: float
    ) -> None:
        """Add the inputs of a step, and the readings at its end. A voltage that was not read is NaN."""
        step = np.array([[c_rate], [thermal_w], [temperature_c]])
        row = features.rows_after(self.present_row, step[0], step[1], step[2], self._prior.step_s)
        self._rows = np.vstack([self._rows, row]) if self._readings else row
        self._readings.append((voltage_v, soc))
        self.thermal_state = self._thermal_model.update(
            self.thermal_state, c_rate, thermal_w, soc, temperature_c
        )

    def condition(self, iterations: int = 1) -> None:
        """Update the posterior for all the steps that have been recorded."""
        prior = self._prior
        voltage_v, soc = np.array(self._readings).T
        self._rows = features.with_soc_line(self._rows, soc, prior.mean_soc_per_charge)
        read_steps = np.flatnonzero(~np.isnan(voltage_v))
        steps = read_steps[features.thinned_steps(len(read_steps), prior.settings.max_conditioning_steps)]
        drift_v = drift_regressors(prior.step_s * steps, self._task)
        noise_v = prior.noise_v[Potential.VOLTAGE]
        if len(self._rows) <= _EARLY_STEPS:
            iterations = max(iterations, _EARLY_ITERATIONS)

        for _ in range(iterations):
            self._linearised_at = self._latents
            prior_mean_v, phi = self._prior_at(self._rows[steps], [Potential.VOLTAGE])
            errors = (voltage_v[steps] - prior_mean_v[:, 0]) / noise_v
            phi = phi[:, 0] / noise_v
            if not prior.settings.identify_cell:
                phi = np.zeros_like(phi)
            factor = np.linalg.cholesky(phi @ phi.T + drift_v @ drift_v.T / noise_v**2 + np.eye(len(phi)))
            whitened = linalg.solve_triangular(factor, np.column_stack([phi, errors]), lower=True)
            self._whitened_phi = whitened[:, :-1]
            # The posterior mean of the coefficients of φ, whose prior is a standard normal.
            self._coefficients = whitened[:, -1] @ self._whitened_phi
            self._latents = prior.mean_latents + prior.latents_root @ self._coefficients[_LATENTS]

        self.innovation = (
            None if np.isnan(voltage_v[-1]) else self._innovation(steps, factor, whitened[:, -1])
        )

    def rows_after(self, c_rate: np.ndarray, thermal_w: np.ndarray) -> np.ndarray:
        """Return the rows of future inputs, whose last axis is their steps."""
        step_s = self._prior.step_s
        present = self.present_row
        added_soc = present[Feature.SOC_PER_CHARGE] * np.cumsum(c_rate, axis=-1) * step_s / 3600
        soc = features.soc_of(present) + added_soc
        temperature_c = self._thermal_model.forecast(self.thermal_state, c_rate, thermal_w, soc)
        return features.rows_after(present, c_rate, thermal_w, temperature_c, step_s)

    def predict(self, rows: np.ndarray) -> Gaussian:
        """Return the posterior of both potentials, with the noise and the novelty in its deviation."""
        prior = self._prior
        shape = (*rows.shape[:-1], len(Potential))
        prior_mean_v, phi = self._prior_at(rows.reshape(-1, len(Feature)), list(Potential))
        phi = phi.reshape(prior_mean_v.size, -1)
        mean_v = prior_mean_v.ravel() + phi @ self._coefficients
        novelty_v = prior.settings.novelty_std_v * prior.novelty.of(rows)[..., None]
        std_v = np.sqrt(self._std(phi).reshape(shape) ** 2 + prior.noise_v**2 + novelty_v**2)
        return Gaussian(mean_v.reshape(shape), std_v)

    def network_potentials_v(self, rows: np.ndarray) -> np.ndarray:
        """Return a quick approximation of the mean: the network at the estimated latent parameters."""
        return self._prior.network.potentials_v(self._prior.weights, rows, self._latents)

    def true_soc(self, rows: np.ndarray) -> np.ndarray:
        """Return the SOC, corrected for the errors of its sensor as far as the voltage reveals them."""
        return network.true_soc(rows, self._latents)

    def true_soc_std(self, row: np.ndarray) -> float:
        phi = np.zeros((1, len(self._coefficients)))
        phi[0, _LATENTS] = network.true_soc(row, self._prior.latents_root.T) - features.soc_of(row)
        return self._std(phi).item()

    def _innovation(self, steps: np.ndarray, factor: np.ndarray, whitened_errors: np.ndarray) -> Innovation:
        """Return the latest innovation, from the Cholesky factor of K for the voltages of these steps."""
        # Each row of the factor conditions one voltage on the earlier ones.
        std_v = self._prior.noise_v[Potential.VOLTAGE] * factor[-1, -1]
        shape = polarisation(self._rows[:, Feature.CURRENT], self._prior.step_s)[steps]
        whitened_shape = linalg.solve_triangular(factor, shape, lower=True)
        size = np.linalg.norm(whitened_shape)
        score = whitened_shape @ whitened_errors / size if size else 0.0
        return Innovation(std_v * whitened_errors[-1], std_v, float(score))

    def _prior_at(self, rows: np.ndarray, potentials: list[Potential]) -> tuple[np.ndarray, np.ndarray]:
        """Return the prior mean and φ of some potentials, on the tangent at the last estimate."""
        prior = self._prior
        linearisation = prior.network.linearise(prior.weights, rows, self._linearised_at)
        value_v, by_weight, by_latent = (each[:, potentials] for each in linearisation)
        phi_weights = (by_weight.reshape(value_v.size, -1) @ prior.weights_root).reshape(by_weight.shape)
        phi = np.concatenate([by_latent @ prior.latents_root, phi_weights], axis=-1)
        mean_v = value_v + by_latent @ (prior.mean_latents - self._linearised_at)
        if self.is_wide:
            discrepancy_v, discrepancy_phi = prior.discrepancy.at(rows)
            mean_v += discrepancy_v[:, potentials]
            phi = np.concatenate([phi, discrepancy_phi[:, potentials]], axis=-1)
        return mean_v, phi

    def _std(self, phi: np.ndarray) -> np.ndarray:
        variance = np.square(phi).sum(axis=1) - np.square(phi @ self._whitened_phi.T).sum(axis=1)
        return np.sqrt(np.maximum(variance, 0))
