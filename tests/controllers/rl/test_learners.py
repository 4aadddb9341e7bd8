"""What the learners are given, and what is taken from them."""

import numpy as np
import pytest

torch = pytest.importorskip("torch")
pytest.importorskip("stable_baselines3")

from bfc_gym import load_scenario  # noqa: E402
from controllers.rl.network import Network, network_inputs  # noqa: E402
from controllers.rl.training.env import DISCOUNT, TrainingEnv, shaped_reward  # noqa: E402
from controllers.rl.training.learners import LEARNERS  # noqa: E402


@pytest.mark.parametrize("algorithm", LEARNERS)
def test_the_numpy_network_equals_the_torch_policy(algorithm):
    learner = LEARNERS[algorithm](load_scenario("paper"), seed=0)
    for parameter in learner.model.policy.parameters():  # new ones are too small to reach the clip
        torch.nn.init.normal_(parameter, std=0.2)
    scaled = np.random.default_rng(0).uniform(-5, 5, (500, 4)).astype(np.float32)
    expected, _ = learner.model.predict(network_inputs(scaled), deterministic=True)
    assert np.ptp(expected) > 1
    network = Network.from_arrays(learner.network().to_arrays())
    np.testing.assert_allclose(network(scaled), expected, atol=1e-5)


def test_breaking_off_never_earns_more_than_going_on():
    worst_step, broken_off = shaped_reward(np.zeros(2), np.full(2, 1e9), np.array([False, True]))
    assert broken_off <= worst_step / (1 - DISCOUNT) + 1e-9 < 0


def test_a_finished_lane_gives_its_last_observation_and_starts_at_rest():
    env = TrainingEnv(load_scenario("paper").replace(max_time_s=20), lanes=8)
    env.seed(0)
    socs = (env.reset()[:, 2] + 1) / 2
    assert socs.min() == pytest.approx(0.05, abs=1e-6) and socs.max() > 0.2
    env.step(np.ones((8, 1)))
    inputs, _, ended, infos = env.step(np.ones((8, 1)))
    assert ended.all() and (inputs[:, 3] == -1).all()
    assert infos[0]["TimeLimit.truncated"]
    assert infos[0]["terminal_observation"][3] == pytest.approx(2 * 0.1667 - 1)
