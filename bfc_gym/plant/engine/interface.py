"""What an engine does."""

from typing import Protocol

import numpy as np

from bfc_gym.cell.equilibrium import Equilibrium

#: States and outputs.
Solved = tuple[np.ndarray, np.ndarray]


class Engine(Protocol):
    """Steps a batch of cells, one row each. It keeps no state of theirs, so all environments share it."""

    equilibrium: Equilibrium

    def with_threads(self, threads: int) -> "Engine":
        """An engine that may share a batch among so many threads, and gives the same numbers."""

    def start(self, inputs: np.ndarray) -> Solved:
        """The cells at rest."""

    def step(self, states: np.ndarray, inputs: np.ndarray, step_s: float, jumps: np.ndarray) -> Solved:
        """A cell that could not be solved has NaN outputs. `jumps` marks those whose current has leapt."""

    def try_step(self, states: np.ndarray, inputs: np.ndarray, step_s: float, jumps: np.ndarray) -> Solved:
        """As `step`, but free to give up sooner: for trials, where a hard step is an answer in itself."""
