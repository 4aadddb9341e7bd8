"""The paper's cell, PyBaMM's parameter sets, and `ParameterValues`."""

import pickle
from importlib.metadata import distribution

import numpy as np
import pytest

from bfc_gym import InputError, load_scenario
from bfc_gym.cell.model import build_model
from bfc_gym.problem.cell_spec import Cell

SHIPPED = distribution("pybamm").entry_points.select(group="pybamm_parameter_sets").names
NOT_FULL_CELLS = {
    "ECM_Example": "an equivalent circuit",
    "Ecker2015_graphite_halfcell": "a half cell",
    "MSMR_Example": "an MSMR model",
    "OKane2022_graphite_SiOx_halfcell": "a half cell",
    "Sulzer2019": "a lead-acid cell",
    "Xu2019": "a half cell",
}
INCOMPLETE = {
    "Chayambuka2022": "'Separator density",
    "MolicelP45B_AboutEnergy2026": "no cooling",
    "Prada2013": "'Separator density",
    "Ramadass2004": "'Cell volume",
}
ANY_CELL = {"min_voltage_v": 1.5, "max_voltage_v": 4.3}


def test_1c_of_the_papers_cell_is_lionsimbas(make):
    assert make().task.capacity_ah == pytest.approx(29.23, abs=0.001)


@pytest.mark.parametrize(("name", "kind"), NOT_FULL_CELLS.items())
def test_what_is_no_full_cell_is_refused(make, name, kind):
    with pytest.raises(InputError, match=rf"{name} describes {kind}.*cell\.source"):
        make(cell={"source": name})


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(SHIPPED - NOT_FULL_CELLS.keys()))
def test_every_full_cell_of_pybamm_runs_on_both_engines(make, play, assert_agree, pybamm, name):
    cell = {"source": name, "volumes": 3}
    if name in INCOMPLETE:
        with pytest.raises(InputError, match=INCOMPLETE[name]) as error:
            make(cell=cell)
        assert "cell.heat_transfer_w_m2k" in str(error.value)
        cell |= {"fill_from": "Chen2020", "heat_transfer_w_m2k": 10}
    quick, tight = (
        play(make("lgm50", cell=cell, limits=ANY_CELL, engine=engine), [1.5, 0.3], initial_soc=0.3)
        for engine in ("fast", "pybamm")
    )
    assert_agree(quick, tight)
    # SOC is read from the lithium in the anode, so this counts charge.
    np.testing.assert_allclose(quick.soc, 0.3 + np.cumsum([0, 1.5, 0.3]) / 360, atol=1e-5)
    rest, stock = build_model(Cell(**cell)).equilibrium, pybamm.ParameterValues(name)
    ends = [stock[f"Open-circuit voltage at {percent}% SOC [V]"] for percent in (0, 100)]
    assert rest.voltage_v[0] == pytest.approx(ends[0], abs=0.01)
    if name == "ORegan2022":  # its anode is full before the 4.4 V that it states
        assert rest.stoichiometry[0, -1] > 0.999
    else:
        assert rest.voltage_v[-1] == pytest.approx(ends[1], abs=0.01)


def test_an_incomplete_set_is_refused_with_the_keys_that_complete_it(make):
    with pytest.raises(InputError) as error:
        make(cell={"source": "prada2013", "model": "SPM"})
    for part in ("cell.heat_transfer_w_m2k", "'Cell volume [m3]'", "[cell.parameters]", "cell.fill_from"):
        assert part in str(error.value)


@pytest.mark.parametrize("model", ["SPM", pytest.param("DFN", marks=pytest.mark.slow)])
def test_a_named_set_follows_stock_pybamm(make, play, assert_agree, pybamm, stock_charge, model):
    env = make("lgm50", cell={"model": model})
    stock = pybamm.ParameterValues("Chen2020")
    stock["Total heat transfer coefficient [W.m-2.K-1]"] = 20
    expected = stock_charge(model, stock.set_initial_state(0.1), 1.5 * env.task.capacity_ah, 40)
    assert_agree(play(env, [1.5] * 40)[1:], expected)


def test_1c_is_the_charge_between_the_voltage_limits_and_not_the_label(make, pybamm, simple_cell):
    stock = pybamm.ParameterValues("Chen2020").set_initial_state(1.0)
    stock.update({"Current function [A]": 0.005, "Upper voltage cut-off [V]": 4.3})
    solution = pybamm.Simulation(pybamm.lithium_ion.SPM(), parameter_values=stock).solve([0, 4e6])
    counted_ah = solution["Discharge capacity [A.h]"].entries[-1]
    assert make("lgm50", cell=simple_cell).task.capacity_ah == pytest.approx(counted_ah, rel=2e-4)
    assert counted_ah > 1.02 * stock["Nominal cell capacity [A.h]"]


def test_parameter_values_and_overrides_give_the_same_cell(make, play, pybamm, simple_cell):
    name, values = "Negative particle diffusivity [m2.s-1]", pybamm.ParameterValues("Chen2020")
    values.update({name: lambda sto, kelvin: 3e-15 + 0 * sto, "Current function [A]": "[input]"})
    cell = {"source": values, "model": "SPM", "heat_transfer_w_m2k": 20}
    scenario = load_scenario("lgm50").replace(cell=cell)
    assert scenario.fingerprint() == load_scenario("lgm50").replace(cell=cell).fingerprint()
    values[name] = 1e-12  # too late to count
    expected = play(make("lgm50", cell={**simple_cell, "parameters": {name.lower(): 3e-15}}), [1] * 5)
    for engine in ("fast", "pybamm"):
        rows = play(make(pickle.loads(pickle.dumps(scenario)), engine=engine), [1] * 5)
        np.testing.assert_allclose(rows.voltage_v, expected.voltage_v, atol=2e-4)
    assert expected.voltage_v[5] > play(make("lgm50", cell=simple_cell), [1] * 5).voltage_v[5] + 0.01


@pytest.mark.slow
def test_parameter_values_with_tables(make, play, pybamm):
    by_name, by_value = (
        play(make("lgm50", cell={"source": source, "model": "SPM"}), [1] * 3)
        for source in ("Ai2020", pybamm.ParameterValues("Ai2020"))
    )
    np.testing.assert_allclose(by_value.voltage_v, by_name.voltage_v, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("Electrolyte diffusivity [m2.s-1]", lambda c, kelvin: float(c)),
        ("Cell cooling surface area [m2]", "[input]"),
    ],
)
def test_parameter_values_that_cannot_be_used_are_named(make, pybamm, name, value):
    values = pybamm.ParameterValues("Chen2020")
    values[name] = value
    with pytest.raises(InputError) as error:
        make("lgm50", cell={"source": values, "model": "SPM"})
    assert name in str(error.value)


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ({"source": "Chen2021"}, "Did you mean 'Chen2020'"),
        ({"parameters": {"Separator porosty": 0.5}}, "Did you mean 'Separator porosity'"),
        ({"parameters": {"Ambient temperature [K]": 300}}, "Set ambient_c instead"),
    ],
)
def test_mistakes_in_a_cell(make, cell, message):
    with pytest.raises(InputError, match=message):
        make(cell={"model": "SPM", **cell})


@pytest.mark.slow
def test_the_papers_temperature_limit_binds_only_with_lionsimbas_heat(make, play, ramp):
    ours, stock = (play(make(cell=cell), ramp(1.5, 150)) for cell in ({}, {"electrolyte_heat": "pybamm"}))
    assert stock.temperature_c.max() < 29 < 31 < ours.temperature_c.max()


@pytest.mark.slow
def test_the_series_resistance_is_ohmic(make, play):
    ours, bare = (play(make(cell=cell), [1]) for cell in ({}, {"contact_resistance_ohm": 0}))
    assert ours.voltage_v[1] - bare.voltage_v[1] == pytest.approx(2.6e-3 * 29.23, abs=2e-4)


@pytest.mark.slow
def test_the_spme_of_the_papers_cell_parts_from_the_dfn_at_2c_and_ends_cleanly(make, play, assert_agree):
    spme, dfn = make(cell={"model": "SPMe"}), make()
    assert abs(play(spme, [0.5] * 100).voltage_v - play(dfn, [0.5] * 100).voltage_v).max() < 0.01
    rows = play(spme, [2] * 720)
    assert rows.outcome.iloc[-1] == "tripped"
    assert np.isfinite(rows[["voltage_v", "temperature_c", "soc"]]).all(axis=None)
    assert abs(rows.voltage_v - play(dfn, [2] * 720).voltage_v).max() > 0.03
    assert_agree(rows[:11], play(make(cell={"model": "SPMe"}, engine="pybamm"), [2] * 10))
