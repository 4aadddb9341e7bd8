"""Gymnasium's contract, for the single environment."""

import copy
import gc
import pickle
import sys
import tracemalloc
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from bfc_gym import InputError
from bfc_gym.plant.engine.choice import get_engine


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        pytest.param({"scenario": "noisy"}, marks=pytest.mark.slow),
        pytest.param({"scenario": "lgm50-plating"}, marks=pytest.mark.slow),
        pytest.param({"engine": "pybamm"}, marks=pytest.mark.slow),
    ],
)
def test_check_env_gives_no_warning(make, arguments):
    env = make(**arguments)
    with warnings.catch_warnings(record=True, action="always") as caught:
        check_env(env)
    assert [str(each.message) for each in caught] == []


def test_spaces_and_the_first_observation(make):
    env = make()
    observation, info = env.reset(seed=0, options={"initial_soc": 0.49})
    assert env.action_space == gym.spaces.Box(-1, 1, (1,), np.float32)
    assert env.observation_space.is_bounded()
    assert observation.dtype == np.float32
    np.testing.assert_allclose(observation, [info["voltage_v"], 25, 0.49, 0], atol=1e-6)
    assert env.reset()[1]["soc"] == pytest.approx(0.05)
    np.testing.assert_allclose(env.to_action(1.5), [0.5])


@pytest.mark.parametrize("engine", ["fast", "pybamm"])
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_goes_on_as_the_original_does(clone, engine):
    env = gym.make("bfc_gym:BatteryCharge-v0", scenario="noisy", engine=engine)
    env.reset(seed=3)
    env.step(np.float32([0.1]))
    twin = clone(env)
    futures = [[each.step(np.float32([0.4]))[0], each.reset()[0]] for each in (env, twin)]
    np.testing.assert_array_equal(*futures)


@pytest.mark.parametrize(
    "action", [[np.nan], [np.inf], [1e308], [0.1, 0.2], [[0.1]], 0.1, [], None, ["1"], [1j], [[1], [1, 2]]]
)
def test_a_bad_action_is_refused_and_changes_nothing(make, action):
    env, untouched = make("noisy"), make("noisy")
    for each in (env, untouched):
        each.reset(seed=0)
    with pytest.raises(InputError, match="action"):
        env.step(action)
    np.testing.assert_equal(env.step([0.2]), untouched.step([0.2]))


@pytest.mark.parametrize("soc", [49, -0.1, 0.95, np.nan, "0.5"])
def test_a_bad_initial_soc(make, soc):
    with pytest.raises(InputError, match=r"fraction from 0 to below the target, 0\.95"):
        make().reset(options={"initial_soc": soc})


def test_misspelt_arguments_get_the_nearest_name(make):
    with pytest.raises(InputError, match="Did you mean 'initial_soc'"):
        make().reset(options={"soc": 0.5})
    with pytest.raises(InputError, match="Did you mean 'pybamm'"):
        make(engine="pybam")
    with pytest.raises(InputError, match="Did you mean 'target_soc'"):
        make(target=0.8)


def test_a_step_needs_a_running_episode(make, play):
    env = make(max_time_s=10)
    with pytest.raises(gym.error.ResetNeeded):
        env.step([0.0])
    play(env, [0.1])
    with pytest.raises(gym.error.ResetNeeded):
        env.step([0.0])


@pytest.mark.parametrize("engine", ["fast", "pybamm"])
def test_neither_a_reset_nor_a_second_make_builds_anything(make, play, pybamm, monkeypatch, engine):
    first = play(make(engine=engine), [1.0], initial_soc=0.3)
    built = get_engine.cache_info().misses
    monkeypatch.delattr(pybamm.Discretisation, "process_model")
    monkeypatch.delattr(pybamm.IDAKLUSolver, "set_up")
    env = make("spread", engine=engine)
    assert play(env, [1.0], initial_soc=0.8).voltage_v[1] > first.voltage_v[1] + 0.1
    assert get_engine.cache_info().misses == built


def test_an_environment_keeps_its_engine_among_many_cells(make, play):
    env = make()
    get_engine.cache_clear()
    play(env, [0.1])
    assert get_engine.cache_info().misses == 0


def test_an_episode_leaves_no_trace_in_the_next(make, play):
    env = make("spread")
    first = play(env, [1.0] * 5, seed=1)
    play(env, [2.0] * 200, seed=2)
    assert play(env, [1.0] * 5, seed=1).voltage_v.equals(first.voltage_v)


@pytest.mark.parametrize("engine", ["fast", pytest.param("pybamm", marks=pytest.mark.slow)])
def test_memory_stays_flat(make, engine):
    env = make(engine=engine)

    def bytes_after(count):
        for soc in np.linspace(0.1, 0.9, count):
            env.reset(options={"initial_soc": soc})
            for action in (-0.9, -0.8):
                env.step([action])
        gc.collect()
        # Python's bounded cache of attribute names is still filling, and would look like a leak.
        getattr(sys, "_clear_internal_caches", sys._clear_type_cache)()
        return tracemalloc.get_traced_memory()[0]

    bytes_after(2)
    tracemalloc.start()
    try:
        before, after = bytes_after(10), bytes_after(40)
    finally:
        tracemalloc.stop()
    assert after - before < 4000


def test_time_aware_observation_finds_the_time_limit():
    from bfc_gym.env import BatteryChargeEnv

    for plain in (gym.make("BatteryCharge-v0", max_time_s=40), BatteryChargeEnv(max_time_s=40)):
        env = gym.wrappers.TimeAwareObservation(plain, normalize_time=True)
        env.reset(seed=0)
        assert env.step(np.array([-1.0]))[0][-1] == 0.25
    assert gym.make(plain.spec).unwrapped.scenario == plain.scenario


def test_minus_one_adds_no_limit_to_a_vector_environment():
    assert gym.make_vec("BatteryCharge-v0", 2, max_episode_steps=-1).scenario.max_time_s == 7200
