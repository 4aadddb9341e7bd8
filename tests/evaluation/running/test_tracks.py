"""Entries learn once for a block of seeds, and the harness says what they used."""

import threading

import pytest

import evaluation
from bfc_gym import Action, load_scenario
from controllers import Controller
from controllers.registry import BUILT_IN


class Steady(Controller):
    def act(self, measurement):
        return Action(0.15, 1.0)


class Modeller(Steady):
    def train(self, task, lab):
        lab.nominal_model()


class Experimenter(Steady):
    samples, track = 1, "data"

    def __init__(self, log):
        self.log = log

    def train(self, task, lab):
        with self.log.open("a") as log:
            print("trained", file=log)
        self.envs = lab.make_vec(3)
        self.note = str(self.envs.reset(seed=0)[1]["soc"][0])
        self.envs.step(self.envs.to_action(0.1))


class Uncopyable(Steady):
    def fit(self, task, data):
        self.lock, self.note = threading.Lock(), str(data.runs[0].soc[0])


class OldTrainer(Steady):
    def train(self, mode=True):
        raise AssertionError("this is no lab's")


class Broken(Steady):
    def train(self, task, lab):
        raise KeyError("gain")


@pytest.fixture(scope="module")
def blocks(brief):
    drawn = {"conditions": {"initial_soc_spread": 0.005}, "thermal": {"max_heating_w": 2}}
    return brief.replace(
        target_soc=0.5, **drawn, judging={"seeds_per_fit": 2, "seeds": 4, "reference": "optimum"}
    )


@pytest.mark.slow
def test_tracks_samples_and_blocks(blocks, tmp_path):
    log = tmp_path / "log"
    entrants = [Steady, Modeller, Experimenter(log), Uncopyable, OldTrainer, Broken, "optimum"]
    for _ in range(2):  # the second run resumes
        with pytest.warns(UserWarning, match="Broken ended in an error in 4 episodes.*train: KeyError"):
            results = evaluation.run_benchmark(entrants, blocks, jobs=1, out=tmp_path / "out")
        assert log.read_text().split() == ["trained"] * 2
    board, episodes = results.leaderboard().set_index("controller"), results.episodes.set_index("controller")
    assert board["track"][["Steady", "Modeller", "Experimenter", "optimum"]].tolist() == [
        "data",
        "model",
        "lab",
        "",
    ]
    assert board["samples"][["Steady", "Modeller", "Experimenter"]].tolist() == [0, 0, 3]
    for name in ("Experimenter", "Uncopyable"):
        first, second, third, fourth = episodes.loc[name, "note"]
        assert first == second != third == fourth
    assert (episodes.drop("Broken")["outcome"] == "charged").all()
    steady = episodes.loc["Steady"]
    assert steady["reference_objective"].tolist() == episodes.loc["optimum", "objective"].tolist()
    assert steady["thermal_energy_wh"].tolist() == pytest.approx((steady["end_time_s"] / 3600).tolist())


def test_the_plots_show_the_hidden_anode_and_the_second_input(stored_results):
    results = evaluation.load_results(stored_results.with_name("results-v2"))
    charges = {"best": results.trajectory("short-deadline", "optimum", 0)}
    figure = evaluation.plot_charges(charges, load_scenario("deadline").limits)
    drawn = {axes.get_ylabel(): axes.lines[0].get_ydata() for axes in figure.axes}
    assert drawn["Heating (W)"].tolist() == charges["best"]["thermal_w"].tolist()
    assert drawn["Anode potential (V)"].tolist() == charges["best"]["anode_potential_v"].tolist()


def test_training_has_a_time_limit_of_its_own(brief):
    class Endless(Steady):
        def train(self, task, lab):
            threading.Event().wait()

    with pytest.warns(UserWarning, match="fit and train: .* time limit of 0.5 s"):
        episodes = evaluation.evaluate(Endless, brief, 0, jobs=1, train_time_limit_s=0.5)
    assert episodes["outcome"].item() == "error"


@pytest.mark.slow
def test_every_controller_of_1_0_runs_on_the_challenge():
    names = [name for name, each in BUILT_IN.items() if each.default] + ["cccv,safety_filter=true"]
    scenario = load_scenario("deadline").replace(module={"cells": 2}, judging={"reference": "oracle"})
    episodes = evaluation.evaluate(names, scenario, 100, jobs=1)
    assert set(episodes["outcome"]) <= {"charged", "timeout"} and (episodes["thermal_energy_wh"] > 0).all()
