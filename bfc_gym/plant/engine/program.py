"""A cell's equations as data: lists of scalar instructions over one block of numbered slots."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np


class Op(IntEnum):
    """What an instruction does to its operands a, b and c."""

    ADD = 0
    SUB = 1
    MUL = 2
    DIV = 3
    MUL_ADD = 4  # a * b + c
    MUL_SUB = 5  # c - a * b
    COPY = 6
    SQRT = 7
    EXP = 8
    LOG = 9
    POW = 10
    TANH = 11
    SINH = 12
    COSH = 13
    ASINH = 14
    ATAN = 15
    SIN = 16
    COS = 17
    ERF = 18
    MIN = 19
    MAX = 20
    LESS = 21
    LESS_EQUAL = 22
    EQUAL = 23
    IF = 24  # b where a is not 0, else 0
    LOOKUP = 25  # the value of table b in the segment that holds a


class Routine(IntEnum):
    """Each reads and writes the regions named."""

    INITIAL = 0  # inputs -> state
    OUTPUTS = 1  # state, inputs -> outputs
    FACTORISE = 2  # linearised_at, inputs, gamma_h -> factors
    RESIDUAL = 3  # state, base, inputs, gamma_h -> residual
    SOLVE = 4  # factors, residual -> correction


class Region(IntEnum):
    """The named stretches of slots. The routines' temporaries come after the last."""

    STATE = 0
    LINEARISED_AT = 1
    BASE = 2
    RESIDUAL = 3
    CORRECTION = 4
    INPUTS = 5
    GAMMA_H = 6
    OUTPUTS = 7
    FACTORS = 8
    CONSTANTS = 9
    TEMPORARIES = 10


class Program(NamedTuple):
    #: One row per instruction: the slot written, then those of a, b and c.
    operands: np.ndarray
    #: One row per stretch of instructions with one `Op`: the op, its first instruction, and its end.
    runs: np.ndarray
    #: The first run of each `Routine`, then the end of the last.
    routines: np.ndarray
    #: The first slot of each `Region`, then the number of slots.
    regions: np.ndarray
    constants: np.ndarray
    #: 1 for each differential state, 0 for each algebraic one.
    mass: np.ndarray
    #: Piecewise-constant tables: where each starts in `segments`, then the end of the last.
    tables: np.ndarray
    #: One row per segment: its lower end, and its value.
    segments: np.ndarray

    def size(self, region: Region) -> int:
        return int(self.regions[region + 1] - self.regions[region])
