"""The interface that every controller has, and the one that the predictive ones add."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from bfc_gym.data.dataset import Dataset, Run
from bfc_gym.problem.actions import Action
from bfc_gym.problem.task import Measurement, Task
from bfc_gym.support.errors import InputError

if TYPE_CHECKING:
    from bfc_gym.data.lab import Lab

_Part = TypeVar("_Part")


class Controller(ABC):
    """Chooses the charging current from measurements. Only `act` has to be written."""

    #: Steps of this episode on which the controller could not do its own job, and played safe.
    fallback_steps: int = 0

    def fit(self, task: Task, data: Dataset) -> None:  # noqa: B027
        """Learn from the offline data. Called once, before any episode."""

    def train(self, task: Task, lab: "Lab") -> None:  # noqa: B027
        """Learn in the lab, which counts every step. Called once, after `fit`."""

    def reset(self, task: Task, seed: int) -> None:  # noqa: B027
        """Prepare for a new episode."""

    @abstractmethod
    def act(self, measurement: Measurement) -> float | Action:
        """The C-rate to hold during the next step, or that and the power of a heater or cooler."""


def fitted(part: _Part | None) -> _Part:
    """`part` of a controller, which its `fit` makes."""
    if part is None:
        raise InputError("This controller learns from data. Call `fit(task, data)` first.")
    return part


@dataclass(frozen=True)
class Prediction:
    """Planned currents, and the outputs expected at the end of each of their steps."""

    c_rate: np.ndarray
    voltage_v: np.ndarray
    temperature_c: np.ndarray
    soc: np.ndarray
    anode_potential_v: np.ndarray | None = None


class PredictiveController(Controller):
    """A controller that plans with a predictor learned from data."""

    @property
    @abstractmethod
    def prediction(self) -> Prediction | None:
        """The plan behind the latest `act`; None before the first one, and after a fallback."""

    @abstractmethod
    def forecast(self, past: Run, c_rate: np.ndarray) -> Prediction:
        """The outputs expected if the currents `c_rate` follow `past`, for up to one horizon.

        A past that is too short is padded with rest at its first readings.
        """
