import numpy as np
import pytest

from bfc_gym import SUITES, Dataset, InputError, collect_data, load_scenario


@pytest.fixture(scope="module")
def data():
    return collect_data("paper", seed=0)


def test_a_seed_fixes_the_data(data):
    assert collect_data("paper", seed=0, charges=2).runs == data.runs[:2]
    assert collect_data("paper", seed=1, charges=1).runs[0] != data.runs[0]


def test_it_is_what_the_environment_gives_for_those_currents(data, make, play, assert_agree):
    run = data.runs[3]
    rows = play(make(stop_at_target=False), run.c_rate)[1:]
    assert_agree(rows, {"voltage_v": run.voltage_v, "temperature_c": run.temperature_c})
    np.testing.assert_allclose(rows.soc, run.soc, atol=1e-6)


def test_it_excites_the_papers_windows_and_passes_the_temperature_limit(data):
    windows = np.vstack([np.lib.stride_tricks.sliding_window_view(run.c_rate, 130) for run in data.runs])
    assert len(windows) >= 1791
    assert np.linalg.cond(windows) < 1000
    assert all(not run.c_rate[:60].any() and run.c_rate[-1] < 1e-6 for run in data.runs)
    assert 31 < max(run.temperature_c.max() for run in data.runs) < 34


def test_it_saves_and_loads(data, tmp_path):
    data.save(tmp_path / "data.npz")
    assert Dataset.load(tmp_path / "data.npz") == data


@pytest.mark.parametrize("name", ["aged", "cooling-loss"])
def test_it_comes_from_the_fresh_cell_in_steady_air(data, name):
    assert collect_data(name, seed=0) == data


def test_it_has_the_sensors_noise_and_not_their_bias(data):
    scenario = load_scenario("noisy").replace(sensors={"voltage_bias_v": 0.05})
    error_v = collect_data(scenario, seed=0, charges=1).runs[0].voltage_v[:200] - data.runs[0].voltage_v[:200]
    assert (error_v.mean(), error_v.std()) == pytest.approx((0, 0.002), abs=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", SUITES["cells"])
def test_it_scales_to_the_cell_and_the_limits(name):
    scenario = load_scenario(name)
    table = np.vstack([run.table for run in collect_data(name, seed=1, charges=8).runs])
    c_rate, voltage_v, temperature_c, soc = table.max(axis=0)[:4]
    assert table.shape[1] == 4 + scenario.sensors.anode_potential
    assert 0.9 < c_rate / scenario.limits.max_c_rate <= 1
    assert voltage_v == pytest.approx(scenario.limits.max_voltage_v, abs=0.06)
    assert temperature_c == pytest.approx(scenario.limits.max_temperature_c, abs=5)
    assert soc == pytest.approx(scenario.target_soc, abs=0.02)


@pytest.mark.parametrize("arguments", [{"seed": -1}, {"seed": 0.5}, {"charges": 0}, {"charges": "8"}])
def test_bad_arguments(arguments):
    with pytest.raises(InputError, match="whole number"):
        collect_data("paper", **arguments)


@pytest.mark.parametrize(("step_s", "charges"), [(0.1, None), (1.0, 1000)])
def test_too_much_data_is_refused(step_s, charges):
    with pytest.raises(InputError, match=r"would be [1-9].* charges.*Raise step_s"):
        collect_data(load_scenario("paper").replace(step_s=step_s), charges=charges)
