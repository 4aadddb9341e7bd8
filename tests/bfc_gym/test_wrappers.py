"""The wrappers, alone and together, on the single and the vector environment."""

import warnings

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium.vector import AutoresetMode

from bfc_gym import InputError, Limits
from bfc_gym.wrappers import (
    DeltaAction,
    FlatInfo,
    SafetyGymnasiumStep,
    ScaledObservation,
    VectorDeltaAction,
    VectorScaledObservation,
    scale_observation,
)

UP = np.ones(1, np.float32)


def make(**changes):
    return gym.make("BatteryCharge-v0", **changes)


def test_the_limits_scale_to_minus_one_and_one():
    limits = Limits(min_c_rate=-1, max_c_rate=3, min_anode_potential_v=0.01)
    readings = np.array([[2.1, 25, 0, -1, 0.01], [4.17, 31, 1, 3, 0.21], [3.135, 34, 0.25, 0, -0.09]])
    expected = [[-1] * 5, [1] * 5, [0, 2, -0.5, -0.5, -2]]
    np.testing.assert_allclose(scale_observation(readings, limits), expected, atol=1e-6)


def test_scaled_observations_alone():
    env = ScaledObservation(make())
    env.reset(seed=0)
    observation, *_, info = env.step(env.unwrapped.to_action(0.1))
    assert observation in env.observation_space
    expected = [(info["voltage_v"] - 3.135) / 1.035, (info["temperature_c"] - 28) / 3, 2 * info["soc"] - 1]
    assert observation.tolist() == pytest.approx([*expected, -0.9], abs=1e-5)


def test_an_action_is_a_share_of_the_slew_limit():
    env = DeltaAction(make())
    env.reset(seed=0)
    c_rates = [env.step(share * UP)[-1]["c_rate"] for share in (-1, 1, 0.5, 0, 7, -0.25)]
    assert c_rates == pytest.approx(0.1667 * np.array([0, 1, 1.5, 1.5, 2.5, 2.25]), abs=1e-6)
    env.reset(seed=0)
    assert env.step(UP)[-1]["c_rate"] == pytest.approx(0.1667)


def test_no_action_breaks_the_slew_or_the_current_limit():
    env, c_rates = DeltaAction(make()), []
    env.reset(seed=0)
    for share in np.r_[[3] * 15, np.random.default_rng(0).uniform(-2, 2, 30), [-3] * 15]:
        info = env.step(share * UP)[-1]
        assert not info["violations"]["slew"] and not info["violations"]["current"]
        c_rates.append(info["c_rate"])
    assert (max(c_rates), c_rates[-1]) == (2, 0)


@pytest.mark.parametrize("mode", AutoresetMode)
def test_a_sub_environment_matches_the_single_environment_across_episodes(mode):
    single = ScaledObservation(DeltaAction(make(max_time_s=30)))
    single.reset(seed=0)
    episode = [single.step(UP)[0] for _ in range(3)]

    plain = gym.make_vec("BatteryCharge-v0", 2, max_time_s=30, autoreset_mode=mode)
    envs, actions = VectorDeltaAction(VectorScaledObservation(plain)), np.array([UP, UP / 2])
    envs.reset(seed=0)
    for _ in range(2):
        for expected in episode:
            observations, *_, infos = envs.step(actions)
            assert observations in envs.observation_space
            np.testing.assert_allclose(infos.get("final_obs", observations)[0], expected, atol=1e-5)
        if mode == AutoresetMode.NEXT_STEP:
            envs.step(actions)
        elif mode == AutoresetMode.DISABLED:
            envs.reset()


def test_resetting_one_sub_environment_leaves_the_current_of_the_other():
    envs, actions = VectorDeltaAction(gym.make_vec("BatteryCharge-v0", 2)), np.array([UP, UP])
    envs.reset(seed=0)
    envs.step(actions)
    envs.reset(options={"reset_mask": np.array([True, False])})
    assert envs.step(actions)[-1]["c_rate"] == pytest.approx([0.1667, 0.3334])


def test_gymnasium_can_make_a_wrapped_environment_again():
    again = gym.make(DeltaAction(ScaledObservation(make())).spec)
    again.reset(seed=0)
    assert again.step(UP)[0][3] == pytest.approx(0.1667 - 1)


@pytest.mark.parametrize("action", [np.array([np.nan]), np.array([np.inf]), np.ones(2), "up"])
def test_a_malformed_action_is_refused(action):
    env = DeltaAction(make(disable_env_checker=True))
    env.reset(seed=0)
    with pytest.raises(InputError, match="action"):
        env.step(action)


@pytest.mark.parametrize(
    ("wrap", "cause"),
    [
        (lambda: DeltaAction(gym.make("Pendulum-v1")), "cannot wrap"),
        (lambda: DeltaAction(gym.make_vec("BatteryCharge-v0", 2)), "cannot wrap"),
        (lambda: VectorScaledObservation(make()), "cannot wrap"),
        (lambda: FlatInfo(gym.make_vec("BatteryCharge-v0", 2)), "cannot wrap"),
        (lambda: SafetyGymnasiumStep(gym.make("Pendulum-v1")), "cannot wrap"),
        (lambda: FlatInfo(FlatInfo(make())), "only once"),
        (lambda: ScaledObservation(ScaledObservation(make())), "only once"),
        (lambda: DeltaAction(ScaledObservation(DeltaAction(make()))), "only once"),
        (lambda: VectorDeltaAction(VectorDeltaAction(gym.make_vec("BatteryCharge-v0", 2))), "only once"),
    ],
)
def test_a_misplaced_wrapper_is_refused(wrap, cause):
    with pytest.raises(InputError, match=cause):
        wrap()


def episode_of(env, seed=0, **options):
    """The `info` of the reset, and what each step returns, under the largest action."""
    _, first = env.reset(seed=seed, options=options)
    steps = [env.step(np.ones(env.action_space.shape, np.float32))]
    while not any(steps[-1][-3:-1]):
        steps.append(env.step(np.ones(env.action_space.shape, np.float32)))
    return first, steps


@pytest.mark.parametrize("env_id", ["BatteryCharge-v0", "BatteryChargeRL-v0"])
@pytest.mark.parametrize(("changes", "outcome"), [({"target_soc": 0.13}, 1), ({"max_time_s": 30}, 2)])
def test_a_flat_info_has_every_value_under_the_same_keys_at_every_step(env_id, changes, outcome):
    _, plain = episode_of(gym.make(env_id, scenario="lgm50", **changes))
    first, flat = episode_of(gym.make(FlatInfo(gym.make(env_id, scenario="lgm50", **changes)).spec))
    for (*_, nested), (*_, info) in zip(plain, flat, strict=True):
        assert list(info) == list(first) and {type(value) for value in info.values()} == {float}
        expected = pd.json_normalize(nested, sep="_").iloc[0].to_dict()
        expected["outcome"] = outcome if "outcome" in nested else 0
        assert info == dict.fromkeys(first, 0) | expected


def test_a_flat_info_has_the_keys_of_every_scenario():
    env = FlatInfo(gym.make("BatteryChargeRL-v0", scenario=["paper", "winter"], max_time_s=30))
    with warnings.catch_warnings(action="error"):
        paper, winter = (episode_of(env, scenario=index)[1][-1][-1] for index in (0, 1))
    assert list(paper) == list(winter)
    assert (paper["scenario"], winter["scenario"]) == (0, 1)
    assert paper["thermal_w"] == 0 < winter["thermal_w"]


def test_the_keys_of_an_inner_wrapper_are_kept_if_they_are_named():
    env = FlatInfo(gym.wrappers.RecordEpisodeStatistics(make(max_time_s=30)), ["episode_l", "episode_r"])
    with pytest.warns(UserWarning, match="leaves out 'episode_t'"):
        first, steps = episode_of(env)
    assert (first["episode_l"], steps[-1][-1]["episode_l"]) == (0, 3)


@pytest.mark.parametrize("env_id", ["BatteryCharge-v0", "BatteryChargeRL-v0"])
def test_the_step_of_safety_gymnasium_has_the_cost_third(env_id):
    changes = {"max_time_s": 400, "limits": {"max_temperature_c": 25.01}}
    _, plain = episode_of(gym.make(env_id, **changes))
    _, steps = episode_of(SafetyGymnasiumStep(gym.make(env_id, **changes)))
    expected = [(reward, info["cost"], *ends, info) for _, reward, *ends, info in plain]
    assert [step[1:] for step in steps] == expected and steps[-1][2] > 0


@pytest.mark.parametrize("env_id", ["BatteryCharge-v0", "BatteryChargeRL-v0"])
def test_minari_stores_a_flat_info(env_id, tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    env = minari.DataCollector(FlatInfo(gym.make(env_id, max_time_s=100)), record_infos=True)
    first, steps = episode_of(env)
    with warnings.catch_warnings(action="ignore"):  # It asks for an author.
        env.create_dataset("charges-v0")
    dataset = minari.load_dataset("charges-v0")
    for key, values in dataset[0].infos.items():
        assert values.tolist() == [first[key], *(info[key] for *_, info in steps)]
    assert episode_of(dataset.recover_environment())[1][-1][-1] == steps[-1][-1]


@pytest.mark.parametrize("scenario", ["paper", ["paper", "noisy"]])
def test_a_held_current_does_not_compound_a_gain_error(scenario):
    changes = {"scenario": scenario, "sensors": {"faults": [{"kind": "current_gain", "size": 0.05}]}}
    env = DeltaAction(make(**changes))
    envs = VectorDeltaAction(gym.make_vec("BatteryCharge-v0", 2, **changes))
    env.reset(seed=0)
    envs.reset(seed=0)
    for change in [1.0] + [0.0] * 10:
        *_, info = env.step(change * UP)
        *_, infos = envs.step(np.tile(change * UP, (2, 1)))
    true_c_rate = 1.05 * env.unwrapped.task.limits.max_slew_c_rate
    assert [info["c_rate"], *infos["c_rate"]] == pytest.approx([true_c_rate] * 3, rel=1e-4)
