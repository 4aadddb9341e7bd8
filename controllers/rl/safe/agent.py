"""A trained policy of `safe-rl`, in NumPy. Stored policies depend on every number here."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np

from bfc_gym.learning.action import change_c_rate
from bfc_gym.problem.task import Task
from controllers.rl.mlp import MLP, check_finite, silu
from controllers.rl.safe.formulations import MinimumTimeFormulation, formulation_of
from controllers.rl.safe.history import FEATURE_COUNT, MeasurementHistory

#: The margins that are estimated, with their units: the distances to the plating limit (in V), to the voltage
#: limit (in V), to the temperature limit (in K) and to the target SOC.
MARGIN_UNITS = {"plating": 0.01, "voltage": 0.02, "temperature": 1.0, "soc": 0.02}
MARGIN_COUNT = len(MARGIN_UNITS)
PLATING_MARGIN = list(MARGIN_UNITS).index("plating")
SOC_MARGIN = list(MARGIN_UNITS).index("soc")

#: The actions are for the current and for the heater.
ACTION_SIZE = 2
#: The estimator takes the history's features, and the change of current and the heating of the next step.
ESTIMATOR_INPUT_SIZE = FEATURE_COUNT + ACTION_SIZE
#: The actor takes each margin at two scales and its standard deviation, and ten further numbers.
ACTOR_INPUT_SIZE = 3 * MARGIN_COUNT + 10
#: The bounds on the logarithm of an estimated standard deviation.
LOG_STD_BOUNDS = (-4.0, 2.0)

# The actor's coarse view of each margin saturates at about this many of its units.
_COARSE_MARGIN_SCALES = np.array([8, 10, 25, 40])


class MarginEstimate(NamedTuple):
    """What the agent infers from the history, with a row for each sub-environment.

    Attributes:
        margins: The margins expected after one more step with the same inputs, less the back-offs.
        pace: With a deadline, the constant C-rate that would just meet it.
        actor_inputs: The actor's observation.
    """

    margins: np.ndarray
    pace: np.ndarray
    actor_inputs: np.ndarray


class AgentAction(NamedTuple):
    """What the agent does, with a row for each sub-environment.

    Attributes:
        sample: The actor's output plus the exploration noise, before any clipping.
        c_rate: The current that it asks for.
        heating: The heater's action that it asks for, from -1 to 1.
    """

    sample: np.ndarray
    c_rate: np.ndarray
    heating: np.ndarray


@dataclass(frozen=True, eq=False)
class Agent:
    """Two networks in series: an estimator of the constraint margins, and an actor that acts on them.

    Attributes:
        task: The task that it was trained for.
        estimator: Maps the history to the mean and the log standard deviation of each margin.
        actor: Maps those and a few readings to the mean action.
        back_offs: What is subtracted from the estimated margins, so that the actor keeps further from the
            limits. The calibration sets them.
        start_socs: The lowest and highest SOC at the start of its training episodes, if those were
        randomised.
    """

    FILE_KIND: ClassVar = "safe-rl policy"
    #: Version 2 adds to the task a charger's limits, the core's limit and the initial temperature's offset.
    #: It may also have `start_socs`.
    FORMAT_VERSION: ClassVar = 2

    task: Task
    estimator: MLP
    actor: MLP
    back_offs: np.ndarray
    start_socs: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        check_finite(self.back_offs)
        if (
            (self.estimator.input_size, self.estimator.output_size)
            != (ESTIMATOR_INPUT_SIZE, 2 * MARGIN_COUNT)
            or (self.actor.input_size, self.actor.output_size) != (ACTOR_INPUT_SIZE, ACTION_SIZE)
            or self.back_offs.shape != (MARGIN_COUNT,)
        ):
            raise ValueError("the layers do not fit together")

    @cached_property
    def _formulation(self) -> MinimumTimeFormulation:
        return formulation_of(self.task)

    def estimate(self, history: MeasurementHistory) -> MarginEstimate:
        """Estimate the margins, and make the actor's observation of them."""
        limits = self.task.limits
        latest = history.latest
        no_change = np.zeros_like(latest.c_rate)
        outputs = self.estimator(estimator_inputs(history, no_change, history.heating))
        corrections, log_stds = np.split(outputs, 2, axis=1)
        measured = measured_margins(self.task, latest.voltage_v, latest.temperature_c, latest.soc)
        margins = measured + corrections - self.back_offs
        pace = self._formulation.pace(history, margins[:, SOC_MARGIN] * MARGIN_UNITS["soc"])
        elapsed = self._formulation.elapsed_fraction(history)
        # Each input is shifted and scaled to about ±1.
        actor_inputs = [
            2 * np.tanh(margins / 2),
            np.tanh(margins / _COARSE_MARGIN_SCALES),
            np.clip(log_stds, *LOG_STD_BOUNDS) / 2 + 0.7,
            4 * latest.c_rate / limits.max_c_rate - 1.5,
            (latest.c_rate - history.previous.c_rate) / limits.max_slew_c_rate,
            np.tanh(latest.temperature_c - history.previous.temperature_c),
            (limits.max_temperature_c - history.first.temperature_c) / 20 - 1,
            history.heating,
            np.exp(-history.steps / 4),
            3 * latest.soc - 1.5,
            2 * elapsed,
            2 * elapsed**8,
            2 * np.tanh(4 * pace / limits.max_c_rate),
        ]
        return MarginEstimate(margins, pace, np.column_stack(actor_inputs))

    def act(
        self, history: MeasurementHistory, estimate: MarginEstimate, noise: np.ndarray | float = 0.0
    ) -> AgentAction:
        """Add `noise` to the actor's mean action, and convert the result to the cell's inputs."""
        sample = self.actor(estimate.actor_inputs) + noise
        current_action, heating = np.clip(sample, -1, 1).T
        change = self._formulation.current_change(current_action, history.latest.c_rate, estimate.pace)
        c_rate = np.maximum(change_c_rate(history.latest.c_rate, change[:, None], self.task.limits), 0)
        if not self.task.thermal.exists:
            heating = np.zeros_like(heating)
        return AgentAction(sample, c_rate, heating)

    def to_arrays(self) -> dict[str, np.ndarray]:
        # A policy does not depend on the sensors' accuracy, so that is not stored.
        task_json = self.task.model_dump_json(exclude={"sensor_accuracy"})
        arrays = {
            "task": np.frombuffer(task_json.encode(), np.uint8),
            "margins": self.back_offs,
            **self.estimator.to_arrays("estimator_"),
            **self.actor.to_arrays("actor_"),
        }
        if self.start_socs is not None:
            arrays["start_socs"] = np.array(self.start_socs)
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        start_socs = None
        if "start_socs" in arrays:
            check_finite(arrays["start_socs"])
            lowest, highest = arrays["start_socs"].tolist()
            start_socs = (lowest, highest)
        return cls(
            task=Task.model_validate_json(arrays["task"].tobytes()),
            estimator=MLP.from_arrays(arrays, silu, "estimator_"),
            actor=MLP.from_arrays(arrays, silu, "actor_"),
            back_offs=arrays["margins"],
            start_socs=start_socs,
        )


def needs_randomisation(task: Task) -> bool:
    """Return whether the task says that its cells or sensors may differ from those of a lab."""
    accuracy = task.sensor_accuracy
    return task.min_health is not None or accuracy.voltage_drift_v > 0 or accuracy.current_gain > 0


def estimator_inputs(history: MeasurementHistory, change: np.ndarray, heating: np.ndarray) -> np.ndarray:
    """Return the estimator's inputs for a next step with this change of current, in slew limits."""
    return np.column_stack([history.features(), change, heating])


def measured_margins(
    task: Task, voltage_v: np.ndarray, temperature_c: np.ndarray, soc: np.ndarray
) -> np.ndarray:
    """Return the margins of these values, with 0 for plating. The estimator learns corrections to them."""
    margins = {
        "plating": np.zeros_like(soc),
        "voltage": task.limits.max_voltage_v - voltage_v,
        "temperature": task.limits.max_temperature_c - temperature_c,
        "soc": task.target_soc - soc,
    }
    return np.column_stack([margins[name] / unit for name, unit in MARGIN_UNITS.items()])
