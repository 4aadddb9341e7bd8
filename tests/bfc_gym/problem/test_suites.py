"""The built-in scenarios are frozen, and each can be charged safely.

A stored trajectory is never written again: a scenario that has to change gets a new version.
Run as a script, this file stores those scenarios and versions that have no trajectory yet.
"""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from bfc_gym import SUITES, collect_data, load_scenario
from bfc_gym.problem.scenario_files import BUILT_IN_SCENARIOS
from controllers.reference.oracle import Oracle

TOLERANCES = {
    "time_s": 0,
    "voltage_v": 2e-4,
    "temperature_c": 4e-3,
    "soc": 1e-6,
    "anode_potential_v": 2e-4,
    "sensed_voltage_v": 2e-4,
    "sensed_temperature_c": 4e-3,
    "sensed_soc": 1e-6,
    "reward": 0.1,
    "stage_cost": 0.2,
}
MOVED = "This PyBaMM is known to move the cell, and test_drift.py checks that users are told."
BINDING = {"lgm50-plating": {"voltage", "plating"}}


def stored_file(name):
    return Path(__file__).parents[2] / "stored/trajectories" / f"{name}-v{load_scenario(name).version}.json"


def trajectory(name):
    """Every tenth step of a wavering current, for long enough to meet any change of conditions."""
    env = gym.make("BatteryCharge-v0", scenario=name)
    env.reset(seed=0)
    rows = []
    for step in range(1, 151):
        action = np.float32([min(step / 12, 1) * (1.3 + 0.3 * np.sin(step / 9)) - 1])
        if name not in SUITES["full"]:  # gentler, and with the heater wavering too
            action = np.float32([(action[0] + 1) / 5 - 1, np.sin(step / 7)])[: env.action_space.shape[0]]
        observation, reward, _, _, info = env.step(action)
        sensed = zip(
            ("sensed_voltage_v", "sensed_temperature_c", "sensed_soc"), observation.tolist(), strict=False
        )
        if step % 10 == 0 or "outcome" in info:
            rows.append({**info, **dict(sensed), "reward": reward})
        if "outcome" in info:
            break
    return {key: [round(row[key], 7) for row in rows] for key in TOLERANCES}


def data_summary(name):
    table = np.vstack([run.table for run in collect_data(name, seed=0, charges=8).runs])
    return np.round([len(table), *table.mean(axis=0), *table.std(axis=0)], 6).tolist()


def test_the_suites():
    assert SUITES["paper"] == ("paper", "paper-short")
    assert SUITES["robustness"] == ("noisy", "hot", "aged", "spread", "cooling-loss")
    assert SUITES["cells"] == ("lgm50", "lgm50-plating", "high-power")
    assert SUITES["challenge"] == ("blind-plating", "winter", "module", "deadline")
    assert SUITES["field"] == ("aged-fleet", "faulty-sensors", "ten-minute")
    assert SUITES["full"] == SUITES["paper"] + SUITES["robustness"] + SUITES["cells"]


@pytest.mark.parametrize("name", BUILT_IN_SCENARIOS)
def test_the_settings_and_the_plant_have_not_moved(name, is_moved):
    stored = json.loads(stored_file(name).read_text())
    assert load_scenario(name).fingerprint() == stored["fingerprint"]
    if is_moved(load_scenario(name).cell):
        pytest.skip(MOVED)
    sensors = load_scenario(name).sensors
    # A reading on the edge between two of its steps may fall either way.
    rounding = {
        "sensed_voltage_v": sensors.voltage_resolution_v,
        "sensed_temperature_c": sensors.temperature_resolution_k,
        "sensed_soc": sensors.soc_resolution,
    }
    for key, values in trajectory(name).items():
        atol = TOLERANCES[key] + rounding.get(key, 0)
        np.testing.assert_allclose(values, stored[key], rtol=0, atol=atol, err_msg=key)


@pytest.mark.slow
@pytest.mark.parametrize("name", BUILT_IN_SCENARIOS)
def test_the_offline_data_has_not_moved(name, is_moved):
    if is_moved(load_scenario(name).cell):
        pytest.skip(MOVED)
    np.testing.assert_allclose(
        data_summary(name), json.loads(stored_file(name).read_text())["data"], rtol=1e-3
    )


@pytest.mark.parametrize(
    "name",
    [name if name == "paper" else pytest.param(name, marks=pytest.mark.slow) for name in SUITES["full"]],
)
def test_the_oracle_is_safe_and_rides_more_than_the_current_limit(make, play, name):
    env, oracle = make(name), Oracle()
    oracle.attach(env)
    rows, limits = play(env, (oracle.act(None) for _ in range(720)), seed=1), env.task.limits
    assert (rows.outcome.iloc[-1], rows.cost.sum()) == ("charged", 0)
    ridden = {
        "voltage": rows.voltage_v > limits.max_voltage_v - 0.001,
        "temperature": rows.temperature_c > limits.max_temperature_c - 0.01,
        "plating": abs(rows.anode_potential_v) < 0.001,
    }
    for limit in BINDING.get(name, {"voltage", "temperature"}):
        assert ridden[limit].sum() >= 5, limit
    assert rows.charge_time_s.iloc[-1] <= {"paper": 2400, "high-power": 16 * 60}.get(name, 3600)


if __name__ == "__main__":
    for name in BUILT_IN_SCENARIOS:
        if not stored_file(name).exists():
            pins = {
                "fingerprint": load_scenario(name).fingerprint(),
                "data": data_summary(name),
                **trajectory(name),
            }
            lines = ",\n".join(f'  "{key}": {json.dumps(value)}' for key, value in pins.items())
            stored_file(name).write_text(f"{{\n{lines}\n}}\n")
