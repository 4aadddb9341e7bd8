"""The loops that join a controller to an environment: `play` for one cell, and `play_batch` for many."""

import random
import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from bfc_gym.problem.signals import OBSERVED
from bfc_gym.problem.task import Measurement
from controllers.base import Controller
from controllers.toolkit.adapters import inputs_of

# A larger request would overflow the float32 action. It is flagged as a violation all the same.
_LARGEST_C_RATE = 1e6


class EpisodeStep(NamedTuple):
    """One step of an episode.

    Attributes:
        measurement: What the controller saw before the step.
        c_rate: The current that it asked for.
        thermal_w: The heating power that it asked for, or None if it left that to the thermostat.
        act_s: The wall time that `act` took, in seconds.
        info: The environment's `info` at the end of the step.
        observation: The sensors' readings at the end of the step.
    """

    measurement: Measurement
    c_rate: float
    thermal_w: float | None
    act_s: float
    info: dict[str, Any]
    observation: np.ndarray


def seed_globals(seed: int) -> None:
    """Seed the global random generators, which a user's controller may draw from."""
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    torch = sys.modules.get("torch")
    if torch is not None:
        torch.manual_seed(seed)


def play(controller: Controller, env: Any, observation: Any, info: dict[str, Any]) -> Iterator[EpisodeStep]:
    """Run one episode, and yield its steps.

    Args:
        controller: A controller that the caller has reset.
        env: An unwrapped `BatteryCharge-v0` that the caller has reset.
        observation: The observation that `env.reset` returned.
        info: The `info` that `env.reset` returned.
    """
    while "outcome" not in info:
        measurement = Measurement.from_observation(observation, info["time_s"])
        started = time.perf_counter()
        answer = controller.act(measurement)
        act_s = time.perf_counter() - started
        c_rate, thermal_w = inputs_of(answer)
        action = env.to_action(min(max(c_rate, -_LARGEST_C_RATE), _LARGEST_C_RATE), thermal_w)
        observation, *_, info = env.step(action)
        yield EpisodeStep(measurement, c_rate, thermal_w, act_s, info, observation)


class BatchMeasurement(NamedTuple):
    """A `Measurement` without the anode potential, in which each field has one value per sub-environment."""

    time_s: np.ndarray
    voltage_v: np.ndarray
    temperature_c: np.ndarray
    soc: np.ndarray
    c_rate: np.ndarray

    @classmethod
    def from_observations(cls, observations: np.ndarray, time_s: np.ndarray) -> Self:
        """Read the observations of `BatteryCharge-v0`, which have one row per sub-environment."""
        columns = zip(OBSERVED, observations.T.astype(float), strict=False)
        return cls(
            time_s, **{signal.name: values for signal, values in columns if signal.name in cls._fields}
        )

    @classmethod
    def from_measurement(cls, measurement: Measurement) -> Self:
        """Make a batch of one."""
        return cls(*np.array([[getattr(measurement, name)] for name in cls._fields], dtype=float))

    def updated(self, mask: np.ndarray, other: Self) -> Self:
        """Return a copy that has the values of `other` where `mask` is true."""
        return type(self)(*(np.where(mask, new, old) for new, old in zip(other, self, strict=True)))


class BatchStep(NamedTuple):
    """One step of all sub-environments. Each array has one value per sub-environment.

    Attributes:
        episode: The number of the episode that the step belongs to.
        active: False where a sub-environment has no episode left to run, so that its values mean nothing.
        before: The measurement that the controller acted on.
        after: The measurement at the end of the step.
        infos: The vector environment's `info` at the end of the step.
        ended: True where the environment terminated or truncated the episode.
    """

    episode: np.ndarray
    active: np.ndarray
    before: BatchMeasurement
    after: BatchMeasurement
    infos: dict[str, Any]
    ended: np.ndarray


def lowest_of(infos: dict[str, Any], name: str) -> np.ndarray:
    """Return the lowest true value of a signal during a step, over all cells of a module."""
    return infos.get(f"lowest_{name}", infos[name])


def highest_of(infos: dict[str, Any], name: str) -> np.ndarray:
    """Return the highest true value of a signal during a step, over all cells of a module."""
    return infos.get(f"highest_{name}", infos[name])


class BatchController(ABC):
    """Controls all sub-environments of a vector environment at once, for `play_batch`."""

    @abstractmethod
    def reset(self, starting: np.ndarray, measurement: BatchMeasurement, infos: dict[str, Any]) -> None:
        """Prepare for new episodes in the sub-environments where `starting` is true."""

    @abstractmethod
    def act(self, measurement: BatchMeasurement, episode: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the C-rate and the heating power in watts for each sub-environment."""

    @abstractmethod
    def observe(self, step: BatchStep) -> np.ndarray:
        """Take in the result of a step, and return which episodes are over.

        Those are the ones in `step.ended`, and any others that the controller wants to cut short.
        """


def play_batch(
    controller: BatchController,
    envs: Any,
    seeds: Callable[[np.ndarray], int | Sequence[int]],
    episodes: int = sys.maxsize,
) -> Iterator[BatchStep]:
    """Run episodes side by side, and yield each step of the batch.

    A sub-environment whose episode is over starts the next one at once, before the step is yielded. When no
    episode is left for it, it rests, and its episode number is `episodes`.

    Args:
        controller: Chooses the inputs of all sub-environments.
        envs: A vector environment of `BatteryCharge-v0` whose autoreset mode is "Disabled".
        seeds: Maps the episode number of each sub-environment to the `seed` argument of `envs.reset`.
        episodes: How many episodes to run. By default, the loop goes on for as long as it is iterated.
    """

    def start(starting: np.ndarray, episode: np.ndarray, time_s: np.ndarray) -> BatchMeasurement:
        observations, infos = envs.reset(seed=seeds(episode), options={"reset_mask": starting})
        measurement = BatchMeasurement.from_observations(observations, np.where(starting, 0.0, time_s))
        controller.reset(starting, measurement, infos)
        return measurement

    episode = np.minimum(np.arange(envs.num_envs), episodes)
    measurement = start(np.ones(envs.num_envs, dtype=bool), episode, np.zeros(envs.num_envs))
    while episode.min() < episodes:
        active = episode < episodes
        c_rate, thermal_w = controller.act(measurement, episode)
        actions = envs.task.to_action(np.where(active, c_rate, 0.0), np.where(active, thermal_w, 0.0))
        observations, _, terminated, truncated, infos = envs.step(actions)
        after = BatchMeasurement.from_observations(observations, infos["time_s"])
        step = BatchStep(episode, active, measurement, after, infos, terminated | truncated)
        over = controller.observe(step)
        measurement = after
        if over.any():
            next_episodes = np.minimum(episode.max() + np.cumsum(over), episodes)
            episode = np.where(over, next_episodes, episode)
            measurement = start(over, episode, after.time_s)
        yield step
