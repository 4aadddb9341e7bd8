"""What the offline data adds to the SPMe: the correction, the prior on θ, and the prediction interval.

The weights W and each run's θ are a mixed-effects model, which a few Gauss-Newton iterations fit. The
interval is then calibrated by replaying the estimator on each run, with weights from the other runs.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, signal

from bfc_gym.data.dataset import Dataset, Run
from bfc_gym.support.errors import InputError
from controllers.predictive.nmpc.model import (
    LAB_PARAMETERS,
    REGRESSORS,
    CorrectedSpme,
    Reading,
    jacobian_of,
    with_perturbations,
)
from controllers.predictive.nmpc.prior import ThetaPrior
from controllers.predictive.nmpc.settings import NmpcSettings
from controllers.predictive.nonlinear.conformal import conformal_width, nonconformity_score
from controllers.predictive.nonlinear.mixed_effects import (
    MixedEffectsProblem,
    NormalEquations,
    Unknowns,
    population_of,
)
from controllers.toolkit.signals import OUTPUTS, by_output, heater_power_w

_INITIAL_NOISE = by_output(voltage_v=0.005, temperature_c=0.5, soc=0.002, anode_potential_v=0.005)
_MIN_NOISE = by_output(voltage_v=0.0005, temperature_c=0.05, soc=0.0005, anode_potential_v=0.0005)
# A run is used until this many steps after its current has last been above the resting C-rate.
_RESTING_C_RATE = 0.02
_STEPS_OF_REST = 3
# θ is kept within this many prior standard deviations, where the SPMe can be solved.
_MAX_THETA = 5
_ANODE = Reading.ANODE_POTENTIAL_V
_VOLTAGE = Reading.VOLTAGE_V
# The readings that a charger has.
_MEASURED = slice(_ANODE)


class _LinearisedRun(NamedTuple):
    """One run, by step and reading. All but `readings` are in units of the noise."""

    #: The errors of the tangent model at θ = 0 and W = 0.
    errors: np.ndarray
    by_theta: np.ndarray
    by_weight: np.ndarray
    readings: np.ndarray


class _Replay(NamedTuple):
    """The estimator's course on a held-out run, by step, in units of the noise."""

    #: The anode potential that was predicted for the next step, less the measured one.
    overestimate: np.ndarray
    voltage_offset: np.ndarray
    std: np.ndarray


class Identification:
    """The result of the fit.

    Attributes:
        weights: W, by regressor and reading.
        noise: The standard deviation of each reading's residual.
        prior: The prior on θ for a cell like those of the lab.
        anode_per_voltage_offset: How far the anode potential is moved for each volt of the voltage's offset.
            Most of the model's error lies in the anode.
        interval_width: The half-width of the anode's prediction interval, in standard deviations.
    """

    def __init__(self, model: CorrectedSpme, data: Dataset, settings: NmpcSettings) -> None:
        self._settings = settings
        runs = data.runs[: settings.max_runs]
        self._recorded = slice(runs[0].table[:, OUTPUTS].shape[1])
        # The SOC is a count of charge, which needs no correction.
        self._weight_units = by_output(
            voltage_v=settings.correction_std_v,
            temperature_c=settings.correction_std_k,
            anode_potential_v=settings.correction_std_v,
        )[self._recorded]
        self.weights = np.zeros((REGRESSORS, len(Reading)))
        self.noise = _INITIAL_NOISE.copy()

        thetas = np.zeros((len(runs), LAB_PARAMETERS))
        for _ in range(settings.fit_iterations):
            linearised = [
                self._linearise(model, *each, data.step_s) for each in zip(runs, thetas, strict=True)
            ]
            equations, solution = _solve(linearised)
            thetas = np.clip(solution.latents, -_MAX_THETA, _MAX_THETA)
            self._set_weights(solution.weights)
            self._update_noise(linearised, solution.weights, thetas)

        mean_theta, root = population_of(thetas, equations.latent_covariances)
        model.lab_mean_theta = mean_theta
        self.prior = ThetaPrior(mean_theta, root @ root.T)

        self._anode_weight_covariance = np.zeros((REGRESSORS, REGRESSORS))
        self.anode_per_voltage_offset = 0.0
        if runs[0].anode_potential_v is None:
            self.noise[_ANODE] = settings.unmeasured_anode_std_v
            self.interval_width = conformal_width(None, settings.risk)
        else:
            anode_weights = slice(_ANODE * REGRESSORS, (_ANODE + 1) * REGRESSORS)
            covariance = linalg.inv(equations.precision)[anode_weights, anode_weights]
            self._anode_weight_covariance = covariance * settings.correction_std_v**2
            self._calibrate(linearised, equations, solution.weights)

    @property
    def reading_std(self) -> np.ndarray:
        """The standard deviation that the estimator assumes for each reading."""
        return self._settings.noise_inflation * self.noise

    def anode_variance(self, regressors: np.ndarray, voltage_offset_v: float) -> np.ndarray:
        """Return the variance for a known θ. It grows away from the data, and with the voltage's offset."""
        from_weights = np.sum(regressors @ self._anode_weight_covariance * regressors, axis=-1)
        return self.noise[_ANODE] ** 2 + voltage_offset_v**2 + from_weights

    def _linearise(self, model: CorrectedSpme, run: Run, theta: np.ndarray, step_s: float) -> _LinearisedRun:
        charging_steps = np.flatnonzero(np.r_[True, run.c_rate > _RESTING_C_RATE])[-1]
        run = run[: min(charging_steps + _STEPS_OF_REST, self._settings.max_steps_per_run)]
        readings = run.table[:, OUTPUTS]
        start = model.start(readings[0], with_perturbations(theta))
        _, simulation = model.simulate(start, run.c_rate, heater_power_w(run), np.full(len(run), step_s))

        by_theta = jacobian_of(simulation.readings(self.weights))[:, self._recorded]
        is_solved = np.isfinite(by_theta).all(axis=(1, 2))
        if not is_solved.any():
            raise InputError(
                "The nominal model cannot follow the offline data. Check that it is this cell's."
            )
        errors = readings - simulation.uncorrected[0, :, self._recorded] + by_theta @ theta
        by_weight = np.kron(np.diag(self._weight_units), simulation.regressors[0][:, None])
        std = self.reading_std[self._recorded]
        parts = (errors / std, by_theta / std[:, None], by_weight / std[:, None], readings)
        return _LinearisedRun(*(each[is_solved] for each in parts))

    def _set_weights(self, scaled: np.ndarray) -> None:
        self.weights[:, self._recorded] = scaled.reshape(-1, REGRESSORS).T * self._weight_units

    def _update_noise(self, runs: list[_LinearisedRun], weights: np.ndarray, thetas: np.ndarray) -> None:
        residuals = [
            run.errors - run.by_weight @ weights - run.by_theta @ theta
            for run, theta in zip(runs, thetas, strict=True)
        ]
        rms = np.sqrt(np.mean(np.square(np.vstack(residuals)), axis=0))
        self.noise[self._recorded] = self.reading_std[self._recorded] * rms
        self.noise = np.maximum(self.noise, _MIN_NOISE)

    def _calibrate(self, runs: list[_LinearisedRun], equations: NormalEquations, weights: np.ndarray) -> None:
        replays = [
            self._replay(run, *_without(index, run, equations, weights)) for index, run in enumerate(runs)
        ]
        pooled = _Replay(*np.hstack(replays))
        slope = -(pooled.overestimate @ pooled.voltage_offset) / (
            pooled.voltage_offset @ pooled.voltage_offset
        )
        self.anode_per_voltage_offset = slope * self.noise[_ANODE] / self.noise[_VOLTAGE]

        scores = []
        for run, replay in zip(runs, replays, strict=True):
            overestimate = replay.overestimate + slope * replay.voltage_offset
            anode_v = run.readings[1:, _ANODE]
            estimate_v = anode_v + overestimate * self.reading_std[_ANODE]
            scores.append(nonconformity_score(overestimate / replay.std, estimate_v, anode_v))
        self.interval_width = conformal_width(np.array(scores), self._settings.risk)

    def _replay(self, run: _LinearisedRun, weights: np.ndarray, weight_covariance: np.ndarray) -> _Replay:
        """Run the estimator on the tangent model, for all steps at once."""
        errors = run.errors - run.by_weight @ weights - run.by_theta @ self.prior.mean
        measured_by_theta = run.by_theta[:-1, _MEASURED]
        information = np.einsum("sra,srb->sab", measured_by_theta, measured_by_theta).cumsum(axis=0)
        covariances = np.linalg.inv(self.prior.precision + information)
        gradients = np.einsum("sra,sr->sa", measured_by_theta, errors[:-1, _MEASURED]).cumsum(axis=0)
        estimates = np.einsum("sab,sb->sa", covariances, gradients)

        gain = self._settings.offset_gain
        voltage_residual = errors[:-1, _VOLTAGE] - (measured_by_theta[:, _VOLTAGE] * estimates).sum(axis=1)
        voltage_offset = signal.lfilter([gain], [1, gain - 1], voltage_residual)

        anode_by_theta = run.by_theta[1:, _ANODE]
        anode_by_weight = run.by_weight[1:, _ANODE]
        variance = np.einsum("sa,sab,sb->s", anode_by_theta, covariances, anode_by_theta)
        variance += self._settings.noise_inflation**-2
        variance += (anode_by_weight @ weight_covariance * anode_by_weight).sum(axis=1)
        overestimate = (anode_by_theta * estimates).sum(axis=1) - errors[1:, _ANODE]
        return _Replay(overestimate, voltage_offset, np.sqrt(variance + voltage_offset**2))


def _solve(runs: list[_LinearisedRun]) -> tuple[NormalEquations, Unknowns]:
    """Return the normal equations of the tangent model, and their solution."""
    problem = MixedEffectsProblem(
        np.vstack([run.by_weight.reshape(run.errors.size, -1) for run in runs]),
        np.vstack([run.by_theta.reshape(run.errors.size, -1) for run in runs]),
        [run.errors.size for run in runs],
    )
    equations = NormalEquations(problem)
    right_side = problem.project(np.concatenate([run.errors.ravel() for run in runs]))
    zero = Unknowns(np.zeros_like(right_side.weights), np.zeros_like(right_side.latents))
    return equations, equations.step_from(zero, right_side)


def _without(
    index: int, run: _LinearisedRun, equations: NormalEquations, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the weights and their covariance, as they would be without one run."""
    by_weight = run.by_weight.reshape(run.errors.size, -1)
    by_theta = run.by_theta.reshape(run.errors.size, -1)
    errors = run.errors.ravel() - by_weight @ weights
    residuals = errors - by_theta @ (equations.latent_covariances[index] @ (errors @ by_theta))
    covariance = linalg.inv(equations.precision_without(index))
    return weights - covariance @ (residuals @ by_weight), covariance
