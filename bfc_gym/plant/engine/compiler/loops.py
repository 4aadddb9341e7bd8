"""Runs of statements as LLVM's text: one loop for each shape, and for each routine the calls to those loops.

A loop reads its statements' slots and constants from a list of rows. What all rows share is built into it.
"""

import struct
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from bfc_gym.plant.engine.compiler.arithmetic import DECLARATIONS, REAL, Arithmetic, number
from bfc_gym.plant.engine.compiler.fusion import CONSTANT, SLOT, Run, Shape
from bfc_gym.plant.engine.program import LANES, Routine

_SLOT_BYTES = 8 * LANES
#: The leaf that a column of the rows stands for, and its number if that is the same in all rows.
_Column = tuple[Shape, float | None]


def write_module(routines: Mapping[Routine, Sequence[Run]], tables: Sequence[float]) -> str:
    return "\n".join([*DECLARATIONS, _constant("tables", np.array(tables).tobytes()), *_functions(routines)])


def _functions(routines: Mapping[Routine, Sequence[Run]]) -> Iterator[str]:
    data, loops = bytearray(), dict[tuple[Shape, tuple[_Column, ...]], str]()
    rows: defaultdict[tuple[Routine, Shape], list[list[float]]] = defaultdict(list)
    for routine, runs in routines.items():
        for run in runs:
            rows[routine, run.shape] += run.rows
    layouts = {key: _columns(key[1], rows[key]) for key in rows}
    for routine, runs in routines.items():
        yield f"define void @{routine.name}(ptr %block) nounwind {{"
        for run in runs:
            columns, first = layouts[routine, run.shape], len(data)
            name = loops.setdefault((run.shape, columns), f"@loop{len(loops)}")
            varying = [(i, leaf) for i, (leaf, shared) in enumerate(columns) if shared is None]
            pack = struct.Struct("=" + "".join("I" if leaf == SLOT else "d" for _, leaf in varying)).pack
            for row in run.rows:
                data += pack(*(row[i] * _SLOT_BYTES if leaf == SLOT else row[i] for i, leaf in varying))
            ends = (f"ptr getelementptr (i8, ptr @rows, i64 {end})" for end in (first, len(data)))
            # A loop whose rows are all alike has none to count, and does one.
            yield from [f"call void {name}(ptr %block, {', '.join(ends)})"] * (
                1 if varying else len(run.rows)
            )
        yield "ret void\n}"
    for (shape, columns), name in loops.items():
        yield f"define internal void {name}(ptr %block, ptr %first, ptr %end) nounwind {{"
        yield from _Loop(columns).lines(shape)
        yield "}"
    yield _constant("rows", bytes(data))


def _columns(shape: Shape, rows: Sequence[Sequence[float]]) -> tuple[_Column, ...]:
    shared = (column[0] if len(set(column)) == 1 else None for column in zip(*rows, strict=True))
    return tuple(zip((SLOT, *_leaves(shape)), shared, strict=True))


def _leaves(shape: Shape) -> list[Shape]:
    return [leaf for operand in shape[1:] for leaf in _leaves(operand)] or [shape]


def _constant(name: str, data: bytes) -> str:
    escaped = "\\" + data.hex("\\") if data else ""
    return f'@{name} = internal constant [{len(data)} x i8] c"{escaped}", align 64'


class _Loop:
    def __init__(self, columns: Sequence[_Column]) -> None:
        self._columns, self._code, self._row_bytes = iter(columns), Arithmetic(), 0

    def lines(self, shape: Shape) -> list[str]:
        code, target = self._code, self._address(next(self._columns)[1])
        result = self._evaluate(shape)
        body = [*code.lines, f"store {REAL} {result}, ptr {target}, align {_SLOT_BYTES}"]
        if not self._row_bytes:
            return [*body, "ret void"]
        return [
            "entry:\nbr label %loop",
            "loop:\n%row = phi ptr [%first, %entry], [%next, %again]",
            *body,
            "br label %again\nagain:",
            f"%next = getelementptr i8, ptr %row, i64 {self._row_bytes}",
            "%last = icmp eq ptr %next, %end\nbr i1 %last, label %done, label %loop",
            "done:\nret void",
        ]

    def _evaluate(self, shape: Shape) -> str:
        code, (op, *operands) = self._code, shape
        if shape == SLOT:
            address = self._address(next(self._columns)[1])
            return code.emit(f"load {REAL}, ptr {address}, align {_SLOT_BYTES}")
        if shape == CONSTANT:
            shared = next(self._columns)[1]
            return code.broadcast(self._from_row("double", 8)) if shared is None else number(shared)
        if op[0] not in "+-":
            return code.apply(op, *map(self._evaluate, operands))
        total = self._evaluate(operands[0])
        total = code.negative(total) if op[0] == "-" else total
        for sign, term in zip(op[1:], operands[1:], strict=True):
            if term[0] == "mul":
                a, b = map(self._evaluate, term[1:])
                total = code.multiply_add(code.negative(a) if sign == "-" else a, b, total)
            else:
                total = code.apply("sub" if sign == "-" else "add", total, self._evaluate(term))
        return total

    def _address(self, shared_slot: float | None) -> str:
        code = self._code
        if shared_slot is None:
            offset = code.emit(f"zext i32 {self._from_row('i32', 4)} to i64")
        else:
            offset = str(shared_slot * _SLOT_BYTES)
        return code.emit(f"getelementptr i8, ptr %block, i64 {offset}")

    def _from_row(self, kind: str, size: int) -> str:
        address = self._code.emit(f"getelementptr i8, ptr %row, i64 {self._row_bytes}")
        self._row_bytes += size
        return self._code.emit(f"load {kind}, ptr {address}, align 4")
