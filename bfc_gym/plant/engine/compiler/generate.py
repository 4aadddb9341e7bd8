"""The fast engine's program for a cell, generated from PyBaMM's discretised model."""

import functools
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from bfc_gym.cell.model import CellModel
from bfc_gym.plant.engine.compiler.fusion import fuse
from bfc_gym.plant.engine.compiler.graph import Graph, Value
from bfc_gym.plant.engine.compiler.jacobian import jacobian
from bfc_gym.plant.engine.compiler.loops import write_module
from bfc_gym.plant.engine.compiler.sparse_lu import unroll_lu
from bfc_gym.plant.engine.compiler.tracing import Tracer
from bfc_gym.plant.engine.machine_code import compile_ir
from bfc_gym.plant.engine.program import Program, Region, Routine
from bfc_gym.support.errors import InputError


def generate_program(built: CellModel) -> Program:
    """Routines for the implicit stage of x' = f(x, z), 0 = g(x, z): [x − base − γh·f, g] = 0."""
    model = built.model
    differential, size = model.concatenated_rhs.size, model.concatenated_initial_conditions.size
    if abs(model.mass_matrix.entries - sparse.diags(1.0 * (np.arange(size) < differential))).max() > 0:
        raise InputError('The fast engine needs a unit mass matrix. Use engine="pybamm" for this cell.')

    graph = Graph()
    sizes = dict.fromkeys((Region.STATE, Region.LINEARISED_AT, Region.RESIDUAL, Region.CORRECTION), size)
    sizes |= {Region.BASE: differential, Region.INPUTS: len(built.input_names)}
    sizes |= {Region.GAMMA_H: 1, Region.DAMPING: 1}
    reads = {region: [graph.read(region, i) for i in range(count)] for region, count in sizes.items()}
    state, correction = reads[Region.STATE], reads[Region.CORRECTION]
    (gamma_h,), (damping,) = reads[Region.GAMMA_H], reads[Region.DAMPING]

    trace = Tracer(graph, state, dict(zip(built.input_names, reads[Region.INPUTS], strict=True)))
    residual = trace(
        [model.concatenated_rhs, *([model.concatenated_algebraic] if size > differential else [])]
    )
    for i, base in enumerate(reads[Region.BASE]):
        residual[i] = graph.sub(graph.sub(state[i], base), graph.mul(gamma_h, residual[i]))
    factors, solution = unroll_lu(graph, jacobian(graph, residual, state), reads[Region.RESIDUAL])
    corrected = [
        graph.sub(x, graph.apply("if", damping, graph.mul(damping, change)))
        for x, change in zip(state, correction, strict=True)
    ]
    results = {
        Routine.INITIAL: (Region.STATE, trace([model.concatenated_initial_conditions])),
        Routine.OUTPUTS: (Region.OUTPUTS, trace(built.outputs)),
        Routine.FACTORISE: (Region.FACTORS, factors),
        Routine.RESIDUAL: (Region.RESIDUAL, residual),
        Routine.SOLVE: (Region.CORRECTION, solution),
        Routine.MEASURE: (
            Region.NORM,
            [_largest(graph, correction), functools.reduce(graph.add, correction)],
        ),
        Routine.CORRECT: (Region.STATE, corrected),
    }
    return assemble(graph, results, sizes)


def assemble(
    graph: Graph, results: Mapping[Routine, tuple[Region, Sequence[Value]]], sizes: Mapping[Region, int]
) -> Program:
    """The program in which each routine writes its results to its region. `sizes` has those only read."""
    sizes = {**sizes, **{region: len(values) for region, values in results.values()}}
    starts = np.cumsum([0, *(sizes.get(region, 0) for region in Region)])[:-1].tolist()
    routines, operations, slot_count = {}, [], starts[-1]
    for routine in Routine:
        region, values = results.get(routine, (Region.TEMPORARIES, []))
        nodes = [graph.node(value) for value in values]
        # The Jacobian is that of the residual's own graph, but is taken at another state.
        moved = {Region.STATE: Region.LINEARISED_AT} if routine == Routine.FACTORISE else {}
        read_from = [starts[moved.get(each, each)] for each in Region]
        routines[routine], end = fuse(graph, nodes, starts[region], read_from)
        operations.append(len(graph.behind(nodes)))
        slot_count = max(slot_count, end)
    code = compile_ir(write_module(routines, graph.tables))
    return Program(code, np.array([*starts, slot_count]), np.array(operations))


def _largest(graph: Graph, values: Sequence[Value]) -> Value:
    if len(values) == 1:
        return graph.apply("abs", values[0])
    half = 1 << (len(values) - 1).bit_length() - 1
    return graph.apply("max", _largest(graph, values[:half]), _largest(graph, values[half:]))
