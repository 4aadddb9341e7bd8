"""The safety filter: the reference governor around a controller, or around the environment."""

from dataclasses import dataclass, field
from typing import Any

import gymnasium
import numpy as np
from gymnasium.utils import RecordConstructorArgs

from bfc_gym.data.dataset import Dataset
from bfc_gym.data.excitation import collect_data
from bfc_gym.data.lab import Lab
from bfc_gym.env import BatteryChargeEnv
from bfc_gym.learning.labels import labelled
from bfc_gym.problem.actions import Action, action_array
from bfc_gym.problem.task import Measurement, Task
from bfc_gym.support.errors import InputError
from bfc_gym.wrappers import DeltaAction
from controllers.base import Controller, fitted
from controllers.fail_safe import FailSafe
from controllers.governor import ReferenceGovernor
from controllers.predictive.adaptive.predictor import AdaptivePredictor
from controllers.predictive.adaptive.settings import AdaptiveDeePCSettings
from controllers.predictive.gp.predictor import GpPredictor
from controllers.predictive.gp.settings import GpMpcSettings
from controllers.toolkit.adapters import as_controller, inputs_of, learns_by

_TRANSFORMING_WRAPPERS = (gymnasium.ActionWrapper, gymnasium.ObservationWrapper, DeltaAction)


@dataclass(frozen=True)
class SafetyFilterSettings:
    """The settings of the safety filter: those of the predictor that it uses."""

    #: Where every limit is measured.
    adaptive: AdaptiveDeePCSettings = field(default=AdaptiveDeePCSettings())
    #: Where a plating limit is hidden. The risk doubles the width of `gp-mpc`'s prediction interval, because
    #: a policy need not probe the cell as the lab did, or stay near its data.
    gp: GpMpcSettings = field(default=GpMpcSettings(risk=1e-5))


def _new_governor(task: Task, data: Dataset, settings: SafetyFilterSettings) -> ReferenceGovernor:
    fail_safe = FailSafe(data, settings.gp.fail_safe)
    if task.anode_is_hidden and data.runs[0].anode_potential_v is not None:
        return ReferenceGovernor(GpPredictor(task, data, settings.gp), task, settings.gp.governor, fail_safe)
    return ReferenceGovernor(
        AdaptivePredictor(task, data, settings.adaptive), task, settings.adaptive.governor, fail_safe
    )


class SafetyFilter(Controller):
    """Changes the inputs that a controller asks for by as little as the limits need.

    It predicts from the offline data and the sensors, so it is no proof of safety. Where every limit is
    measured, it uses the predictor of `adaptive-deepc`. Where only the data shows the plating limit, it uses
    that of `gp-mpc`, and then it also limits a heater or cooler.

    Args:
        controller: A controller, or a policy of the environment's observations.

    Raises:
        InputError: `controller` is neither.
    """

    def __init__(self, controller: Any) -> None:
        self.controller = as_controller(controller)
        self.settings = SafetyFilterSettings()
        self._governor: ReferenceGovernor | None = None
        self._own_fallback_steps = 0

    def fit(self, task: Task, data: Dataset) -> None:
        self._governor = _new_governor(task, data, self.settings)
        self.controller.fit(task, data)

    def train(self, task: Task, lab: Lab) -> None:
        if learns_by(self.controller, "train"):
            self.controller.train(task, lab)

    def reset(self, task: Task, seed: int) -> None:
        fitted(self._governor).reset(task)
        self.controller.reset(task, seed)
        self._own_fallback_steps = 0
        self.fallback_steps = 0

    def act(self, measurement: Measurement) -> float | Action:
        governor = fitted(self._governor)
        c_rate, thermal_w = inputs_of(self.controller.act(measurement))
        governor.observe(measurement)
        self.diagnostics = governor.diagnostics()
        decision = governor.nearest_safe(c_rate, thermal_w)
        if not decision.feasible:
            self._own_fallback_steps += 1
        self.fallback_steps = self._own_fallback_steps + self.controller.fallback_steps
        return decision.c_rate if decision.thermal_w is None else Action(decision.c_rate, decision.thermal_w)


class SafetyFilterWrapper(gymnasium.Wrapper, RecordConstructorArgs):
    """Applies the safety filter to the actions of `BatteryCharge-v0`.

    Args:
        env: The environment, of one scenario. Wrappers that change its actions or observations go outside.
        data: The data that the filter learns from. By default it is the scenario's offline data.
        data_seed: The seed of that default data.

    Raises:
        InputError: `env` has several scenarios, or its actions or observations are not the plain ones.
    """

    def __init__(self, env: gymnasium.Env, data: Dataset | None = None, data_seed: int = 0) -> None:
        inner = env
        while isinstance(inner, gymnasium.Wrapper) and not isinstance(inner, _TRANSFORMING_WRAPPERS):
            inner = inner.env
        if not isinstance(inner, BatteryChargeEnv):
            raise InputError(
                "SafetyFilterWrapper needs the plain actions and observations of BatteryCharge-v0. "
                "Put it on before any wrapper that changes them."
            )
        if len(inner.scenarios) > 1:
            raise InputError("SafetyFilterWrapper learns one scenario's cell. Give the environment just one.")
        RecordConstructorArgs.__init__(self, data=data, data_seed=data_seed)
        super().__init__(env)
        self.action_space = labelled(env.action_space, "SafetyFilterWrapper")
        self._task = inner.task
        data = data or collect_data(inner.scenario, data_seed)
        self._governor = _new_governor(inner.task, data, SafetyFilterSettings())
        self._has_started = False

    def reset(self, **kwargs: Any) -> tuple[Any, dict[str, Any]]:
        """Reset the environment and the filter.

        Args:
            **kwargs: The `seed` and the `options` of the environment's `reset`.

        Returns:
            The environment's observation and `info`.
        """
        observation, info = self.env.reset(**kwargs)
        self._governor.reset(self._task)
        self._governor.observe(Measurement.from_observation(observation, info["time_s"]))
        self._has_started = True
        return observation, info

    def step(self, action: np.ndarray) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        """Step the environment with the safe action that is nearest to `action`.

        Args:
            action: An action of `BatteryCharge-v0`.

        Returns:
            What the environment returns. `info` also has `requested_c_rate`, the C-rate of `action`.

        Raises:
            InputError: The action has the wrong shape, or is not finite.
            gymnasium.error.ResetNeeded: No episode is running.
        """
        if not self._has_started:
            return self.env.step(action)  # which raises the environment's own error
        task = self._task
        action = action_array(action, (task.inputs,))
        requested_c_rate = task.limits.to_c_rate(action).item()
        requested_w = float(task.thermal.to_watts(action[1])) if len(action) > 1 else None

        decision = self._governor.nearest_safe(requested_c_rate, requested_w)
        if decision.thermal_w is None:
            safe_action = task.limits.to_action(decision.c_rate)
        else:
            safe_action = task.to_action(decision.c_rate, decision.thermal_w)
        observation, reward, terminated, truncated, info = self.env.step(safe_action)
        self._governor.observe(Measurement.from_observation(observation, info["time_s"]))
        return observation, reward, terminated, truncated, {**info, "requested_c_rate": requested_c_rate}
