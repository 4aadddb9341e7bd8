"""The plan that loses the least capacity by a deadline, by sequential quadratic programming.

It lies mostly inside its limits, in a shallow valley, so the search needs curvature. Each input is linear
between knots.
"""

import functools
import math

import numpy as np
from scipy.optimize import minimize

from controllers.reference.effects import Effects

_KNOTS, _ITERATIONS = 21, 35
# Sets the size of the first steps, before any curvature is known.
_LOSS_WEIGHT = 4.0
# An excess this small is within the margins that the effects keep.
_FEASIBLE = 1e-5


def gentlest(effects: Effects) -> np.ndarray:
    """The search starts from a steady charge with no heating."""
    task, steps, span = effects.task, effects.steps_left, effects.span
    places = np.linspace(0, steps - 1, min(_KNOTS, steps))
    hats = np.array([np.interp(np.arange(steps), places, knot) for knot in np.eye(len(places))]).T
    # From the knots, as shares of the ranges, to the flattened plan.
    basis = np.kron(hats, np.diag(span))
    currents = basis[:: task.inputs]
    steady = np.array([effects.needed / steps, 0.0])[: task.inputs]
    first = np.tile(steady / span, len(places))

    @functools.lru_cache(maxsize=1)
    def values(knots: bytes) -> np.ndarray:
        return np.nan_to_num(effects.of((basis @ np.frombuffer(knots)).reshape(steps, -1)), nan=1.0)

    @functools.lru_cache(maxsize=1)
    def slopes(knots: bytes) -> np.ndarray:
        _, by_step = effects.with_slopes((basis @ np.frombuffer(knots)).reshape(steps, -1))
        return by_step.reshape(*by_step.shape[:2], -1) @ basis

    first_loss_ah = values(first.tobytes())[-1, -1]
    weight, per_ah = _LOSS_WEIGHT / first_loss_ah, 3600 / task.step_s / task.capacity_ah
    rest = [0.0] * (not task.stop_at_target)
    of_changes = np.diff(currents, axis=0, prepend=0.0, append=np.zeros((len(rest), len(first))))

    def room(knots: np.ndarray) -> np.ndarray:
        found, slew = values(knots.tobytes()), effects.allowance.slew_c_rate
        changes = np.diff(np.r_[effects.plant.c_rate, currents @ knots, rest])
        # What the SEI takes is missing from the charge.
        surplus = (currents @ knots).sum() - effects.needed - per_ah * found[-1, -1]
        return np.r_[-10 * found[:, :-1].ravel(), slew - changes, slew + changes, surplus / math.sqrt(steps)]

    def room_slopes(knots: np.ndarray) -> np.ndarray:
        found = slopes(knots.tobytes())
        of_surplus = (currents.sum(axis=0) - per_ah * found[-1, -1]) / math.sqrt(steps)
        return np.vstack([-10 * found[:, :-1].reshape(-1, len(first)), -of_changes, of_changes, of_surplus])

    def loss(knots: np.ndarray) -> float:
        value = weight * values(knots.tobytes())[-1, -1]
        # The search passes outside the limits, and may end there.
        tried.append((max(-room(knots).min(), _FEASIBLE), value, knots.copy()))
        return value

    tried: list[tuple[float, float, np.ndarray]] = []
    minimize(
        loss,
        first,
        jac=lambda knots: weight * slopes(knots.tobytes())[-1, -1],
        bounds=np.tile(np.c_[effects.lowest / span, effects.highest / span], (len(places), 1)),
        constraints={"type": "ineq", "fun": room, "jac": room_slopes},
        method="SLSQP",
        options={"maxiter": _ITERATIONS, "ftol": 1e-5},
    )
    return (basis @ min(tried, key=lambda each: each[:2])[2]).reshape(steps, -1)
