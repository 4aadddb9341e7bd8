"""A stored controller acts as the one that was fitted, and its file can run no code."""

import numpy as np
import pytest

import controllers
from bfc_gym import Dataset, InputError, Limits, Measurement, Run, Task
from bfc_gym.support.archive import open_archive, save_archive
from controllers import Fitted, save_fitted
from controllers.plugins.fitted import FORMAT_VERSION

LIMITS = Limits(max_voltage_v=3.9, max_temperature_c=36, min_temperature_c=10)
TASK = Task(step_s=10, initial_soc=0.1, target_soc=0.7, capacity_ah=2, limits=LIMITS)


def answers(controller, run, c_rate_factor=1.0):
    """What a controller asks for along a recorded run."""
    rows = run.table[:40].tolist()
    return [
        controller.act(Measurement(10.0 * k, *row[1:], row[0] * c_rate_factor)) for k, row in enumerate(rows)
    ]


def direct(name, task, data):
    controller = controllers.make(name)
    controller.fit(task, data)
    controller.reset(task, 0)
    return controller


@pytest.mark.parametrize("name", ["arx-mpc,horizon=12", "cccv-1.2c", "cccv,safety_filter=true"])
def test_it_acts_as_the_controller_that_was_fitted(tmp_path, dataset, name):
    save_fitted(tmp_path / "cell", name, TASK, dataset)
    expected = answers(direct(name, TASK, dataset), dataset.runs[0])
    assert max(expected) > 0.5
    assert answers(Fitted(tmp_path / "cell"), dataset.runs[0]) == expected


def test_it_takes_another_task_but_keeps_its_data_and_its_amperes(tmp_path, dataset):
    save_fitted(tmp_path / "cell", "arx-mpc", TASK, dataset)
    task = TASK.replace(capacity_ah=4, limits={"max_voltage_v": 3.7})
    stored = controllers.make(str(tmp_path / "cell"))
    stored.fit(task, Dataset([dataset.runs[0][:5]], 10, 4))
    stored.reset(task, 0)
    halved = Dataset([Run(run.c_rate / 2, *run.table.T[1:]) for run in dataset.runs], 10, 4)
    expected = answers(direct("arx-mpc", task, halved), dataset.runs[0], 0.5)
    np.testing.assert_allclose(answers(stored, dataset.runs[0], 0.5), expected)
    assert stored.samples == 1250


def test_another_step_is_refused(tmp_path, dataset):
    save_fitted(tmp_path / "cell", "cccv", TASK, dataset)
    with pytest.raises(InputError, match="--step-s 5"):
        Fitted(tmp_path / "cell").reset(TASK.replace(step_s=5), 0)


def test_defaults_are_stored(tmp_path, dataset):
    save_fitted(tmp_path / "cell", "arx-mpc", TASK, dataset)
    with open_archive(tmp_path / "cell", "controller", FORMAT_VERSION) as (header, _):
        assert header["controller"]["options"]["horizon"] > 1


@pytest.mark.parametrize(
    ("name", "cause"), [("mine.py:Mine", "only a built-in"), ("oracle", "simulated plant")]
)
def test_what_cannot_be_stored(tmp_path, dataset, name, cause):
    with pytest.raises(InputError, match=cause):
        save_fitted(tmp_path / "cell", name, TASK, dataset)
    assert not (tmp_path / "cell").exists()


@pytest.mark.parametrize("name", ["{folder}/mine.py:Mine", "mine:Mine", "fitted"])
def test_a_file_cannot_name_code(tmp_path, dataset, monkeypatch, name):
    (tmp_path / "mine.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w').close()")
    monkeypatch.syspath_prepend(tmp_path)
    save_fitted(tmp_path / "cell", "cccv", TASK, dataset)
    with open_archive(tmp_path / "cell", "controller", FORMAT_VERSION) as (header, arrays):
        header["controller"] |= {
            "name": name.format(folder=tmp_path),
            "options": {"path": str(tmp_path / "cell")},
        }
    save_archive(tmp_path / "cell", "controller", FORMAT_VERSION, header, arrays)
    with pytest.raises(InputError, match=r"no built-in controller|its own file"):
        Fitted(tmp_path / "cell")
    assert not (tmp_path / "ran").exists()
