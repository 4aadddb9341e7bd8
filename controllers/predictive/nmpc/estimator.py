"""Full-information estimation: the θ that best explains all the readings since the cell was at rest.

    min over θ:  Σₖ ‖(yₖ − ŷₖ(θ)) / σ‖² + ‖θ − prior mean‖² in the prior's precision.

The state is the model's, simulated with that θ on the inputs so far. Simulating the whole charge again is
costly, so in between the estimate moves along the Jacobian. What θ cannot explain becomes an output offset.
Two linear terms are fitted beside θ: the error of the correction, and any drift of the voltage sensor.
"""

import numpy as np
from scipy import linalg

from bfc_gym.problem.task import Task
from controllers.fail_safe import Innovation, polarisation
from controllers.predictive.nmpc.identification import Identification
from controllers.predictive.nmpc.model import (
    BatchState,
    CorrectedSpme,
    Reading,
    discrepancy_regressors,
    jacobian_of,
    with_perturbations,
)
from controllers.predictive.nmpc.prior import ThetaPrior
from controllers.predictive.nmpc.settings import NmpcSettings
from controllers.predictive.nonlinear.drift import drift_regressors
from controllers.toolkit.signals import by_output

# The tangent model is trusted for at most this many prior standard deviations.
_MAX_THETA_STEP = 3
# θ is kept within this many, where the SPMe can be solved.
_MAX_THETA = 7


class FullInformationEstimator:
    """The estimate of one cell during one charge.

    Attributes:
        prior: The prior on θ.
        state: The model's cells at the θ of the last linearisation, and at its perturbations.
        step: The best estimate of θ less the θ of that linearisation, and then the weights of the
            correction's error.
        covariance: The covariance of that estimate.
        offset: The smoothed residual of each reading.
        innovation: That of the latest voltage, or None if that was not read or not modelled.
    """

    state: BatchState
    # The readings that the model gives for the inputs so far, by cell and step.
    _expected: np.ndarray

    def __init__(
        self,
        model: CorrectedSpme,
        identified: Identification,
        prior: ThetaPrior,
        settings: NmpcSettings,
        task: Task,
        first_reading: np.ndarray,
    ) -> None:
        self._model = model
        self._identified = identified
        self._settings = settings
        self._task = task
        self._first_reading = first_reading
        self._measured = slice(len(first_reading))
        self._offset_gains = by_output(
            voltage_v=settings.offset_gain,
            temperature_c=settings.offset_gain,
            anode_potential_v=settings.anode_offset_gain,
        )[self._measured]
        self._inputs = np.empty((0, 2))
        self._readings = np.empty((0, len(first_reading)))
        self._is_read = np.empty(self._readings.shape, dtype=bool)
        self.offset = np.zeros(len(Reading))
        self.innovation: Innovation | None = None
        self.prior = prior
        self._restart(prior.mean)

    @property
    def has_failed(self) -> bool:
        """Whether the model has no solution for the charge so far."""
        return not np.isfinite(self._expected[:, -1]).all()

    @property
    def theta(self) -> np.ndarray:
        """The best estimate."""
        return self._linearised_at + self.step[self._thetas]

    def jacobian(self, readings: np.ndarray) -> np.ndarray:
        """Return the derivatives by `step`, from the readings of all of `state`'s cells."""
        by_error = discrepancy_regressors(readings[0, :, Reading.SOC], self._first_reading[Reading.SOC])
        return np.dstack([jacobian_of(readings), self.prior.discrepancy_std_v * by_error])

    def soc_error(self, soc: np.ndarray) -> tuple[float, float]:
        """Return the estimated SOC less the first cell's, and its standard deviation, from all cells' SOC."""
        gradient = jacobian_of(soc)
        variance = gradient @ self.covariance[self._thetas, self._thetas] @ gradient
        return float(gradient @ self.step[self._thetas]), float(np.sqrt(variance))

    def soc_correction(self) -> float:
        """Return the estimated true SOC less its latest reading, or zero if the model has failed."""
        if self.has_failed:
            return 0.0
        soc = self.state.cells.soc
        shift, _ = self.soc_error(soc)
        return float(soc[0] + shift - self._readings[-1, Reading.SOC])

    def present(self, reading: Reading) -> tuple[float, np.ndarray]:
        """Return the estimate of an output at the latest step, and its gradient by `step`."""
        gradient = self.jacobian(self._expected[:, -1:])[0, reading]
        return float(self._expected[0, -1, reading] + gradient @ self.step + self.offset[reading]), gradient

    def widen(self, prior: ThetaPrior) -> None:
        """Go on with a prior that has further entries of θ."""
        theta = prior.mean.copy()
        theta[: len(self.theta)] = self.theta
        self.prior = prior
        self._restart(theta)

    def update(self, c_rate: float, thermal_w: float, reading: np.ndarray, is_read: np.ndarray) -> None:
        """Take in the inputs of a step, and those readings at its end for which `is_read` is true."""
        self._inputs = np.vstack([self._inputs, [c_rate, thermal_w]])
        self._readings = np.vstack([self._readings, reading])
        self._is_read = np.vstack([self._is_read, is_read[self._measured]])
        if self._is_time_to_relinearise():
            self._restart(self.theta)
        self._simulate()
        self._estimate()

    def _restart(self, theta: np.ndarray) -> None:
        self._linearised_at = np.clip(theta, -_MAX_THETA, _MAX_THETA)
        self._linearised_after = len(self._inputs)
        self._thetas = slice(len(theta))
        self.step = np.zeros(len(theta))
        self.state = self._model.start(self._first_reading, with_perturbations(self._linearised_at))
        self._expected = np.empty((len(self.state.cells), 0, len(Reading)))

    def _is_time_to_relinearise(self) -> bool:
        settings = self._settings
        steps = len(self._inputs)
        has_moved = np.abs(self.step[self._thetas]).max() > settings.relinearisation_distance
        has_grown = steps >= settings.relinearisation_growth * self._linearised_after
        is_affordable = has_grown or steps <= settings.early_steps
        return has_moved and is_affordable and steps <= settings.last_relinearisation

    def _simulate(self) -> None:
        """Bring the model's cells up to the latest step."""
        simulated_steps = self._expected.shape[1]
        currents, powers_w = self._inputs[simulated_steps:].T
        seconds = np.full(len(currents), self._task.step_s)
        self.state, simulation = self._model.simulate(self.state, currents, powers_w, seconds)
        self._expected = np.hstack([self._expected, simulation.readings(self._identified.weights)])

    def _estimate(self) -> None:
        """Take one Gauss-Newton step on θ and the linear terms, and update the offsets."""
        expected = self._expected[..., self._measured]
        std = self._identified.reading_std[self._measured].copy()
        std[Reading.TEMPERATURE_C] *= self.prior.temperature_noise_factor
        drift_v = drift_regressors(self._task.step_s * np.arange(len(self._readings)), self._task)
        by_drift = np.zeros((*self._readings.shape, drift_v.shape[1]))
        by_drift[:, Reading.VOLTAGE_V] = drift_v
        # Each is by step and reading, in units of the noise.
        errors = (self._readings - expected[0]) / std
        by_step = self.jacobian(self._expected)[:, self._measured]
        jacobian = np.dstack([by_step, by_drift]) / std[:, None]
        is_used = self._is_read & np.isfinite(expected).all(axis=0)

        prior_precision = self.prior.precision
        precision = linalg.block_diag(prior_precision, np.eye(jacobian.shape[-1] - len(prior_precision)))
        covariance = np.linalg.inv(precision + jacobian[is_used].T @ jacobian[is_used])
        gradient = errors[is_used] @ jacobian[is_used]
        gradient[self._thetas] += prior_precision @ (self.prior.mean - self._linearised_at)
        step = np.clip(covariance @ gradient, -_MAX_THETA_STEP, _MAX_THETA_STEP)
        without_drift = slice(by_step.shape[-1])
        self.step = step[without_drift]
        self.covariance = covariance[without_drift, without_drift]

        residuals = errors - jacobian @ step
        self._update_offset(std * residuals[-1], is_used[-1])
        self.innovation = None
        steps = np.flatnonzero(is_used[:, Reading.VOLTAGE_V])
        if is_used[-1, Reading.VOLTAGE_V]:
            voltages = (steps, Reading.VOLTAGE_V)
            self.innovation = self._innovation(steps, residuals[voltages], jacobian[voltages], covariance)

    def _innovation(
        self, steps: np.ndarray, residuals: np.ndarray, jacobian: np.ndarray, covariance: np.ndarray
    ) -> Innovation:
        """Return the latest innovation, from the fit to the voltages of these steps in units of the noise."""
        std_v = self._identified.reading_std[Reading.VOLTAGE_V]
        # A residual is smaller than the innovation by the reading's own leverage on the fit.
        share = 1 - jacobian[-1] @ covariance @ jacobian[-1]
        shape = polarisation(self._inputs[:, 0], self._task.step_s)[steps]
        variance = shape @ shape - (shape @ jacobian) @ covariance @ (shape @ jacobian)
        score = shape @ residuals / np.sqrt(variance) if variance > 0 else 0.0
        return Innovation(std_v * residuals[-1] / share, std_v / np.sqrt(share), float(score))

    def _update_offset(self, residual: np.ndarray, is_used: np.ndarray) -> None:
        offset = self.offset[self._measured]
        offset[is_used] += (self._offset_gains * (residual - offset))[is_used]
        is_anode_measured = len(residual) > Reading.ANODE_POTENTIAL_V
        if not is_anode_measured:
            anode_per_volt = self._identified.anode_per_voltage_offset
            self.offset[Reading.ANODE_POTENTIAL_V] = anode_per_volt * self.offset[Reading.VOLTAGE_V]
