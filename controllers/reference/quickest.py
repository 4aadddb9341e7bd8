"""The quickest plan near a given one, by sequential linear programming.

The quickest charge lies in a corner of its limits, which is what a linear program finds.
"""

import math

import numpy as np
from scipy.optimize import linprog

from controllers.reference.effects import Effects

_ROUNDS = 18
# As shares of each input's range.
_FIRST_MOVE, _LAST_MOVE = 0.15, 2e-4
# A volt of excess, against the whole charge.
_PENALTY = 200.0


def quickest(effects: Effects, plan: np.ndarray) -> np.ndarray:
    """Each input may move by a limit of its own, which is halved whenever it turns back."""
    reach = np.tile(_FIRST_MOVE * effects.span, (effects.steps_left, 1))
    last_move = np.zeros_like(reach)
    widest = 1.0
    for rounds_left in reversed(range(_ROUNDS)):
        plan = _trimmed(effects, plan)
        found, slopes = effects.with_slopes(plan)
        if not np.isfinite(found).all():  # too far for the solver, so go halfway back
            reach, last_move = reach / 2, last_move / 2
            plan = plan - last_move[: len(plan)]
            continue
        move, allowed = np.zeros_like(reach), np.minimum(reach, widest * effects.span)[: len(plan)]
        move[: len(plan)] = _best_move(effects, plan, found[:, :-1], slopes[:, :-1], allowed)
        plan = plan + move[: len(plan)]
        size = (np.abs(move) / effects.span).max()
        if size <= _LAST_MOVE:
            break
        # Once little is gained, and in the last rounds, the moves shrink, so as to end within the limits.
        is_settled = abs(move[:, 0].sum()) < _LAST_MOVE * effects.needed
        widest = min(size / 4 if is_settled else widest, _LAST_MOVE * 3.0**rounds_left)
        reach[move * last_move < 0] /= 2
        last_move = move
    return _trimmed(effects, plan)


def _trimmed(effects: Effects, plan: np.ndarray) -> np.ndarray:
    """A plan ends with the charge, or with the ramp down that has to stop it."""
    padded = np.pad(plan, ((0, effects.steps_left - len(plan)), (0, 0)), mode="edge")
    ramp_steps = math.ceil(effects.span[0] / effects.allowance.slew_c_rate) * (
        not effects.task.stop_at_target
    )
    return padded[: np.searchsorted(np.cumsum(padded[:, 0]), effects.needed) + 1 + ramp_steps]


def _best_move(
    effects: Effects, plan: np.ndarray, excess: np.ndarray, slopes: np.ndarray, allowed: np.ndarray
) -> np.ndarray:
    """Its variables are the moves, as shares of the ranges, and then the largest excess that is left."""
    span, c_rate = effects.span, plan[:, 0]
    high = (np.minimum(effects.highest - plan, allowed) / span).ravel()
    low = np.minimum((np.maximum(effects.lowest - plan, -allowed) / span).ravel(), high)
    rows, room = (slopes * span).reshape(-1, plan.size), -excess.ravel()
    in_reach = np.abs(rows) @ np.maximum(-low, high) > room

    currents, rest = np.eye(plan.size)[:: plan.shape[1]] * span[0], [0.0] * (not effects.task.stop_at_target)
    changes, slew = np.diff(np.r_[effects.plant.c_rate, c_rate, rest]), effects.allowance.slew_c_rate
    of_changes = np.diff(currents, axis=0, prepend=0.0, append=np.zeros((len(rest), plan.size)))
    rows, room = (
        np.r_[rows[in_reach], of_changes, -of_changes],
        np.r_[room[in_reach], slew - changes, slew + changes],
    )

    # More charge by the present end is an earlier end. Its last step counts only in part.
    counted = np.clip((effects.needed - np.cumsum(c_rate) + c_rate) / np.maximum(c_rate, 1e-9), 0, 1)
    cost, bounds = (
        np.r_[-counted @ currents / effects.needed, _PENALTY],
        np.c_[np.r_[low, 0], np.r_[high, np.inf]],
    )
    # The solver's tolerance is absolute, so the rows are in millivolts.
    result = linprog(cost, 1e3 * np.c_[rows, -np.ones(len(rows))], 1e3 * room, bounds=bounds)
    return result.x[:-1].reshape(plan.shape) * span if result.success else np.zeros_like(plan)
