"""From discretised PyBaMM expressions, through CasADi, to a graph of scalar operations."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import casadi
import numpy as np
from scipy.interpolate import PPoly

from bfc_gym.cell.quiet import pybamm
from bfc_gym.plant.engine.compiler.assembler import Graph
from bfc_gym.plant.engine.program import Op
from bfc_gym.support.errors import InputError

_USE_REFERENCE = 'Use engine="pybamm" for this cell.'


class Converter:
    """Converts expressions to CasADi, with interpolants as look-ups in `tables`.

    PyBaMM's own conversion of an interpolant cannot be expanded to scalars. Here a spline is a polynomial
    whose coefficients are looked up. A look-up is written floor(atan2(x, table number)): PyBaMM has no
    atan2, so `trace` can tell it, and the floor gives it the zero derivative of a piecewise constant.
    """

    def __init__(self, state: casadi.MX, inputs: dict[str, casadi.MX]) -> None:
        self.tables: list[np.ndarray] = []
        self._converted: dict[pybamm.Symbol, casadi.MX] = {}
        self._seen: set[pybamm.Symbol] = set()
        self._arguments = {"t": 0, "y": state, "inputs": inputs, "casadi_symbols": self._converted}

    def __call__(self, expression: pybamm.Symbol) -> casadi.MX:
        self._convert_interpolants(expression)
        return expression.to_casadi(**self._arguments)

    def _convert_interpolants(self, expression: pybamm.Symbol) -> None:
        if expression in self._seen:
            return
        self._seen.add(expression)
        for child in expression.children:
            self._convert_interpolants(child)
        if isinstance(expression, pybamm.Interpolant):
            spline = expression.function
            if not isinstance(spline, PPoly):
                raise InputError(f"The fast engine has only tables of one variable. {_USE_REFERENCE}")
            x = expression.children[0].to_casadi(**self._arguments)
            lookup = partial(self._look_up, x, spline.x[:-1])
            offset, value = x - lookup(spline.x[:-1]), 0
            for coefficients in spline.c:
                value = value * offset + lookup(coefficients.ravel())
            self._converted[expression] = value

    def _look_up(self, x: casadi.MX, lower_ends: np.ndarray, values: np.ndarray) -> casadi.MX:
        self.tables.append(np.column_stack([lower_ends, values]))
        return casadi.floor(casadi.atan2(x, len(self.tables) - 1))


def trace(function: casadi.Function, graph: Graph, arguments: Sequence[Sequence[int]]) -> list[int]:
    """Add a scalar function with one output to `graph`, and return the nodes of that output's nonzeros."""
    rules = _rules(graph)
    work: dict[int, int] = {}
    results = [0] * function.nnz_out(0)
    for k in range(function.n_instructions()):
        code, sources, target = (
            function.instruction_id(k),
            function.instruction_input(k),
            function.instruction_output(k),
        )
        if code == casadi.OP_CONST:
            work[target[0]] = graph.constant(function.instruction_constant(k))
        elif code == casadi.OP_INPUT:
            work[target[0]] = arguments[sources[0]][sources[1]]
        elif code == casadi.OP_OUTPUT:
            results[target[1]] = work[sources[0]]
        elif code in rules:
            work[target[0]] = rules[code](*(work[source] for source in sources))
        else:
            raise InputError(f"The fast engine lacks CasADi's operation number {code}. {_USE_REFERENCE}")
    return results


def _rules(graph: Graph) -> dict[int, Callable[..., int]]:
    apply, constant = graph.apply, graph.constant
    zero, one = constant(0.0), constant(1.0)

    def floor(x: int) -> int:
        if graph.operations.get(x, (None,))[0] != Op.LOOKUP:
            raise InputError(f"The fast engine has no floor function. {_USE_REFERENCE}")
        return x

    def power(base: int, exponent: int) -> int:
        # A general power costs several roots or exponentials, and these cases fill most parameter sets.
        if exponent == constant(0.5):
            return apply(Op.SQRT, base)
        if exponent == constant(-0.5):
            return apply(Op.DIV, one, apply(Op.SQRT, base))
        if exponent == constant(1.5):
            return apply(Op.MUL, base, apply(Op.SQRT, base))
        if base == constant(10.0):
            return apply(Op.EXP, apply(Op.MUL, exponent, constant(math.log(10))))
        return apply(Op.POW, base, exponent)

    same_name = "ADD SUB MUL DIV SQRT EXP LOG TANH SINH COSH ASINH ATAN SIN COS ERF"
    direct = {name: Op[name] for name in same_name.split()} | {
        "FMIN": Op.MIN,
        "FMAX": Op.MAX,
        "LT": Op.LESS,
        "LE": Op.LESS_EQUAL,
        "EQ": Op.EQUAL,
        "IF_ELSE_ZERO": Op.IF,
        "ATAN2": Op.LOOKUP,
    }
    return {getattr(casadi, f"OP_{name}"): partial(apply, op) for name, op in direct.items()} | {
        casadi.OP_NEG: lambda x: apply(Op.SUB, zero, x),
        casadi.OP_SQ: lambda x: apply(Op.MUL, x, x),
        casadi.OP_TWICE: lambda x: apply(Op.ADD, x, x),
        casadi.OP_INV: lambda x: apply(Op.DIV, one, x),
        casadi.OP_FABS: lambda x: apply(Op.MAX, x, apply(Op.SUB, zero, x)),
        casadi.OP_SIGN: lambda x: apply(Op.SUB, apply(Op.LESS, zero, x), apply(Op.LESS, x, zero)),
        casadi.OP_NOT: lambda x: apply(Op.EQUAL, x, zero),
        casadi.OP_HYPOT: lambda x, y: apply(Op.SQRT, apply(Op.ADD, apply(Op.MUL, x, x), apply(Op.MUL, y, y))),
        casadi.OP_POW: power,
        casadi.OP_CONSTPOW: power,
        casadi.OP_FLOOR: floor,
    }
