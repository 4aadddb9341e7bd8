"""The plausibility monitor, on real charges with and without sensor faults."""

import numpy as np
import pytest

from bfc_gym import Dataset, Measurement, Run, collect_data, load_scenario
from bfc_gym.env import BatteryChargeEnv
from controllers.toolkit.plausibility import PlausibilityMonitor
from controllers.toolkit.sensor_trends import SensorTrends

CURRENTS = np.r_[1 / 3, 2 / 3, 1.0, np.linspace(1.2, 0.7, 45)]


@pytest.fixture(scope="module")
def trends():
    return SensorTrends(collect_data("blind-plating", seed=0))


def assessments(trends, *faults, name="blind-plating", seed=0, currents=CURRENTS):
    """Return the measurements of a charge, from the reset on, and what the monitor makes of them."""
    env = BatteryChargeEnv(load_scenario(name).replace(sensors={"faults": faults}))
    observations = [env.reset(seed=seed)[0]]
    observations += [env.step(env.to_action(c_rate))[0] for c_rate in currents if env.is_running]
    measurements = [Measurement.from_observation(each, 30 * step) for step, each in enumerate(observations)]
    monitor = PlausibilityMonitor(env.task, trends)
    return measurements, [monitor.assess(each) for each in measurements]


@pytest.mark.parametrize("name", ["blind-plating", "aged-fleet"])
def test_sound_readings_pass_unchanged(trends, name):
    for seed in range(4):
        measurements, found = assessments(trends, name=name, seed=seed)
        assert all(each.is_sound for each in found)
        assert [each.measurement for each in found] == measurements
        assert [each.highest_temperature_c for each in found] == [each.temperature_c for each in measurements]


@pytest.mark.parametrize(
    ("kind", "size", "ages"),
    [
        ("held_readings", 360, [0] * 11 + [*range(1, 13)] + [0] * 26),
        ("late_readings", 30, [0] * 11 + [1] * 38),
        ("late_readings", 90, [0] * 11 + [1, 2] + [3] * 36),
    ],
)
def test_old_readings_are_dated_and_brought_up_to_date(trends, kind, size, ages):
    sound, _ = assessments(trends)
    _, found = assessments(trends, {"kind": kind, "size": size, "start_s": 310})
    assert [each.age_steps for each in found] == ages
    assert not any(each.is_thermistor_suspect for each in found)
    for truth, each in zip(sound, found, strict=True):
        assert each.measurement.soc == pytest.approx(truth.soc, abs=0.004)
        assert each.measurement.voltage_v == pytest.approx(truth.voltage_v, abs=0.02)
        assert each.highest_voltage_v > truth.voltage_v - 0.004
        assert each.lowest_temperature_c - 0.3 < truth.temperature_c < each.highest_temperature_c + 0.3


def test_a_delay_is_noticed_at_a_low_current_and_is_kept_through_a_rest(trends):
    currents = [1 / 3, 2 / 3, 0.8, 0.8, 0.54, 0.22, *[0.0] * 8, 0.3, 0.6, 0.6, 0.6, 0.6, 0.6]
    _, found = assessments(trends, {"kind": "late_readings", "size": 90, "start_s": 160}, currents=currents)
    assert [each.age_steps for each in found] == [0] * 6 + [1, 2] + [3] * 13


def test_readings_are_timely_again_after_a_short_hold_at_a_low_current(trends):
    fault = {"kind": "held_readings", "size": 60, "start_s": 190}
    _, found = assessments(trends, fault, currents=[0.3] * 12)
    assert found[8].age_steps == 2
    assert all(each.is_sound for each in found[9:])


@pytest.mark.parametrize(("kind", "size"), [("stuck_thermistor", 1e4), ("loose_thermistor", 0.4)])
def test_a_failed_thermistor_is_noticed_and_bounded(trends, kind, size):
    sound, _ = assessments(trends)
    _, found = assessments(trends, {"kind": kind, "size": size, "start_s": 190})
    assert all(each.is_sound for each in found[:7])
    for truth, each in zip(sound[10:], found[10:], strict=True):
        assert each.is_thermistor_suspect
        assert each.lowest_temperature_c < truth.temperature_c < each.highest_temperature_c
        assert each.highest_temperature_c < truth.temperature_c + 10


def test_a_thermistor_that_moves_again_is_trusted_again(trends):
    _, found = assessments(trends, {"kind": "stuck_thermistor", "size": 300, "start_s": 190})
    assert found[16].is_thermistor_suspect
    assert all(each.is_sound for each in found[17:])


def test_a_gross_drift_of_the_voltage_is_noticed_and_bounded(trends):
    sound, _ = assessments(trends)
    drift = {"kind": "voltage_drift", "size": -0.3, "start_s": 300, "ramp_s": 600, "is_stated": False}
    _, found = assessments(trends, drift)
    for truth, each in zip(sound[30:], found[30:], strict=True):
        assert each.is_voltage_suspect
        assert truth.voltage_v < each.highest_voltage_v < truth.voltage_v + 0.2


def test_data_that_says_nothing_still_gives_finite_stand_ins():
    resting = Dataset([Run([0.0] * 2, [3.5] * 2, [25.0] * 2, [0.1] * 2)], step_s=30, capacity_ah=5)
    _, found = assessments(SensorTrends(resting), {"kind": "held_readings", "size": 300, "start_s": 310})
    assert found[20].age_steps == 10
    assert np.isfinite([[each.highest_voltage_v, each.highest_temperature_c] for each in found]).all()
    assert not any(each.is_thermistor_suspect or each.is_voltage_suspect for each in found)
