"""Controllers made of other things: Gymnasium-style policies, and objects that merely have `act`."""

from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from bfc_gym.data.dataset import Dataset
from bfc_gym.problem.actions import Action
from bfc_gym.problem.task import Measurement, Task
from bfc_gym.support.errors import InputError
from controllers.base import Controller
from controllers.toolkit.arguments import parameters_of

if TYPE_CHECKING:
    from bfc_gym.data.lab import Lab


class Adapter(Controller):
    """Shows the `note`, `samples`, `track` and `fallback_steps` of the object that it wraps."""

    def __init__(self, wrapped: Any) -> None:
        self.wrapped = wrapped
        self._copy_attributes()

    def _copy_attributes(self) -> None:
        for name in ("note", "samples", "track", "fallback_steps"):
            if hasattr(self.wrapped, name):
                setattr(self, name, getattr(self.wrapped, name))


class Policy(Adapter):
    """`predict(observation)` or a callable, which returns the environment's action."""

    def __init__(self, wrapped: Any) -> None:
        super().__init__(wrapped)
        self._predict = getattr(wrapped, "predict", wrapped)
        self._accepted = set(parameters_of(self._predict))

    def reset(self, task: Task, seed: int) -> None:
        self._task = task
        self._state = None

    def act(self, measurement: Measurement) -> float | Action:
        offered = {"deterministic": True, "state": self._state}
        keywords = {name: value for name, value in offered.items() if name in self._accepted}
        action = self._predict(measurement.to_observation(), **keywords)
        if isinstance(action, tuple) and len(action) == 2:
            action, self._state = action
        if hasattr(action, "detach"):  # a tensor that carries its gradient
            action = action.detach()
        self._copy_attributes()
        return self._decode(action)

    def _decode(self, action: Any) -> float | Action:
        task = self._task
        parts = np.ravel(action) if task.thermal.exists and np.size(action) == 2 else [action]
        current, *thermal = (one_number(part, "an action from -1 to 1") for part in parts)
        c_rate = float(task.limits.to_c_rate(np.array([current])))
        return Action(c_rate, float(task.thermal.to_watts(*thermal))) if thermal else c_rate


class Lookalike(Adapter):
    """An object with `act`, and perhaps more of the interface, that does not derive from `Controller`."""

    def fit(self, task: Task, data: Dataset) -> None:
        if learns_by(self, "fit"):
            self.wrapped.fit(task, data)

    def train(self, task: Task, lab: "Lab") -> None:
        if learns_by(self, "train"):
            self.wrapped.train(task, lab)

    def reset(self, task: Task, seed: int) -> None:
        if hasattr(self.wrapped, "reset"):
            self.wrapped.reset(task, seed)

    def act(self, measurement: Measurement) -> float | Action:
        c_rate = self.wrapped.act(measurement)
        self._copy_attributes()
        return c_rate


def learns_by(controller: Controller, method: Literal["fit", "train"]) -> bool:
    owner = controller.wrapped if isinstance(controller, Lookalike) else controller
    found = getattr(owner, method, None)
    if not callable(found) or getattr(found, "__func__", None) is getattr(Controller, method):
        return False
    # `train` is a common name, and older than the lab: a torch module's takes a flag.
    names = list(parameters_of(found))
    return method == "fit" or (len(names) >= 2 and (names[0] == "task" or names[1] == "lab"))


def as_controller(thing: Any) -> Controller:
    if isinstance(thing, Controller):
        return thing
    if hasattr(thing, "act"):
        return Lookalike(thing)
    if hasattr(thing, "predict") or callable(thing):
        return Policy(thing)
    raise InputError(
        f"An object of type {type(thing).__name__} is no controller. "
        "It needs act(measurement) or predict(observation), or must be a function of the observation."
    )


def inputs_of(answer: object) -> tuple[float, float | None]:
    """The current in what `act` returned, and the power, which is None if it is left to the thermostat."""
    if isinstance(answer, Action):
        return one_number(answer.c_rate, "a C-rate"), one_number(answer.thermal_w, "a power in watts")
    return one_number(answer, "a C-rate"), None


def one_number(value: object, meaning: str) -> float:
    """`value` as a float, if it is a single finite number."""
    array = np.asarray(value)
    if array.size != 1 or array.dtype.kind not in "fiu":
        raise TypeError(f"returned {value!r:.60}, not one number ({meaning})")
    if not np.isfinite(array).all():
        raise ValueError(f"returned {array.item()}, not a finite number ({meaning})")
    return float(array.item())
