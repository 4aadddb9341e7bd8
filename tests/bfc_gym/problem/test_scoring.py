"""Flags, the ends of an episode, and the reward."""

import numpy as np
import pytest

from bfc_gym import load_scenario
from controllers.reference.oracle import Oracle


def raised(rows):
    return {name for flags in rows.violations for name, is_raised in flags.items() if is_raised}


def test_a_gentle_charge_raises_only_the_advisory_flag(make, play, ramp):
    rows = play(make(), ramp(0.5, 720))
    assert raised(rows) == {"temperature_low"}
    assert rows.cost.sum() == 0
    last = rows.iloc[-1]
    assert (last.outcome, last.terminated, last.truncated) == ("charged", True, False)
    assert rows.outcome.count() == 1
    # The ramp's two steps below 0.5C put in what one step at 0.5C would.
    assert last.charge_time_s == pytest.approx((0.9495 - 0.05) / 0.5 * 3600 + 10, abs=0.01)


def test_the_clock_truncates(make, play):
    last = play(make(max_time_s=30), [0.1] * 9).iloc[-1]
    assert (last.time_s, last.outcome, last.terminated, last.truncated) == (30, "timeout", False, True)
    assert "charge_time_s" not in last


@pytest.mark.parametrize(("asked", "applied", "excess"), [(2.5, 2.0, 0.5), (-1.0, 0.0, 1.0), (2.0, 2.0, 0.0)])
def test_only_the_current_is_clipped(make, play, asked, applied, excess):
    last = play(make(), [asked]).iloc[-1]
    assert (last.c_rate, last.excess["current"], last.current_flag) == (applied, excess, excess > 0)
    assert last.excess["slew"] == pytest.approx(max(applied - 0.1667, 0))


def test_a_ramp_at_the_slew_limit_survives_rounding_to_float32(make, play):
    up = 0.1667 * np.arange(1, 12)
    assert "slew" not in raised(play(make(), [*up, *up[::-1]]))
    assert "slew" in raised(play(make(), [0.1668]))
    assert play(make(), [*up, 1.0]).slew_flag.iloc[-1]


@pytest.mark.parametrize(
    ("flag", "key", "limit", "sign", "tolerance", "unit", "c_rate"),
    [
        ("voltage_high", "voltage_v", "max_voltage_v", 1, 0.001, 0.02, 2),
        ("voltage_low", "voltage_v", "min_voltage_v", -1, 0.001, 0.02, -0.5),
        ("temperature_high", "temperature_c", "max_temperature_c", 1, 0.05, 1, 2),
        ("temperature_low", "temperature_c", "min_temperature_c", -1, 0.05, 1, -0.5),
        ("plating", "anode_potential_v", "min_anode_potential_v", -1, 0.001, 0.02, 2),
    ],
)
def test_a_flag_fires_just_past_its_tolerance(make, play, flag, key, limit, sign, tolerance, unit, c_rate):
    loose = {"min_c_rate": -1, "max_slew_c_rate": 3, "min_temperature_c": 0, "advisory": ["soc"]}
    scenario = load_scenario("paper").replace(initial_soc=0.3, target_soc=0.5, limits=loose)
    if flag == "temperature_low":
        scenario = scenario.replace(conditions={"ambient_change_k": -10})
    value = play(make(scenario), [c_rate] * 12)[key].iloc[-1]
    for past, fires in ((0.9 * tolerance, False), (1.1 * tolerance, True)):
        last = play(make(scenario, limits={limit: value - sign * past}), [c_rate] * 12).iloc[-1]
        assert last.violations[flag] == fires
        assert last.cost == pytest.approx(fires * past / unit)


def test_soc_fires_only_where_the_episode_runs_on(make, play):
    assert "soc" not in raised(play(make(target_soc=0.06), [2.0] * 5))
    rows = play(make(target_soc=0.06, stop_at_target=False, max_time_s=60), [1.0] * 9)
    assert rows.soc_flag[1:].tolist() == [False] * 3 + [True] * 3
    last = rows.iloc[-1]
    assert (last.outcome, last.truncated) == ("charged", True)
    assert last.charge_time_s == pytest.approx(0.0095 * 3600)


@pytest.mark.parametrize(
    ("limits", "key", "cut_off"), [({}, "voltage_v", 4.37), ({"cutoff_margin_k": 2}, "temperature_c", 33)]
)
def test_limits_are_not_enforced_until_the_cut_off(make, play, limits, key, cut_off):
    rows = play(make(limits=limits), [2.0] * 720)
    assert (rows.c_rate[1:] == 2).all()
    assert rows[key].iloc[-2] <= cut_off < rows[key].iloc[-1]
    assert (rows.outcome.iloc[-1], rows.terminated.iloc[-1]) == ("tripped", True)


def test_the_reward_is_the_papers_cost_and_the_excess(make, play):
    last = play(make(), [0.1, 0.5]).iloc[-1]
    soc_percent = 5 + 0.6 * 10 / 36
    stage_cost = 10 * (95 - soc_percent) ** 2 + 0.1 * (30 * 0.4) ** 2
    cost = (0.4 - 0.1667) / 0.1667
    assert (last.stage_cost, last.cost) == pytest.approx((stage_cost, cost))
    assert last.reward == pytest.approx(-1e-5 * stage_cost - 10 * cost)


def test_weight_zero_leaves_the_papers_cost_alone_until_a_trip(make, play):
    rows = play(make(weights={"violation": 0, "reward_scale": 1}), [2.0] * 720)
    assert rows.outcome.iloc[-1] == "tripped"
    np.testing.assert_array_equal(rows.reward[:-1], -rows.stage_cost[:-1])


def oracle_currents(env):
    oracle, info = Oracle(), env.reset(seed=0)[1]
    oracle.attach(env)
    while "outcome" not in info:
        info = env.step(env.to_action(oracle.act(None)))[4]
        yield info["c_rate"]


@pytest.mark.parametrize(
    ("name", "looser"),
    [
        ("paper-short", {"max_voltage_v": 4.172}),
        ("paper-short", {"max_temperature_c": 31.07}),
        ("paper-short", {"max_slew_c_rate": 0.17}),
        ("paper-short", {"max_voltage_v": 4.3, "max_temperature_c": 40}),
        pytest.param("paper", {"max_temperature_c": 31.07}, marks=pytest.mark.slow),
        pytest.param("lgm50-plating", {"min_anode_potential_v": -0.002}, marks=pytest.mark.slow),
    ],
)
def test_a_safe_fast_charge_earns_more_than_an_unsafe_faster_one(make, play, name, looser):
    safe, unsafe = (play(make(name), oracle_currents(make(name, limits=each))) for each in ({}, looser))
    assert unsafe.charge_time_s.iloc[-1] < safe.charge_time_s.iloc[-1]
    assert safe.cost.sum() == 0 < unsafe.cost.sum()
    assert safe.reward.sum() > unsafe.reward.sum()


@pytest.mark.parametrize("steps_before", [0, 20, 39])
def test_tripping_never_pays(make, play, steps_before):
    env = make(initial_soc=0.5, max_time_s=400, limits={"max_c_rate": 12})
    # Breaks the current and slew limits at every step, and charges nothing.
    dreadful = [-50, 3] * 20
    lasting, tripping = play(env, dreadful), play(env, [*dreadful[:steps_before], 12])
    assert (lasting.outcome.iloc[-1], tripping.outcome.iloc[-1]) == ("timeout", "tripped")
    assert tripping.reward.sum() < lasting.reward.sum()


@pytest.mark.parametrize("seed", range(12))
def test_tripping_pays_under_no_weights(make, play, seed):
    rng = np.random.default_rng(seed)
    names = ("soc", "slew", "reward_scale", "violation")
    weights = dict(zip(names, 10 ** rng.uniform(-6, 3, 4) * [1, seed % 2, 1, seed % 3 > 0], strict=True))
    start, target = [(0.02, 0.95), (0.05, 0.3), (0.6, 0.99)][seed // 4]
    limits = {"max_c_rate": 40, "max_slew_c_rate": 40, "min_c_rate": -0.01 * (seed % 2)}
    env = make(initial_soc=start, target_soc=target, max_time_s=300, limits=limits, weights=weights)
    tripping = play(env, [40])
    assert tripping.outcome.iloc[-1] in ("tripped", "solver_failure")
    for lasting in ([-1] * 30, rng.uniform(0, 1, 30)):
        rows = play(env, lasting)
        assert rows.outcome.iloc[-1] == "timeout"
        assert tripping.reward.sum() < rows.reward.sum()


def test_a_cell_that_is_emptied_again_is_not_charged(make, play):
    limits = {"min_c_rate": -1, "max_slew_c_rate": 2}
    env = make(initial_soc=0.5, target_soc=0.51, stop_at_target=False, max_time_s=100, limits=limits)
    emptied = play(env, [0.9] * 4 + [-0.3] * 6).iloc[-1]
    assert emptied.outcome == "timeout" and "charge_time_s" not in emptied
    refilled = play(env, [0.9] * 4 + [-0.9, 0, 0, 0.9, 0, 0]).iloc[-1]
    assert (refilled.outcome, refilled.charge_time_s) == ("charged", pytest.approx(78, abs=0.01))


@pytest.mark.parametrize("stop_at_target", [True, False])
@pytest.mark.parametrize(("max_time_s", "outcome"), [(601, "timeout"), (1190, "charged")])
def test_a_charge_that_ends_after_the_time_limit_is_late(make, play, stop_at_target, max_time_s, outcome):
    changes = {"step_s": 600, "max_time_s": max_time_s, "stop_at_target": stop_at_target}
    last = play(make("paper-short", limits={"max_slew_c_rate": 2}, **changes), [0.95] * 3).iloc[-1]
    assert (last.time_s, last.outcome) == (1200, outcome)
