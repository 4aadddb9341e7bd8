"""PyBaMM's own simulation of an exported episode agrees with the environment."""

import numpy as np
import pytest

import evaluation
from bfc_gym import InputError, load_scenario, to_pybamm

C_RATES = [0.3, 0.6, 0.9, 1.2, 1.2, 0.5, 0.0, 0.8, 1.1, 1.4]
MEAN_TEMPERATURE = "Volume-averaged cell temperature [K]"
DEGRADED = {
    "lithium_loss": 0.15,
    "anode_loss": 0.1,
    "cathode_loss": 0.08,
    "electrolyte_transport_loss": 0.2,
    "ageing_spread": 0.3,
    "capacity_spread": 0.05,
    "resistance_spread": 0.2,
    "cooling_spread": 0.3,
    "series_resistance_ohm": 0.004,
    "anode_diffusivity_spread": 0.3,
    "kinetics_activation_kj_mol": 10,
}
DISTURBED = {"change_at_s": 25, "change_duration_s": 30, "ambient_change_k": 20, "cooling_change_factor": 4}


def solved(simulation, rows, **names):
    """PyBaMM's values at the end of each step, under the names of `info`."""
    solution = simulation.solve()
    time_s = rows.time_s.to_numpy()[1:]
    found = {"voltage_v": solution["Voltage [V]"](time_s)}
    return found | {key: solution[name](time_s) - 273.15 for key, name in names.items()}


@pytest.mark.slow
def test_a_stock_model_confirms_a_degraded_cell_with_a_heater_and_a_disturbance(
    make, play, pybamm, assert_agree
):
    env = make("winter", conditions=DEGRADED | DISTURBED, initial_temperature_c=0)
    rows = play(env, C_RATES, seed=1)
    assert rows.thermal_w.max() > 0
    exported = to_pybamm(env, rows.to_dict("records"))
    stock = pybamm.Simulation(
        pybamm.lithium_ion.DFN(dict(exported.model.options)),
        experiment=exported.experiment,
        parameter_values=exported.parameter_values,
        var_pts=exported.var_pts,
    )
    assert_agree(solved(stock, rows, temperature_c=MEAN_TEMPERATURE), rows[1:])


@pytest.mark.slow
def test_a_cell_with_a_core_and_a_heater_on_its_can(make, play, assert_agree):
    env = make("winter", cell={"source": "vtc5a"})
    rows = play(env, 3 * np.array(C_RATES))
    names = {"temperature_c": "Can temperature [K]", "core_temperature_c": "Core temperature [K]"}
    found = solved(to_pybamm(env, rows), rows, **names)
    assert_agree(found, rows[1:])
    np.testing.assert_allclose(found["core_temperature_c"], rows.core_temperature_c[1:], atol=0.02)


@pytest.mark.slow
def test_each_cell_of_a_module_of_the_papers_cells(make, play):
    env = make(module={"cells": 2, "resistance_spread": 0.3, "soc_spread": 0.02, "cooling_gradient": 0.5})
    rows = play(env, C_RATES)
    voltages_v = [solved(to_pybamm(env, rows, cell), rows)["voltage_v"] for cell in (0, 1)]
    assert np.ptp(voltages_v, axis=0).max() > 0.005
    np.testing.assert_allclose(np.max(voltages_v, axis=0), rows.voltage_v[1:], rtol=0, atol=1e-3)


@pytest.mark.slow
def test_an_episode_of_the_harness_is_exported_and_repeated_on_its_own_cell(make, assert_agree):
    scenario = load_scenario("aged-fleet").replace(max_time_s=100)
    episode = evaluation.run_episode("cccv", scenario, 100)
    rows = episode.trajectory
    assert_agree(solved(episode.to_pybamm(), rows, temperature_c=MEAN_TEMPERATURE), rows[1:])

    # This is how the manual records a controller for Minari.
    env = make(scenario)
    env.reset(seed=episode.env_seed)
    steps = rows[1:].to_dict("records")
    infos = [env.step(env.to_action(step["requested_c_rate"], step.get("thermal_w")))[-1] for step in steps]
    assert [info["voltage_v"] for info in infos] == [step["voltage_v"] for step in steps]


def test_what_is_not_the_environments_episode_is_refused(make, play):
    env = make()
    rows = play(env, [0.1] * 3)
    for arguments, cause in [
        ((None, rows), "needs an environment"),
        ((env, [0.1] * 3), "list of each step's `info`"),
        ((env, rows[:1]), "Take a step first"),
        ((env, rows.drop(2)), "missing or repeated"),
        ((env, rows, 1), "from 0 to 0"),
    ]:
        with pytest.raises(InputError, match=cause):
            to_pybamm(*arguments)
    env.reset()
    with pytest.raises(InputError, match="before the next `reset`"):
        to_pybamm(env, rows)


@pytest.mark.slow
def test_a_heater_on_an_insulated_cell_is_refused(make, play):
    env = make("winter", conditions={"change_at_s": 0, "cooling_change_factor": 0})
    with pytest.raises(InputError, match="PyBaMM has no heater"):
        to_pybamm(env, play(env, [0.1] * 3))
