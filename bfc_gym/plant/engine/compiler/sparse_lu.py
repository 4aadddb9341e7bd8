"""A sparse LDU factorisation and its solve, unrolled into scalar operations for one sparsity pattern.

The pivots are fixed on the diagonal. A poor one shows as a Newton iteration that fails, which is checked.
"""

from collections.abc import Iterator, Sequence

from bfc_gym.plant.engine.compiler.graph import ZERO, Graph, Value
from bfc_gym.plant.engine.program import Region


def unroll_lu(
    graph: Graph, entries: dict[tuple[int, int], Value], rhs: Sequence[Value]
) -> tuple[list[Value], list[Value]]:
    """The factors of the matrix `entries`, and the solution from the stored factors."""

    def unscaled(value: Value) -> Value:
        """Between such values, a step of the elimination is one fused multiply-add."""
        return graph.value(graph.node(value))

    rows: dict[int, dict[int, Value]] = {i: {} for i in range(len(rhs))}
    columns: dict[int, set[int]] = {i: set() for i in range(len(rhs))}
    for (i, j), entry in sorted(entries.items()):
        rows[i][j] = unscaled(entry)
        columns[j].add(i)

    factors: dict[Value, int] = {}

    def stored(factor: Value) -> Value:
        """Particles often have equal factors, which share a slot."""
        if factor.node in graph.constants:
            return factor
        sign = -1 if factor.scale < 0 else 1
        return graph.read(Region.FACTORS, factors.setdefault(factor.times(sign), len(factors))).times(sign)

    solution = list(rhs)
    upper: dict[int, dict[int, Value]] = {}
    for k in _pivots(rows, columns):
        row = rows.pop(k)
        inverse = unscaled(graph.inv(row.pop(k)))
        for j in row:
            columns[j].discard(k)
            row[j] = unscaled(graph.mul(row[j], inverse))
        upper[k] = {j: stored(entry) for j, entry in row.items()}
        solution[k] = unscaled(graph.mul(solution[k], stored(inverse)))
        for i in sorted(columns.pop(k) - {k}):
            below = rows[i].pop(k)
            solution[i] = graph.sub(solution[i], graph.mul(stored(below), solution[k]))
            for j, entry in row.items():
                rows[i][j] = graph.sub(rows[i].get(j, ZERO), graph.mul(below, entry))
                columns[j].add(i)
    turn = {k: position for position, k in enumerate(reversed(upper))}
    for k in turn:
        for j in sorted(upper[k], key=turn.__getitem__):
            solution[k] = graph.sub(solution[k], graph.mul(upper[k][j], solution[j]))
    return list(factors), solution


def _pivots(rows: dict[int, dict[int, Value]], columns: dict[int, set[int]]) -> Iterator[int]:
    """Those that can cause the least fill (Markowitz's rule), in rounds of pivots that can share their loops.

    The caller eliminates each pivot from `rows` and `columns` before it asks for the next.
    """
    while rows:
        fill = {i: (len(row) - 1) * (len(columns[i]) - 1) for i, row in rows.items() if i in row}
        least, touched = min(fill.values()), set[int]()
        for k in fill:
            if fill[k] == least and k not in touched:
                touched.update(rows[k], columns[k])
                yield k
