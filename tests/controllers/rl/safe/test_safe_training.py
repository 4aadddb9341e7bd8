"""PPO-Lagrangian, its margin estimator and its calibration."""

from dataclasses import replace

import numpy as np
import pytest

import evaluation
from bfc_gym import InputError, Lab, collect_data, load_scenario
from controllers.rl.policy_file import PolicyFile
from controllers.rl.safe.agent import ACTION_SIZE, ESTIMATOR_INPUT_SIZE, MARGIN_COUNT, PLATING_MARGIN, Agent
from controllers.rl.safe.controller import SHIPPED_POLICIES, SafeRL
from controllers.rl.safe.randomised import RandomisedCells, RandomisedEnvs
from controllers.rl.safe.rollouts import CONSTRAINT_COUNT, RolloutCollector
from controllers.rl.safe.settings import PPOLagrangianSettings
from controllers.rl.training.job import TrainingJob
from controllers.rl.training.run import train_rounds
from evaluation.cli.train import train

torch = pytest.importorskip("torch")

from controllers.rl.safe.ppo_lagrangian import (  # noqa: E402
    Lagrangian,
    MarginEstimator,
    calibrated_back_offs,
    conformal_scores,
)

SETTINGS = PPOLagrangianSettings()


def test_the_numpy_estimator_equals_the_torch_one_and_a_new_whitening_preserves_it():
    torch.manual_seed(0)
    estimator = MarginEstimator(SETTINGS)
    estimator.replay = torch.randn(500, ESTIMATOR_INPUT_SIZE + MARGIN_COUNT).cumsum(1) + 3
    estimator.whiten(preserve_outputs=False)
    estimator.update(20, anneal=1.0)
    inputs = estimator.replay[:9, :ESTIMATOR_INPUT_SIZE]
    expected = estimator.network((inputs - estimator.input_mean) @ estimator.whitening).detach().numpy()
    assert estimator.to_numpy()(inputs.numpy()) == pytest.approx(expected, abs=1e-4)
    estimator.replay = 2 * estimator.replay[:200]
    estimator.whiten(preserve_outputs=True)
    assert estimator.to_numpy()(inputs.numpy()) == pytest.approx(expected, abs=1e-4)


def test_a_multiplier_rises_only_while_too_many_episodes_break_its_constraint():
    lagrangian = Lagrangian(load_scenario("winter").task(5.0), SETTINGS)
    episode_slack = np.ones((100, CONSTRAINT_COUNT))
    episode_slack[:3, 0] = -0.1
    episode_slack[:10, 1] = -0.1
    before = lagrangian.multipliers.copy()
    lagrangian.update_multipliers(episode_slack, risk=0.05)
    assert (lagrangian.multipliers > before).tolist() == [False, True, False, False, False]


def test_the_calibration_leaves_the_stated_risk_on_fresh_episodes():
    seen, fresh = np.random.default_rng(0).normal(0.2, 0.1, (2, 50_000, CONSTRAINT_COUNT))
    no_back_offs = np.zeros(MARGIN_COUNT)
    back_offs = calibrated_back_offs(conformal_scores(seen, no_back_offs), SETTINGS)
    failed = (fresh[:, :MARGIN_COUNT] + back_offs * [1, 1, 1, -1] < 0).mean(axis=0)
    assert failed == pytest.approx([0.006, 0.0015, 0.0015, 0.0015], rel=0.4)
    # Ten episodes cannot show that a negative back-off is safe.
    assert not calibrated_back_offs(conformal_scores(seen[:10] + 1, no_back_offs), SETTINGS).any()


@pytest.mark.parametrize("name", ["blind-plating", "deadline"])
def test_the_lab_counts_every_step_and_a_reckless_policy_has_negative_slack(name):
    agent = PolicyFile.load(SHIPPED_POLICIES / f"{name}.npz", Agent).policy
    lab = Lab(name)
    collector = RolloutCollector(lab.make_vec(2, "Disabled"))
    collector.restart(0)
    noise = np.zeros((130, 2, ACTION_SIZE))
    noise[:, 1] = [3.0, -3.0]
    rollout, episode_slack = collector.collect(agent, noise)
    assert lab.samples == 260 and len(episode_slack) == rollout.done.sum() >= 2
    assert rollout.slack[:, 0].min() > 0 > rollout.slack[:, 1, PLATING_MARGIN].min()


@pytest.mark.slow
def test_randomised_cells_differ_more_than_the_labs_and_take_no_step_there():
    agent = PolicyFile.load(SHIPPED_POLICIES / "aged-fleet.npz", Agent).policy
    lab = Lab("aged-fleet")
    data = collect_data(load_scenario("aged-fleet").in_lab.replace(judging={"fleet_logs": 0}), charges=16)
    cells = RandomisedCells(lab.nominal_model(), agent.task, data)
    health = cells.draw(np.random.default_rng(0), 200).cells.state_of_health
    assert health.min() < 0.8 < 0.98 < health.max()

    collector = RolloutCollector(RandomisedEnvs(cells, 8))
    collector.restart(0)
    noise = np.zeros((200, 8, ACTION_SIZE))
    noise[:, 0] = [3.0, 0.0]
    rollout, _ = collector.collect(agent, noise)
    lowest_slack = rollout.slack[..., PLATING_MARGIN].min(axis=0)
    assert lowest_slack[0] < -1 and np.median(lowest_slack[1:]) > 0
    assert rollout.done.sum(axis=0).min() >= 1 and lab.track == "model"


def test_a_suite_is_refused(tmp_path):
    with pytest.raises(InputError, match="one task"):
        train(tmp_path / "out", "ppo-lag", "challenge")


@pytest.mark.slow
def test_a_short_training_learns_to_charge_under_the_hidden_limit(tmp_path, capsys):
    train(tmp_path, "ppo-lag", "blind-plating", 40 * 4096)
    assert f"-c safe-rl,path={tmp_path}" in capsys.readouterr().out
    episodes = evaluation.evaluate([f"safe-rl,path={tmp_path}"], ["blind-plating"], [100])
    (episode,) = episodes.itertuples()
    # A constant 0.4C, which still plates some cells, takes over 5500 s.
    assert episode.safe and episode.charge_time_s < 4200
    assert episode.track == "lab" and episode.samples > 40 * 4096


@pytest.mark.slow
def test_a_resumed_training_equals_an_unbroken_one_in_the_lab(tmp_path):
    settings = PPOLagrangianSettings(iterations_per_round=1, calibration_fraction=0.5)
    job = TrainingJob.from_flags("ppo-lag", "winter", 4 * 4096, 0)
    for _ in range(4):
        rounds = train_rounds(job, tmp_path, settings)
        next(rounds)
        next(rounds)
        rounds.close()
    resumed = PolicyFile.load(tmp_path, Agent)

    controller = SafeRL(steps=job.steps)
    controller.settings = replace(controller.settings, training=settings)
    lab = Lab(job.strict_scenarios()[0])
    controller.train(resumed.policy.task, lab)
    assert resumed.origin.finished and controller.samples == lab.samples == job.steps
    for name, array in controller._policy.to_arrays().items():
        assert np.array_equal(array, resumed.policy.to_arrays()[name]), name
