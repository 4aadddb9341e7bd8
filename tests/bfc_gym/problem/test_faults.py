"""Sensor faults, each against the same episode with sound sensors."""

from collections import Counter
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import bfc_gym
from bfc_gym import InputError, load_scenario
from bfc_gym.problem.sensors import SensorBank
from controllers.reference.oracle import Oracle

VOLTAGE, TEMPERATURE, SOC, CURRENT = range(4)
CURRENTS = np.minimum(np.arange(1, 21) / 6, 1.5)
NOISE = {"voltage_noise_v": 0.001, "temperature_noise_k": 0.1}
FAULTY = Path(bfc_gym.__file__).parent / "problem/scenarios/faulty-sensors.toml"


@pytest.fixture
def readings_with(make, play):
    """The readings of a charge in steps of 10 s, from the reset on."""

    def readings_with(*faults, **sensors):
        return np.stack(play(make(sensors={"faults": faults, **sensors}), CURRENTS).observation)

    return readings_with


@pytest.mark.parametrize(
    ("kind", "columns"), [("stuck_thermistor", [TEMPERATURE]), ("held_readings", [VOLTAGE, TEMPERATURE, SOC])]
)
def test_a_frozen_reading_keeps_its_last_value_and_recovers(readings_with, kind, columns):
    expected = readings_with(**NOISE)
    expected[6:10, columns] = expected[5, columns]
    np.testing.assert_array_equal(readings_with({"kind": kind, "size": 40, "start_s": 55}, **NOISE), expected)


@pytest.mark.parametrize(("start_s", "last_timely"), [(0, 0), (55, 5)])
def test_late_readings_repeat_and_then_follow_in_order(readings_with, start_s, last_timely):
    sound = readings_with(**NOISE)
    late = readings_with({"kind": "late_readings", "size": 25, "start_s": start_s}, **NOISE)
    sources = [*range(last_timely + 1), *[last_timely] * 3, *range(last_timely + 1, 18)]
    np.testing.assert_array_equal(late[:, :CURRENT], sound[sources, :CURRENT])
    np.testing.assert_array_equal(late[:, CURRENT], sound[:, CURRENT])


def test_a_loose_thermistor_and_a_drift_compose(readings_with):
    expected = readings_with()
    expected[6:, TEMPERATURE] = 25 + 0.25 * (expected[6:, TEMPERATURE] - 25)
    expected[:, VOLTAGE] -= np.interp(10 * np.arange(21), [20, 120], [0, 0.02])
    loose = {"kind": "loose_thermistor", "size": 0.75, "start_s": 55}
    drift = {"kind": "voltage_drift", "size": -0.02, "start_s": 20, "ramp_s": 100}
    np.testing.assert_allclose(readings_with(loose, drift), expected, rtol=2e-7)


def test_a_gain_error_changes_the_true_current_and_not_its_reading(make, play):
    fault = {"kind": "current_gain", "size": 0.1, "start_s": 25}
    rows = play(make(sensors={"faults": [fault]}), CURRENTS)
    true_c_rate = CURRENTS * np.where(np.arange(20) >= 3, 1.1, 1.0)
    np.testing.assert_allclose(rows.c_rate[1:], true_c_rate, rtol=1e-6)
    np.testing.assert_allclose(rows.voltage_v, play(make(), true_c_rate).voltage_v, atol=1e-5)
    readings = np.stack(rows.observation)[1:]
    np.testing.assert_allclose(readings[:, CURRENT], CURRENTS, rtol=1e-6)
    np.testing.assert_allclose(readings[:, SOC], 0.05 + CURRENTS.cumsum() / 360, atol=1e-5)
    assert not rows.slew_flag[1:].any()


def test_a_limit_in_amperes_holds_for_the_true_current(make, play):
    limits = {"max_current_a": 1.55 * make().task.capacity_ah}
    env = make(limits=limits, sensors={"faults": [{"kind": "current_gain", "size": 0.1}]})
    assert play(env, CURRENTS).amperes_flag.iloc[-1]
    env = gym.make("BatteryChargeRL-v0", scenario=env.scenario)
    env.reset(seed=0)
    infos = [env.step(np.ones(1))[-1] for _ in range(12)]
    assert infos[-1]["c_rate"] == pytest.approx(1.55)
    assert not any(info["violations"]["amperes"] for info in infos)


@pytest.mark.parametrize("size", [0.05, -0.05])
def test_the_oracle_is_safe_with_a_gain_error(make, play, size):
    env = make("paper-short", sensors={"faults": [{"kind": "current_gain", "size": size, "start_s": 200}]})
    oracle = Oracle()
    oracle.attach(env)
    rows = play(env, (oracle.act(None) for _ in range(300)))
    assert (rows.outcome.iloc[-1], rows.cost.sum()) == ("charged", 0)


def test_sub_environments_have_the_faults_of_single_ones_across_resets():
    sizes = {"stuck_thermistor": 30, "loose_thermistor": 0.5, "held_readings": 20, "late_readings": 20}
    sizes |= {"voltage_drift": 0.1, "current_gain": 0.1}
    timing = {"probability": 0.6, "start_s": 30, "start_spread_s": 30}
    faults = [{"kind": kind, "size": size, "size_spread": size / 2, **timing} for kind, size in sizes.items()]
    scenario = load_scenario("noisy").replace(max_time_s=90, sensors={"faults": faults})
    native, looped = (
        gym.make_vec("BatteryCharge-v0", 4, vectorization_mode=mode, scenario=scenario)
        for mode in ("vector_entry_point", "sync")
    )
    np.testing.assert_array_equal(native.reset(seed=3)[0], looped.reset(seed=3)[0])
    for step in range(25):
        actions = np.full((4, 1), np.sin(step), dtype=np.float32)
        readings = native.step(actions)[0]
        np.testing.assert_array_equal(readings, looped.step(actions)[0])
        assert native.observation_space.contains(readings)


def drawn_faults(scenario):
    sensors = SensorBank(scenario, 1)
    rng = np.random.default_rng(0)
    for _ in range(1000):
        sensors.reset(0, rng)
        yield sensors.drawn_faults(0)


def test_half_of_the_faulty_episodes_have_one_fault():
    scenario = load_scenario(FAULTY)
    drawn = list(drawn_faults(scenario))
    counts = Counter(each["fault"] for each in drawn)
    assert 450 < counts.pop("healthy") < 550
    assert len(counts) == 6
    assert all(55 < count < 120 for count in counts.values())
    assert not any("fault_2" in each for each in drawn)
    gains = [each for each in drawn if each["fault"] == "current_gain"]
    assert all(0.03 <= each["fault_size"] <= 0.05 and 120 <= each["fault_start_s"] <= 1680 for each in gains)

    together = list(drawn_faults(scenario.replace(sensors={"exclusive_faults": False})))
    pairs = [each for each in together if "fault_2" in each]
    assert 50 < len(pairs) < 120
    assert all(each["fault_start_s"] < each["fault_2_start_s"] for each in pairs)
    assert next(drawn_faults(load_scenario("noisy"))) == {}


def test_the_stated_accuracy_covers_the_faults_that_cannot_be_seen():
    sensors = load_scenario(FAULTY).sensors
    expected = {"voltage_v": 0.022, "temperature_k": 0.5, "soc": 0.02, "current_gain": 0.05}
    assert dict(sensors.accuracy()) == pytest.approx(
        {**expected, "voltage_drift_v": 0.02, "soc_gain": 1.03 / 0.95 - 1}
    )
    unstated = sensors.replace(faults=[fault.replace(is_stated=False) for fault in sensors.faults])
    assert unstated.accuracy() == load_scenario("blind-plating").sensors.accuracy()


@pytest.mark.parametrize(
    ("faults", "message"),
    [
        ({"kind": "held_readings", "size": 1}, r"\[\[sensors.faults\]\]"),
        ([{"kind": "held_reading", "size": 1}], "held_readings"),
        ([{"kind": "held_readings"}], "size"),
        ([{"kind": "voltage_drift", "size": -20}], "not millivolts"),
        ([{"kind": "loose_thermistor", "size": 0.9, "size_spread": 0.2}], "from 0 to 1"),
        ([{"kind": "current_gain", "size": 0.1, "ramp_s": 10}], "have a ramp_s"),
        ([{"kind": "held_readings", "size": 1, "start_spread_s": 1}], "before the episode"),
        ([{"kind": "late_readings", "size": 1e12}], "at most 100 steps"),
        ([{"kind": "held_readings", "size": 1, "probability": 0.6}] * 2, "add up to 1.2"),
        ([{"kind": "held_readings", "size": 1, "probability": 0}] * 33, "at most 32"),
    ],
)
def test_a_mistake_is_explained(faults, message):
    with pytest.raises(InputError, match=message):
        load_scenario("paper").replace(sensors={"faults": faults, "exclusive_faults": True})
