import copy
import pickle

import numpy as np
import pytest

from bfc_gym import Dataset, InputError, Lab, collect_data, load_scenario, read_log
from bfc_gym.env import BatteryChargeEnv


@pytest.fixture(scope="module")
def data():
    return collect_data(load_scenario("winter").replace(target_soc=0.3), seed=3, charges=12)


def test_lab_charges_share_an_opening_and_nothing_else(data):
    openings = np.array([run.c_rate[:10] for run in data.runs])
    assert np.ptp(openings, axis=0).max() == 0 == openings[0, 0] and openings.max() > 0.3
    assert min(run.anode_potential_v[:10].min() for run in data.runs) > 0
    assert np.ptp([run.temperature_c[0] for run in data.runs]) > 8
    assert len({run.capacity_loss_ah for run in data.runs}) == 12
    assert all(np.ptp(run.thermal_w) > 3 and run.soc[-1] > 0.25 for run in data.runs)


def test_the_power_and_the_loss_survive_a_file_and_a_slice(data, tmp_path):
    data.save(tmp_path / "data.npz")
    assert Dataset.load(tmp_path / "data.npz") == data
    np.testing.assert_array_equal(data.runs[0][5:9].thermal_w, data.runs[0].thermal_w[5:9])
    data.to_csv(tmp_path / "data.csv")
    written = np.loadtxt(tmp_path / "data.csv", delimiter=",", skiprows=1)
    np.testing.assert_array_equal(written[:, -2], np.hstack([run.thermal_w for run in data.runs]))
    assert len(read_log(tmp_path / "data.csv")) == data.samples


def test_the_lab_counts_every_step_and_then_closes():
    with Lab("winter") as lab:
        assert lab.track == "data"
        env, envs = lab.make_env(), lab.make_vec(3)
        assert env.reset(seed=0)[0].shape == (5,) and not hasattr(env.unwrapped, "scenario")
        envs.reset(seed=0)
        env.step(env.to_action(0.1)), envs.step(envs.to_action(0.1))
        copy.deepcopy(env).step(env.to_action(0.1))
        assert (lab.samples, lab.track) == (5, "lab")
        elsewhere = pickle.loads(pickle.dumps(env))
        with pytest.raises(InputError, match="only during"):
            elsewhere.step(env.to_action(0.1))
    for misuse in (lab.make_env, lambda: env.step(env.to_action(0.1))):
        with pytest.raises(InputError, match="only during"):
            misuse()


def test_the_lab_repeats_and_shares_no_cell_with_the_scored_episodes():
    scored = {BatteryChargeEnv("winter").reset(seed=seed)[1]["soc"] for seed in range(20)}
    first, again, other = (Lab("winter", seed).make_vec(20).reset(seed=0)[1]["soc"] for seed in (0, 0, 1))
    assert first.tolist() == again.tolist() and len({*first, *other} - scored) == 40
    assert Lab("winter").make_env().reset(seed=4)[1]["soc"] == first[4]


@pytest.mark.slow
def test_the_nominal_model_is_near_the_mean_cell_but_is_not_the_plant():
    scenario = load_scenario("blind-plating")
    with Lab(scenario) as lab:
        model = pickle.loads(pickle.dumps(lab.nominal_model()))
    assert (lab.track, lab.samples) == ("model", 0)
    env = BatteryChargeEnv(
        scenario, conditions={name: 0 for name, _ in scenario.conditions if "spread" in name}
    )
    env.reset(seed=0)
    cells = model.start(0.1, anode_kinetics_factor=[1.0, 0.5])
    for _ in range(30):
        cells, info = model.step(cells, 0.8), env.step(env.to_action(0.8))[-1]
    assert 1e-4 < abs(cells.anode_potential_v[0] - info["anode_potential_v"]) < 0.02
    assert cells[0].soc == pytest.approx(info["soc"], abs=1e-4)
    assert cells.anode_potential_v[1] < cells.anode_potential_v[0] - 0.01
