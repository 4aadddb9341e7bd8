"""From a graph to runs of statements. A statement is a small expression tree, and a run has one shape.

A mesh repeats its equations at every point, so a few hundred shapes cover a cell. Each becomes one short
loop, which compiles quickly and keeps its intermediate values in registers.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from bfc_gym.plant.engine.compiler.graph import Graph

#: A leaf, or an operation and the shapes of its operands. That of a sum is its terms' signs, such as "+-+".
Shape = tuple[Any, ...]
SLOT, CONSTANT = ("slot",), ("constant",)

# These take long, and in a short loop the processor can overlap several of them.
_APART = ("exp", "log", "pow", "tanh", "sinh", "cosh")
_MAX_LEAVES, _MAX_TERMS = 64, 12


class Run(NamedTuple):
    shape: Shape
    #: One row per statement: the slot written, then each leaf's slot or constant.
    rows: list[list[float]]


class _Tree(NamedTuple):
    shape: Shape
    leaves: tuple[int, ...]


def fuse(
    graph: Graph, results: Sequence[int], first_slot: int, starts: Sequence[int]
) -> tuple[list[Run], int]:
    """The runs that write the nodes `results` from `first_slot` on, and the number of slots that they need.

    `starts` has the first slot of each region, and lastly that of the temporaries.
    """
    statements, written = _Statements(graph, results).all()
    slots = {node: starts[region] + index for node, (region, index) in graph.places.items()}
    slots |= {node: first_slot + index for index, node in enumerate(written)}
    return _allocate(graph, statements, _schedule(statements), slots, starts[-1])


class _Statements:
    """A value with one user is folded into that user's tree, until the tree grows too large."""

    def __init__(self, graph: Graph, results: Sequence[int]) -> None:
        self._graph, self._results = graph, results
        self._statements: dict[int, _Tree] = {}
        self._trees: dict[int, _Tree] = {}
        self._sums: dict[int, list[tuple[str, _Tree]]] = {}

    def all(self) -> tuple[dict[int, _Tree], list[int]]:
        """The statements, by the node that each computes, and the node that writes each result."""
        operations, nodes = self._graph.operations, self._graph.behind(self._results)
        uses = Counter(
            [*self._results, *self._results, *(each for node in nodes for each in operations[node][1])]
        )
        for node in nodes:
            op, operands = operations[node]
            if op in ("add", "sub"):
                terms = self._sums.pop(operands[0], None) or [("+", self._take(operands[0]))]
                terms.append(("+" if op == "add" else "-", self._take(operands[1])))
                self._sums[node] = terms
            else:
                trees = [self._take(operand) for operand in operands]
                if op == "mul":
                    trees.sort(key=lambda tree: (len(tree.leaves), tree.shape[0]))
                self._trees[node] = self._join(op, trees)
            if uses[node] > 1 or op in _APART:
                self._statements[node] = self._take(node)
        unclaimed, written = set(self._statements), []
        for node in self._results:
            written.append(node if node in unclaimed else self._set_apart(self._take(node)).leaves[0])
            unclaimed.discard(node)
        return self._statements, written

    def _take(self, node: int) -> _Tree:
        if node in self._sums:
            return self._sum(self._sums.pop(node))
        return self._trees.pop(node, None) or _Tree(
            CONSTANT if node in self._graph.constants else SLOT, (node,)
        )

    def _sum(self, terms: list[tuple[str, _Tree]]) -> _Tree:
        """A long sum is taken in parts, which need not wait for each other."""
        if len(terms) <= _MAX_TERMS:
            return self._join("".join(sign for sign, _ in terms), [tree for _, tree in terms])
        terms = [(sign, self._set_apart(tree) if len(tree.leaves) > 2 else tree) for sign, tree in terms]
        parts = [terms[first : first + _MAX_TERMS] for first in range(0, len(terms), _MAX_TERMS)]
        return self._sum([("+", self._set_apart(self._sum(part))) for part in parts])

    def _join(self, op: str, trees: list[_Tree]) -> _Tree:
        if sum(len(tree.leaves) for tree in trees) > _MAX_LEAVES:
            trees = [self._set_apart(tree) if len(tree.leaves) > 2 else tree for tree in trees]
        return _Tree(
            (op, *(tree.shape for tree in trees)), tuple(leaf for tree in trees for leaf in tree.leaves)
        )

    def _set_apart(self, tree: _Tree) -> _Tree:
        node = ~len(self._statements)
        self._statements[node] = tree
        return _Tree(SLOT, (node,))


def _schedule(statements: Mapping[int, _Tree]) -> list[list[int]]:
    """Few and long runs. The next is of the shape that has the largest share of its statements ready."""
    kinds: dict[Shape, int] = {}
    kind_of = {node: kinds.setdefault(tree.shape, len(kinds)) for node, tree in statements.items()}
    left = Counter(kind_of.values())
    users: defaultdict[int, list[int]] = defaultdict(list)
    ready: defaultdict[int, list[int]] = defaultdict(list)
    waiting = {}
    for node, tree in statements.items():
        computed = {leaf for leaf in tree.leaves if leaf in statements}
        waiting[node] = len(computed)
        for leaf in computed:
            users[leaf].append(node)
        if not computed:
            ready[kind_of[node]].append(node)
    runs = []
    while ready:
        kind = max(ready, key=lambda kind: len(ready[kind]) / left[kind])
        for node in ready[kind]:  # grows as further statements of this shape become ready
            for user in users[node]:
                waiting[user] -= 1
                if not waiting[user]:
                    ready[kind_of[user]].append(user)
        runs.append(ready.pop(kind))
        left[kind] -= len(runs[-1])
    return runs


def _allocate(
    graph: Graph,
    statements: Mapping[int, _Tree],
    order: list[list[int]],
    fixed: dict[int, int],
    first_free: int,
) -> tuple[list[Run], int]:
    """A slot is used again after its last read, so that the block stays in the processor's cache."""
    last_reader = {leaf: node for nodes in order for node in nodes for leaf in statements[node].leaves}
    numbers: dict[int, float] = {**graph.constants, **fixed}
    free: list[float] = []
    runs = []
    for nodes in order:
        rows = []
        for node in nodes:
            leaves = statements[node].leaves
            for leaf in dict.fromkeys(leaves):
                if last_reader[leaf] == node and leaf in statements and leaf not in fixed:
                    free.append(numbers[leaf])
            if node not in fixed:
                if not free:
                    free.append(first_free)
                    first_free += 1
                numbers[node] = free.pop()
            rows.append([numbers[node], *(numbers[leaf] for leaf in leaves)])
        runs.append(Run(statements[nodes[0]].shape, rows))
    return runs, first_free
