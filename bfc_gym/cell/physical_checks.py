"""Parameters that no real cell has, or that end inside the range in which the model uses them."""

from collections.abc import Callable, Iterator
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from bfc_gym.cell.bpx_content import ELECTRODES, load_content, materials_in
from bfc_gym.cell.equilibrium import Equilibrium
from bfc_gym.cell.materials import Material, materials_of
from bfc_gym.cell.quiet import pybamm
from bfc_gym.problem.cell_spec import Cell, Document

#: The solids and the pores may exceed an electrode's volume by this share, through rounding or a fit.
_VOLUME_TOLERANCE = 0.02
#: A table may end this share of the range in use before that range does.
_TABLE_TOLERANCE = 0.01
#: In a fast charge, the electrolyte's concentration spans at least these multiples of its initial one.
_ELECTROLYTE_RANGE = np.array([0.5, 1.5])
_ELECTROLYTE_CONCENTRATION = "Initial concentration in electrolyte [mol.m-3]"
_TYPICAL_K = 298.15


class _Property(NamedTuple):
    """A parameter that is a function of a stoichiometry or a concentration, and may be a table."""

    name: str
    bpx_field: str
    #: The material that has it, or None for the electrolyte.
    material: Material | None
    takes_temperature: bool

    @property
    def can_be_held(self) -> bool:
        """A held open-circuit potential would hide an overcharge, so it keeps its last slope."""
        return self.bpx_field != "OCP [V]"


def with_tables_held(values: dict[str, Any]) -> dict[str, Any]:
    """Return `values` with each table held at its end values. Extrapolated, a rate can become negative."""
    values = dict(values)
    for each in _properties(values):
        span = _table_span(values, each) if each.can_be_held else None
        if span is None or (each.material and span[0] <= 0 and span[1] >= 1):
            continue
        inner = f"Tabulated: {each.name}"
        values[inner] = values[each.name]
        values[each.name] = _held(inner, *span)
    return values


def overfull_electrodes(cell: Cell, values: dict[str, Any]) -> Iterator[str]:
    """Yield a sentence for each electrode whose active material and pores take more than its volume."""
    for side in ELECTRODES:
        blend = [each for each in materials_of(values) if side.startswith(each.side)]
        names = [each.name("active material volume fraction") for each in blend]
        solids = sum(float(values[name]) for name in names if isinstance(values.get(name), Real))
        pores = values.get(f"{side} porosity") if _has_pores(cell) else None
        pores = float(pores) if isinstance(pores, Real) else 0.0
        if solids + pores <= 1 + _VOLUME_TOLERANCE:
            continue
        if cell.is_bpx:
            fields = f"{side} / 'Surface area per unit volume [m-1]', 'Particle radius [m]' and 'Porosity'"
        else:
            fields = " and ".join(map(repr, [*names, f"{side} porosity"]))
        yield (
            f"its {side.lower()} is {solids:.0%} active material and {pores:.0%} pores, which is more than "
            f"its volume. Check {fields}, and any capacity in [cell.tuning]."
        )


def short_tables(cell: Cell, values: dict[str, Any], equilibrium: Equilibrium) -> Iterator[str]:
    """Yield a sentence for each table that ends inside the range in which it is used."""
    windows = dict(zip(materials_of(values), equilibrium.stoichiometry, strict=True))
    for each in _properties(values):
        span = _table_span(values, each)
        if span is None or (each.material is None and cell.model == "SPM"):
            continue
        if each.material:
            used = windows[each.material]
        else:
            used = _ELECTROLYTE_RANGE * values.get(_ELECTROLYTE_CONCENTRATION, 1000)
        slack = _TABLE_TOLERANCE * np.ptp(used)
        if span[0] > used.min() + slack or span[1] < used.max() - slack:
            is_held = each.can_be_held and isinstance(cell.source, Document)
            yield (
                f"the table {_label(cell, each)} runs from {span[0]:.4g} to {span[1]:.4g}, but is used from "
                f"{used.min():.4g} to {used.max():.4g}. Beyond its ends, "
                f"{'its last values are held' if is_held else 'it is extrapolated'}. Extend the table."
            )


def _properties(values: dict[str, Any]) -> list[_Property]:
    found = [
        _Property("Electrolyte conductivity [S.m-1]", "Conductivity [S.m-1]", None, True),
        _Property("Electrolyte diffusivity [m2.s-1]", "Diffusivity [m2.s-1]", None, True),
    ]
    for material in materials_of(values):
        entropy = material.name("OCP entropic change [V.K-1]")
        found += [
            _Property(material.diffusivity, "Diffusivity [m2.s-1]", material, True),
            _Property(material.name("OCP [V]"), "OCP [V]", material, False),
            _Property(entropy, "Entropic change coefficient [V.K-1]", material, False),
        ]
    return [each for each in found if not isinstance(values.get(each.name, 0), Real)]


def _table_span(values: dict[str, Any], each: _Property) -> tuple[float, float] | None:
    """Return the range of a property's first argument that its tables cover, or None if it has no table."""
    argument = pybamm.StateVector(slice(0, 1))
    arguments = {"x": argument, "T": pybamm.Scalar(_TYPICAL_K)} if each.takes_temperature else {"x": argument}
    try:
        symbol = pybamm.ParameterValues(values).process_symbol(pybamm.FunctionParameter(each.name, arguments))
    except (KeyError, TypeError):  # Building the model names a missing parameter or a wrong function.
        return None
    grids = [
        grid
        for node in symbol.pre_order()
        if isinstance(node, pybamm.Interpolant)
        for grid, child in zip(node.x, node.children, strict=True)
        if child == argument
    ]
    if not grids:
        return None
    return float(max(map(np.min, grids))), float(min(map(np.max, grids)))


def _held(name: str, lowest: float, highest: float) -> Callable[..., pybamm.Symbol]:
    def held(first: pybamm.Symbol, *others: pybamm.Symbol) -> pybamm.Symbol:
        within = pybamm.minimum(pybamm.maximum(first, lowest), highest)
        arguments = {str(index): each for index, each in enumerate([within, *others])}
        return pybamm.FunctionParameter(name, arguments, print_name=name)

    return held


def _has_pores(cell: Cell) -> bool:
    """Return False for a BPX file of an SPM, whose porosity is only our placeholder."""
    if not (isinstance(cell.source, Document) and cell.is_bpx):
        return True
    return "Electrolyte" in load_content(cell.source)["Parameterisation"]


def _label(cell: Cell, each: _Property) -> str:
    """Return the name of a property as the cell's source has it."""
    if not (isinstance(cell.source, Document) and cell.is_bpx):
        return repr(each.name)
    places = {name: place for place, name, _ in materials_in(load_content(cell.source))}
    place = places[each.material.name("").strip()] if each.material else "Electrolyte"
    return f"{place} / {each.bpx_field!r}"
