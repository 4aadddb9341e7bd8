"""A sparse Jacobian by vertex elimination (Griewank and Walther, Evaluating Derivatives, chapter 9).

A material function of one variable is then differentiated once, however many states feed that variable.
"""

import heapq
import math
from collections import defaultdict
from collections.abc import Sequence

from bfc_gym.plant.engine.compiler.graph import ONE, ZERO, Graph, Value, constant


def jacobian(graph: Graph, results: Sequence[Value], states: Sequence[Value]) -> dict[tuple[int, int], Value]:
    """The entries that may differ from 0, by row and column."""
    columns = {state.node: j for j, state in enumerate(states)}
    # Each vertex's partial derivatives, by operand. Row i is the vertex ~i.
    partials: dict[int, dict[int, Value]] = {node: {} for node in columns}
    users: defaultdict[int, set[int]] = defaultdict(set)

    def connect(operand: int, user: int, partial: Value) -> None:
        if operand in partials and partial.scale:
            edges = partials.setdefault(user, {})
            edges[operand] = graph.add(edges.get(operand, ZERO), partial)
            users[operand].add(user)

    for node in graph.behind(result.node for result in results):
        for operand, partial in zip(graph.operations[node][1], _partials(graph, node), strict=False):
            connect(operand, node, partial)
    inner = [node for node in partials if node not in columns]
    for i, result in enumerate(results):
        connect(result.node, ~i, constant(result.scale))

    def cost(node: int) -> int:
        """Markowitz's rule: the vertex whose removal takes the fewest products goes first."""
        return len(partials[node]) * len(users[node])

    queue = sorted((cost(node), node) for node in inner)
    while queue:
        known_cost, node = heapq.heappop(queue)
        if cost(node) > known_cost:
            heapq.heappush(queue, (cost(node), node))
            continue
        for user in sorted(users[node]):
            outer = partials[user].pop(node)
            for operand, partial in partials[node].items():
                connect(operand, user, graph.mul(outer, partial))
        for operand in partials.pop(node):
            users[operand].discard(node)
    return {
        (i, columns[node]): entry for i in range(len(results)) for node, entry in partials.get(~i, {}).items()
    }


def _partials(graph: Graph, node: int) -> tuple[Value, ...]:
    """With respect to each operand. Those that are 0 may be left off the end."""
    add, sub, mul, inv, apply = graph.add, graph.sub, graph.mul, graph.inv, graph.apply
    op, operands = graph.operations[node]
    y, a, b = graph.value(node), graph.value(operands[0]), graph.value(operands[-1])
    match op:
        case "add" | "sub":
            return ONE, constant(1 if op == "add" else -1)
        case "mul":
            return b, a
        case "inv":
            return (mul(y, y).times(-1),)
        case "sqrt":
            return (inv(y).times(0.5),)
        case "exp":
            return (y,)
        case "log":
            return (inv(a),)
        case "pow":
            return mul(b, apply("pow", a, sub(b, ONE))), mul(y, apply("log", a))
        case "tanh":
            return (sub(ONE, mul(y, y)),)
        case "sinh" | "cosh" | "sin":
            return (apply({"sinh": "cosh", "cosh": "sinh", "sin": "cos"}[op], a),)
        case "cos":
            return (apply("sin", a).times(-1),)
        case "asinh":
            return (inv(apply("sqrt", add(mul(a, a), ONE))),)
        case "atan":
            return (inv(add(mul(a, a), ONE)),)
        case "erf":
            return (apply("exp", mul(a, a).times(-1)).times(2 / math.sqrt(math.pi)),)
        case "min" | "max":
            first = apply("less_equal", *((a, b) if op == "min" else (b, a)))
            return first, sub(ONE, first)
        case "abs":
            return (sub(apply("less", ZERO, a), apply("less", a, ZERO)),)
        case "if":
            return ZERO, apply("if", a, ONE)
        case "less" | "less_equal" | "equal" | "entry":
            return ()
    raise NotImplementedError(op)
