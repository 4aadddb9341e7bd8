import copy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from bfc_gym import InputError, load_scenario
from bfc_gym.wrappers import DeltaAction, ScaledObservation
from controllers import Controller, SafetyFilter, SafetyFilterWrapper


class Constant(Controller):
    def __init__(self, c_rate):
        self.c_rate = c_rate

    def act(self, measurement):
        return self.c_rate


def test_a_constant_2c_is_made_safe_and_no_slower_than_it_must_be(charge):
    assert {"slew", "temperature_high", "voltage_high"} <= charge(Constant(2.0), fit=False).broken
    result = charge(SafetyFilter(Constant(2.0)))
    assert result.good and result.time_s < 2420


@pytest.mark.parametrize("seed", range(3))
def test_a_random_policy_is_made_safe(charge, seed):
    rng = np.random.default_rng(seed)
    assert charge(SafetyFilter(lambda observation: rng.uniform(-1, 1, 1)), seed=seed).good


def test_a_safe_controller_is_left_alone(charge):
    np.testing.assert_allclose(
        charge("cccv-1.2c,safety_filter=true").c_rate, charge("cccv-1.2c").c_rate, atol=1e-6
    )


def test_a_discharge_may_not_pass_the_starting_soc(charge):
    class Fickle(Controller):
        def act(self, measurement):
            return 1.0 if measurement.time_s < 200 else -1.0

    scenario = load_scenario("paper-short").replace(max_time_s=900, limits={"min_c_rate": -1})
    result = charge(SafetyFilter(Fickle()), scenario)
    assert not result.broken and result.c_rate.min() < -0.99
    assert result.soc[-1] == pytest.approx(0.49, abs=1e-3)


def test_a_nan_request_is_an_error_and_not_a_current(charge):
    with pytest.raises(ValueError, match="not a finite number"):
        charge(SafetyFilter(Constant(float("nan"))))


@pytest.fixture
def filtered(data):
    return SafetyFilterWrapper(gym.make("BatteryCharge-v0"), data("paper", 0))


def test_the_wrapper_is_the_same_filter(charge, filtered):
    for _ in range(2):
        currents, info = [], filtered.reset(seed=0)[1]
        while "outcome" not in info:
            info = filtered.step(np.ones(1, np.float32))[-1]
            currents.append(info["c_rate"])
            assert (info["cost"], info["requested_c_rate"]) == (0, 2)
    np.testing.assert_allclose(currents, charge(SafetyFilter(Constant(2.0))).c_rate)


def test_the_wrapper_keeps_the_environments_manners(filtered):
    with pytest.raises(gym.error.ResetNeeded):
        filtered.step(np.ones(1))
    filtered.reset(seed=0)
    twin = copy.deepcopy(filtered)
    with pytest.raises(InputError, match="NaN"):
        filtered.step(np.array([np.nan]))
    assert filtered.step(np.ones(1))[-1] == twin.step(np.ones(1))[-1]
    with pytest.warns(UserWarning, match="different from the unwrapped"):
        check_env(
            SafetyFilterWrapper(gym.make("BatteryCharge-v0", scenario="paper-short")), skip_render_check=True
        )


@pytest.mark.parametrize("wrapper", [DeltaAction, ScaledObservation])
def test_the_wrapper_goes_inside_those_that_change_actions_or_observations(filtered, wrapper):
    with pytest.raises(InputError, match="before any wrapper"):
        SafetyFilterWrapper(wrapper(gym.make("BatteryCharge-v0")))
    env = wrapper(filtered)
    env.reset(seed=0)
    assert env.step(np.ones(1))[-1]["c_rate"] == pytest.approx(0.1667, abs=1e-6)
