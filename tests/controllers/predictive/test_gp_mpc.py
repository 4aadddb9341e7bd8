import copy
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import signal

from bfc_gym import Action, Dataset, InputError, Measurement, Run, collect_data, load_scenario
from bfc_gym.env import BatteryChargeEnv
from controllers import Controller, SafetyFilter, SafetyFilterWrapper, make
from controllers.predictive.gp import features
from controllers.predictive.gp.ageing import AgeingModel
from controllers.predictive.gp.controller import GpMpc
from controllers.predictive.gp.features import CURRENTS, Feature
from controllers.predictive.gp.network import Latent, LatentNetwork
from controllers.predictive.gp.settings import GpMpcSettings
from controllers.predictive.gp.thermal import ThermalModel, ThermalState
from controllers.predictive.nonlinear.conformal import conformal_width, nonconformity_score
from controllers.toolkit.episode import play


def episode(controller, scenario, seed):
    env = BatteryChargeEnv(scenario)
    observation, info = env.reset(seed=seed)
    if hasattr(controller, "attach"):
        controller.attach(env)
    controller.reset(env.task, seed)
    steps = [
        {**step.info, "band_v": getattr(controller, "anode_band_v", None)}
        for step in play(controller, env, observation, info)
    ]
    return SimpleNamespace(
        **{name: np.array([step[name] for step in steps]) for name in steps[0]},
        broken={flag for step in steps for flag, is_raised in step["violations"].items() if is_raised},
        is_charged=steps[-1]["outcome"] == "charged",
    )


def task_of(scenario):
    return BatteryChargeEnv(scenario).task


def fitted_to(scenario, data):
    controller = GpMpc()
    controller.fit(task_of(scenario), data)
    return controller


@pytest.fixture(scope="module")
def lab(data):
    return data("blind-plating", 100)


@pytest.fixture(scope="module")
def blind(lab):
    return fitted_to("blind-plating", Dataset(lab.runs[:48], lab.step_s, lab.capacity_ah))


@pytest.mark.parametrize("seed", [100, 103])
def test_it_rides_a_limit_that_it_cannot_see(blind, lab, seed):
    result = episode(blind, "blind-plating", seed)
    assert result.is_charged and not result.broken and blind.fallback_steps == 0
    assert result.c_rate[:9].min() > 0.3, "the ramp up tells enough here, so it plays no probe"
    assert np.median(result.anode_potential_v[15:]) < 0.012
    expected_v, margin_v = result.band_v[15:].T
    assert (np.abs(expected_v - result.anode_potential_v[15:]) < margin_v).all()


def test_it_tells_unseen_cells_apart_by_their_voltage(blind, lab):
    def errors_v(hide):
        forecasts = [(blind.forecast(hide(run[:30]), run.c_rate[30:40]), run[30:40]) for run in lab.runs[48:]]
        return np.array(
            [np.mean(told.anode_potential_v - true.anode_potential_v) for told, true in forecasts]
        )

    seeing_v = errors_v(lambda past: Run(*past.table.T[:4]))
    usual_v = np.mean([run.voltage_v[:30] for run in lab.runs], axis=0)
    blinded_v = errors_v(lambda past: Run(past.c_rate, usual_v, past.temperature_c, past.soc))
    assert seeing_v.std() < 0.003 < blinded_v.std() / 3


def test_far_from_the_data_the_interval_widens_enough_to_stay_safe(blind):
    cold = episode(blind, load_scenario("blind-plating").replace(ambient_c=0.0, max_time_s=1800), 100)
    assert not cold.broken and cold.c_rate[15:].min() > 0.1
    assert cold.band_v[15:, 1].min() > 0.015


def test_an_episode_leaves_no_trace_and_a_copy_acts_alike(blind):
    short = load_scenario("blind-plating").replace(max_time_s=450)
    first = episode(blind, short, 101).c_rate
    assert blind.prediction.c_rate[0] == pytest.approx(first[-1]) and blind.prediction.c_rate[-1] == 0
    np.testing.assert_array_equal(episode(copy.deepcopy(blind), short, 101).c_rate, first)


def test_it_keeps_the_limits_of_the_task_that_it_is_reset_with(blind):
    limits = {"min_anode_potential_v": 0.015, "max_temperature_c": 33.0, "max_voltage_v": 4.05}
    result = episode(blind, load_scenario("blind-plating").replace(limits=limits, target_soc=0.7), 100)
    assert result.is_charged and not result.broken
    assert result.temperature_c.max() > 31.5 and result.voltage_v.max() > 4.035


def test_a_reading_that_is_no_number_is_refused(blind):
    blind.reset(task_of("blind-plating"), 0)
    with pytest.raises(InputError, match="NaN"):
        blind.act(Measurement(0, np.nan, 25, 0.1, 0))


@pytest.mark.parametrize("count", [9, 49, 200])
def test_the_interval_keeps_its_risk_whatever_the_scores_distribution(count):
    scores = 3 + np.random.default_rng(0).exponential(size=(4000, count + 1))
    misses = np.mean([each[0] > conformal_width(each[1:], 0.1) for each in scores])
    assert misses == pytest.approx(0.1, abs=0.015)


def test_too_few_charges_for_the_risk_widen_the_interval():
    assert conformal_width(np.full(49, 3.0), 0.02) == pytest.approx(3)
    assert conformal_width(np.full(9, 3.0), 0.02) > 4


@pytest.mark.parametrize(("estimate_v", "score"), [(-0.06, 2), (0.02, 30)])
def test_a_collapsed_anode_widens_the_interval_only_if_no_plating_was_foreseen(estimate_v, score):
    anode_v, too_high = np.r_[np.linspace(0.2, -0.02, 50), -0.22], np.r_[np.full(50, 2.0), 30]
    assert nonconformity_score(too_high, np.r_[anode_v[:-1] + 0.01, estimate_v], anode_v) == pytest.approx(
        score
    )


def test_what_it_learns_of_a_cells_cooling_in_the_cold_holds_in_the_warm():
    def run(kept, power_w):
        temperature_c = 25 + signal.lfilter([0.8], [1, -kept], power_w)
        return Run(0 * power_w, 0 * power_w, temperature_c, 0 * power_w, thermal_w=power_w)

    lab = run(0.88, np.r_[0, np.random.default_rng(0).uniform(-5, 5, 200)])
    heat = ThermalModel(Dataset([lab], 60, 5), GpMpcSettings())
    state = ThermalState(25, 25)
    insulated = run(0.92, np.r_[np.full(60, -3.0), np.full(12, 4.0)])
    for power_w, reading_c in zip(insulated.thermal_w[:60], insulated.temperature_c, strict=False):
        state = heat.update(state, 0, power_w, 0, reading_c)
    ahead = insulated[60:]
    # A drift alone, learned 30 K below the ambient, would be 8 K short by the end.
    expected_c = heat.forecast(state, ahead.c_rate, ahead.thermal_w, ahead.soc)
    assert expected_c == pytest.approx(ahead.temperature_c, abs=2)


def test_the_rate_of_ageing_is_recovered_from_totals(lab):
    def rate(run):
        return np.exp(0.04 * (run.temperature_c - 25) - 19 * (run.anode_potential_v - 0.1))

    runs = [Run(*run.table.T, capacity_loss_ah=1e-6 * rate(run).sum()) for run in lab.runs]
    ageing, run = AgeingModel(Dataset(runs[1:], lab.step_s, lab.capacity_ah)), runs[0][20:60]
    found = ageing.rate(features.rows_of(run, lab.step_s), run.anode_potential_v)
    np.testing.assert_allclose(found, rate(run), rtol=0.05)


@pytest.mark.parametrize(
    ("spoil", "scenario", "message"),
    [
        (lambda runs: runs[:3], "blind-plating", "at least 4 separate runs"),
        (lambda runs: [run[:15] for run in runs], "blind-plating", "the data has 0"),
        (lambda runs: [Run(*run.table.T[:4]) for run in runs], "blind-plating", "no anode potential"),
        (lambda runs: [Run(*(run.table * [1, 1, 1, 1, 1e3]).T) for run in runs], "blind-plating", "unit"),
        (lambda runs: [Run(*(run.table * [1, 1, 1, 1, -1]).T) for run in runs], "blind-plating", "not fall"),
        (lambda runs: runs, "winter", "does not hold its power"),
        (lambda runs: runs, "deadline", "steps of 30 s"),
    ],
)
def test_data_that_it_cannot_learn_from_is_refused(lab, spoil, scenario, message):
    with pytest.raises(InputError, match=message):
        fitted_to(scenario, Dataset(spoil(lab.runs), lab.step_s, lab.capacity_ah))


def test_a_risk_is_a_small_share():
    with pytest.raises(InputError, match="risk must be"):
        GpMpc(risk=2)


def test_with_no_hidden_limit_it_is_adaptive_deepc_and_says_so(charge, blind):
    controller = make("gp-mpc")
    np.testing.assert_array_equal(
        charge(controller, "paper-short").c_rate, charge("adaptive-deepc", "paper-short").c_rate
    )
    assert "adaptive-deepc" in controller.note and not blind.note


def test_its_released_name_still_makes_it():
    controller = make("kernel-deepc,risk=0.1")
    assert isinstance(controller, GpMpc) and controller.settings.risk == 0.1


def test_its_margins_follow_the_stated_accuracy_of_the_sensors(blind):
    limits = {"max_temperature_c": 33.0, "max_voltage_v": 4.05}
    usual = load_scenario("blind-plating").replace(limits=limits, target_soc=0.7)
    biased = usual.replace(sensors={"voltage_bias_v": -0.015, "temperature_bias_k": -1.5})
    result = episode(blind, biased, 100)
    assert result.is_charged and not result.broken
    assert result.temperature_c.max() > 31.5 and result.voltage_v.max() > 4.03


def test_a_score_is_the_largest_nine_step_mean():
    overestimate = np.zeros(40)
    overestimate[20] = 9.0
    assert nonconformity_score(overestimate, np.full(40, 0.01), np.full(40, 0.01)) == pytest.approx(1.0)


class Reckless(Controller):
    def act(self, measurement):
        return Action(2.0, 5.0)


@pytest.mark.slow
def test_it_probes_where_cells_are_hard_to_tell_apart():
    unlike = {
        "series_resistance_ohm": 0.02,
        "series_resistance_spread_ohm": 0.02,
        "anode_kinetics_spread": 0.6,
    }
    scenario = load_scenario("blind-plating").replace(
        limits={"max_slew_c_rate": 2.0}, conditions=unlike, sensors={"voltage_noise_v": 0.003}
    )
    lab = collect_data(scenario, 100, charges=32)
    result = episode(fitted_to(scenario, lab), scenario, 100)
    assert result.is_charged and not result.broken
    np.testing.assert_allclose(result.c_rate[:9], lab.runs[0].c_rate[1:10], atol=1e-5)


@pytest.mark.slow
def test_it_heats_a_cold_cell_up_to_its_limit(data):
    result = episode(fitted_to("winter", data("winter", 100)), "winter", 100)
    assert result.is_charged and not result.broken
    assert (result.thermal_w[:15] == 5).all() and result.temperature_c.max() > 44


@pytest.mark.slow
def test_it_meets_a_deadline_with_less_loss_than_a_quick_charge(data):
    controller = fitted_to("deadline", data("deadline", 100))
    result = episode(controller, "deadline", 100)
    assert result.is_charged and not result.broken
    assert result.soc[-10] < 0.79
    assert result.sei_loss_ah[-1] < 0.85 * episode(make("oracle"), "deadline", 100).sei_loss_ah[-1]


@pytest.mark.slow
def test_the_filter_and_its_wrapper_protect_the_anode_and_hold_back_the_heater():
    assert {"plating", "temperature_high"} <= episode(Reckless(), "winter", 100).broken
    lab, filtered = collect_data("winter", 100, charges=32), SafetyFilter(Reckless())
    filtered.fit(task_of("winter"), lab)
    result = episode(filtered, "winter", 100)
    assert result.is_charged and not result.broken and result.thermal_w.min() < 4.5

    env = SafetyFilterWrapper(BatteryChargeEnv("winter"), lab)
    env.reset(seed=100)
    steps = [env.step(np.ones(2))[-1] for _ in result.c_rate]
    for name in ("c_rate", "thermal_w"):
        np.testing.assert_allclose([step[name] for step in steps], getattr(result, name), atol=1e-3)


@pytest.mark.parametrize(("spread", "is_a_copy"), [(0.03, True), (0.15, False)])
def test_an_aged_cell_is_a_scaled_copy_unless_the_labs_capacities_differ(spread, is_a_copy):
    rng = np.random.default_rng(0)
    rows = rng.random((200, len(Feature)))
    rows[:, Feature.SOC_PER_CHARGE] = 1 + rng.uniform(-spread, spread, 200)
    network = LatentNetwork(rows, rng.random((200, 2)), hidden_units=5)
    new, aged = np.tile(rows[0], (2, 1))
    new[Feature.SOC_PER_CHARGE] = 1.0
    aged[Feature.SOC_PER_CHARGE] = 1.25
    aged[[Feature.CHARGE, *range(len(Feature))[CURRENTS]]] /= 1.25
    potentials_v = network.potentials_v(
        network.initial_weights(), np.array([new, aged]), np.zeros(len(Latent))
    )
    assert np.allclose(*potentials_v, rtol=0, atol=1e-9) == is_a_copy
