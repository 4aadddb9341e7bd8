"""The `field` suite: what its tasks state is true, and it works wherever a scenario does."""

import gymnasium as gym
import numpy as np
import pytest

from bfc_gym import SUITES, load_scenario
from bfc_gym.env import BatteryChargeEnv
from bfc_gym.plant.draws import lowest_state_of_health

FIELD = SUITES["field"]


@pytest.mark.parametrize("name", ["aged-fleet", "ten-minute"])
def test_cells_reach_the_stated_health_and_the_labs_are_new(name):
    env = BatteryChargeEnv(name)
    equilibrium = env.plant.engine.equilibrium
    assert 0 <= lowest_state_of_health(env.scenario, equilibrium) - env.task.min_health < 0.01
    assert lowest_state_of_health(env.scenario.in_lab, equilibrium) == pytest.approx(0.98)


def test_the_scenarios_draw_apart_and_each_has_its_own_gate():
    judgings = [load_scenario(name).judging for name in FIELD]
    assert len({judging.stream for judging in judgings}) == len(FIELD)
    rules = {
        (each.seeds, each.seeds_per_fit, each.reference, each.gate, each.pass_share) for each in judgings
    }
    assert rules == {(100, 20, "oracle", "own", 0.95)}
    assert not load_scenario("faulty-sensors").in_lab.sensors.faults


@pytest.mark.parametrize("env_id", ["BatteryCharge-v0", "BatteryChargeRL-v0"])
@pytest.mark.parametrize("name", FIELD)
def test_a_vector_environment_equals_single_ones(name, env_id):
    envs = gym.make_vec(env_id, 2, scenario=name)
    env = gym.make(env_id, scenario=name)
    envs.reset(seed=3)
    env.reset(seed=4)
    for step in range(25):
        action = np.float32([-0.6 if env_id == "BatteryCharge-v0" else 0.5 * (step < 2)])
        observations, rewards, *_ = envs.step(np.array([action, action]))
        observation, reward, *_ = env.step(action)
    assert np.array_equal(observations[1], observation) and rewards[1] == reward
    assert not np.array_equal(*observations)


@pytest.mark.slow
@pytest.mark.parametrize("name", FIELD)
def test_the_engines_agree_and_an_episode_renders(name):
    last = []
    for engine in ("pybamm", "fast"):
        env = gym.make("BatteryCharge-v0", scenario=name, engine=engine, render_mode="rgb_array")
        env.reset(seed=1)
        for c_rate in env.unwrapped.task.limits.max_c_rate * np.minimum(np.arange(1, 21) / 10, 0.45):
            *_, info = env.step(env.unwrapped.to_action(c_rate))
        last.append(info)
    for key, tolerance in {
        "voltage_v": 1e-3,
        "anode_potential_v": 1e-3,
        "temperature_c": 0.02,
        "soc": 1e-5,
    }.items():
        assert last[0][key] == pytest.approx(last[1][key], abs=tolerance)
    assert env.render().std() > 0
