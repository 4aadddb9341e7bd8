"""The two Gaussian priors on θ: that of the lab's cells, and a wide one for a cell that is not like them."""

from typing import NamedTuple

import numpy as np

from bfc_gym.problem.task import Task
from controllers.predictive.nmpc.model import LAB_PARAMETERS, LOSSES, Theta
from controllers.predictive.nmpc.settings import NmpcSettings

# These also differ among the lab's cells, and differ more in service.
_WIDER_IN_SERVICE = [Theta.RESISTANCE_FACTOR, Theta.ANODE_KINETICS_FACTOR]


class ThetaPrior(NamedTuple):
    """A prior on the first entries of θ. Any others are held at the nominal cell's values."""

    mean: np.ndarray
    covariance: np.ndarray
    #: The standard deviation of the learned correction's error on such a cell, in volts.
    discrepancy_std_v: float = 0.0
    #: The factor on the noise of the temperature readings, for the thermal model's error on such a cell.
    temperature_noise_factor: float = 1.0

    @property
    def precision(self) -> np.ndarray:
        return np.linalg.inv(self.covariance)


def wide_prior(lab: ThetaPrior, task: Task, settings: NmpcSettings) -> ThetaPrior:
    """Add the degradation modes and the materials' rates to the lab's prior.

    The four losses share an age, which is anywhere from new to the task's lowest state of health. Each also
    varies by itself, and so does every rate.
    """
    mean = np.zeros(len(Theta))
    mean[:LAB_PARAMETERS] = lab.mean
    covariance = np.eye(len(Theta))
    covariance[:LAB_PARAMETERS, :LAB_PARAMETERS] = lab.covariance
    covariance[_WIDER_IN_SERVICE, _WIDER_IN_SERVICE] += 1.0
    if task.min_health is None:
        # Nothing says how the cell has lost any capacity.
        covariance[Theta.CAPACITY_FACTOR, Theta.CAPACITY_FACTOR] += 1.0
    else:
        largest_loss = (1 - task.min_health) / settings.loss_std
        mean[LOSSES] = largest_loss / 2
        covariance[np.ix_(LOSSES, LOSSES)] += largest_loss**2 / 12
    return ThetaPrior(mean, covariance, settings.discrepancy_std_v, settings.wide_temperature_noise_factor)
