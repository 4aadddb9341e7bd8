import cvxpy as cp
import numpy as np
import pytest

from controllers.predictive.linear.qp import SOLVERS, Affine, LeastDistance, ParametricQP


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("seed", range(3))
def test_warm_started_solves_agree_with_clarabel(solver, seed):
    rng = np.random.default_rng(seed)
    residual, equality, bounded = (
        Affine(rng.normal(size=(n, 12)), rng.normal(size=(n, 3))) for n in (15, 2, 7)
    )
    lower, upper = np.where(rng.random(7) < 0.5, -0.3, -np.inf), np.full(7, 0.2)
    qp, z = ParametricQP(residual, equality, bounded, lower, upper, solver), cp.Variable(12)
    for theta in rng.normal(size=(4, 3)):
        limits = [equality(z, theta) == 0, bounded(z, theta) <= upper, bounded(z, theta) >= lower.clip(-1e4)]
        cp.Problem(cp.Minimize(cp.sum_squares(residual(z, theta))), limits).solve("CLARABEL")
        np.testing.assert_allclose(qp.z(qp.solve(theta), theta), z.value, atol=1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("hopeless", [5.0, np.nan])
def test_a_hopeless_step_gives_none_and_spoils_no_other(solver, hopeless):
    z = Affine(np.eye(1), np.zeros((1, 1)))
    # z ≥ θ and z ≤ 1
    bounded = Affine(np.ones((2, 1)), np.array([[-1.0], [0.0]]))
    qp = ParametricQP(z, z[:0], bounded, np.array([0, -np.inf]), np.array([np.inf, 1]), solver)
    assert qp.solve(np.array([hopeless])) is None
    assert qp.z(qp.solve(np.array([0.5])), np.array([0.5])) == pytest.approx(0.5, abs=1e-6)


@pytest.mark.parametrize("solver", ["daqp", "osqp"])
def test_bounds_that_cross_have_no_solution(solver):
    problem = LeastDistance(np.eye(2), solver)
    for _ in range(2):  # before the solver is set up, and after
        assert problem.solve(np.array([1.0, 0.0]), np.array([0.5, 1.0])) is None
        np.testing.assert_allclose(
            problem.solve(np.array([1.0, -1.0]), np.array([2.0, 1.0])), [1, 0], atol=1e-5
        )
