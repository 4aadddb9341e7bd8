"""The one engine per cell that a process keeps."""

import functools

from bfc_gym.plant.engine.interface import Engine
from bfc_gym.problem.cell_spec import Cell

ENGINES = ("fast", "pybamm")


@functools.lru_cache(maxsize=16)
def get_engine(cell: Cell, name: str) -> Engine:
    if name == "fast":
        from bfc_gym.plant.engine.fast import FastEngine

        return FastEngine(cell, fallback=lambda: get_engine(cell, "pybamm"))
    from bfc_gym.plant.engine.reference import ReferenceEngine

    return ReferenceEngine(cell)
