"""Files written by earlier releases, which every later release has to open. Never write them again."""

from pathlib import Path

import numpy as np
import pytest

from bfc_gym import Dataset, InputError, Measurement
from bfc_gym.support.archive import open_archive, save_archive
from controllers import Fitted, make

STORED = Path(__file__).parents[1] / "stored"
OPENERS = {"dataset": Dataset.load, "controller": Fitted}


def test_the_dataset():
    data = Dataset.load(STORED / "dataset.npz")
    assert (data.step_s, data.capacity_ah, [len(run) for run in data.runs]) == (10, 2, [2, 1])
    np.testing.assert_array_equal(
        data.runs[0].table, [[0, 3.47, 25, 0.1, 0.2], [1.8, 3.63, 25.4, 0.105, 0.11]]
    )
    assert data.runs[1].anode_potential_v.tolist() == [0.15]


def test_the_controller():
    controller = Fitted(STORED / "controller.npz")
    task = controller.task
    assert (task.capacity_ah, task.target_soc, task.limits.max_voltage_v, controller.samples) == (
        2,
        0.7,
        3.7,
        120,
    )
    # Its data is of a cell with V = 3.4 + 0.7·SOC + 0.08·I + an RC pair of 0.04 V per C and 30 s.
    soc, pair_v, voltage_v, temperature_c, c_rate = 0.1, 0.0, 3.47, 25.0, 0.0
    for step in range(40):
        c_rate = controller.act(Measurement(10.0 * step, voltage_v, temperature_c, soc, c_rate))
        soc += c_rate / 360
        pair_v += (0.04 * c_rate - pair_v) * (1 - np.exp(-10 / 30))
        temperature_c += (25 + 8 * c_rate - temperature_c) * (1 - np.exp(-10 / 400))
        voltage_v = 3.4 + 0.7 * soc + 0.08 * c_rate + pair_v
    assert 3.69 < voltage_v < 3.701
    assert controller.fallback_steps == 0


@pytest.mark.parametrize("kind", OPENERS)
def test_a_newer_or_damaged_file(tmp_path, kind):
    stored, changed = STORED / f"{kind}.npz", tmp_path / "changed.npz"
    with open_archive(stored, kind, 1) as (header, arrays):
        save_archive(changed, kind, 99, header, arrays)
    with pytest.raises(InputError, match="Upgrade"):
        OPENERS[kind](changed)
    for parts in (({}, arrays), (header, {**arrays, "table": arrays["table"][1:]})):
        save_archive(changed, kind, 1, *parts)
        with pytest.raises(InputError, match="damaged"):
            OPENERS[kind](changed)
    changed.write_bytes(stored.read_bytes()[:-100])
    with pytest.raises(InputError, match="damaged"):
        OPENERS[kind](changed)


def test_one_kind_in_place_of_the_other():
    with pytest.raises(InputError, match="is a dataset file"):
        Fitted(STORED / "dataset.npz")


def test_a_fitted_controller_opens_under_the_name_of_a_charge_map(tmp_path):
    (tmp_path / "cell.txt").write_bytes((STORED / "controller.npz").read_bytes())
    assert isinstance(make(str(tmp_path / "cell.txt")), Fitted)


def test_the_dataset_of_version_2():
    first, second = Dataset.load(STORED / "dataset-v2.npz").runs
    assert (first.thermal_w.tolist(), second.thermal_w.tolist()) == ([0, 4.5], [-2])
    assert (first.capacity_loss_ah, second.capacity_loss_ah, second.anode_potential_v.item()) == (
        1e-4,
        3e-4,
        0.15,
    )


def test_the_dataset_of_version_3():
    data = Dataset.load(STORED / "dataset-v3.npz")
    assert data.runs[0].core_temperature_c.tolist() == [25, 27.5]
    assert [log.voltage_v.tolist() for log in data.fleet] == [[3.4, 3.55], [3.6]]
    assert Dataset.load(STORED / "dataset-v2.npz").fleet == ()


def test_the_controller_of_version_2():
    old, new = (Fitted(STORED / name) for name in ("controller.npz", "controller-v2.npz"))
    assert (new.task.thermal.max_heating_w, new.task.cells, new.data.runs[0].thermal_w.max()) == (3, 2, 1.5)
    assert new.act(Measurement(0, 3.47, 25, 0.1, 0)) == pytest.approx(
        old.act(Measurement(0, 3.47, 25, 0.1, 0))
    )


def test_the_controller_of_version_3():
    old, new = (Fitted(STORED / name) for name in ("controller-v2.npz", "controller-v3.npz"))
    assert (old.task.max_time_s, new.task) == (None, old.task.replace(max_time_s=5400))
    assert new.act(Measurement(0, 3.47, 25, 0.1, 0)) == old.act(Measurement(0, 3.47, 25, 0.1, 0))


def test_the_controller_of_version_4():
    old, new = (Fitted(STORED / name) for name in ("controller-v3.npz", "controller-v4.npz"))
    assert old.task.sensor_accuracy.voltage_v == 0.002
    assert new.task == old.task.replace(sensor_accuracy={"voltage_v": 0.005})
    assert new.act(Measurement(0, 3.47, 25, 0.1, 0)) == old.act(Measurement(0, 3.47, 25, 0.1, 0))


def test_the_results_of_version_2():
    import evaluation

    results = evaluation.load_results(STORED / "results-v2")
    row = results.episodes.set_index("controller").loc["cccv,c_rate=0.3"]
    assert row["objective"] == row["sei_loss_ah"] > row["reference_objective"] > 0 and row["track"] == "data"
    trajectory = results.trajectory("short-deadline", "cccv,c_rate=0.3", 0)
    assert trajectory["thermal_energy_wh"].iloc[-1] == row["thermal_energy_wh"] > 0
    assert trajectory["lowest_anode_potential_v"].min() == row["min_anode_potential_v"]
    assert results.leaderboard()["score"].tolist() == [1, row["objective"] / row["reference_objective"]]
