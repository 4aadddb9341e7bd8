"""On a noise-free linear cell, each data-driven controller has to equal MPC on the true model."""

import cvxpy as cp
import numpy as np
import pytest

from bfc_gym import Dataset, Limits, Measurement, Run, Task
from controllers import CvxpyDeePC, make

# States: SOC, the voltage of an RC pair, and the temperature.
A, B = np.diag([1.0, 0.7, 0.9]), np.array([1 / 360, 0.012, 0.5])
DRIFT, START = np.array([0.0, 0.0, 2.5]), np.array([0.4, 0.0, 25.0])
LIMITS = Limits(max_slew_c_rate=0.3, max_voltage_v=3.92, max_temperature_c=31)
TASK = Task(step_s=10, initial_soc=0.4, target_soc=0.7, capacity_ah=1, limits=LIMITS)
HORIZON = 8
SHARED = f"horizon={HORIZON},voltage_margin_v=0,temperature_margin_k=0,soc_overshoot=0"
EXACT = "t_ini=4,lambda_g=1e-6,lambda_voltage=1e12,lambda_temperature=1e10,lambda_soc=1e10"


def readings(state, c_rate):
    return 3.4 + 0.7 * state[0] + state[1] + 0.08 * c_rate, state[2], state[0]


def simulate(state, currents):
    for c_rate in currents:
        state = A @ state + B * c_rate + DRIFT
        yield c_rate, *readings(state, c_rate)


@pytest.fixture(scope="module")
def linear_data():
    rng = np.random.default_rng(0)
    return Dataset([Run(*np.array([*simulate(START, rng.uniform(0, 2, 90))]).T) for _ in range(3)], 10, 1)


@pytest.fixture(scope="module")
def model_based_charge():
    """Each measurement of a charge under the paper's MPC, with the plan that it made."""
    start, last, u = cp.Parameter(3), cp.Parameter(1), cp.Variable(HORIZON)
    _, voltage, temperature, soc = (cp.hstack(each) for each in zip(*simulate(start, u), strict=True))
    slew = cp.diff(cp.hstack([last, u]))
    cost = 10 * cp.sum_squares(100 * (soc - 0.7)) + 0.1 * cp.sum_squares(30 * slew)
    limits = [u >= 0, u <= 2, cp.abs(slew) <= 0.3, voltage <= 3.92, temperature <= 31, soc <= 0.7]
    problem = cp.Problem(cp.Minimize(cost), limits)
    state, c_rate, steps = START, 0.0, []
    for step in range(70):
        start.value, last.value = state, [c_rate]
        problem.solve("CLARABEL", tol_gap_rel=1e-12, tol_gap_abs=1e-10)
        steps.append((Measurement(10.0 * step, *readings(state, c_rate), c_rate), u.value, voltage.value))
        c_rate = u.value[0]
        state = A @ state + B * c_rate + DRIFT
    assert max(each.voltage_v for each, *_ in steps) == pytest.approx(3.92)
    assert max(each.temperature_c for each, *_ in steps) == pytest.approx(31)
    return steps


@pytest.mark.parametrize(
    "name",
    [f"deepc,{EXACT}", f"deepc,{EXACT},solver=osqp", f"pca-deepc,{EXACT},l=16", "arx-mpc", "spc,t_ini=4"],
)
def test_it_plans_as_model_based_mpc_does(name, linear_data, model_based_charge):
    controller = make(f"{name},{SHARED}")
    controller.fit(TASK, linear_data)
    for measurement, plan, voltage_v in model_based_charge:
        assert controller.act(measurement) == pytest.approx(plan[0], abs=1e-3)
        np.testing.assert_allclose(controller.prediction.voltage_v, voltage_v, atol=2e-4)
    assert controller.fallback_steps == 0


@pytest.mark.parametrize(
    "name", [f"deepc,{EXACT},{SHARED}", f"arx-mpc,{SHARED}", "spc,t_ini=4", "adaptive-deepc"]
)
def test_forecasts_are_those_of_the_true_model(name, linear_data):
    controller = make(name)
    controller.fit(TASK, linear_data)
    truth = Run(*np.array([*simulate(START, np.random.default_rng(1).uniform(0, 2, 70))]).T)
    forecast = controller.forecast(truth[:65], truth.c_rate[65:])
    np.testing.assert_allclose(forecast.voltage_v, truth.voltage_v[65:], atol=3e-4)
    np.testing.assert_allclose(forecast.temperature_c, truth.temperature_c[65:], atol=3e-3)
    np.testing.assert_allclose(forecast.soc, truth.soc[65:], atol=1e-4)


def test_a_researcher_adds_a_constraint_in_cvxpy(linear_data):
    class Gentle(CvxpyDeePC):
        def extra_constraints(self, u, y):
            return [u <= 0.2 * 30]

    controller = Gentle(t_ini=4, horizon=HORIZON)
    controller.fit(TASK, linear_data)
    assert controller.act(Measurement(0, *readings(START, 0), 0)) == pytest.approx(0.2, abs=1e-5)
    assert controller.prediction.c_rate.max() == pytest.approx(0.2, abs=1e-5)
