"""Lives: the steps that stand for many cycles, and `bfc life`."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgba

import controllers
from bfc_gym import InputError, load_scenario
from bfc_gym.env import BatteryChargeEnv
from bfc_gym.problem.ageing import Wear
from bfc_gym.problem.conditions import Conditions
from controllers.toolkit.episode import play
from evaluation.running.seeds import random_streams
from evaluation.studies.life.plots import plot_life_against_time
from evaluation.studies.life.run import life_settings
from evaluation.studies.life.simulation import Charge, LifeSettings, simulate_life
from evaluation.studies.life.tables import LifeKey, Tables, tabulate
from evaluation.studies.life.worker import CAUSES, AgeingCell, LifeRecord


def life_under(plated_at, capacity_step=0.02, max_cycles=10_000, plating_factor=1.0, fails_at=1.0):
    """The life of a cell whose capacity is its lithium, and whose plating is a function of the loss."""

    def charge_at(health):
        outcome = "charged" if health.lithium_loss < fails_at else "timeout"
        return Charge(outcome, 1000.0, True, 0.0, Wear(1e5, plated_at(health.lithium_loss)))

    settings = LifeSettings(max_cycles, capacity_step, plating_factor)
    life = simulate_life(charge_at, lambda health: 1 - health.lithium_loss, settings)
    return life.history[-1][0].cycles, life.ended_by, len(life.history)


@pytest.mark.parametrize(
    "plated_at",
    [
        lambda loss: 1e-4,
        lambda loss: 0.02 * max(loss - 0.11, 0),
        lambda loss: 2e-3 if loss > 0.07 else 0.0,
        lambda loss: 1e-3 * math.exp(-15 * loss),
    ],
    ids=["steady", "knee", "jump", "fading"],
)
def test_a_few_charges_give_the_life_of_simulating_every_cycle(plated_at):
    exact, _, every_charge = life_under(plated_at, capacity_step=0)
    cycles, ended_by, charges = life_under(plated_at)
    assert every_charge == exact + 1 and charges < 40
    assert (cycles, ended_by) == (pytest.approx(exact, rel=0.03), "capacity")


def test_without_plating_the_life_is_that_of_the_square_root_law():
    cycles, *_ = life_under(lambda loss: 1e-3, plating_factor=0)
    assert cycles == math.ceil((0.2 / 0.00295) ** 2 * 86_400 / 1e5)


def test_a_life_ends_at_the_most_cycles_or_where_a_charge_fails():
    assert life_under(lambda loss: 0.0, max_cycles=77)[:2] == (77, "max_cycles")
    assert life_under(lambda loss: 0.0, fails_at=0)[:2] == (0, "timeout")
    cycles, ended_by, _ = life_under(lambda loss: 0.0, fails_at=0.15)
    assert (cycles, ended_by) == (pytest.approx((0.15 / 0.00295) ** 2 * 0.864, rel=0.04), "timeout")


def test_a_lifes_means_are_over_its_cycles_and_not_over_its_steps():
    history = dict.fromkeys(["capacity_retention", "plated_lithium"], np.zeros(3))
    history |= {
        f"{name}_loss": np.zeros(3) for name in ("lithium", "anode", "cathode", "electrolyte_transport")
    }
    history |= {
        "cycles": np.array([0, 100, 1000]),
        "charge_time_s": np.array([1000.0, 2000, 2000]),
        "safe": np.array([True, False, False]),
    }
    key = LifeKey("a", 0, LifeSettings(1000, 0.02, 1.0))
    [row] = tabulate("s", {key: LifeRecord("capacity", history)}, []).lives.to_dict("records")
    assert (row["mean_charge_time_s"], row["unsafe_share"]) == pytest.approx((1950, 0.95), rel=1e-3)


def test_no_marker_hides_another_at_the_same_point():
    same = {"plating_factor": 1.0, "cycles": 900, "mean_charge_time_s": 1800.0}
    lives = pd.DataFrame({"controller": list("abcdefghi"), "ended_by": ["timeout", *["capacity"] * 8]} | same)
    lives = lives.assign(unsafe_share=0.0, plated_lithium=0.0)
    [axes] = plot_life_against_time(Tables(lives, pd.DataFrame(), [])).axes
    cut_short, *worn_out = [to_rgba(line.get_markerfacecolor())[3] for line in axes.lines]
    assert 0 < cut_short < 0.5 and worn_out == [0] * 8
    assert len({line.get_marker() for line in axes.lines}) == 9


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((0, 0.02, [1]), "most cycles"), ((9, 2, [1]), "fraction"), ((9, 0.02, [math.nan]), "plating factor")],
)
def test_bad_settings_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        life_settings(*arguments)


@pytest.mark.slow
def test_a_life_is_that_of_a_plain_loop_around_the_environment():
    scenario = load_scenario("blind-plating").replace(conditions=Conditions())
    env = BatteryChargeEnv(scenario)
    cccv = controllers.make("cccv")
    health = {}
    while health.get("capacity_retention", 1) > 0.8:
        observation, info = env.reset(seed=0, options={"health": health})
        cccv.reset(env.task, 0)
        *_, last = play(cccv, env, observation, info)
        health = last.info["health"]
    cell = AgeingCell(scenario, random_streams(0), pickle.dumps(controllers.make("cccv")), False)
    life = cell.live(LifeSettings(10_000, 0.02, 1.0))
    assert life.history["anode_loss"][-1] == pytest.approx(health["anode_loss"], rel=0.05)
    assert life.history["cycles"][-1] == pytest.approx(health["cycles"], rel=0.05)
    assert life.charges_simulated < health["cycles"] / 2


@pytest.mark.slow
def test_the_command_reports_resumes_and_loses_nothing(folder, bfc, write):
    write(folder / "s.toml", 'base = "blind-plating"\ninitial_soc = 0.6\ntarget_soc = 0.7')
    write(folder / "bad.py", "class Bad:\n    def act(self, measurement):\n        raise KeyError('$oops')")
    run = ["life", "-s", "s.toml", "--seeds", "0", "-j", "1", "--out", "out", "-c", "cccv", "-c", "oracle"]
    run += ["--plating-factor", "1", "--plating-factor", "3"]
    assert "bad.py:Bad ended early in 2 of 2 lives: with 0.0% of the lithium lost: KeyError" in bfc(
        *run, "-c", "bad.py:Bad"
    )
    lives = pd.read_csv("out/lives.csv").set_index(["controller", "plating_factor"])
    cycles = lives["cycles"]
    assert cycles["cccv", 3] < cycles["cccv", 1] < cycles["oracle", 1] == cycles["oracle", 3]
    assert lives["ended_by"].tolist() == ["capacity"] * 4 + ["error"] * 2
    assert lives["unsafe_share"].dropna().tolist() == [1, 1, 0, 0]
    steps = pd.read_csv("out/histories.csv")
    assert steps[list(CAUSES)].sum(axis=1).to_numpy() == pytest.approx(
        1 - steps["capacity_retention"].to_numpy()
    )
    assert all((folder / "out" / name).stat().st_size > 10_000 for name in ("capacity.png", "life.png"))

    next((folder / "out/lives").glob("cccv*")).write_bytes(b"damaged")
    assert "3 of 4 lives are done" in bfc(*run)
    assert pd.read_csv("out/lives.csv")["cycles"].tolist() == cycles.dropna().tolist()
    assert "--overwrite" in bfc(*run, "--max-cycles", "5", code=2)
    assert len(pd.read_csv("out/lives.csv")) == 4
