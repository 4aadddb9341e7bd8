"""Wrappers that change the observation, the action, `info` or what `step` returns. Each works alone."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from bfc_gym.learning.action import absolute_action
from bfc_gym.learning.labels import RL_ENV_ID, labelled, labels_of
from bfc_gym.learning.observation import scale_observation
from bfc_gym.problem.actions import action_array
from bfc_gym.problem.limits import Limits
from bfc_gym.problem.scoring import Outcome
from bfc_gym.problem.task import Task
from bfc_gym.support.errors import CellWarning, InputError

__all__ = [
    "DeltaAction",
    "FlatInfo",
    "SafetyGymnasiumStep",
    "ScaledObservation",
    "VectorDeltaAction",
    "VectorScaledObservation",
]

VectorStep = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]


class ScaledObservation(gymnasium.ObservationWrapper, RecordConstructorArgs):
    """Scales each reading linearly, so that its lower limit is -1 and its upper limit is 1.

    For the SOC, the two ends are 0 and 1. For the anode potential, they are its limit and 0.2 V above that.
    Nothing is clipped.

    Args:
        env: A `BatteryCharge-v0` whose observations no other wrapper has changed.

    Raises:
        InputError: If `env` is of another kind, already has this wrapper, or mixes different limits.
    """

    def __init__(self, env: gymnasium.Env) -> None:
        RecordConstructorArgs.__init__(self)
        self._limits = _checked_task(env, self).limits
        super().__init__(env)
        plain_space = env.unwrapped.observation_space
        self.observation_space = _scaled_space(env.observation_space, plain_space, self._limits)

    def observation(self, observation: np.ndarray) -> np.ndarray:
        """Scale one observation.

        Args:
            observation: The readings in their physical units.

        Returns:
            The scaled readings, as float32.
        """
        return scale_observation(observation, self._limits)


class DeltaAction(gymnasium.Wrapper, RecordConstructorArgs):
    """Takes the action as a change of current: -1 and 1 are the slew limit, and 0 holds the current.

    No action can then violate the slew limit or the current limit. The number for a heater or cooler is
    passed on unchanged.

    Args:
        env: A `BatteryCharge-v0`.

    Raises:
        InputError: If `env` is of another kind, already has this wrapper, or mixes different limits.
    """

    def __init__(self, env: gymnasium.Env) -> None:
        RecordConstructorArgs.__init__(self)
        self._task = _checked_task(env, self)
        self._c_rate = 0.0
        super().__init__(env)
        self.action_space = labelled(env.action_space, "DeltaAction")

    def reset(self, **kwargs: Any) -> tuple[Any, dict[str, Any]]:
        """Reset the environment, so that the next change starts from rest.

        Args:
            **kwargs: The environment's `seed` and `options`.

        Returns:
            The environment's observation and `info`.
        """
        observation, info = self.env.reset(**kwargs)
        self._c_rate = info["c_rate"]
        return observation, info

    def step(self, action: np.ndarray) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        """Change the current, and take one step.

        Args:
            action: The change as a multiple of the slew limit, followed by any number for the heater.

        Returns:
            The environment's `(observation, reward, terminated, truncated, info)`.

        Raises:
            InputError: If the action has the wrong shape or is not finite.
        """
        absolute = _to_absolute(action, self._c_rate, self._task, self.unwrapped.action_space)
        observation, reward, terminated, truncated, info = self.env.step(absolute)
        self._c_rate = _setpoint_of(self.unwrapped, info)
        return observation, reward, terminated, truncated, info


class FlatInfo(gymnasium.Wrapper, RecordConstructorArgs):
    """Makes `info` a flat dictionary of floats, with the same keys at every reset and step.

    Libraries that store `info` in arrays need that, as Minari and Tianshou do. A nested key is joined to its
    parent's, as in `violations_voltage`. A key that the step lacks, such as `charge_time_s` before the end,
    is 0. The `outcome` is 0 while the episode runs, and then 1 for charged, 2 for timeout, 3 for tripped or
    4 for a solver failure. With several scenarios, `scenario` is the index of this episode's.

    Args:
        env: A `BatteryCharge-v0` or a `BatteryChargeRL-v0`.
        extra_keys: The flat names of any keys that a wrapper inside this one adds. Other such keys are left
            out, with a warning.

    Raises:
        InputError: If `env` is of another kind, or already has this wrapper.
    """

    def __init__(self, env: gymnasium.Env, extra_keys: Sequence[str] = ()) -> None:
        RecordConstructorArgs.__init__(self, extra_keys=extra_keys)
        base = _checked_single_env(env, self)
        super().__init__(env)
        names = [scenario.name for scenario in base.scenarios]
        #: The number for each text that `info` can hold, by its key.
        self._codes = {
            "outcome": {outcome.name.lower(): int(outcome) for outcome in Outcome},
            "scenario": {name: names.index(name) for name in names},
        }
        keys = [key for info in _last_infos(base) for key, _ in self._flattened(info)]
        # Those episodes are too short to end charged, and each has a single scenario.
        keys.append("charge_time_s")
        if len(names) > 1:
            keys.append("scenario")
        keys += [extra_keys] if isinstance(extra_keys, str) else extra_keys
        self._zeros = dict.fromkeys(keys, 0.0)
        self._left_out: set[str] = set()

    def reset(self, **kwargs: Any) -> tuple[Any, dict[str, Any]]:
        """Reset the environment.

        Args:
            **kwargs: The environment's `seed` and `options`.

        Returns:
            The environment's observation, and the flat `info`.
        """
        observation, info = self.env.reset(**kwargs)
        return observation, self._flat(info)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        """Take one step.

        Args:
            action: The environment's action.

        Returns:
            The environment's `(observation, reward, terminated, truncated, info)`, with the flat `info`.
        """
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward, terminated, truncated, self._flat(info)

    def _flattened(self, info: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
        for name, value in info.items():
            key = f"{prefix}{name}"
            if isinstance(value, Mapping):
                yield from self._flattened(value, f"{key}_")
            elif key in self._codes:
                yield key, self._codes[key][value]
            else:
                yield key, value

    def _flat(self, info: Mapping[str, Any]) -> dict[str, float]:
        flat = self._zeros.copy()
        for key, value in self._flattened(info):
            if key in flat:
                flat[key] = float(value)
            elif key not in self._left_out:
                self._left_out.add(key)
                message = f"FlatInfo leaves out {key!r}. If it is a number, name it in extra_keys to keep it."
                warnings.warn(message, stacklevel=3)
        return flat


class SafetyGymnasiumStep(gymnasium.Wrapper, RecordConstructorArgs):
    """Makes `step` return the six values of Safety-Gymnasium, with the constraint cost after the reward.

    Gymnasium's wrappers expect five values, so put this one on last.

    Args:
        env: A `BatteryCharge-v0` or a `BatteryChargeRL-v0`.

    Raises:
        InputError: If `env` is of another kind, or already has this wrapper.
    """

    def __init__(self, env: gymnasium.Env) -> None:
        RecordConstructorArgs.__init__(self)
        _checked_single_env(env, self)
        super().__init__(env)

    def step(self, action: Any) -> tuple[Any, Any, float, bool, bool, dict[str, Any]]:  # type: ignore[override]
        """Take one step.

        Args:
            action: The environment's action.

        Returns:
            The tuple `(observation, reward, cost, terminated, truncated, info)`, whose cost is that of
            `info`.
        """
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward, info["cost"], terminated, truncated, info


class VectorScaledObservation(VectorWrapper):
    """`ScaledObservation` for the native vector environment, in any autoreset mode.

    Args:
        env: A `BatteryCharge-v0` from `gym.make_vec`, whose observations no other wrapper has changed.

    Raises:
        InputError: If `env` is of another kind, already has this wrapper, or mixes different limits.
    """

    def __init__(self, env: VectorEnv) -> None:
        self._limits = _checked_task(env, self).limits
        super().__init__(env)
        plain_space = env.unwrapped.single_observation_space
        self.single_observation_space = _scaled_space(env.single_observation_space, plain_space, self._limits)
        self.observation_space = batch_space(self.single_observation_space, env.num_envs)

    def reset(self, **kwargs: Any) -> tuple[np.ndarray, dict[str, Any]]:
        """Reset the environment.

        Args:
            **kwargs: The environment's `seed` and `options`.

        Returns:
            The scaled observations, and the environment's `infos`.
        """
        observations, infos = self.env.reset(**kwargs)
        return scale_observation(observations, self._limits), infos

    def step(self, actions: np.ndarray) -> VectorStep:
        """Take one step.

        Args:
            actions: The environment's actions.

        Returns:
            The environment's results, with the observations and any `infos["final_obs"]` scaled.
        """
        observations, rewards, terminated, truncated, infos = self.env.step(actions)
        for index in np.flatnonzero(infos.get("_final_obs", ())):
            infos["final_obs"][index] = scale_observation(infos["final_obs"][index], self._limits)
        return scale_observation(observations, self._limits), rewards, terminated, truncated, infos


class VectorDeltaAction(VectorWrapper):
    """`DeltaAction` for the native vector environment, in any autoreset mode.

    Args:
        env: A `BatteryCharge-v0` from `gym.make_vec`.

    Raises:
        InputError: If `env` is of another kind, already has this wrapper, or mixes different limits.
    """

    def __init__(self, env: VectorEnv) -> None:
        self._task = _checked_task(env, self)
        super().__init__(env)
        self.single_action_space = labelled(env.single_action_space, "DeltaAction")
        self._c_rate = np.zeros(env.num_envs)

    def reset(self, **kwargs: Any) -> tuple[np.ndarray, dict[str, Any]]:
        """Reset the environment. A sub-environment outside any `reset_mask` keeps its current.

        Args:
            **kwargs: The environment's `seed` and `options`.

        Returns:
            The environment's observations and `infos`.
        """
        observations, infos = self.env.reset(**kwargs)
        self._c_rate = np.where(infos["_c_rate"], infos["c_rate"], self._c_rate)
        return observations, infos

    def step(self, actions: np.ndarray) -> VectorStep:
        """Change the currents, and take one step.

        Args:
            actions: An action of `DeltaAction` in each row.

        Returns:
            The environment's `(observations, rewards, terminated, truncated, infos)`.

        Raises:
            InputError: If the actions have the wrong shape or are not finite.
        """
        absolute = _to_absolute(actions, self._c_rate, self._task, self.unwrapped.action_space)
        observations, rewards, terminated, truncated, infos = self.env.step(absolute)
        self._c_rate = _setpoint_of(self.unwrapped, infos)
        return observations, rewards, terminated, truncated, infos


def _checked_task(env: Any, wrapper: Any) -> Task:
    """Return the task of `env`, after checking that `wrapper` can be put on it."""
    name = type(wrapper).__name__
    is_vector_wrapper = isinstance(wrapper, VectorWrapper)
    base: Any = getattr(env, "unwrapped", None)
    limits = getattr(getattr(base, "task", None), "limits", None)
    if isinstance(env, VectorEnv) != is_vector_wrapper or not isinstance(limits, Limits):
        raise InputError(
            f"{name} cannot wrap {env!r:.80}. Put ScaledObservation and DeltaAction on "
            'gym.make("BatteryCharge-v0"), and VectorScaledObservation and VectorDeltaAction on '
            'gym.make_vec("BatteryCharge-v0") in its default vectorization_mode.'
        )
    if RL_ENV_ID in labels_of(base.single_action_space if is_vector_wrapper else base.action_space):
        raise InputError(f"{RL_ENV_ID} has scaled observations, and actions as changes. Leave {name} out.")
    if len({scenario.limits for scenario in getattr(base, "scenarios", ())}) > 1:
        raise InputError(f"{name} needs scenarios with the same limits. For others, use {RL_ENV_ID}.")
    _check_first_of_its_kind(env, wrapper)
    return base.task


def _checked_single_env(env: Any, wrapper: Any) -> Any:
    """Return `env` without its wrappers, after checking that it is a single environment of either id."""
    base = getattr(env, "unwrapped", None)
    if not (isinstance(env, gymnasium.Env) and isinstance(getattr(base, "task", None), Task)):
        raise InputError(
            f"{type(wrapper).__name__} cannot wrap {env!r:.80}. Put it on what `gym.make` gives for "
            f"BatteryCharge-v0 or {RL_ENV_ID}."
        )
    _check_first_of_its_kind(env, wrapper)
    return base


def _check_first_of_its_kind(env: Any, wrapper: Any) -> None:
    layer = env
    while layer is not env.unwrapped:
        if type(layer) is type(wrapper):
            raise InputError(f"The environment already has {type(wrapper).__name__}. Put it on only once.")
        layer = layer.env


def _last_infos(base: Any) -> Iterator[dict[str, Any]]:
    """Yield the last `info` of an episode of each scenario. Each is one step long, in a spare environment."""
    for scenario in base.scenarios:
        one_step = scenario.model_copy(update={"max_time_s": scenario.step_s})
        with warnings.catch_warnings(action="ignore", category=CellWarning):  # The user has had them.
            spare = type(base)(one_step, base.plant.engine_name)
        spare.reset(seed=0)
        *_, info = spare.step(spare.to_action(0.0))
        yield info


def _scaled_space(space: Any, plain_space: Any, limits: Limits) -> spaces.Box:
    if space != plain_space:
        raise InputError(
            "ScaledObservation needs the plain observation. Put it on before any other wrapper "
            "that changes observations."
        )
    scaled = spaces.Box(scale_observation(space.low, limits), scale_observation(space.high, limits))
    return labelled(scaled, *labels_of(space), "ScaledObservation")


def _setpoint_of(env: Any, info: Mapping[str, Any]) -> Any:
    """Return the current that was set. A change adds to that, or a gain error would compound at each step."""
    # Where a policy is scored, its environment has only the readings, and the current's is the setpoint.
    return getattr(env, "setpoint_c_rate", info["c_rate"])


def _to_absolute(action: Any, c_rate: float | np.ndarray, task: Task, space: Any) -> np.ndarray:
    """Check an action that changes the current `c_rate`, and convert it to one of `BatteryCharge-v0`."""
    shape = (*np.shape(c_rate), space.shape[-1])
    return absolute_action(task, c_rate, action_array(action, shape))
