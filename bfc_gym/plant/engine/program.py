"""A cell's equations as machine code: routines that work on one block of numbered slots.

A slot holds one number for each lane, side by side, so that one SIMD instruction serves several cells.
"""

from enum import IntEnum, auto
from typing import NamedTuple

import numpy as np

#: The doubles in an AVX2 register. A single cell runs the same code, and leaves the other lanes idle.
LANES = 4


class Routine(IntEnum):
    """Each reads and writes the regions named."""

    INITIAL = 0  # inputs -> state
    OUTPUTS = auto()  # state, inputs -> outputs
    FACTORISE = auto()  # linearised_at, inputs, gamma_h -> factors
    RESIDUAL = auto()  # state, base, inputs, gamma_h -> residual
    SOLVE = auto()  # factors, residual -> correction
    MEASURE = auto()  # correction -> norm
    CORRECT = auto()  # state, correction, damping -> state


class Region(IntEnum):
    """The named stretches of slots. The routines' temporaries come after the last."""

    STATE = 0
    LINEARISED_AT = auto()
    BASE = auto()
    RESIDUAL = auto()
    CORRECTION = auto()
    INPUTS = auto()
    GAMMA_H = auto()
    DAMPING = auto()
    #: The largest size of a correction, then their sum, which alone would show a NaN.
    NORM = auto()
    OUTPUTS = auto()
    FACTORS = auto()
    TEMPORARIES = auto()


class Program(NamedTuple):
    #: The bytes of an object file for this processor, with a function named after each `Routine`.
    code: np.ndarray
    #: The first slot of each `Region`, then the number of slots. `BASE` has only the differential states.
    regions: np.ndarray
    #: The arithmetic operations in each `Routine`, for one lane.
    operations: np.ndarray

    def size(self, region: Region) -> int:
        return int(self.regions[region + 1] - self.regions[region])
