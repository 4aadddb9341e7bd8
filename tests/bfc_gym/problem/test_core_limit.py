"""The limit on the core temperature, on a cell with a core and a can."""

from pathlib import Path

import numpy as np
import pytest

from bfc_gym.problem.signals import Output

WITH_CORE = Path(__file__).with_name("with-core.toml")
ENGINES = ["fast", pytest.param("pybamm", marks=pytest.mark.slow)]
pytestmark = pytest.mark.filterwarnings("ignore:.*heat_of_mixing")


def excess_of(rows, flag):
    return np.array([each[flag] for each in rows["excess"]])


def test_a_module_is_judged_by_its_worst_cell_at_its_worst_check(make, play):
    env = make(
        WITH_CORE,
        checks_per_step=2,
        module={"cells": 3, "cooling_gradient": 0.5, "soc_spread": 0.05},
        limits={"max_power_w": 1, "max_core_temperature_c": 26, "max_slew_c_rate": 2},
    )
    rows = play(env, [2.0] * 12 + [0.05] * 8)
    last = rows.iloc[-1]
    plant = env.plant
    _, cells = plant.engine.step(plant.states[0], plant.inputs[0], 1e-6, np.zeros(3, bool))
    assert np.ptp(cells[:, Output.CORE_TEMPERATURE_C]) > 0.05
    assert last["core_temperature_c"] == pytest.approx(cells[:, Output.CORE_TEMPERATURE_C].max(), abs=1e-4)
    assert last["power_w"] == pytest.approx(0.05 * env.task.capacity_ah * cells[:, 0].max(), rel=1e-4)
    # The cell cools and relaxes after the pulse, so the middle of the step is worse than its end.
    assert last["highest_core_temperature_c"] > last["core_temperature_c"]
    assert rows["highest_power_w"][13] > rows["power_w"][13]
    assert last["excess"]["core_temperature"] == pytest.approx(last["highest_core_temperature_c"] - 26)
    np.testing.assert_allclose(excess_of(rows, "power")[1:13], rows["highest_power_w"][1:13] - 1)


@pytest.mark.parametrize("engine", ENGINES)
def test_the_core_is_flagged_while_the_thermistor_reads_the_surface(make, play, ramp, engine):
    rows = play(make(WITH_CORE, engine=engine, limits={"max_core_temperature_c": 29}), ramp(2, 30))
    last = rows.iloc[-1]
    assert last["observation"][1] == np.float32(last["temperature_c"]) < 29 < last["core_temperature_c"]
    over_k = rows["core_temperature_c"] - 29
    np.testing.assert_allclose(rows["cost"], over_k.where(over_k > 0.05, 0))


def test_each_limit_is_rendered(make, play, ramp):
    limits = {"max_power_w": 20, "max_current_a": 7, "max_core_temperature_c": 30}
    env = make(WITH_CORE, limits=limits, render_mode="rgb_array")
    rows = play(env, ramp(1, 8))
    assert env.render().shape == (400, 640, 3)
    panels = {axes.get_ylabel(): axes.lines for axes in env._renderer._figure.axes}
    for label, name in (
        ("Power (W)", "power_w"),
        ("Current (A)", "current_a"),
        ("Core temperature (°C)", "core_temperature_c"),
    ):
        curve, limit = panels[label]
        assert curve.get_ydata().tolist() == rows[name].tolist()
        assert limit.get_ydata()[0] == limits[f"max_{name}"]
