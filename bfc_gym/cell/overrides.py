"""A check that each entry of `[cell.parameters]` really changes the cell."""

from collections.abc import Collection
from typing import Any

import numpy as np

from bfc_gym.cell.materials import find_equilibrium
from bfc_gym.cell.quiet import pybamm
from bfc_gym.problem.cell_spec import Cell
from bfc_gym.support.errors import InputError


def refuse_unused_overrides(
    model: pybamm.BaseModel, values: dict[str, Any], cell: Cell, source_names: Collection[str]
) -> None:
    """Raise `InputError` for an override that affects neither the model's equations nor its equilibrium.

    Args:
        model: The model, before its parameters are set.
        values: The complete parameters, with the overrides in them.
        cell: The cell, whose `parameters` are checked.
        source_names: The parameters that the cell's source had itself.
    """
    overridden = {name.strip().lower() for name, _ in cell.parameters}
    if not overridden:
        return
    needed = model.get_parameter_info()
    # A value that fills a gap in the source had to be given, whatever its effect.
    names = [
        name for name in values if name.lower() in overridden and (name in source_names or name not in needed)
    ]
    if not names:
        return
    set_by_episode = [name for name in needed if name not in values]
    unread = sorted(set(names) - _read_by(model, values, [*names, *set_by_episode]))
    unused = [name for name in unread if not _moves_equilibrium(values, name)]
    if unused:
        remedy = "Remove that, and change a BPX field in the file itself." if cell.is_bpx else "Remove that."
        raise InputError(
            f"[cell.parameters] sets {', '.join(map(repr, unused))}, which the {cell.model} of {cell.source} "
            f"does not read, so nothing would change. {remedy}"
        )


def _read_by(model: pybamm.BaseModel, values: dict[str, Any], names: list[str]) -> set[str]:
    """Return the `names` that reach the equations, the geometry or the voltage, even in a function."""
    marked = pybamm.ParameterValues({**values, **{name: pybamm.InputParameter(name) for name in names}})
    symbols = [*model.rhs.values(), *model.algebraic.values(), *model.initial_conditions.values()]
    symbols += [value for sides in model.boundary_conditions.values() for value, _ in sides.values()]
    symbols += [model.variables["Voltage [V]"], *model.default_geometry.parameters]
    finder = pybamm.SymbolUnpacker(pybamm.InputParameter)
    return {each.name for each in finder.unpack_list_of_symbols(map(marked.process_symbol, symbols))}


def _moves_equilibrium(values: dict[str, Any], name: str) -> bool:
    """Return whether a small change to one parameter changes the capacity or the open-circuit voltage."""
    perturbed = 0.999 * values[name] if values[name] != 0 else 0.001
    before = find_equilibrium(values)
    after = find_equilibrium({**values, name: perturbed})
    return before.capacity_ah != after.capacity_ah or not np.array_equal(before.voltage_v, after.voltage_v)
