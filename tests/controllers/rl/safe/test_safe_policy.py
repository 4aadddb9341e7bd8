"""`safe-rl` as a controller, and its files. None of this needs torch."""

import dataclasses
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

import controllers
from bfc_gym import InputError, Lab, Measurement, load_scenario
from bfc_gym.env import BatteryChargeEnv
from bfc_gym.problem.scenario_files import SUITES
from bfc_gym.support.archive import open_archive, save_archive
from controllers.rl.controller import RL
from controllers.rl.policy_file import PolicyFile
from controllers.rl.safe.agent import Agent
from controllers.rl.safe.controller import SHIPPED_POLICIES, AgentController, SafeRL
from controllers.rl.safe.history import MeasurementHistory
from controllers.toolkit.episode import BatchMeasurement

# A short training on `deadline`, which every later release has to open. Never write it again.
STORED = Path(__file__).parents[3] / "stored" / "safe-policy.npz"


def task_of(name, **changes):
    return load_scenario(name).replace(**changes).task(5.2053)


def actions_of(controller, task, anode_v=None, first_v=3.35):
    controller.reset(task, 0)
    readings = [(first_v, 24, 0.1, 0)]
    readings += [(3.5 + k / 100, 24 + k / 5, 0.1 + k / 150, 0.3 + k % 3 / 20) for k in range(1, 9)]
    return [controller.act(Measurement(k * task.step_s, *each, anode_v)) for k, each in enumerate(readings)]


@pytest.mark.parametrize("name", SUITES["challenge"])
def test_each_task_of_the_challenge_gets_its_policy_and_is_charged_safely(name, charge):
    controller = controllers.make("safe-rl")
    episode = charge(controller, name, 100, fit=False)
    assert episode.good and (name == "deadline" or episode.time_s < 4000)
    origin = PolicyFile.load(SHIPPED_POLICIES / f"{name}.npz", Agent).origin
    assert origin.scenario_fingerprint == load_scenario(name).fingerprint(), "Train it again."
    assert (controller.note, controller.samples) == (f"trained on {name}", origin.samples)


@pytest.mark.parametrize("name", SUITES["field"])
def test_each_task_of_the_field_gets_a_policy_from_randomised_cells(name, charge):
    controller = controllers.make("safe-rl")
    assert charge(controller, name, 102, fit=False).good
    file = PolicyFile.load(SHIPPED_POLICIES / f"{name}.npz", Agent)
    assert file.origin.scenario_fingerprint == load_scenario(name).fingerprint(), "Train it again."
    assert controller.note == f"trained on {name}" and file.policy.start_socs[1] > 0.5


def test_a_start_that_the_policy_has_not_met_is_handed_over_or_gives_a_warning(charge):
    wide_starts = load_scenario("blind-plating").replace(initial_soc=0.4)
    task = task_of("blind-plating")
    assert charge("safe-rl", wide_starts, 100, fit=False).good

    at_40_percent = Measurement(0, 3.7, 24, 0.4, 0)
    shipped = SafeRL()
    shipped.reset(task, 0)
    with warnings.catch_warnings(action="error"):
        shipped.act(at_40_percent)
    assert shipped._agent.start_socs is not None
    own = SafeRL(SHIPPED_POLICIES / "blind-plating.npz")
    own.reset(task, 0)
    with pytest.warns(UserWarning, match="start at an SOC of 0.00 to 0.20"):
        own.act(at_40_percent)


def test_the_choice_goes_by_the_task_and_takes_no_step_in_the_lab():
    controller, lab = SafeRL(), Lab("winter")
    controller.train(task_of("blind-plating", thermal={"max_heating_w": 5, "max_cooling_w": 5}), lab)
    assert (controller.note, lab.samples) == ("trained on winter", 0)


@pytest.mark.parametrize(
    ("path", "task", "cause"),
    [
        (None, task_of("paper"), "nearest shipped policy.*bfc train --algo ppo-lag"),
        (None, task_of("winter", limits={"max_temperature_c": 40}), "max_temperature_c = 45.0, not 40.0"),
        (None, task_of("winter").replace(capacity_ah=3), "capacity_ah"),
        (STORED, task_of("winter"), "This policy.*another task"),
    ],
)
def test_a_task_that_no_policy_was_made_for_is_refused(path, task, cause):
    with pytest.raises(InputError, match=cause):
        SafeRL(path).reset(task, 0)


def test_it_never_reads_the_anode():
    measured = task_of("winter", sensors={"anode_potential": True})
    blind = actions_of(SafeRL(), task_of("winter"))
    assert actions_of(SafeRL(), measured, -0.05) == actions_of(SafeRL(), measured, 0.2) == blind


def test_it_remembers_the_reading_at_rest_but_no_earlier_episode():
    controller, task = SafeRL(), task_of("blind-plating")
    first = actions_of(controller, task)
    assert actions_of(controller, task, first_v=3.3)[-1] != first[-1]
    assert actions_of(controller, task) == first


def test_a_reset_clears_the_history_of_one_sub_environment_and_leaves_the_other():
    task = task_of("winter")
    both = MeasurementHistory(task, 2)
    first = MeasurementHistory(task, 1)
    second = MeasurementHistory(task, 1)
    for step, values in enumerate(np.random.default_rng(0).random((20, 5, 2))):
        for history, columns in ((both, [0, 1]), (first, [0]), (second, [1])):
            history.add(BatchMeasurement(*values[:, columns]), heating=values[0, columns])
        if step == 15:
            both.reset(np.array([False, True]), BatchMeasurement(*values))
            second = MeasurementHistory(task, 1)
            second.reset(np.array([True]), BatchMeasurement(*values[:, [1]]))
    assert np.array_equal(both.features(), np.concatenate([first.features(), second.features()]))


def test_a_larger_back_off_keeps_the_anode_further_from_its_limit(charge):
    agent = PolicyFile.load(SHIPPED_POLICIES / "blind-plating.npz", Agent).policy
    lowest_v = []
    for more in (0.0, 0.5):
        wider = AgentController(
            dataclasses.replace(agent, back_offs=agent.back_offs + np.array([more, 0, 0, 0]))
        )
        for seed in range(100, 104):
            infos = []
            charge(wider, "blind-plating", seed, fit=False, each_step=infos.append)
            lowest_v.append(min(info["lowest_anode_potential_v"] for info in infos))
    assert np.mean(lowest_v[4:]) - np.mean(lowest_v[:4]) == pytest.approx(0.005, abs=0.002)


def test_it_runs_without_torch_and_says_what_a_training_needs():
    script = """
import sys; sys.modules["torch"] = None
import bfc_gym, controllers
task, rl = bfc_gym.load_scenario("blind-plating").task(5.2053), controllers.make("safe-rl")
rl.reset(task, 0)
assert rl.act(bfc_gym.Measurement(0, 3.35, 25, 0.1, 0)) > 0
controllers.make("safe-rl,steps=1").train(task, bfc_gym.Lab("blind-plating"))
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert 'pip install ".[rl]"' in result.stderr.splitlines()[-1]


def test_the_stored_policy_acts_as_it_did():
    controller = controllers.make(f"safe-rl,path={STORED}")
    last = actions_of(controller, BatteryChargeEnv("deadline").task)[-1]
    assert (last.c_rate, last.thermal_w) == pytest.approx((0.326876, 0.649843), abs=1e-5)
    assert controller.samples == 46_976


def test_the_stored_policy_of_version_2_has_a_chargers_limits_and_a_warm_start():
    """The sample is untrained, and always asks for more current."""
    controller = SafeRL(STORED.with_name("safe-policy-v2.npz"))
    task = task_of("blind-plating", initial_temperature_c=30, limits={"max_power_w": 20, "max_current_a": 2})
    assert actions_of(controller, task)[-1] == pytest.approx(2 / 5.2053)
    with pytest.raises(InputError, match=r"initial_temperature_offset_k = 6\.0, not 0"):
        controller.reset(task.replace(initial_temperature_offset_k=0), 0)


@pytest.mark.parametrize(
    "damage",
    [
        lambda arrays: arrays.pop("task"),
        lambda arrays: arrays.update(task=np.frombuffer(b'{"step_s": -1}', np.uint8)),
        lambda arrays: arrays.update(task=np.frombuffer(b"[", np.uint8)),
        lambda arrays: arrays.pop("actor_weights_2"),
        lambda arrays: arrays.pop("estimator_biases_1"),
        lambda arrays: arrays.update(actor_weights_0=arrays["actor_weights_0"][:, 1:]),
        lambda arrays: arrays.update(margins=np.zeros(3)),
        lambda arrays: arrays.update(margins=np.array(list("abcd"))),
        lambda arrays: arrays.update(estimator_biases_0=arrays["estimator_biases_0"] * np.nan),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, damage):
    with open_archive(STORED, Agent.FILE_KIND, 1) as (header, arrays):
        damage(arrays)
    save_archive(tmp_path / "policy.npz", Agent.FILE_KIND, 1, header, arrays)
    with pytest.raises(InputError, match="damaged"):
        SafeRL(tmp_path)


@pytest.mark.parametrize(
    ("misuse", "cause"),
    [
        (lambda: RL(STORED), "is a safe-rl policy file"),
        (lambda: SafeRL(STORED.with_name("policy.npz")), "Give a safe-rl policy file"),
        (lambda: SafeRL(STORED, steps=1), "not both"),
        (lambda: SafeRL(steps=0), "steps must be"),
        (lambda: SafeRL(steps=1).reset(task_of("winter"), 0), "Call `train"),
        (lambda: SafeRL().act(Measurement(0, 3.35, 25, 0.1, 0)), "Call `reset"),
    ],
)
def test_a_misuse_is_named(misuse, cause):
    with pytest.raises(InputError, match=cause):
        misuse()
