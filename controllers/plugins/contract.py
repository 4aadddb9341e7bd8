"""The contract that every controller has to keep, as a test that users can run on their own."""

import copy
import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

import cloudpickle
import numpy as np

from bfc_gym.data.excitation import collect_data
from bfc_gym.data.lab import Lab
from bfc_gym.env import BatteryChargeEnv
from bfc_gym.problem.scenario import Scenario
from bfc_gym.support.files import StrPath
from controllers.base import Controller
from controllers.plugins.loading import build, describe_error, make
from controllers.reference.planner import Planner
from controllers.toolkit.adapters import learns_by
from controllers.toolkit.episode import play, seed_globals

_SAME_INPUT = 1e-9


def check(controller: Any, scenario: StrPath | Scenario = "paper-short", steps: int | None = None) -> None:
    """Raise `AssertionError`, with the cause, unless `controller` keeps the harness's contract.

    Its currents are finite, they repeat for a seed, a copy gives the same ones, and `reset` leaves nothing
    of an earlier episode. It does not judge safety or speed. `controller` is anything that `evaluate` takes,
    and is not changed. Each episode is cut off after `steps`, if that is given.
    """
    env = BatteryChargeEnv(scenario)
    source = make(controller) if isinstance(controller, str) else controller

    def fitted() -> Controller:
        seed_globals(0)
        with _blaming("It cannot be copied to a worker process"):
            sent = pickle.loads(cloudpickle.dumps(source))
        with _blaming("It cannot be built and fitted"):
            fresh = build(sent, {})
            if learns_by(fresh, "fit"):
                fresh.fit(env.task, collect_data(env.scenario))
            if learns_by(fresh, "train"):
                with Lab(env.scenario) as lab:
                    fresh.train(env.task, lab)
        return fresh

    def currents(player: Controller, seed: int = 0, **options: float) -> np.ndarray:
        seed_globals(seed)
        if isinstance(player, Planner):
            player.attach(env)
        start = env.reset(seed=seed, options=options)
        with _blaming("It does not give a finite current at every step"):
            player.reset(env.task, seed)
            played = islice(play(player, env, *start), steps)
            return np.array([(step.c_rate, step.thermal_w or 0.0) for step in played])

    used = fitted()
    with _blaming("It cannot be copied once it is fitted"):
        twin = copy.deepcopy(used)
    first = currents(used)
    _require_same(first, currents(fitted()), "It does not repeat. Seed its generators with `reset`'s seed")
    _require_same(first, currents(twin), "A copy acts otherwise. Let no two copies share changing state")
    currents(used, seed=1, initial_soc=(env.task.initial_soc + env.task.target_soc) / 2)
    _require_same(first, currents(used), "It keeps state from an earlier episode. Clear that in `reset`")


@contextmanager
def _blaming(fault: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise AssertionError(f"{fault}: {describe_error(error)}") from error


def _require_same(first: np.ndarray, second: np.ndarray, fault: str) -> None:
    for step, (one, other) in enumerate(zip(first, second, strict=False)):
        if np.abs(one - other).max() > _SAME_INPUT:
            raise AssertionError(
                f"{fault}. At step {step} its C-rate and watts were {one}, and then {other}."
            )
