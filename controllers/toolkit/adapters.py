"""Controllers made of other things: Gymnasium-style policies, and objects that merely have `act`."""

from typing import Any

import numpy as np

from bfc_gym.data.dataset import Dataset
from bfc_gym.problem.task import Measurement, Task
from bfc_gym.support.errors import InputError
from controllers.base import Controller
from controllers.toolkit.arguments import parameters_of


class Adapter(Controller):
    """Shows the `note`, `samples` and `fallback_steps` of the object that it wraps."""

    def __init__(self, wrapped: Any) -> None:
        self.wrapped = wrapped
        self._copy_attributes()

    def _copy_attributes(self) -> None:
        for name in ("note", "samples", "fallback_steps"):
            if hasattr(self.wrapped, name):
                setattr(self, name, getattr(self.wrapped, name))


class Policy(Adapter):
    """`predict(observation)` or a callable, which returns the environment's action."""

    def __init__(self, wrapped: Any) -> None:
        super().__init__(wrapped)
        self._predict = getattr(wrapped, "predict", wrapped)
        self._accepted = set(parameters_of(self._predict))

    def reset(self, task: Task, seed: int) -> None:
        self._limits = task.limits
        self._state = None

    def act(self, measurement: Measurement) -> float:
        offered = {"deterministic": True, "state": self._state}
        keywords = {name: value for name, value in offered.items() if name in self._accepted}
        action = self._predict(measurement.to_observation(), **keywords)
        if isinstance(action, tuple) and len(action) == 2:
            action, self._state = action
        if hasattr(action, "detach"):  # a tensor that carries its gradient
            action = action.detach()
        self._copy_attributes()
        return float(self._limits.to_c_rate(np.array([one_number(action, "an action from -1 to 1")])))


class Lookalike(Adapter):
    """An object with `act`, and perhaps `reset`, that does not derive from `Controller`."""

    def reset(self, task: Task, seed: int) -> None:
        if hasattr(self.wrapped, "reset"):
            self.wrapped.reset(task, seed)

    def act(self, measurement: Measurement) -> float:
        c_rate = self.wrapped.act(measurement)
        self._copy_attributes()
        return c_rate


class LearningLookalike(Lookalike):
    def fit(self, task: Task, data: Dataset) -> None:
        self.wrapped.fit(task, data)


def as_controller(thing: Any) -> Controller:
    if isinstance(thing, Controller):
        return thing
    if hasattr(thing, "act"):
        return LearningLookalike(thing) if hasattr(thing, "fit") else Lookalike(thing)
    if hasattr(thing, "predict") or callable(thing):
        return Policy(thing)
    raise InputError(
        f"An object of type {type(thing).__name__} is no controller. "
        "It needs act(measurement) or predict(observation), or must be a function of the observation."
    )


def one_number(value: object, meaning: str) -> float:
    """`value` as a float, if it is a single finite number."""
    array = np.asarray(value)
    if array.size != 1 or array.dtype.kind not in "fiu":
        raise TypeError(f"returned {value!r:.60}, not one number ({meaning})")
    if not np.isfinite(array).all():
        raise ValueError(f"returned {array.item()}, not a finite number ({meaning})")
    return float(array.item())
