"""A sparse LDU factorisation and its solve, unrolled into scalar operations for one sparsity pattern.

The pivots are fixed on the diagonal. A poor one shows as a Newton iteration that fails, which is checked.
"""

from collections.abc import Sequence

from bfc_gym.plant.engine.compiler.assembler import Graph
from bfc_gym.plant.engine.program import Op, Region


def unroll_lu(
    graph: Graph, entries: dict[tuple[int, int], int], rhs: Sequence[int]
) -> tuple[list[int], list[int]]:
    """The nodes of the factors of the matrix `entries`, and those of the solution from the stored factors."""
    rows: dict[int, dict[int, int]] = {i: {} for i in range(len(rhs))}
    columns: dict[int, set[int]] = {i: set() for i in range(len(rhs))}
    for (i, j), node in entries.items():
        rows[i][j] = node
        columns[j].add(i)

    factors: list[int] = []

    def store(node: int) -> int:
        factors.append(node)
        return graph.read(Region.FACTORS, len(factors) - 1)

    solution = list(rhs)
    upper: list[tuple[int, int, int]] = []
    zero, one = graph.constant(0.0), graph.constant(1.0)
    while rows:
        # Markowitz's rule: the pivot that can cause the least fill.
        k = min((i for i in rows if i in rows[i]), key=lambda i: (len(rows[i]) - 1) * (len(columns[i]) - 1))
        row = rows.pop(k)
        inverse = graph.apply(Op.DIV, one, row.pop(k))
        for j in row:
            columns[j].discard(k)
            row[j] = graph.apply(Op.MUL, row[j], inverse)
            upper.append((k, j, store(row[j])))
        for i in sorted(columns.pop(k) - {k}):
            below = rows[i].pop(k)
            multiplier = store(graph.apply(Op.MUL, below, inverse))
            solution[i] = graph.apply(Op.MUL_SUB, multiplier, solution[k], solution[i])
            for j, node in row.items():
                rows[i][j] = graph.apply(Op.MUL_SUB, below, node, rows[i].get(j, zero))
                columns[j].add(i)
        solution[k] = graph.apply(Op.MUL, solution[k], store(inverse))
    for k, j, factor in reversed(upper):
        solution[k] = graph.apply(Op.MUL_SUB, factor, solution[j], solution[k])
    return factors, solution
