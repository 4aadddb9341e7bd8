"""The linear predictive controllers on the paper's cell."""

import copy
import pickle

import numpy as np
import pytest
from scipy import linalg
from threadpoolctl import threadpool_info, threadpool_limits

from bfc_gym import Dataset, InputError, Measurement, Run, load_scenario
from controllers import CvxpyDeePC, make
from controllers.predictive import pca
from controllers.predictive.deepc import DeePC
from controllers.registry import PAPER_DEEPC

TASK = load_scenario("paper").task(29.23)
PREDICTIVE = ["deepc", "pca-deepc", "arx-mpc", "spc", "adaptive-deepc"]


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 10))])
def test_deepc_and_its_reduction_match_the_papers_result(charge, seed):
    full, reduced = charge("deepc", seed=seed), charge("pca-deepc", seed=seed)
    assert full.good and reduced.good
    assert max(full.time_s, reduced.time_s) <= 2530
    assert reduced.stage_cost == pytest.approx(full.stage_cost, rel=0.01)


@pytest.mark.parametrize("name", ["arx-mpc", "spc"])
def test_the_baselines_are_no_straw_men(charge, name):
    result = charge(name)
    assert result.good and result.time_s <= 2450


@pytest.mark.parametrize("scenario", ["lgm50-plating", "high-power"])
def test_deepc_scales_itself_to_other_cells(charge, scenario):
    assert charge("deepc", scenario).good


@pytest.mark.parametrize("weights", [{}, PAPER_DEEPC], ids=["default", "paper"])
def test_the_quick_form_solves_the_problem_as_written(charge, data, weights):
    options = {**weights, "t_ini": 6, "horizon": 8, "columns": 320}
    quick, written = DeePC(**options), CvxpyDeePC(**options)
    result = charge("cc-ct-cv")
    for start in (10, 100, 190):
        for controller in (quick, written):
            controller.fit(TASK, data("paper", 0))
            for k in range(start, start + 3):
                controller.act(
                    Measurement(
                        0, result.voltage_v[k], result.temperature_c[k], result.soc[k], result.c_rate[k]
                    )
                )
        for name in ("c_rate", "voltage_v", "temperature_c", "soc"):
            np.testing.assert_allclose(
                getattr(quick.prediction, name), getattr(written.prediction, name), atol=1e-3
            )


@pytest.mark.parametrize("name", PREDICTIVE)
def test_predictions_come_true_and_episodes_leave_no_trace(charge, name):
    controller, errors = make(name), []

    def compare(info):
        if plan := controller.prediction:
            assert plan.c_rate[0] == pytest.approx(info["c_rate"], abs=1e-4)
            errors.append(
                [getattr(plan, key)[0] - info[key] for key in ("voltage_v", "temperature_c", "soc")]
            )

    first = charge(controller, "paper-short", each_step=compare)
    assert len(errors) > 0.9 * len(first.soc)
    np.testing.assert_array_less(np.median(np.abs(errors), axis=0), [0.003, 0.03, 0.001])
    for again in (controller, copy.deepcopy(controller), pickle.loads(pickle.dumps(controller))):
        np.testing.assert_array_equal(charge(again, "paper-short", fit=False).c_rate, first.c_rate)


@pytest.mark.parametrize("name", ["arx-mpc", "spc", "adaptive-deepc"])
def test_an_infeasible_step_ramps_down_and_is_counted(data, name):
    controller = make(name)
    controller.fit(TASK, data("paper", 0))
    assert controller.act(Measurement(0, 4.0, 40.0, 0.5, 1.0)) == pytest.approx(1 - 0.1667)
    assert (controller.fallback_steps, controller.prediction) == (1, None)
    controller.reset(TASK, 0)
    assert controller.fallback_steps == 0


@pytest.mark.parametrize("name", ["spc", "adaptive-deepc"])
def test_factorisations_use_one_thread_and_leave_the_users_setting(charge, name, monkeypatch):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    def spy(*arguments, **keywords):
        if not seen:
            seen.append(threads())
        return solve(*arguments, **keywords)

    seen, solve = [], linalg.solve_triangular
    monkeypatch.setattr(linalg, "solve_triangular", spy)
    with threadpool_limits(2, "blas"):
        before = threads()
        charge(name, "paper-short")
        assert threads() == before
    assert seen == [{1}]


@pytest.mark.parametrize("method", pca.METHODS)
def test_each_way_to_choose_l_gives_a_smaller_problem_that_charges(charge, method):
    controller = make(f"pca-deepc,method={method}")
    assert charge(controller).good
    assert 130 < controller.chosen_l < 391


def test_pca_that_keeps_every_component_is_deepc(charge):
    whole = charge("pca-deepc,l=700,dense_steps=none", "paper-short")
    np.testing.assert_allclose(whole.c_rate, charge("deepc", "paper-short").c_rate, atol=1e-3)


def test_the_elbow_and_the_threshold_find_a_planted_rank():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(60, 7)) @ rng.normal(size=(7, 400)) + 0.1 * rng.normal(size=(60, 400))
    values = np.linalg.svd(matrix, compute_uv=False)
    assert pca.hard_threshold(values, 400) == 7
    assert pca.elbow(values) == 8  # the first value past the drop


@pytest.mark.parametrize("name", [*PREDICTIVE, "cc-ct-cv", "mcc", "cccv,safety_filter=true"])
def test_use_before_fit_says_so(name):
    with pytest.raises(InputError, match="Call `fit"):
        make(name).reset(TASK, 0)


@pytest.mark.parametrize("name", PREDICTIVE)
def test_too_little_data_or_another_step_is_refused(data, name):
    runs = data("paper", 0).runs
    with pytest.raises(InputError, match="Add at least"):
        make(name).fit(TASK, Dataset([runs[0][60:80]], 10, 1))
    with pytest.raises(InputError, match="Resample"):
        make(name).fit(TASK, Dataset(runs, 5, 1))


@pytest.mark.parametrize("name", ["deepc", "adaptive-deepc", "mcc", "cc-ct-cv"])
def test_a_plating_limit_with_no_anode_sensor_leaves_the_other_limits_kept(charge, name):
    blind = load_scenario("lgm50-plating").replace(sensors={"anode_potential": False})
    assert charge(name, blind).broken == {"plating"}


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("deepc,horizon=0", "horizon"),
        ("deepc,lambda_g=0", "lambda_g"),
        ("deepc,solver=gurobi", "daqp"),
        ("pca-deepc,l=20", "from 131"),
        ("pca-deepc,method=knee", "elbow"),
        ("cccv,c_rate=-1", "c_rate"),
        ("cccv,voltage_v=4200", "voltage_v"),
        ("mcc,stages=[]", "stages"),
        ("mcc,stages=[2,1],switch_soc=[40]", "switch_soc"),
        ("mcc,stages=[2,1],switch_soc=[0.3,0.6]", "one value fewer"),
    ],
)
def test_a_bad_option_is_named(name, cause):
    with pytest.raises(InputError, match=cause):
        make(name)


@pytest.mark.parametrize(
    ("name", "data_discharges"), [("deepc", False), ("pca-deepc", False), ("deepc", True)]
)
def test_a_full_cell_is_left_full_where_discharge_is_allowed(charge, data, name, data_discharges):
    scenario = load_scenario("paper-short").replace(
        stop_at_target=False, max_time_s=2500, limits={"min_c_rate": -1}
    )
    controller, offline = make(name), data("paper-short", 0)
    if data_discharges:
        last = offline.runs[-1].table[-1]
        blip = Run(-np.ones(2), *np.tile(last[1:], (2, 1)).T)
        offline = Dataset([*offline.runs, blip], offline.step_s, offline.capacity_ah)
    controller.fit(scenario.task(offline.capacity_ah), offline)
    result = charge(controller, scenario, fit=False)
    assert result.good and result.soc[-1] == pytest.approx(0.8, abs=5e-4)
