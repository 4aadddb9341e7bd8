import threading
from pathlib import Path

import numpy as np
import pytest

from bfc_gym import load_scenario
from controllers import Controller, check
from controllers.registry import BUILT_IN

STORED = Path(__file__).parents[2] / "stored"
NAMES = [name for name in BUILT_IN if name not in ("fitted", "map", "protocol", "safe-rl")]
NAMES += ["protocol,generations=1", "cccv,safety_filter=true"]
NAMES += [f"fitted,path={next(STORED.glob('controller*.npz')).as_posix()}"]
NAMES += [f"map,path={(STORED / 'charge-map-v1-matrix.csv').as_posix()}"]


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES, ids=lambda name: name.split(",path")[0])
def test_every_built_in_controller_keeps_the_contract(name):
    check(name, steps=40)


@pytest.mark.slow
def test_safe_rl_keeps_it_on_a_task_that_it_was_trained_for():
    check("safe-rl", "winter", steps=40)


@pytest.mark.slow
def test_gp_mpc_keeps_it_where_the_anode_is_hidden():
    """Everywhere else it hands over to adaptive-deepc, so the test above does not reach its own code."""
    assert load_scenario("blind-plating").task(capacity_ah=5).anode_is_hidden
    check("gp-mpc", "blind-plating", steps=40)


class Sound(Controller):
    def reset(self, task, seed):
        self.rng = np.random.default_rng(seed)

    def act(self, measurement):
        return 0.1 * self.rng.random()


class NotFinite(Sound):
    def act(self, measurement):
        return 0.1 if measurement.time_s < 50 else np.nan


class Unseeded(Sound):
    def reset(self, task, seed):
        self.rng = np.random.default_rng()


class Remembers(Controller):
    steps = 0

    def act(self, measurement):
        self.steps += 1
        return self.steps / 1000


class Locked(Sound):
    def __init__(self):
        self.lock = threading.Lock()


class SharesWithItsCopy(Controller):
    def __init__(self):
        counter = iter(range(10**6))
        self.count = lambda: next(counter)

    def act(self, measurement):
        return self.count() / 1000


@pytest.mark.parametrize(
    ("controller", "fault"),
    [
        (NotFinite, "finite current.*nan"),
        (Unseeded, "does not repeat"),
        (Remembers, "earlier episode"),
        (Locked(), "copied to a worker"),
        (Locked, "copied once it is fitted"),
        (SharesWithItsCopy, "A copy acts otherwise"),
    ],
)
def test_each_breach_is_named(controller, fault):
    with pytest.raises(AssertionError, match=fault):
        check(controller, steps=10)


def test_a_sound_controller_and_a_policy_pass_and_are_left_as_they_were():
    controller = Sound()
    check(controller, steps=10)
    check(lambda observation: [-0.9], steps=10)
    assert not vars(controller)
