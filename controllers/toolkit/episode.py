"""The loop that joins a controller to an environment."""

import random
import sys
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from bfc_gym.problem.task import Measurement
from controllers.base import Controller
from controllers.toolkit.adapters import inputs_of

# A larger request would overflow the float32 action. It is flagged all the same.
_LARGEST_C_RATE = 1e6


class Step(NamedTuple):
    #: What the controller saw, what it asked for, and how long it took.
    measurement: Measurement
    c_rate: float
    thermal_w: float | None
    act_s: float
    #: The environment's, at the end of the step.
    info: dict[str, Any]


def seed_globals(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002 - for controllers that use the global generator
    if torch := sys.modules.get("torch"):
        torch.manual_seed(seed)


def play(controller: Controller, env: Any, observation: Any, info: dict[str, Any]) -> Iterator[Step]:
    """The steps of an episode, from what `env.reset` returned. The caller has reset the controller."""
    while "outcome" not in info:
        measurement = Measurement.from_observation(observation, info["time_s"])
        started = time.perf_counter()
        answer = controller.act(measurement)
        act_s = time.perf_counter() - started
        c_rate, thermal_w = inputs_of(answer)
        action = env.to_action(min(max(c_rate, -_LARGEST_C_RATE), _LARGEST_C_RATE), thermal_w)
        observation, *_, info = env.step(action)
        yield Step(measurement, c_rate, thermal_w, act_s, info)
