"""The references on a cell whose core is hotter than its surface."""

import math
from pathlib import Path

import numpy as np
import pytest

from bfc_gym import load_scenario
from bfc_gym.env import BatteryChargeEnv
from controllers.reference.planner import objective_of_plan
from controllers.reference.riding import RidingSettings, ride

SCENARIO_FILE = Path(__file__).parents[2] / "bfc_gym/problem/with-core.toml"
WITH_CORE = load_scenario(SCENARIO_FILE).replace(
    target_soc=0.5, limits={"max_c_rate": 3, "max_slew_c_rate": 3}
)
pytestmark = pytest.mark.filterwarnings("ignore:.*heat_of_mixing")


@pytest.mark.parametrize("name", ["oracle", "optimum"])
def test_a_reference_rides_the_cores_limit(name, charge):
    core_c = []
    scenario = WITH_CORE.replace(limits={"max_core_temperature_c": 32})
    episode = charge(
        name, scenario, fit=False, each_step=lambda info: core_c.append(info["core_temperature_c"])
    )
    assert episode.good and core_c[-5:-1] == pytest.approx([32.05] * 4, abs=0.01)


def test_limit_riding_foresees_that_the_surface_warms_on_after_the_current_stops():
    env = BatteryChargeEnv(WITH_CORE.replace(step_s=2, target_soc=0.17, limits={"max_temperature_c": 27}))
    env.reset(seed=0)
    plan, is_successful = ride(env, lambda _: math.inf, lambda _: np.zeros(1), RidingSettings())
    assert is_successful and objective_of_plan(env, plan) < math.inf
    assert plan[0, 0] == 3 and plan[:, 0].min() < 0.01
