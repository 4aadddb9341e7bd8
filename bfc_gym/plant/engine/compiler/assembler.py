"""From graphs of scalar operations to a `Program`: fuse, order and give out slots."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from itertools import groupby

import numpy as np

from bfc_gym.plant.engine.program import Op, Program, Region, Routine

Place = tuple[Region, int]


class Graph:
    """Scalar values, each numbered after its operands. Equal operations are made once."""

    def __init__(self) -> None:
        self.operations: dict[int, tuple[Op, tuple[int, ...]]] = {}
        self.places: dict[int, Place] = {}
        self.constants: dict[float, int] = {}
        self._numbers: dict[tuple[object, ...], int] = {}

    def read(self, region: Region, index: int) -> int:
        node = self._numbers.setdefault(("read", region, index), len(self._numbers))
        self.places[node] = (region, index)
        return node

    def constant(self, value: float) -> int:
        return self.read(Region.CONSTANTS, self.constants.setdefault(value, len(self.constants)))

    def apply(self, op: Op, *operands: int) -> int:
        if op in (Op.ADD, Op.MUL):
            operands = tuple(sorted(operands))
        node = self._numbers.setdefault((op, operands), len(self._numbers))
        self.operations[node] = (op, operands)
        return node


def assemble(
    graph: Graph,
    results: Mapping[Routine, tuple[Region, Sequence[int]]],
    sizes: Mapping[Region, int],
    mass: np.ndarray,
    tables: Sequence[np.ndarray],
) -> Program:
    """The program in which each routine writes its result nodes to its region."""
    sizes = {**sizes, Region.CONSTANTS: len(graph.constants)}
    starts = np.cumsum([0, *(sizes[region] for region in Region if region != Region.TEMPORARIES)]).tolist()
    fixed_slots = {node: starts[region] + index for node, (region, index) in graph.places.items()}
    operands: list[list[int]] = []
    runs: list[tuple[int, int, int]] = []
    routines, slot_count = [0], starts[-1]
    for routine in Routine:
        region, nodes = results[routine]
        operations, targets = _needed_operations(graph, nodes, starts[region])
        order = _schedule(operations)
        rows, end = _allocate(order, operations, {**fixed_slots, **targets}, starts[-1])
        first = len(operands)
        for op, members in groupby(order, key=lambda node: operations[node][0]):
            runs.append((op, first, first := first + len(list(members))))
        operands += rows
        routines.append(len(runs))
        slot_count = max(slot_count, end)
    return Program(
        operands=np.array(operands, dtype=np.uint32),
        runs=np.array(runs, dtype=np.int64),
        routines=np.array(routines, dtype=np.int64),
        regions=np.array([*starts, slot_count], dtype=np.int64),
        constants=np.array(list(graph.constants), dtype=float),
        mass=mass,
        tables=np.cumsum([0, *map(len, tables)], dtype=np.int64),
        segments=np.ascontiguousarray(np.vstack([np.empty((0, 2)), *tables])),
    )


_Operations = dict[int, tuple[Op, tuple[int, ...]]]


def _needed_operations(
    graph: Graph, nodes: Sequence[int], first_slot: int
) -> tuple[_Operations, dict[int, int]]:
    """The operations behind `nodes`, with products fused into their only user, and the results' slots."""
    operations: _Operations = {}
    targets: dict[int, int] = {}
    for index, node in enumerate(nodes):
        if node in targets or node not in graph.operations:
            operations[-1 - index] = (Op.COPY, (node,))
            targets[-1 - index] = first_slot + index
        else:
            targets[node] = first_slot + index
    pending = list(nodes)
    while pending:
        node = pending.pop()
        if node in graph.operations and node not in operations:
            operations[node] = graph.operations[node]
            pending += operations[node][1]

    uses = Counter([*nodes, *(operand for _, operands in operations.values() for operand in operands)])
    products = {node for node, (op, _) in operations.items() if op == Op.MUL and uses[node] == 1}
    for node, (op, operands) in list(operations.items()):
        if op == Op.ADD and operands[0] in products:
            operands = operands[::-1]
        if op in (Op.ADD, Op.SUB) and operands[1] in products:
            fused = Op.MUL_ADD if op == Op.ADD else Op.MUL_SUB
            operations[node] = (fused, (*operations.pop(operands[1])[1], operands[0]))
    return dict(sorted(operations.items())), targets


def _schedule(operations: _Operations) -> list[int]:
    """An order with long runs of one op, because the interpreter branches once per run."""
    users: defaultdict[int, list[int]] = defaultdict(list)
    waiting = {}
    ready: dict[Op, list[int]] = {op: [] for op in Op}
    for node, (op, operands) in operations.items():
        computed = {operand for operand in operands if operand in operations}
        waiting[node] = len(computed)
        for operand in sorted(computed):
            users[operand].append(node)
        if not computed:
            ready[op].append(node)
    order: list[int] = []
    while run := max(ready.values(), key=len):
        for node in run:  # grows as further nodes of this op become ready
            for user in users[node]:
                waiting[user] -= 1
                if not waiting[user]:
                    ready[operations[user][0]].append(user)
        order += run
        run.clear()
    return order


def _allocate(
    order: list[int], operations: _Operations, fixed: dict[int, int], first_free: int
) -> tuple[list[list[int]], int]:
    """Operand rows that reuse a slot after its last read, so that the block stays in the cache."""
    last_reader = {operand: node for node in order for operand in operations[node][1]}
    slots = dict(fixed)
    free: list[int] = []
    rows = []
    for node in order:
        operands = operations[node][1]
        free += [
            slots[each] for each in dict.fromkeys(operands) if last_reader[each] == node and each not in fixed
        ]
        if node not in fixed:
            if not free:
                free.append(first_free)
                first_free += 1
            slots[node] = free.pop()
        rows.append([slots[node], *(slots[each] for each in operands), 0, 0][:4])
    return rows, first_free
