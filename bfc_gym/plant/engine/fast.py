"""`engine="fast"`: the cell's generated program under an SDIRK method, with IDAKLU behind it."""

from collections.abc import Callable

import numpy as np

from bfc_gym.plant.engine.cache import cached_program
from bfc_gym.plant.engine.interface import Engine, Solved
from bfc_gym.plant.engine.program import Region
from bfc_gym.plant.engine.sdirk import advance
from bfc_gym.problem.cell_spec import Cell

_ONE_LANE = (0,)
# One cache line of doubles.
_SIMD_LANES = (0,) * 8


class FastEngine:
    def __init__(self, cell: Cell, fallback: Callable[[], Engine]) -> None:
        self._fallback = fallback
        self._program, self.equilibrium = cached_program(cell)
        self._output_count = self._program.size(Region.OUTPUTS)

    def start(self, inputs: np.ndarray) -> Solved:
        states = np.zeros((len(inputs), self._program.size(Region.STATE)))
        return self.try_step(states, inputs, 0.0, np.zeros(len(inputs), dtype=bool))

    def step(self, states: np.ndarray, inputs: np.ndarray, step_s: float, jumps: np.ndarray) -> Solved:
        stepped, outputs = self.try_step(states, inputs, step_s, jumps)
        if np.count_nonzero(np.isfinite(outputs)) < outputs.size:
            hard, reference = ~np.isfinite(outputs).all(axis=1), self._fallback()
            stepped[hard], outputs[hard] = reference.step(states[hard], inputs[hard], step_s, jumps[hard])
        return stepped, outputs

    def try_step(self, states: np.ndarray, inputs: np.ndarray, step_s: float, jumps: np.ndarray) -> Solved:
        """As `step`, but with no fallback."""
        stepped, outputs = states.copy(), np.empty((len(states), self._output_count))
        lanes = _SIMD_LANES if len(states) > 2 else _ONE_LANE
        advance(self._program, stepped, np.ascontiguousarray(inputs), jumps, outputs, float(step_s), lanes)
        return stepped, outputs
