"""`engine="fast"`: the cell's generated program under an SDIRK method, with IDAKLU behind it."""

import copy
import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from bfc_gym.plant.engine.cache import cached_program
from bfc_gym.plant.engine.interface import Engine, Solved
from bfc_gym.plant.engine.machine_code import LoadedCode
from bfc_gym.plant.engine.program import LANES, Region
from bfc_gym.plant.engine.sdirk import advance
from bfc_gym.problem.cell_spec import Cell


class FastEngine:
    def __init__(self, cell: Cell, fallback: Callable[[], Engine]) -> None:
        self._fallback, self._threads = fallback, 1
        self.program, self.equilibrium = cached_program(cell)
        self.code = LoadedCode(self.program)
        self._output_count = self.program.size(Region.OUTPUTS)

    def with_threads(self, threads: int) -> "FastEngine":
        engine = copy.copy(self)
        engine._threads = threads
        return engine

    def start(self, inputs: np.ndarray) -> Solved:
        states = np.zeros((len(inputs), self.program.size(Region.STATE)))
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
        rows = (stepped, np.ascontiguousarray(inputs), np.ascontiguousarray(jumps), outputs)
        work = (self.code.addresses, self.program.regions, *rows, float(step_s), np.zeros(1, np.int64))
        helpers = [
            _pool(self._threads - 1, os.getpid()).submit(advance, *work)
            for _ in range(min(self._threads, -(-len(states) // LANES)) - 1)
        ]
        advance(*work)
        for helper in helpers:
            if not helper.cancel():  # one that has yet to start would find no row left
                helper.result()
        return stepped, outputs


@functools.lru_cache(maxsize=4)
def _pool(threads: int, _process: int) -> ThreadPoolExecutor:
    """One for each process, since a fork inherits no threads."""
    return ThreadPoolExecutor(threads, "bfc-gym")
