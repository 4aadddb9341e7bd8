"""Runs a `Program` for several cells at once. One compiled interpreter serves every cell model.

The block is a flat array in which the lanes of a slot lie side by side. `lanes` is a tuple with one
member per lane, because its length is known at compile time.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from bfc_gym.plant.engine.program import Op, Program
from bfc_gym.support.jit import jit


@intrinsic(prefer_literal=True)
def _across_lanes(_context: Any, name: Any, block: Any, operands: Any, k: Any, lanes: Any) -> Any:
    """Instruction `k` as one SIMD operation. A loop is not vectorised, as slots might overlap."""
    if not isinstance(name, types.StringLiteral):
        return None
    vector = ir.VectorType(ir.DoubleType(), len(lanes))

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        data, rows = (context.make_array(signature.args[i])(context, builder, values[i]).data for i in (1, 2))
        row = builder.gep(rows, [builder.mul(values[3], values[3].type(4))])
        slots = [
            builder.zext(builder.load(builder.gep(row, [values[3].type(i)])), values[3].type)
            for i in range(4)
        ]
        starts = [builder.gep(data, [builder.mul(slot, slot.type(len(lanes)))]) for slot in slots]
        target, *sources = (builder.bitcast(start, vector.as_pointer()) for start in starts)
        a, b, c = (builder.load(source, align=8) for source in sources)
        if name.literal_value == "sqrt":
            function_type, symbol = ir.FunctionType(vector, [vector]), f"llvm.sqrt.v{len(lanes)}f64"
            result = builder.call(builder.module.declare_intrinsic(symbol, fnty=function_type), [a])
        elif name.literal_value in ("fadd_product", "fsub_product"):
            result = getattr(builder, name.literal_value[:4])(c, builder.fmul(a, b))
        else:
            result = getattr(builder, name.literal_value)(a, b)
        builder.store(result, target, align=8)

    return types.void(name, block, operands, types.int64, lanes), emit


@jit
def run(program: Program, routine: int, block: np.ndarray, lanes: tuple[int, ...]) -> None:
    operands, runs, width = program.operands, program.runs, len(lanes)
    for index in range(program.routines[routine], program.routines[routine + 1]):
        op, first, end = runs[index, 0], runs[index, 1], runs[index, 2]
        if op == Op.MUL:
            for k in range(first, end):
                _across_lanes("fmul", block, operands, k, lanes)
        elif op == Op.MUL_SUB:
            for k in range(first, end):
                _across_lanes("fsub_product", block, operands, k, lanes)
        elif op == Op.MUL_ADD:
            for k in range(first, end):
                _across_lanes("fadd_product", block, operands, k, lanes)
        elif op == Op.ADD:
            for k in range(first, end):
                _across_lanes("fadd", block, operands, k, lanes)
        elif op == Op.SUB:
            for k in range(first, end):
                _across_lanes("fsub", block, operands, k, lanes)
        elif op == Op.DIV:
            for k in range(first, end):
                _across_lanes("fdiv", block, operands, k, lanes)
        elif op == Op.SQRT:
            for k in range(first, end):
                _across_lanes("sqrt", block, operands, k, lanes)
        elif op == Op.LOOKUP:
            for k in range(first, end):
                table = int(block[operands[k, 2] * width])
                for lane in range(width):
                    value = _look_up(
                        program.segments, program.tables, table, block[operands[k, 1] * width + lane]
                    )
                    block[operands[k, 0] * width + lane] = value
        else:
            for k in range(first, end):
                target, a, b = operands[k, 0] * width, operands[k, 1] * width, operands[k, 2] * width
                for lane in range(width):
                    block[target + lane] = _scalar(op, block[a + lane], block[b + lane])


@jit
def _look_up(segments: np.ndarray, tables: np.ndarray, table: int, x: float) -> float:
    low, high = tables[table], tables[table + 1]
    while high - low > 1:
        middle = (low + high) // 2
        if segments[middle, 0] <= x:
            low = middle
        else:
            high = middle
    return segments[low, 1]


@jit
def _scalar(op: int, a: float, b: float) -> float:
    if op == Op.EXP:
        return math.exp(a)
    if op == Op.POW:
        return math.pow(a, b)
    if op == Op.COPY:
        return a
    if op == Op.MIN:
        return b if b < a else a
    if op == Op.MAX:
        return b if b > a else a
    if op == Op.LESS:
        return 1.0 if a < b else 0.0
    if op == Op.LESS_EQUAL:
        return 1.0 if a <= b else 0.0
    if op == Op.EQUAL:
        return 1.0 if a == b else 0.0
    if op == Op.IF:
        return b if a != 0 else 0.0
    if op == Op.LOG:
        return math.log(a)
    if op == Op.TANH:
        return math.tanh(a)
    if op == Op.SINH:
        return math.sinh(a)
    if op == Op.COSH:
        return math.cosh(a)
    if op == Op.ASINH:
        return math.asinh(a)
    if op == Op.ATAN:
        return math.atan(a)
    if op == Op.SIN:
        return math.sin(a)
    if op == Op.COS:
        return math.cos(a)
    return math.erf(a)
