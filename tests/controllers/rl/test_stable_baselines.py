"""The plain environment, as a user of stable-baselines3 meets it."""

import subprocess
import sys
import warnings

import gymnasium as gym
import pytest

from bfc_gym.wrappers import DeltaAction, ScaledObservation

env_checker = pytest.importorskip("stable_baselines3.common.env_checker")

# As in a notebook, no subprocess imports this code, so the id has to name the module that registers it.
TRAINING_SCRIPT = """
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv

envs = make_vec_env("bfc_gym:BatteryCharge-v0", 2, vec_env_cls=SubprocVecEnv, env_kwargs={"max_time_s": 200})
model = PPO("MlpPolicy", envs, n_steps=32, seed=0)
before = model.policy.parameters_to_vector()
model.learn(128)
envs.close()
assert len(model.ep_info_buffer) >= 6
assert 0 < abs(model.policy.parameters_to_vector() - before).max() < 1
"""


@pytest.mark.parametrize("wrap", [lambda env: env, lambda env: DeltaAction(ScaledObservation(env))])
def test_check_env_has_no_warning(wrap):
    env = wrap(gym.make("BatteryCharge-v0"))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        env_checker.check_env(env)


@pytest.mark.slow
def test_it_trains_under_make_vec_env_with_subprocesses(tmp_path):
    subprocess.run([sys.executable, "-c", TRAINING_SCRIPT], cwd=tmp_path, check=True)
