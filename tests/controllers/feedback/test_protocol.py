"""The look-up tables that are tuned in the lab."""

from dataclasses import replace

import numpy as np
import pytest

from bfc_gym import InputError, Lab, Measurement, load_scenario
from bfc_gym.env import BatteryChargeEnv
from bfc_gym.problem.conditions import Conditions
from bfc_gym.problem.sensor_spec import Sensors
from controllers import make
from controllers.feedback.protocol.estimates import Estimator
from controllers.feedback.protocol.field_lab import AgedCells, FieldLab
from controllers.feedback.protocol.settings import AgeingSettings
from controllers.toolkit.episode import BatchMeasurement

# Where nothing stops the charge, it has to end within 0.05 % of the target. A biased sensor cannot show that.
EXACT_SOC = {"soc_bias_spread": 0, "soc_gain_spread": 0, "soc_resolution": 0}


def test_it_has_to_be_trained():
    with pytest.raises(InputError, match="train"):
        make("protocol").act(Measurement(0, 3.5, 25, 0.1, 0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("winter", {"target_soc": 0.3}),
        ("deadline", {}),
        ("deadline", {"step_s": 120}),
        ("deadline", {"step_s": 240, "module": {"cells": 2, "capacity_spread": 0.02}}),
        ("deadline", {"step_s": 120, "stop_at_target": False, "sensors": EXACT_SOC}),
    ],
)
def test_it_is_safe_on_cells_that_the_lab_never_drew(charge, name, changes):
    scenario = load_scenario(name).replace(**changes)
    controller = make("protocol,generations=3")
    with Lab(scenario) as lab:
        controller.train(BatteryChargeEnv(scenario).task, lab)
    charges = [charge(controller, scenario, seed, fit=False) for seed in range(100, 130)]
    assert sum(each.good for each in charges) >= 28
    if name == "winter":
        assert charges[0].time_s < 1.8 * charge("oracle", scenario, 100, fit=False).time_s


def test_a_field_lab_ages_its_cells_as_the_plant_would():
    """The lab's cell plus the nominal model's effect of ageing is close to the aged full model."""
    losses = {"lithium_loss": 0.15, "anode_loss": 0.12, "electrolyte_transport_loss": 0.1}
    new = load_scenario("blind-plating").replace(conditions=Conditions(), sensors=Sensors(), min_health=0.8)
    plant = BatteryChargeEnv(new.replace(conditions=losses))
    lab = Lab(new)
    aged_cells = AgedCells(lab.nominal_model(), plant.task, None, AgeingSettings())
    aged_cells._draw = lambda seed: losses
    envs = FieldLab(lab, plant.task, aged_cells).make_vec(1, "Disabled")
    envs.reset(seed=[0], options={"reset_mask": np.ones(1, dtype=bool)})
    _, info = plant.reset(seed=0)
    errors_v = []
    while "outcome" not in info:
        observation, *_, info = plant.step(plant.to_action(0.6))
        observations, _, ended, _, infos = envs.step(plant.to_action(0.6)[None])
        np.testing.assert_allclose(observations[0, [0, 2, 3]], observation[[0, 2, 3]], atol=0.011)
        errors_v.append(abs(infos["anode_potential_v"][0] - info["anode_potential_v"]))
        assert ended[0] == ("outcome" in info)
    # The nominal model passes graphite's last stage more abruptly, which shows for a few percent of SOC.
    assert np.quantile(errors_v, 0.85) < 0.0035
    assert max(errors_v) < 0.011
    assert infos["charge_time_s"][0] == pytest.approx(info["charge_time_s"], abs=1)


def test_the_estimates_follow_the_capacity_and_the_resistance():
    task = load_scenario("aged-fleet").task(5.0)
    estimator = Estimator(task, None, adapts=True, count=2)
    health = np.array([1.0, 0.85])
    for step in range(37):
        c_rate = np.full(2, min(step, 1.0))
        voltage_v = 3.5 + c_rate * [0.2, 0.3]
        soc = 0.1 + step / 120 / health
        estimates = estimator.update(BatchMeasurement(np.full(2, 30 * step), voltage_v, health, soc, c_rate))
    np.testing.assert_allclose(np.exp(estimates.cell[:, 0]), health, atol=0.01)
    np.testing.assert_allclose(estimates.volts_per_c, [0.2, 0.3])


def quickly_tuned(scenario, data):
    controller = make("protocol,generations=0")
    cells = {"fitting_cells": (16, 32, 32), "levelling_cells": (32,), "calibration_cells": 64}
    controller.settings = replace(controller.settings, **cells)
    task = BatteryChargeEnv(scenario).task
    controller.fit(task, data)
    with Lab(scenario) as lab:
        controller.train(task, lab)
    return controller


@pytest.mark.slow
def test_it_keeps_the_core_and_the_power_limit_of_aged_cells(charge, data):
    limits = {"max_core_temperature_c": 36.0, "max_power_w": 40.0}
    scenario = load_scenario("ten-minute").replace(target_soc=0.5, initial_temperature_c=22.0, limits=limits)
    scenario = scenario.replace(lab=None, conditions={"initial_temperature_spread_k": 3.0})
    controller = quickly_tuned(scenario, data(scenario))
    infos = []
    charges = [charge(controller, scenario, seed, fit=False, each_step=infos.append) for seed in range(12)]
    assert sum(each.good for each in charges) >= 11
    assert 33 < max(info["highest_core_temperature_c"] for info in infos) < 36.05
    assert 39 < max(info["highest_power_w"] for info in infos) < 40.01


@pytest.mark.slow
def test_its_plausibility_checks_keep_the_cell_cool_behind_a_loose_thermistor(charge, data):
    sound = load_scenario("blind-plating").replace(target_soc=0.4, limits={"max_temperature_c": 36.0})
    loose = sound.replace(sensors={"faults": [{"kind": "loose_thermistor", "size": 0.7, "start_s": 200}]})
    controller = quickly_tuned(sound, data("blind-plating"))
    assert all(charge(controller, loose, seed, fit=False).good for seed in range(6))
    controller._trends = None
    assert any("temperature_high" in charge(controller, loose, seed, fit=False).broken for seed in range(6))
