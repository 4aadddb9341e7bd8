"""Proof that each entry of `[cell.parameters]` changes the cell, as its author believes."""

from collections.abc import Collection
from typing import Any

import numpy as np

from bfc_gym.cell.materials import find_equilibrium
from bfc_gym.cell.quiet import pybamm
from bfc_gym.problem.cell_spec import Cell, Document
from bfc_gym.support.errors import InputError


def refuse_idle(model: pybamm.BaseModel, values: dict[str, Any], cell: Cell, own: Collection[str]) -> None:
    """`values` are complete, with the overrides in them. `own` names those that the source had itself."""
    wanted = {name.strip().lower() for name, _ in cell.parameters}
    needed = model.get_parameter_info() if wanted else ()
    # What fills a gap in the source had to be given, whatever it does.
    names = [name for name in values if name.lower() in wanted and (name in own or name not in needed)]
    unset = [name for name in needed if name not in values]  # each episode gives these
    unread = sorted(set(names) - _read_by(model, values, [*names, *unset])) if names else []
    if idle := [name for name in unread if not _moves_equilibrium(values, name)]:
        is_bpx = isinstance(cell.source, Document) and cell.source.kind == "BPX"
        raise InputError(
            f"[cell.parameters] sets {', '.join(map(repr, idle))}, which the {cell.model} of {cell.source} "
            "does not read, so nothing would change. Remove that"
            + (", and change a BPX field in the file itself." if is_bpx else ".")
        )


def _read_by(model: pybamm.BaseModel, values: dict[str, Any], names: list[str]) -> set[str]:
    """Those of `names` that reach the equations, the geometry or the voltage, even from inside a function."""
    marked = pybamm.ParameterValues({**values, **{name: pybamm.InputParameter(name) for name in names}})
    symbols = [*model.rhs.values(), *model.algebraic.values(), *model.initial_conditions.values()]
    symbols += [value for sides in model.boundary_conditions.values() for value, _ in sides.values()]
    symbols += [model.variables["Voltage [V]"], *model.default_geometry.parameters]
    finder = pybamm.SymbolUnpacker(pybamm.InputParameter)
    return {each.name for each in finder.unpack_list_of_symbols(map(marked.process_symbol, symbols))}


def _moves_equilibrium(values: dict[str, Any], name: str) -> bool:
    before, _ = find_equilibrium(values)
    after, _ = find_equilibrium({**values, name: 0.999 * values[name] or 0.001})
    return before.capacity_ah != after.capacity_ah or not np.array_equal(before.voltage_v, after.voltage_v)
