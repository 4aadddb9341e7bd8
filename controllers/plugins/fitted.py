"""A controller that is stored with its data, as `bfc fit` writes it.

The file holds a built-in controller's name and options, the task and the dataset. Opening it fits again,
which is deterministic, so the format does not depend on any controller's internals and holds no code.
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from bfc_gym.data.dataset import RUN_ARGUMENTS, Dataset, Run
from bfc_gym.problem.actions import Action
from bfc_gym.problem.task import Measurement, Task
from bfc_gym.support.archive import open_archive, save_archive
from bfc_gym.support.errors import InputError
from bfc_gym.support.files import StrPath
from controllers.base import Controller
from controllers.plugins.loading import behind_filter, build, find, load_errors_as_input_errors
from controllers.plugins.spec import ControllerSpec, parse_spec
from controllers.registry import BUILT_IN
from controllers.toolkit.arguments import parameters_of

FORMAT_VERSION = 4


@dataclass(frozen=True)
class StoredSpec:
    """A built-in controller with every option spelled out, so that a later default cannot change it."""

    name: str
    options: Mapping[str, Any]
    safety_filter: bool

    @classmethod
    def named(cls, name: str) -> StoredSpec:
        """Return what is stored of a name such as `deepc,horizon=30`, if that controller can be stored."""
        spec = parse_spec(name)
        with load_errors_as_input_errors(name):
            if spec.kind != "built-in":
                raise InputError(
                    "A stored file names no code, so only a built-in controller can be stored. Save the data "
                    "with `bfc data --export`, and pass it to your own controller's fit."
                )
            factory, arguments = _find_storable(spec)
            defaults = {
                key: parameter.default
                for key, parameter in parameters_of(factory).items()
                if parameter.default is not inspect.Parameter.empty
            }
            stored_spec = cls(spec.target, {**defaults, **arguments}, spec.safety_filter)
            stored_spec.build()
            return stored_spec

    def build(self, *, bare: bool = False) -> Controller:
        """Return a new, unfitted controller. With `bare`, it is not put behind its safety filter."""
        if self.name not in BUILT_IN:
            raise InputError(f"This bfc-gym has no built-in controller {self.name!r}. Upgrade it.")
        # As text, stored options pass the same checks as typed ones.
        texts = {key: repr(value) for key, value in self.options.items()}
        controller = build(*_find_storable(ControllerSpec("built-in", self.name, "", texts, False)))
        return behind_filter(controller) if self.safety_filter and not bare else controller


def _find_storable(spec: ControllerSpec) -> tuple[Any, dict[str, Any]]:
    factory, arguments = find(spec)
    needs_plant = hasattr(factory, "attach")
    needs_lab = getattr(factory, "train", None) is not Controller.train
    needs_file = "path" in parameters_of(factory)
    if needs_plant or needs_lab or needs_file:
        raise InputError(
            "It needs the simulated plant, a lab or its own file, not data. Choose another, such as deepc."
        )
    return factory, arguments


def save_fitted(path: StrPath, controller: str, task: Task, data: Dataset) -> None:
    """Store a built-in controller with its task and its data, in a file that `Fitted` opens.

    The controller is fitted once first, so that no file is written for data that it cannot use.

    Args:
        path: The `.npz` file to write.
        controller: The name of a built-in controller, with any options, such as `"deepc,horizon=30"`.
        task: The task that the stored controller performs by default.
        data: The offline data. Its `step_s` must be the task's.

    Raises:
        InputError: If the controller is not built in, needs more than offline data or cannot fit this
            data, or if the file cannot be written.
    """
    stored_spec = StoredSpec.named(controller)
    stored_spec.build().fit(task, _for_task(data, task))
    data_header, arrays = data.to_parts()
    header = {"controller": asdict(stored_spec), "task": task.model_dump(mode="json"), "dataset": data_header}
    save_archive(path, "controller", FORMAT_VERSION, header, arrays)


class Fitted(Controller):
    """The controller in a file that `bfc fit` or `save_fitted` wrote.

    It always learns from the data in its file. It performs the stored task, unless `fit` or `reset` is
    given another.

    Args:
        path: The file.

    Attributes:
        task: The stored task.
        data: The stored dataset.
        samples: The number of samples in `data`.
        note: The name of the stored controller, for the leaderboard.

    Raises:
        InputError: If the file is absent, is damaged or comes from a newer release.
    """

    def __init__(self, path: str | Path) -> None:
        with open_archive(path, "controller", FORMAT_VERSION) as (header, arrays):
            self.task = Task(**header["task"])
            self.data = Dataset.from_parts(header["dataset"], arrays)
            stored = header["controller"]
            self._spec = StoredSpec(
                str(stored["name"]), dict(stored["options"]), bool(stored["safety_filter"])
            )
        self._controller = self._spec.build()
        self._fitted_task: Task | None = None
        self._started = False
        self.samples = self.data.samples
        self.note = f"{self._spec.name} on its own data"

    def fit(self, task: Task, data: Dataset | None = None) -> None:
        """Fit the stored controller to the stored data, for `task`.

        Args:
            task: The task to perform. If its capacity differs from the data's, the data keeps its amperes.
            data: Ignored.

        Raises:
            InputError: If the task's `step_s` differs from the stored data's.
        """
        if task == self._fitted_task:
            return
        controller = self._spec.build()
        controller.fit(task, _for_task(self.data, task))
        self._controller = controller
        self._fitted_task = task
        self._started = False

    def reset(self, task: Task | None = None, seed: int = 0) -> None:
        """Prepare for a new charge, and fit first if the task is new.

        Args:
            task: The task to perform. None means the latest task, which at first is the stored one.
            seed: The seed of the controller's own random numbers.

        Raises:
            InputError: If the task's `step_s` differs from the stored data's.
        """
        task = task or self._fitted_task or self.task
        self.fit(task)
        self._controller.reset(task, seed)
        self._started = True
        self.fallback_steps = 0

    def act(self, measurement: Measurement) -> float | Action:
        """Choose the input for the next step. The first call also calls `reset`, if that is still to do.

        Args:
            measurement: The latest sensor readings.

        Returns:
            The C-rate, or an `Action` with the C-rate and the thermal power in watts.
        """
        if not self._started:
            self.reset()
        action = self._controller.act(measurement)
        self.fallback_steps = self._controller.fallback_steps
        return action


def _for_task(data: Dataset, task: Task) -> Dataset:
    """Return the data with the same currents in amperes, expressed as C-rates of the task's capacity."""
    if not math.isclose(data.step_s, task.step_s):
        raise InputError(
            f"The controller's data has steps of {data.step_s:g} s, and the task of {task.step_s:g} s. "
            f"Fit it again with --step-s {task.step_s:g}."
        )
    ratio = data.capacity_ah / task.capacity_ah
    runs = [_with_scaled_current(run, ratio) for run in data.runs]
    fleet = [_with_scaled_current(run, ratio) for run in data.fleet]
    return Dataset(runs, data.step_s, task.capacity_ah, fleet)


def _with_scaled_current(run: Run, ratio: float) -> Run:
    signals = {name: getattr(run, name) for name in RUN_ARGUMENTS}
    return Run(**{**signals, "c_rate": run.c_rate * ratio})
