"""The interface of every controller, and the one that predictive controllers add to it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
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
    """Chooses the charging current from measurements.

    A subclass has to implement only `act`. The harness calls `fit` and `train` once, and then `reset` before
    each episode and `act` at each step of it.
    """

    #: The number of steps in this episode at which the controller found no solution and reduced the current.
    fallback_steps: int = 0

    @cached_property
    def diagnostics(self) -> dict[str, float]:
        """Numbers that the harness reads after each `act`, and stores in the episode's trajectory.

        Assign a new dict in `act`, or set its keys. The values belong to the time of the measurement. A key
        that is named like a signal, such as `anode_potential_v`, is plotted as an estimate of that signal.
        With `lower` or `upper` before the unit, as in `anode_potential_lower_v`, it is a bound on it.
        """
        return {}

    def fit(self, task: Task, data: Dataset) -> None:  # noqa: B027
        """Learn from the offline data. By default, do nothing.

        Args:
            task: The charge to be done, with its limits.
            data: Excited charges of the lab's cells. All controllers get the same data.

        Raises:
            InputError: The data is not enough for this controller, or does not suit the task.
        """

    def train(self, task: Task, lab: "Lab") -> None:  # noqa: B027
        """Learn by interaction or from the nominal model, after `fit`. By default, do nothing.

        Args:
            task: The charge to be done, with its limits.
            lab: Makes environments and the nominal model. What is used decides the controller's track, and
                each step of an environment counts as a sample.
        """

    def reset(self, task: Task, seed: int) -> None:  # noqa: B027
        """Prepare for a new episode. By default, do nothing.

        Args:
            task: The charge to be done, with its limits.
            seed: A seed for the controller's own random numbers. It says nothing about the cell.

        Raises:
            InputError: The controller needs `fit` or `train`, which has not been called.
        """

    @abstractmethod
    def act(self, measurement: Measurement) -> float | Action:
        """Choose the inputs of the next step.

        Args:
            measurement: The sensors' readings at the end of the last step.

        Returns:
            The C-rate to hold during the next step, positive when charging. An `Action` also sets the power
            of a heater or cooler in watts, which is otherwise left to the thermostat.
        """


def fitted(part: _Part | None) -> _Part:
    """Return a part of a controller that `fit` creates, or raise if `fit` has not been called."""
    if part is None:
        raise InputError("This controller learns from data. Call `fit(task, data)` first.")
    return part


@dataclass(frozen=True)
class Prediction:
    """Planned currents, and the outputs that are expected at the end of each step.

    Attributes:
        c_rate: The current of each step, as a C-rate.
        voltage_v: The terminal voltage, in volts.
        temperature_c: The temperature, in °C.
        soc: The state of charge, as a fraction.
        anode_potential_v: The anode potential against lithium, in volts, or None if it is not predicted.
    """

    c_rate: np.ndarray
    voltage_v: np.ndarray
    temperature_c: np.ndarray
    soc: np.ndarray
    anode_potential_v: np.ndarray | None = None


class PredictiveController(Controller):
    """A controller that plans with a predictor which it has learned from data."""

    @property
    @abstractmethod
    def prediction(self) -> Prediction | None:
        """The plan behind the latest `act`. It is None before the first step, and after a fallback."""

    @abstractmethod
    def forecast(self, past: Run, c_rate: np.ndarray) -> Prediction:
        """Predict the response to a sequence of currents.

        Args:
            past: The steps so far. If there are too few, the cell is taken to have rested before them.
            c_rate: The C-rate of each step to come, for at most one horizon.

        Returns:
            The outputs that are expected at the end of each of those steps.

        Raises:
            InputError: The controller is not fitted, or `c_rate` is empty or longer than the horizon.
        """
