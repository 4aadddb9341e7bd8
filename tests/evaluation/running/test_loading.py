import sys

import numpy as np
import pytest

import controllers
from bfc_gym import InputError, Measurement, Task

TASK = Task(step_s=10, initial_soc=0.1, target_soc=0.9, capacity_ah=1)
READING = Measurement(time_s=0, voltage_v=3.75, temperature_c=25, soc=0.25, c_rate=0)

MINE = """
    from pathlib import Path
    from typing import Literal
    from controllers import Controller

    class Mine(Controller):
        def __init__(self, gain: float = 1.0, stages: tuple[float, ...] = (), path: str = "", count=3,
                     mode: Literal["soft", "hard"] = "soft", cap: float | None = 2.0, on: bool = False):
            self.options = {name: value for name, value in locals().items() if name != "self"}

        def act(self, measurement):
            return self.options["gain"]

    def factory(gain=0.5):
        return Mine(gain)

    def policy(observation, shift=0.0):
        return [observation[2] + shift]

    def broken():
        return 1 / 0

    def needy(observation, gain):
        return gain

    ready = Mine(0.75)
    number = 3
"""


@pytest.fixture(autouse=True)
def mine(folder, write, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(controllers, "__path__", list(controllers.__path__))
    write(folder / "my.py", MINE)
    yield
    for name, module in list(sys.modules.items()):
        if str(folder) in str(getattr(module, "__dict__", {}).get("__file__")):
            del sys.modules[name]


def first_c_rate(name):
    controller = controllers.make(name)
    assert isinstance(controller, controllers.Controller)
    controller.reset(TASK, 0)
    return controller.act(READING)


@pytest.mark.parametrize(
    ("name", "c_rate"),
    [
        ("my.py:Mine", 1.0),
        ("my.py", 1.0),
        (" my.py:Mine , Gain = 2 ,", 2.0),
        ("my:Mine,gain=.5", 0.5),
        ("my.py:factory,gain=0.25", 0.25),
        ("my.py:ready", 0.75),
        ("my.py:policy", 1.25),  # the action 0.25, on a range of 0 to 2C
        ("my.py:policy,shift=-1", 0.25),
        ("cccv,c_rate=0.05", 0.05),
        ("CCCV-2C,c_rate=0.05,safety_filter=false", 0.05),
    ],
)
def test_every_form_of_name_makes_its_controller(name, c_rate):
    assert first_c_rate(name) == pytest.approx(c_rate)


def test_options_take_the_types_of_their_parameters():
    made = controllers.make("my.py:Mine,gain=2,stages=[2, 1.5],path=2024,count=7,mode=HARD,cap=none,on=True")
    expected = {
        "gain": 2.0,
        "stages": (2.0, 1.5),
        "path": "2024",
        "count": 7,
        "mode": "hard",
        "cap": None,
        "on": True,
    }
    assert repr(made.options) == repr(expected)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("ccvc", "Did you mean 'cccv'.*Valid: .*oracle"),
        ("", "Unknown controller"),
        ("cccv,crate=1", "Did you mean 'c_rate'"),
        ("cccv,1.5", "Write options as in"),
        ("fitted", "Add path="),
        ("absent.py:Mine", "absent.py does not exist"),
        ("absent:Mine", "No module named 'absent'"),
        ("my.py:Mien", "Did you mean 'Mine'"),
        ("my.py:Mine,gain=1,5", "gain=1,5 is not valid"),
        ("my.py:Mine,gain=true", "Give a number"),
        ("my.py:Mine,count=many", "count=many is not valid"),
        ("my.py:Mine,mode=firm", "'soft' or 'hard'"),
        ("my.py:Mine,gain=1,GAIN=2", "given twice"),
        ("my.py:Mine,safety_filter=maybe", "Valid: true, false"),
        ("my.py:ready,gain=1", "takes no options"),
        ("my.py:number", "int is no controller"),
        ("my.py:needy", "Add gain="),
        ("my.py:broken", r"ZeroDivisionError.*\(my.py, line 21\)"),
        ("x" * 5000, "at most 2000 characters"),
    ],
    ids=lambda text: text[:30],
)
def test_a_wrong_name_is_refused_with_its_cause(name, message):
    with pytest.raises(InputError, match=message):
        controllers.make(name)


def test_an_existing_file_is_read_as_a_fitted_controller(folder):
    (folder / "cell,v=2.bin").write_bytes(b"not an archive")
    with pytest.raises(InputError, match=r"cell,v=2\.bin is damaged"):
        controllers.make("cell,v=2.bin")


def test_each_folder_gives_its_own_neighbour(folder, write):
    for name, c_rate in (("a", 0.25), ("b, the second", 0.5)):
        write(folder / name / "helper.py", f"C_RATE = {c_rate}")
        write(
            folder / name / "one.py", "import helper\nclass One:\n    def act(self, m): return helper.C_RATE"
        )
    assert [first_c_rate("a/one.py:One"), first_c_rate("b, the second/one.py:One")] == [0.25, 0.5]


def test_an_entry_point_is_found_by_its_name(folder, write):
    write(folder / "mine-1.dist-info/METADATA", "Name: mine\nVersion: 1")
    write(folder / "mine-1.dist-info/entry_points.txt", "[bfc_gym.controllers]\nplugged = my:Mine")
    sys.path.append(str(folder))
    assert first_c_rate("plugged,gain=1.5") == 1.5


def test_a_recurrent_policy_gets_its_state_back_until_reset():
    from controllers.toolkit.adapters import as_controller

    class Recurrent:
        def predict(self, observation, state=None, deterministic=False):
            assert deterministic and observation.tolist() == [3.75, 25, 0.25, 0]
            return np.array([state or -1.0]), 0.5

    controller = as_controller(Recurrent())
    for _ in range(2):
        controller.reset(TASK, 0)
        assert [controller.act(READING), controller.act(READING)] == [0.0, 1.5]
