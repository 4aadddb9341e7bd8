"""The damage of one charge, and the health that goes from one episode to the next."""

import gymnasium as gym
import numpy as np
import pytest

from bfc_gym import InputError, load_scenario
from bfc_gym.cell.materials import find_equilibrium
from bfc_gym.cell.model import mesh_points, parameterised_model
from bfc_gym.plant.health import wear_of_cycle
from bfc_gym.plant.rest import RestingCell
from bfc_gym.problem.ageing import Duty, Health, Wear, after_cycles
from bfc_gym.problem.conditions import Conditions

MEAN_CELL = load_scenario("blind-plating").replace(conditions=Conditions())
SHORT = {"initial_soc": 0.5, "target_soc": 0.55, "conditions": {"initial_soc_spread": 0.01}}


def last_info(env, c_rate, seed=0, **options):
    _, info = env.reset(seed=seed, options=options)
    while "outcome" not in info:
        assert "health" not in info
        *_, info = env.step(env.to_action(c_rate))
    return info


def test_lithium_plates_only_below_0_v_and_as_much_as_in_measured_cells(make, play):
    rows = play(make(MEAN_CELL), [0.75] * 200)
    onset = (rows.lowest_anode_potential_v < 0).idxmax()
    assert onset > 50 and not rows.plating_loss_ah[:onset].any() and rows.plating_loss_ah.iloc[-1] > 1e-4

    env = make(MEAN_CELL)
    _, info = env.reset(seed=0)
    while "outcome" not in info:
        held_at_4_2_v = info["c_rate"] + 2 * (4.19 - info["voltage_v"])
        *_, info = env.step(env.to_action(min(2.0, held_at_4_2_v)))
    # The harshest charge of each cell of Konz et al. (2023) lost 0.2 to 1.3 %.
    assert 0.002 < info["plating_loss_ah"] / env.task.capacity_ah < 0.013


@pytest.mark.slow
def test_the_plating_loss_is_the_laws_integral_over_pybamms_own_solution(make, play, pybamm):
    model, values = parameterised_model(MEAN_CELL.cell)
    equilibrium = find_equilibrium(values)
    for side, stoichiometry in zip(("negative", "positive"), equilibrium.stoichiometry_at(0.1), strict=True):
        full = values[f"Maximum concentration in {side} electrode [mol.m-3]"]
        values[f"Initial concentration in {side} electrode [mol.m-3]"] = stoichiometry * full
    values |= dict.fromkeys(("Ambient temperature [K]", "Initial temperature [K]"), 297.15)
    values["Current function [A]"] = -1.5 * equilibrium.capacity_ah
    simulation = pybamm.Simulation(
        model, parameter_values=pybamm.ParameterValues(values), var_pts=mesh_points(model, MEAN_CELL.cell)
    )
    solution = simulation.solve([0, 900], t_interp=np.arange(0.5, 900))
    thermal_v = 8.314462 * solution["Volume-averaged cell temperature [K]"].entries / 96485.33
    below = np.minimum(solution["Negative electrode surface potential difference [V]"].entries, 0) / thermal_v
    density_a_m2 = 0.0965 * (np.exp(-0.7 * below) - np.exp(0.3 * below)).mean(axis=0)
    surface_m2 = 3 * values["Negative electrode active material volume fraction"] / 5.86e-6 * 85.2e-6 * 0.1027
    expected_ah = 0.35 * surface_m2 * density_a_m2.sum() / 3600
    for engine in ("fast", "pybamm"):
        rows = play(make(MEAN_CELL, engine=engine), [1.5] * 30)
        assert rows.plating_loss_ah[30] == pytest.approx(expected_ah, rel=0.01)


def test_a_plain_loop_ages_a_cell_and_lowers_its_anodes_margin(make):
    env = make(MEAN_CELL)
    infos = [last_info(env, 0.55, health={}, cycles=400)]
    for _ in range(2):
        infos.append(last_info(env, 0.55, health=infos[-1]["health"], cycles=400))
    first, second, third = (info["health"] for info in infos)
    assert third["cycles"] == 1200
    for key in Health._fields[:4]:
        assert 0 < first[key] < second[key] < third[key]
        assert env.plant.drawn(0)[key] == second[key]
    assert env.plant.drawn(0)["state_of_health"] == pytest.approx(second["capacity_retention"])
    assert infos[2]["anode_potential_v"] < infos[1]["anode_potential_v"] < infos[0]["anode_potential_v"]


def test_plated_lithium_is_lost_in_every_cycle(make):
    env = make(MEAN_CELL, target_soc=0.6)
    once, tenfold = (last_info(env, 1.3, cycles=cycles) for cycles in (1, 10))
    assert tenfold["health"]["plated_lithium"] == pytest.approx(10 * once["health"]["plated_lithium"])
    share = once["plating_loss_ah"] / env.task.capacity_ah
    assert once["health"]["plated_lithium"] == pytest.approx(share, rel=0.05) and share > 1e-4


def test_without_the_option_the_drawn_losses_are_the_start(make):
    env = make("aged-fleet", **SHORT)
    health = last_info(env, 0.5, cycles=0)["health"]
    assert (
        health["lithium_loss"] == pytest.approx(env.plant.drawn(0)["lithium_loss"]) and health["cycles"] == 0
    )
    drawn = env.plant.drawn(0)
    env.reset(seed=0, options={"health": {}})
    changed = {key for key, value in env.plant.drawn(0).items() if value != pytest.approx(drawn[key])}
    assert changed == {*Health._fields[:4], "state_of_health"}


def test_many_cycles_at_once_are_as_many_single_ones():
    wear = Wear(sei_exposure_s=1e5, plated_lithium=1e-4)
    health = Health()
    for _ in range(50):
        health = after_cycles(health, wear, 1)
    assert health == pytest.approx(after_cycles(Health(), wear, 50))


@pytest.mark.parametrize(("temperature_c", "measured"), [(16, 0.1026), (28, 0.0918), (40, 0.1126)])
def test_the_lithium_loss_is_that_of_the_measured_m50t_cells(make, temperature_c, measured):
    """Each is the mean of a pair of Kirkaldy et al. (2024), after 6,204 cycles in 258 days."""
    test = {"initial_soc": 0.7, "target_soc": 0.85, "ambient_c": temperature_c}
    env = make(MEAN_CELL, **test, limits={"max_temperature_c": 60})
    duty = Duty(cycle_s=258 * 86_400 / 6204, discharge_c_rate=1.0)
    history = [Health()]
    for _ in range(4):
        last_info(env, 0.3, health=history[-1]._asdict())
        wear = wear_of_cycle(env.plant, np.array([0]), RestingCell(env.plant.engine.equilibrium), duty)
        history.append(after_cycles(history[-1], Wear(*(each.item() for each in wear)), 6204 / 4))
    assert history[4].lithium_loss == pytest.approx(measured, abs=0.02)
    assert history[4].lithium_loss / history[1].lithium_loss == pytest.approx(4**0.5, rel=0.1)


@pytest.mark.parametrize("scenarios", ["blind-plating", ["module", "blind-plating"]])
def test_a_vector_environment_takes_the_health_that_it_gave(make, scenarios):
    envs = gym.make_vec("BatteryCharge-v0", 3, scenario=scenarios, autoreset_mode="Disabled", **SHORT)
    single = make(scenarios, **SHORT)
    envs.reset(seed=0, options={"health": {"lithium_loss": [0.0, 0.05, 0.1]}, "cycles": 100})
    c_rates = [0.4, 0.5, 1.0]
    infos = {}
    while "health" not in infos:
        *_, infos = envs.step(envs.to_action(np.array(c_rates)))
    assert infos["_health"].tolist() == [False, False, True]
    expected = last_info(single, 1.0, seed=2, health={"lithium_loss": 0.1}, cycles=100)["health"]
    assert {key: infos["health"][key][2] for key in expected} == expected

    with pytest.raises(InputError, match=r"sub-environment 0.*reset_mask"):
        envs.reset(options={"health": infos["health"]})
    _, first = envs.reset(seed=0, options={"health": infos["health"], "reset_mask": infos["_health"]})
    assert first["voltage_v"][2] == single.reset(seed=2, options={"health": expected})[1]["voltage_v"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"health": 0.8}, "health is a dict"),
        ({"health": {"lithium_los": 0.1}}, "lithium_loss"),
        ({"health": {"anode_loss": 12}}, "a fraction from 0 to 0.9"),
        ({"health": {"anode_loss": float("nan")}}, "a fraction"),
        ({"health": {"plated_lithium": 0.1}}, "part of lithium_loss"),
        ({"health": {"capacity_retention": 0.8}}, "cannot be set"),
        ({"cycles": -1}, "cycles must be a number from 0"),
    ],
)
def test_a_bad_health_is_refused(make, options, message):
    with pytest.raises(InputError, match=message):
        make().reset(options=options)


def test_a_cell_that_has_lost_all_it_can_still_starts(make):
    env = make(MEAN_CELL)
    health = last_info(env, 2.0, cycles=100_000)["health"]
    assert health["lithium_loss"] == 0.9
    assert np.isfinite(list(last_info(env, 0.1, health=health)["health"].values())).all()
