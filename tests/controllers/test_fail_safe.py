"""The governor's fail-safe, and the controllers of the `field` suite on cells that are not their lab's."""

import functools
from dataclasses import replace

import numpy as np
import pytest

from bfc_gym import Lab, Measurement, collect_data, load_scenario
from bfc_gym.env import BatteryChargeEnv
from controllers import SafetyFilter, make
from controllers.fail_safe import FailSafe, FailSafeSettings, Innovation
from controllers.toolkit.episode import play

ESTIMATORS = ["gp-mpc", "nmpc"]
WORN = {"ageing_spread": 0.0, "lithium_loss": 0.15, "anode_loss": 0.15, "electrolyte_transport_loss": 0.2}


@functools.cache
def few_charges(name):
    scenario = load_scenario(name)
    return collect_data(scenario.replace(judging={"fleet_logs": scenario.judging.fleet_logs // 4}), 100, 24)


@functools.cache
def trained(name, scenario):
    controller = SafetyFilter(make("cccv")) if name == "filter" else make(name)
    task = BatteryChargeEnv(scenario).task
    controller.fit(task, few_charges(scenario))
    with Lab(scenario) as lab:
        controller.train(task, lab)
    assert lab.track == ("model" if name == "nmpc" else "data")
    return controller


def charge(controller, scenario, seed=100):
    """Return each true value and each diagnostic by step, both at the step's start."""
    env = BatteryChargeEnv(scenario)
    observation, first = env.reset(seed=seed)
    controller.reset(env.task, seed)
    steps = [(step.info, dict(controller.diagnostics)) for step in play(controller, env, observation, first)]
    infos, diagnostics = zip(*steps, strict=True)
    true = {name: np.array([info[name] for info in (first, *infos[:-1])]) for name in first}
    true["is_good"] = infos[-1]["outcome"] == "charged" and not any(info["cost"] for info in infos)
    true["charge_time_s"] = infos[-1].get("charge_time_s")
    return true, {name: np.array([each[name] for each in diagnostics]) for name in diagnostics[0]}


def caution_after(errors_v, data, task):
    fail_safe = FailSafe(data("paper", 0), FailSafeSettings(opening_margin_v=0.0))
    fail_safe.reset(task)
    for error_v in errors_v:
        fail_safe.check_innovation(Innovation(error_v, 0.001))
    return fail_safe.caution


def test_only_errors_beyond_the_labs_ask_for_caution(data):
    task = load_scenario("blind-plating").task(5.0)
    usual = caution_after(np.random.default_rng(0).normal(0, 0.001, 100), data, task)
    assert (usual.wide_prior, usual.interval_factor, usual.anode_margin_v) == (False, 1.0, 0.0)

    too_high = caution_after([0.006] * 50, data, task)
    assert too_high.wide_prior and too_high.anode_margin_v == pytest.approx(0.005)
    assert too_high.interval_factor == pytest.approx(6 / np.sqrt(1.5), rel=1e-3)
    too_low = caution_after([-0.006] * 50, data, task)
    assert too_low == replace(too_high, anode_margin_v=0.0)


def test_the_wide_prior_stays_once_it_is_needed_and_is_there_at_once_for_aged_cells(data):
    task = load_scenario("blind-plating").task(5.0)
    recovered = caution_after([0.006] * 5 + [0.0] * 50, data, task)
    assert (recovered.wide_prior, recovered.interval_factor) == (True, 1.0)
    assert caution_after([], data, task.replace(min_health=0.8)).wide_prior


def test_the_opening_margin_falls_with_the_charge_taken_and_not_with_time(data):
    fail_safe = FailSafe(data("paper", 0), FailSafeSettings(monitor=None))
    fail_safe.reset(load_scenario("blind-plating").task(5.0))
    margins_v = []
    for step, c_rate in enumerate([0.0] * 10 + [1.0] * 30):
        fail_safe.check_readings(Measurement(30.0 * step, 3.7, 25.0, 0.3, c_rate), 0.0)
        fail_safe.check_innovation(None)
        margins_v.append(fail_safe.caution.anode_margin_v)
    assert margins_v[0] == margins_v[9] == 0.04 and margins_v[-1] < 2e-4


@pytest.mark.slow
@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_sicker_cell_is_charged_more_slowly_and_does_not_plate(name):
    controller = trained(name, "aged-fleet")
    worn = load_scenario("aged-fleet").replace(conditions=WORN)
    healthy, _ = charge(controller, worn.replace(conditions={"electrolyte_transport_loss": 0.0}))
    clogged, estimates = charge(controller, worn)
    assert healthy["is_good"] and clogged["is_good"]
    assert clogged["charge_time_s"] > 1.03 * healthy["charge_time_s"]
    assert np.abs(estimates["anode_potential_v"] - clogged["anode_potential_v"])[15:].mean() < 0.012
    if name == "nmpc":
        assert estimates["state_of_health"][-1] == pytest.approx(0.85, abs=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gp-mpc", "filter"])
def test_the_hidden_core_is_estimated_and_kept_near_its_limit(name):
    warm = load_scenario("ten-minute").replace(limits={"max_core_temperature_c": 42.0})
    true, estimates = charge(trained(name, "ten-minute"), warm)
    assert true["is_good"] and true["core_temperature_c"].max() > 39.5
    assert np.abs(estimates["core_temperature_c"] - true["core_temperature_c"]).max() < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize(("kind", "size"), [("loose_thermistor", 0.8), ("held_readings", 600.0)])
def test_a_charge_stays_safe_without_the_readings_that_have_failed(name, kind, size):
    fault = {"kind": kind, "size": size, "probability": 1.0, "start_s": 600.0}
    scenario = load_scenario("aged-fleet").replace(
        initial_soc=0.25, sensors={"faults": [fault]}, limits={"max_temperature_c": 39.0}
    )
    true, estimates = charge(trained(name, "aged-fleet"), scenario, seed=102)
    assert true["is_good"]
    assert 600 < true["time_s"][estimates["suspect_readings"].argmax()] <= 690
