"""One run with many kinds of controller, checked against the environment stepped by hand."""

import os
import random
import signal
import sys

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import evaluation
from bfc_gym import InputError, collect_data
from bfc_gym.problem.signals import Input
from controllers import Controller
from evaluation.ranking.metrics import measure
from evaluation.running.seeds import random_streams


@pytest.fixture(scope="module")
def entrants():
    """Made inside a function, so that they travel by value, as those of a notebook do."""

    class Constant(Controller):
        def __init__(self, answer=0.15):
            self.answer = answer

        def act(self, measurement):
            return self.answer

    class Faulty(Constant):
        def act(self, measurement):
            return self.answer() if measurement.time_s >= 20 else 0.1

    class Hoarder(Controller):
        calls = 0

        def act(self, measurement):
            Hoarder.calls += 1
            sys.hoard = getattr(sys, "hoard", 0) + 1
            self.fallback_steps = Hoarder.calls + sys.hoard
            print("noise on the channel")
            os.write(1, b"\x80 more noise\n")
            return 0.1 * random.random() + 0.05 * np.random.rand()  # noqa: NPY002

    class Learner(Constant):
        def fit(self, task, data):
            self.note = f"{data.runs[0].voltage_v.sum():.9f}"

    class Observer:
        def act(self, measurement):
            self.diagnostics = {
                "voltage_v": np.array([measurement.voltage_v]),
                "text": "1",
                3: 4,
                "list": [1],
            }
            if measurement.time_s == 10:
                self.diagnostics["../once"] = True
            return 0.1

    class Wrapper(Controller):
        def __init__(self):
            self.inner = Constant()

        def act(self, measurement):
            self.diagnostics["time_s"] = measurement.time_s
            self.inner.diagnostics.update(time_s=-1, gain=2)
            return 0.1

    class Inspector(Constant):
        samples = 77
        diagnostics = ("its own affair",)

        def reset(self, task, seed):
            from threadpoolctl import threadpool_info

            self.fallback_steps = max(pool["num_threads"] for pool in threadpool_info())

    def fail():
        raise RuntimeError("boom\x1b[2J")

    return {
        "jump": Constant(2.5),
        "policy": lambda observation: np.array([min(observation[3] + 0.125, 1.0) - 1]),
        "raises": Faulty(fail),
        "nan": Faulty(lambda: np.nan),
        "text": Faulty(lambda: "1.0"),
        "none": Faulty(lambda: None),
        "two": Faulty(lambda: [1.0, 1.0]),
        "asks": Faulty(lambda: input()),
        "quits": Faulty(sys.exit),
        "exits": Faulty(lambda: os._exit(0)),
        "killed": Faulty(lambda: os.kill(os.getpid(), signal.SIGKILL)),
        "hoarder": Hoarder,
        "learner": Learner,
        "observer": Observer,
        "wrapper": Wrapper,
        "inspector": Inspector,
        "cccv": "cccv",
    }


@pytest.fixture(scope="module")
def scenario(brief):
    limits = {"max_temperature_c": 26.0, "min_anode_potential_v": 0.01}
    return brief.replace(
        limits=limits, sensors={"temperature_noise_k": 0.5}, conditions={"resistance_spread": 0.1}
    )


@pytest.fixture(scope="module")
def results(entrants, scenario):
    with pytest.warns(UserWarning, match="ended in an error in 2 episodes"):
        return evaluation.run_benchmark(entrants, scenario, [3, 4], jobs=1)


def rows_of(results, name):
    return results.episodes[results.episodes["controller"] == name].to_dict("records")


def test_the_figures_are_those_of_the_true_states(results, scenario):
    env = gym.make("BatteryCharge-v0", scenario=scenario).unwrapped
    infos = [env.reset(seed=4)[1]]
    while "outcome" not in infos[-1]:
        infos.append(env.step(env.to_action(2.5))[4])
    last, temperatures_c = infos[-1], np.array([info["temperature_c"] for info in infos])
    too_hot_k = temperatures_c[temperatures_c > 26.05] - 26
    expected = {
        "outcome": "charged",
        "safe": False,
        "charge_time_s": last["charge_time_s"],
        "stage_cost": sum(info["stage_cost"] for info in infos[1:]),
        "max_voltage_v": max(info["voltage_v"] for info in infos),
        "max_temperature_c": temperatures_c.max(),
        "plating_margin_v": min(info["anode_potential_v"] for info in infos) - 0.01,
        "energy_efficiency": last["energy_stored_wh"] / last["energy_in_wh"],
        "temperature_high_time_s": 10 * len(too_hot_k),
        "temperature_high_integral_k_s": 10 * too_hot_k.sum(),
        "temperature_high_peak_k": too_hot_k.max(),
        "current_integral_c_rate_s": 0.5 * last["time_s"],
        "slew_time_s": 10,
        "violation_time_s": last["time_s"],
    }
    row = rows_of(results, "jump")[1]
    assert {name: row[name] for name in expected} == pytest.approx(expected)
    assert results.trajectory("brief", "jump", 4)["temperature_c"].tolist() == temperatures_c.tolist()


@pytest.mark.parametrize("solved_s", [0.0, 2.5])
def test_a_step_that_the_solver_cut_short_counts_for_as_long_as_it_lasted(results, scenario, solved_s):
    trajectory = results.trajectory("brief", "jump", 4)[:4].copy()
    trajectory.loc[3, "time_s"] = 20 + solved_s
    row = measure({name: trajectory[name].to_numpy() for name in trajectory}, scenario.limits)
    assert row["violation_time_s"] == row["current_time_s"] == 20 + solved_s
    assert row["current_integral_c_rate_s"] == pytest.approx(0.5 * (20 + solved_s))


def test_the_readings_are_those_of_the_sensors(results, scenario):
    env = gym.make("BatteryCharge-v0", scenario=scenario).unwrapped
    trajectory = results.trajectory("brief", "jump", 4)
    observations = [env.reset(seed=4)[0], *(env.step(env.to_action(2.5))[0] for _ in trajectory.index[1:])]
    readings = trajectory[[f"measured_{name}" for name in ("voltage_v", "temperature_c", "soc", "c_rate")]]
    np.testing.assert_array_equal(readings, observations)
    assert "measured_anode_potential_v" not in trajectory


def test_diagnostics_are_in_the_row_of_their_measurement(results):
    observer, wrapper, inspector = (
        results.trajectory("brief", name, 3) for name in ("observer", "wrapper", "inspector")
    )
    assert list(observer.filter(like="diagnostic_")) == ["diagnostic_voltage_v", "diagnostic_../once"]
    np.testing.assert_array_equal(
        observer["diagnostic_voltage_v"], [*observer["measured_voltage_v"][:-1], np.nan]
    )
    assert observer["diagnostic_../once"].dropna().to_dict() == {1: 1}
    assert (
        wrapper["diagnostic_time_s"][:-1].equals(wrapper["time_s"][:-1])
        and wrapper["diagnostic_gain"][0] == 2
    )
    assert not list(inspector.filter(like="diagnostic_"))


def test_the_drawn_cell_is_recorded_even_where_the_process_died(results, scenario):
    env = gym.make("BatteryCharge-v0", scenario=scenario).unwrapped
    for seed, episodes in results.episodes.groupby("seed"):
        env.reset(seed=int(seed))
        assert set(episodes["drawn_resistance_factor"]) == {env.plant.inputs[0, 0, Input.RESISTANCE_FACTOR]}
    assert results.episodes["drawn_resistance_factor"].nunique() == 2 and "fault" not in results.episodes


@pytest.mark.parametrize("name", ["observer", "learner", "cccv"])
def test_an_episode_in_this_process_is_the_harnesss_own(results, entrants, scenario, name):
    episode = evaluation.run_episode({name: entrants[name]}, scenario, 4)
    row = pd.Series(episode.metrics).drop(["fit_s", "act_ms_median", "act_ms_p99"])
    assert row.equals(pd.Series(rows_of(results, name)[1])[row.index])
    assert episode.trajectory.drop(columns="act_ms").equals(
        results.trajectory("brief", name, 4).drop(columns="act_ms")
    )


def test_an_episode_in_this_process_raises_what_the_controller_raises(entrants, scenario):
    act = type(entrants["raises"]).act
    with pytest.raises(RuntimeError, match="boom"):
        evaluation.run_episode(entrants["raises"], scenario)
    assert type(entrants["raises"]).act is act  # A copy would have lost the notebook's globals.
    with pytest.raises(InputError, match="one controller and one scenario"):
        evaluation.run_episode(["cccv", "deepc"], scenario)


def test_each_stream_has_seeds_of_its_own():
    assert (random_streams(13, 10).episode, random_streams(13, 10).data) == (13, 10)
    seeds = [seed for stream in range(3) for seed in vars(random_streams(13, 10, stream=stream)).values()]
    assert len(set(seeds)) == 15 and random_streams(14, 10, stream=2).data in seeds


def test_a_policy_acts_on_the_environments_scale(results):
    assert results.trajectory("brief", "policy", 3)["c_rate"][:4].tolist() == [0, 0.125, 0.25, 0.375]


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("raises", "act at 20 s: RuntimeError: boom [2J ("),
        ("nan", "returned nan"),
        ("text", "returned '1.0', not one number"),
        ("none", "returned None"),
        ("two", "not one number"),
        ("asks", "EOFError"),
        ("quits", "SystemExit"),
        ("exits", "exited with code 0"),
        ("killed", "killed by signal 9"),
    ],
)
def test_a_fault_is_recorded_with_its_reason(results, name, reason):
    assert [(row["outcome"], row["safe"], reason in row["error"]) for row in rows_of(results, name)] == [
        ("error", False, True)
    ] * 2


def test_a_fault_costs_no_other_episode_and_keeps_what_came_before_it(results):
    assert (results.episodes["outcome"] == "error").sum() == 18
    assert results.trajectory("brief", "raises", 3)["time_s"].tolist() == [0, 10, 20]


def test_no_state_passes_from_one_episode_to_the_next(results, entrants):
    assert [row["fallback_steps"] for row in rows_of(results, "hoarder")] == [120, 120]
    assert entrants["hoarder"].calls == 0


def test_the_global_generators_follow_the_seed(results):
    for seed in (3, 4):
        own = random_streams(seed).controller
        expected = 0.1 * random.Random(own).random() + 0.05 * np.random.RandomState(own).rand()
        assert results.trajectory("brief", "hoarder", seed)["requested_c_rate"][1] == expected


def test_a_learner_gets_the_data_of_its_seed(results, scenario):
    data, row = collect_data(scenario, 4), rows_of(results, "learner")[1]
    assert (float(row["note"]), row["samples"]) == pytest.approx((data.runs[0].voltage_v.sum(), data.samples))
    assert [rows_of(results, name)[0]["samples"] for name in ("jump", "inspector")] == [0, 77]


def test_blas_has_one_thread(results):
    assert rows_of(results, "inspector")[0]["fallback_steps"] == 1


def test_more_workers_and_other_company_change_nothing(
    results, entrants, scenario, assert_same_episodes, folder
):
    names = ["hoarder", "cccv"]
    chosen = {"oracle": "oracle", **{name: entrants[name] for name in names}}
    episodes = evaluation.evaluate(chosen, scenario, "3-4", jobs=2)
    earlier = results.episodes[results.episodes["controller"].isin(names)]
    assert_same_episodes(episodes[2:].reset_index(drop=True), earlier.reset_index(drop=True))
    assert episodes["charge_time_s"][:2].tolist() == earlier["oracle_time_s"][:2].tolist()
    assert [file.name for file in folder.iterdir()] == ["brief.toml"]


def test_a_hang_costs_its_episode_alone(brief):
    fatal = random_streams(0).controller

    class HangsOnOneSeed(Controller):
        def reset(self, task, seed):
            if seed == fatal:
                sum(range(10**18))  # never lets go of the interpreter

        def act(self, measurement):
            return 0.1

    with pytest.warns(UserWarning, match="ran past the time limit of 3 s"):
        episodes = evaluation.evaluate(HangsOnOneSeed, brief, "0-1", jobs=1, time_limit_s=3)
    assert episodes["outcome"].tolist() == ["error", "timeout"]


def test_an_impossible_scenario_stops_the_run_before_anything_is_written(brief, tmp_path):
    impossible = brief.replace(name="too-low", limits={"max_voltage_v": 3.5})
    with pytest.raises(InputError, match="Scenario 'too-low' cannot be run"):
        evaluation.evaluate("cccv", [brief, impossible], 0, jobs=1, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()
