"""The degradation modes as inputs of the built model, against PyBaMM's own electrode balance."""

import json
import pickle

import numpy as np
import pytest

from bfc_gym import InputError, load_scenario
from bfc_gym.cell.model import parameterised_model
from bfc_gym.plant.draws import lowest_state_of_health
from bfc_gym.plant.nominal import NominalModel
from bfc_gym.plant.plant import Plant
from bfc_gym.problem.cell_spec import Cell
from bfc_gym.problem.conditions import Conditions
from bfc_gym.problem.signals import Output

WORN = {"lithium_loss": 0.15, "anode_loss": 0.12, "cathode_loss": 0.08}
FLEET = {
    "ageing_spread": 1.0,
    **{name: loss / 2 for name, loss in WORN.items()},
    **{f"{name}_spread": 0.3 for name in WORN},
}


def with_conditions(name, **conditions):
    return load_scenario(name).replace(conditions=Conditions(**conditions))


def degraded(pybamm, values, lithium_loss=0.0, anode_loss=0.0, cathode_loss=0.0):
    """Return the degraded parameters, and the fresh and the degraded balance from PyBaMM's own solver."""
    symbols = pybamm.LithiumIonParameters()
    values = pybamm.ParameterValues(values)
    amounts = {"Q_n": symbols.n.Q_init, "Q_p": symbols.p.Q_init, "Q_Li": symbols.Q_Li_particles_init}
    amounts = {name: float(values.evaluate(symbol)) for name, symbol in amounts.items()}
    solver = pybamm.lithium_ion.ElectrodeSOHSolver(values)
    fresh = solver.solve(amounts)
    uncycled_ah = fresh["y_100"] * amounts["Q_p"]
    lithium_ah = (amounts["Q_Li"] - uncycled_ah) * (1 - lithium_loss) + uncycled_ah * (1 - cathode_loss)
    left = {"Q_n": amounts["Q_n"] * (1 - anode_loss), "Q_p": amounts["Q_p"] * (1 - cathode_loss)}
    aged = solver.solve({**left, "Q_Li": lithium_ah})
    values = values.copy()
    values["Negative electrode active material volume fraction"] *= 1 - anode_loss
    values["Positive electrode active material volume fraction"] *= 1 - cathode_loss
    return values, fresh, aged


@pytest.mark.parametrize(
    ("source", "losses"),
    [
        ("lg-m50", WORN),
        ("vtc5a", WORN),
        pytest.param("lg-m50", {"lithium_loss": 0.3}, marks=pytest.mark.slow),
        pytest.param("lg-m50", {"cathode_loss": 0.25}, marks=pytest.mark.slow),
        pytest.param("lg-m50", {"anode_loss": 0.25}, marks=pytest.mark.slow),
    ],
)
def test_the_balance_is_that_of_pybamms_state_of_health_solver(pybamm, source, losses):
    _, fresh, aged = degraded(pybamm, parameterised_model(Cell(source=source))[1], **losses)
    plant = Plant(with_conditions("lgm50", **losses).replace(cell={"source": source}), "fast", 1)
    for soc, end in ((0.0, "0"), (1.0, "100")):
        plant.reset(0, np.random.default_rng(0), soc)
        assert plant.inputs[0, 0, -2:] == pytest.approx([aged[f"x_{end}"], aged[f"y_{end}"]], abs=2e-5)
        assert plant.outputs[0, Output.SOC] == pytest.approx(soc, abs=1e-9)
    assert plant.capacity_factor[0] == pytest.approx(aged["Q"] / fresh["Q"], abs=2e-5)


@pytest.mark.parametrize("model", ["SPM", pytest.param("DFN", marks=pytest.mark.slow)])
def test_a_charge_follows_a_stock_model_built_with_those_numbers(
    make, play, assert_agree, pybamm, stock_charge, model
):
    stock, _, aged = degraded(pybamm, dict(pybamm.ParameterValues("Chen2020").items()), **WORN)
    stock["Total heat transfer coefficient [W.m-2.K-1]"] = 20
    for side, letter in (("negative", "x"), ("positive", "y")):
        stoichiometry = 0.9 * aged[f"{letter}_0"] + 0.1 * aged[f"{letter}_100"]
        full = stock[f"Maximum concentration in {side} electrode [mol.m-3]"]
        stock[f"Initial concentration in {side} electrode [mol.m-3]"] = stoichiometry * full

    def scale(name, factor, kj_mol):
        rate = stock[name]
        stock[name] = lambda *arguments: (
            factor
            * (rate(*arguments) if callable(rate) else rate)
            * pybamm.exp(kj_mol * 1000 / 8.314462 * (1 / 298.15 - 1 / arguments[-1]))
        )

    scale("Negative electrode exchange-current density [A.m-2]", 0.8, 20)
    scale("Positive electrode exchange-current density [A.m-2]", 1.5, 20)
    scale("Negative particle diffusivity [m2.s-1]", 0.6, 30)
    scale("Positive particle diffusivity [m2.s-1]", 0.7, 30)
    scale("Electrolyte diffusivity [m2.s-1]", 0.9 * 0.8, 15)
    scale("Electrolyte conductivity [S.m-1]", 0.8, 15)
    conditions = {
        **WORN,
        "electrolyte_transport_loss": 0.2,
        "anode_kinetics_factor": 0.8,
        "cathode_kinetics_factor": 1.5,
        "anode_diffusivity_factor": 0.6,
        "cathode_diffusivity_factor": 0.7,
        "electrolyte_diffusivity_factor": 0.9,
        "kinetics_activation_kj_mol": 20,
        "diffusion_activation_kj_mol": 30,
        "electrolyte_activation_kj_mol": 15,
    }
    env = make("lgm50", cell={"model": model}, conditions=conditions)
    amperes = 1.2 * env.task.capacity_ah
    rows = play(env, [1.2] * 40)
    assert_agree(rows[1:], stock_charge(model, stock, amperes, 40))
    assert rows.soc[40] == pytest.approx(0.1 + amperes * 400 / 3600 / aged["Q"], abs=1e-4)


@pytest.mark.parametrize("name", ["paper", "blind-plating"])
def test_a_degraded_cell_rests_at_the_fresh_voltages_and_stores_the_integral_between_them(make, play, name):
    env = make(with_conditions(name, **WORN).replace(ambient_c=25))
    plant = Plant(env.scenario, "fast", 1)

    def resting_v(soc):
        plant.reset(0, np.random.default_rng(0), soc)
        return plant.outputs[0, Output.VOLTAGE_V]

    ends_v = plant.engine.equilibrium.voltage_at(np.array([0.0, 1.0]))
    assert [resting_v(0.0), resting_v(1.0)] == pytest.approx(ends_v, abs=2e-4)
    last = play(env, [0.3] * 100, initial_soc=0.3).iloc[-1]
    mean_v = np.mean([resting_v(0.3 + share * (last.soc - 0.3)) for share in np.arange(0.025, 1, 0.05)])
    charge_ah = 0.3 * env.task.capacity_ah * last.time_s / 3600
    # The paper's windows hold different charges, so its voltage depends a little on where a charge began.
    assert last.energy_stored_wh == pytest.approx(mean_v * charge_ah, rel=1e-3 if name == "paper" else 2e-4)


def test_the_measured_modes_give_the_measured_loss_of_capacity():
    """Cells A, C and E of Kirkaldy et al. (2024), after 258 days."""
    model = NominalModel(with_conditions("blind-plating"))
    modes = {
        "lithium_loss": [0.096, 0.087, 0.111],
        "anode_loss": [0.083, 0.045, 0.089],
        "cathode_loss": [0.055, 0.041, 0.059],
    }
    assert 1 - model.start(0.5, **modes).state_of_health == pytest.approx([0.089, 0.082, 0.105], abs=0.01)


def test_the_window_ends_where_the_anode_is_full():
    model = NominalModel(with_conditions("blind-plating"))
    cells = model.start(1.0, anode_loss=[0.3, 0.6])
    assert cells.state_of_health[0] / cells.state_of_health[1] == pytest.approx(0.7 / 0.4, rel=0.01)


@pytest.mark.parametrize("name", WORN)
def test_the_nominal_model_is_smooth_in_a_loss_around_0(name):
    model = NominalModel(with_conditions("blind-plating"))
    cells = model.start(0.4, **{name: [-1e-2, -1e-4, 0, 1e-4, 1e-2]})
    for values in (cells.state_of_health, cells.voltage_v):
        slopes = np.diff(values) / [99e-4, 1e-4, 1e-4, 99e-4]
        assert slopes == pytest.approx(slopes[1], rel=0.05, abs=2e-3)
    assert cells.voltage_v[2] == model.start(0.4).voltage_v[0]


def test_a_modelled_cell_comes_to_rest_at_its_open_circuit_voltage():
    scenario = with_conditions("blind-plating", **WORN)
    model = NominalModel(scenario)
    assert model.parameters.items() >= WORN.items()
    assert len(NominalModel(load_scenario("blind-plating")).parameters) == 6
    cells = model.start(0.2, capacity_factor=[1, 0.9], lithium_loss=[0.15, 0.0])
    for c_rate in [0.5] * 4 + [0.0] * 30:
        cells = model.step(cells, c_rate, step_s=600)
    stored = 1 / 3 - cells.sei_loss_ah / Plant(scenario, "fast", 1).engine.equilibrium.capacity_ah
    assert cells.soc == pytest.approx(0.2 + stored / cells.state_of_health, abs=1e-5)
    assert pickle.loads(pickle.dumps(cells)).open_circuit_voltage_v == pytest.approx(
        cells.voltage_v, abs=2e-4
    )


def test_a_fleet_ranges_from_new_to_its_lowest_state_of_health():
    scenario = load_scenario("module").replace(conditions=FLEET)
    plant = Plant(scenario, "fast", 200)
    rng = np.random.default_rng(0)
    plant.start(np.arange(200), np.array([plant.draw(rng) for _ in range(200)]))
    drawn = [plant.drawn(env) for env in range(200)]
    lithium, anode, health, soc = (
        np.array([each[key] for each in drawn])
        for key in ("lithium_loss", "anode_loss", "state_of_health", "initial_soc")
    )
    assert soc == pytest.approx(plant.outputs[:, Output.SOC])
    assert 0 <= lithium.min() < 0.005 < 0.16 < lithium.max() <= 0.15 * 1.3
    assert 0.7 < np.corrcoef(lithium, anode)[0, 1] < 0.95
    lowest = lowest_state_of_health(scenario, plant.engine.equilibrium)
    assert lowest < health.min() < lowest + 0.1


def test_a_spread_of_the_materials_shifts_no_other_draw(make):
    plain, varied = (
        make("blind-plating", conditions=extra) for extra in ({}, {"anode_diffusivity_spread": 0.3})
    )
    plain.reset(seed=3)
    varied.reset(seed=3)
    before = plain.plant.drawn(0)
    assert [key for key, value in varied.plant.drawn(0).items() if value != before[key]] == [
        "anode_diffusivity_factor"
    ]


def test_losses_that_would_leave_nothing_are_refused():
    with pytest.raises(InputError, match=r"anode_loss reaches 1 with its spreads.*ageing_spread"):
        Conditions(anode_loss=0.5, ageing_spread=1)
    with pytest.raises(InputError, match=r"anode_loss = 0.6, cathode_loss = 0.6 .* fills both electrodes"):
        Plant(with_conditions("blind-plating", anode_loss=0.3, cathode_loss=0.3, ageing_spread=1), "fast", 1)
    assert not Conditions(ageing_spread=1, anode_loss_spread=0.5).draws_anything


@pytest.mark.slow
def test_a_blended_anode_degrades_on_both_engines(make, play, assert_agree):
    cell = {"source": "Chen2020_composite", "volumes": 3}
    envs = [make("lgm50", cell=cell, conditions=WORN, engine=engine) for engine in ("fast", "pybamm")]
    quick, tight = (play(env, [1.0, 0.3], initial_soc=0.3) for env in envs)
    assert_agree(quick, tight)
    plant = envs[0].plant
    assert 0.83 < plant.capacity_factor[0] < 0.87
    assert quick.soc[2] == pytest.approx(0.3 + 1.3 / 360 / plant.capacity_factor[0], abs=1e-5)
    # Only materials that start at one potential exchange no lithium at rest.
    resting_v = play(envs[0], [0.0] * 60, initial_soc=0.15).voltage_v
    assert np.ptp(resting_v) < 1e-3


@pytest.mark.filterwarnings("ignore")
def test_a_bpx_cell_degrades_between_its_stated_voltages(make, play, bpx, tmp_path):
    (tmp_path / "cell.json").write_text(json.dumps(bpx))
    cell = {"source": tmp_path / "cell.json", "model": "SPM", "heat_transfer_w_m2k": 10}
    fresh, worn = (make("lgm50", cell=cell, conditions=losses) for losses in ({}, WORN))
    fresh_v, worn_v = (play(env, [], initial_soc=0).voltage_v[0] for env in (fresh, worn))
    assert worn_v == pytest.approx(fresh_v, abs=1e-5)
    assert 0.8 < worn.plant.capacity_factor[0] < 0.9
    assert play(worn, [1], initial_soc=0.5).soc[1] == pytest.approx(
        0.5 + 1 / 360 / worn.plant.capacity_factor[0]
    )
