"""A graph of scalar operations that simplifies as it grows."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from bfc_gym.plant.engine.program import Region


class Value(NamedTuple):
    """`scale` times a node. A constant factor is carried along like this until it has to be applied."""

    scale: float
    node: int

    def times(self, factor: float) -> "Value":
        return Value(self.scale * factor, self.node)


_UNIT = 0


def constant(number: float) -> Value:
    return Value(float(number), _UNIT)


ZERO, ONE = constant(0), constant(1)


class Graph:
    """Nodes are numbered after their operands, and equal operations are made once.

    Beside the functions of `math` and add, sub, mul, inv, abs, min and max, the operations are: less,
    less_equal and equal, which give 0 or 1; if, which is its second operand where the first is not 0, and
    else 0; and entry, the number at an index of `tables`.
    """

    def __init__(self) -> None:
        self.operations: dict[int, tuple[str, tuple[int, ...]]] = {}
        self.places: dict[int, tuple[Region, int]] = {}
        self.constants: dict[int, float] = {_UNIT: 1.0}
        self.tables: list[float] = []
        self._numbers: dict[object, int] = {1.0: _UNIT}
        self._table_starts: dict[bytes, int] = {}

    def read(self, region: Region, index: int) -> Value:
        node = self._number((region, index))
        self.places[node] = (region, index)
        return Value(1.0, node)

    def table(self, numbers: np.ndarray) -> int:
        """The index of the first of `numbers` in `tables`."""
        start = self._table_starts.setdefault(numbers.tobytes(), len(self.tables))
        if start == len(self.tables):
            self.tables += numbers.ravel().tolist()
        return start

    def node(self, value: Value) -> int:
        """The node that holds `value`, scale and all."""
        if value.scale == 1:
            return value.node
        factor = self._number(value.scale)
        self.constants[factor] = value.scale
        return (
            factor if value.node == _UNIT or not value.scale else self._operation("mul", factor, value.node)
        )

    def value(self, node: int) -> Value:
        return constant(self.constants[node]) if node in self.constants else Value(1.0, node)

    def add(self, a: Value, b: Value) -> Value:
        if not (a.scale and b.scale):
            return a if a.scale else b
        if a.node == b.node:
            return Value(a.scale + b.scale, a.node)
        if a.node == _UNIT or (self._is_sum(b.node) and not self._is_sum(a.node)):
            a, b = b, a
        ratio = b.scale / a.scale
        if ratio == -1:
            return Value(a.scale, self._operation("sub", a.node, b.node))
        return Value(a.scale, self._operation("add", a.node, self.node(Value(ratio, b.node))))

    def sub(self, a: Value, b: Value) -> Value:
        return self.add(a, b.times(-1))

    def mul(self, a: Value, b: Value) -> Value:
        scale, (first, second) = a.scale * b.scale, sorted((a.node, b.node))
        if not scale:
            return ZERO
        return Value(scale, second if first == _UNIT else self._operation("mul", first, second))

    def inv(self, a: Value) -> Value:
        """Division is slow, so a divisor is inverted once, for all its uses."""
        if not a.scale:
            return constant(np.inf)
        return Value(1 / a.scale, a.node if a.node == _UNIT else self._operation("inv", a.node))

    def apply(self, op: str, *operands: Value) -> Value:
        return Value(1.0, self._operation(op, *map(self.node, operands)))

    def behind(self, nodes: Iterable[int]) -> list[int]:
        """The operations that `nodes` need, in order."""
        found, pending = set(), list(nodes)
        while pending:
            if (node := pending.pop()) in self.operations and node not in found:
                found.add(node)
                pending += self.operations[node][1]
        return sorted(found)

    def _is_sum(self, node: int) -> bool:
        return node in self.operations and self.operations[node][0] in ("add", "sub")

    def _operation(self, op: str, *operands: int) -> int:
        node = self._number((op, operands))
        self.operations[node] = (op, operands)
        return node

    def _number(self, key: object) -> int:
        return self._numbers.setdefault(key, len(self._numbers))
