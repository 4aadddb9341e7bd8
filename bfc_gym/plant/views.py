"""One row of outputs for a lane that has several cells, or whose limits are checked within its steps."""

from collections.abc import Callable
from enum import IntEnum

import numpy as np

from bfc_gym.plant.engine.interface import Solved
from bfc_gym.problem.signals import Output

# Long enough to solve, and far too short for anything but the potentials to move.
_INSTANT_S = 0.01
_WORST_CELL = {Output.VOLTAGE_V: np.max, Output.TEMPERATURE_C: np.max, Output.ANODE_POTENTIAL_V: np.min}


class View(IntEnum):
    #: At the end of the step: the worst cell for the limited outputs, and the cells' mean for the others.
    END = 0
    #: The same, but for the temperature, which is that of the middle cell.
    SENSED = 1
    #: Over all cells and all checks of the step. SOC is the lane's mean, at the end.
    LOWEST = 2
    HIGHEST = 3


def view_cells(end: np.ndarray, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
    """From outputs by lane and cell to outputs by lane and `View`."""
    views = end.mean(axis=1, keepdims=True).repeat(len(View), axis=1)
    for output, worst in _WORST_CELL.items():
        views[:, View.END, output] = views[:, View.SENSED, output] = worst(end[..., output], axis=1)
        views[:, View.LOWEST, output] = lowest[..., output].min(axis=1)
        views[:, View.HIGHEST, output] = highest[..., output].max(axis=1)
    views[:, View.SENSED, Output.TEMPERATURE_C] = end[:, end.shape[1] // 2, Output.TEMPERATURE_C]
    return views


def step_and_view(
    solve: Callable[..., Solved],
    states: np.ndarray,
    inputs: np.ndarray,
    step_s: float,
    jumps: np.ndarray,
    rises: np.ndarray,
    checks: int,
) -> Solved:
    """The states and views after a step in `checks` pieces.

    With several checks, a lane whose current `rises` in size is also seen just after the switch: a cell that
    warms can be at its worst there.
    """
    lanes, cells = states.shape[:2]
    first, inputs = states.reshape(lanes * cells, -1), inputs.reshape(lanes * cells, -1)
    jumps, rises = jumps.repeat(cells), rises.repeat(cells)
    states, end = solve(first, inputs, step_s / checks, jumps)
    lowest, highest = end.copy(), end.copy()
    if checks > 1 and rises.any():
        _, switched = solve(first[rises], inputs[rises], _INSTANT_S, jumps[rises])
        lowest[rises], highest[rises] = np.fmin(lowest[rises], switched), np.fmax(highest[rises], switched)
    for _ in range(checks - 1):
        if (solved := ~np.isnan(end[:, Output.VOLTAGE_V])).any():
            no_jumps = np.zeros(np.count_nonzero(solved), dtype=bool)
            states[solved], end[solved] = solve(states[solved], inputs[solved], step_s / checks, no_jumps)
            lowest, highest = np.minimum(lowest, end), np.maximum(highest, end)
    by_cell = (each.reshape(lanes, cells, -1) for each in (end, lowest, highest))
    return states.reshape(lanes, cells, -1), view_cells(*by_cell)
