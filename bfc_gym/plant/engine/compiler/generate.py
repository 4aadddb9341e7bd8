"""The fast engine's program for a cell, generated from PyBaMM's discretised model."""

import casadi
import numpy as np
from scipy import sparse

from bfc_gym.cell.model import CellModel
from bfc_gym.plant.engine.compiler.assembler import Graph, assemble
from bfc_gym.plant.engine.compiler.sparse_lu import unroll_lu
from bfc_gym.plant.engine.compiler.tracing import Converter, trace
from bfc_gym.plant.engine.program import Program, Region, Routine
from bfc_gym.support.errors import InputError


def generate_program(built: CellModel) -> Program:
    """Routines for the implicit stage of x' = f(x, z), 0 = g(x, z): [x − base − γh·f, g] = 0."""
    model = built.model
    differential, size = model.concatenated_rhs.size, model.concatenated_initial_conditions.size
    mass = (np.arange(size) < differential).astype(float)
    if abs(model.mass_matrix.entries - sparse.diags(mass)).max() > 0:
        raise InputError('The fast engine needs a unit mass matrix. Use engine="pybamm" for this cell.')

    state, base = casadi.MX.sym("state", size), casadi.MX.sym("base", size)
    inputs, gamma_h = casadi.MX.sym("inputs", len(built.input_names)), casadi.MX.sym("gamma_h")
    convert = Converter(state, dict(zip(built.input_names, casadi.vertsplit(inputs), strict=True)))
    residual = (state - base)[:differential] - gamma_h * convert(model.concatenated_rhs)
    if size > differential:
        residual = casadi.vertcat(residual, convert(model.concatenated_algebraic))

    def scalar_function(result: casadi.MX) -> casadi.Function:
        return casadi.Function("f", [state, base, inputs, gamma_h], [casadi.densify(result)]).expand()

    stage = scalar_function(residual)
    symbols = stage.sx_in()
    jacobian = casadi.jacobian(casadi.cse(stage(*symbols)), symbols[0])

    graph = Graph()
    vectors = (Region.STATE, Region.LINEARISED_AT, Region.BASE, Region.RESIDUAL, Region.CORRECTION)
    sizes = dict.fromkeys(vectors, size)
    sizes |= {Region.INPUTS: inputs.numel(), Region.GAMMA_H: 1, Region.OUTPUTS: len(built.outputs)}
    reads = {region: [graph.read(region, i) for i in range(count)] for region, count in sizes.items()}

    def nodes(function: casadi.Function, at: Region = Region.STATE) -> list[int]:
        return trace(
            function, graph, [reads[each] for each in (at, Region.BASE, Region.INPUTS, Region.GAMMA_H)]
        )

    entries = nodes(casadi.Function("jacobian", symbols, [jacobian]), at=Region.LINEARISED_AT)
    positions = zip(*jacobian.sparsity().get_triplet(), strict=True)
    factors, correction = unroll_lu(graph, dict(zip(positions, entries, strict=True)), reads[Region.RESIDUAL])
    results = {
        Routine.INITIAL: (
            Region.STATE,
            nodes(scalar_function(convert(model.concatenated_initial_conditions))),
        ),
        Routine.OUTPUTS: (
            Region.OUTPUTS,
            nodes(scalar_function(casadi.vertcat(*map(convert, built.outputs)))),
        ),
        Routine.FACTORISE: (Region.FACTORS, factors),
        Routine.RESIDUAL: (Region.RESIDUAL, nodes(stage)),
        Routine.SOLVE: (Region.CORRECTION, correction),
    }
    return assemble(graph, results, {**sizes, Region.FACTORS: len(factors)}, mass, convert.tables)
