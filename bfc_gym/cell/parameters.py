"""A cell's PyBaMM parameters: its source's, with the scenario's overrides, checked against the model."""

import json
from collections.abc import Collection
from typing import Any

from bfc_gym.cell import lg_m50, paper, vtc5a
from bfc_gym.cell.bpx_file import FALLBACKS, LUMPED, bpx_parameters, in_bpx_terms
from bfc_gym.cell.equilibrium import Equilibrium
from bfc_gym.cell.physical_checks import overfull_electrodes, short_tables, with_tables_held
from bfc_gym.cell.quiet import pybamm, silenced
from bfc_gym.cell.thermal import CAN_SHARE, CORE_TO_SURFACE, DEFAULT_CAN_SHARE
from bfc_gym.cell.tuning import CONTACT_RESISTANCE, HEAT_TRANSFER, tuned
from bfc_gym.problem.cell_spec import Cell
from bfc_gym.support.errors import InputError, match_name

_OWN_SETS = {"paper": paper.parameters, "lg-m50": lg_m50.parameters, "vtc5a": vtc5a.parameters}
#: The sources that are calibrated to measurements, each with its default `[cell.tuning]`.
CALIBRATED = {"lg-m50": lg_m50.TUNING, "vtc5a": vtc5a.TUNING}
# The keys of `[cell]` that are applied together with `[cell.tuning]`.
_TUNED_CELL_KEYS = {
    "contact_resistance_ohm",
    "heat_capacity_j_k",
    "core_to_surface_k_w",
    "can_heat_capacity_share",
}
# The keys of `[cell.tuning]` that change the volume of the active material.
_CAPACITY_KEYS = ("capacity", "anode_capacity", "cathode_capacity")
# What a source has, unless it says otherwise.
_DEFAULTS = {CONTACT_RESISTANCE: 0.0, CORE_TO_SURFACE: 0.0, CAN_SHARE: DEFAULT_CAN_SHARE}
# The parameters that cannot be overridden, each with the remedy.
_SET_BY_SCENARIO = {
    "Ambient temperature [K]": "Set ambient_c instead.",
    "Initial temperature [K]": "The cell starts at the ambient: set ambient_c instead.",
    "Current function [A]": "The controller sets the current: remove it.",
    CORE_TO_SURFACE: "Set cell.core_to_surface_k_w instead.",
    CAN_SHARE: "Set cell.can_heat_capacity_share instead.",
}
_OWN_KEYS = {HEAT_TRANSFER: "heat_transfer_w_m2k", CONTACT_RESISTANCE: "contact_resistance_ohm"}
_MSMR = "Number of reactions in negative electrode"
# Parameters that show a set to be of a kind that cannot be simulated here.
_OTHER_KINDS = {
    _MSMR: "an MSMR model",
    "Exchange-current density for lithium metal electrode [A.m-2]": "a half cell",
    "R0 [Ohm]": "an equivalent circuit",
    "Darken thermodynamic factor": "a lead-acid cell",
}


def source_parameters(cell: Cell) -> dict[str, Any]:
    """Return the parameters of the cell's source, and refuse a source that is no full cell."""
    values = _as_given(cell)
    # A named set stays as it was published.
    return values if isinstance(cell.source, str) else with_tables_held(values)


def parameter_cautions(cell: Cell, equilibrium: Equilibrium) -> list[str]:
    """Return a sentence for each parameter of a cell that is unphysical, or is a table that ends too soon."""
    with silenced():
        values = _as_given(cell)
        # The model has been built, so an override that the source lacks is one of the model's parameters.
        present = {name.lower() for name in (*values, *LUMPED)}
        added = [name for name, _ in cell.parameters if name.strip().lower() not in present]
        values = with_overrides(values, cell, added)
        capacities = {key: factor for key, factor in tuning_of(cell).items() if key in _CAPACITY_KEYS}
        return [
            *overfull_electrodes(cell, tuned(values, capacities)),
            *short_tables(cell, values, equilibrium),
        ]


def _as_given(cell: Cell) -> dict[str, Any]:
    if isinstance(cell.source, str):
        values = _named_set(cell.source)
    elif cell.source.kind == "BPX":
        values = bpx_parameters(cell.source, cell.model)
    else:
        values = dict(pybamm.ParameterValues.from_json(json.loads(cell.source.text)).items())
    has_anode = any(name.endswith("Maximum concentration in negative electrode [mol.m-3]") for name in values)
    if not has_anode or _MSMR in values:
        for marker, kind in _OTHER_KINDS.items():
            if marker in values:
                raise InputError(
                    f"{cell.source} describes {kind}, and lacks the two porous electrodes, each with an OCP, "
                    "that the DFN, SPMe and SPM need. Set cell.source to a full cell, such as Chen2020."
                )
    # A zero here is how PyBaMM says "not given", and would make the cell adiabatic unnoticed.
    if isinstance(values.get(HEAT_TRANSFER), int | float) and values[HEAT_TRANSFER] == 0:
        del values[HEAT_TRANSFER]
    return _DEFAULTS | values


def _named_set(name: str) -> dict[str, Any]:
    name = match_name("parameter set", name, [*_OWN_SETS, *pybamm.parameter_sets])
    return _OWN_SETS[name]() if name in _OWN_SETS else dict(pybamm.ParameterValues(name).items())


def with_overrides(values: dict[str, Any], cell: Cell, known: Collection[str]) -> dict[str, Any]:
    """Return `values` with the cell's overrides, which may name any of them or any parameter in `known`."""
    values = dict(values)
    for given, value in cell.parameters:
        name = match_name("PyBaMM parameter in [cell.parameters]", given, sorted({*values, *known, *LUMPED}))
        if name in _SET_BY_SCENARIO:
            raise InputError(f"[cell.parameters] cannot set {name!r}. {_SET_BY_SCENARIO[name]}")
        if name in _OWN_KEYS and getattr(cell, _OWN_KEYS[name]) not in (None, value):
            raise InputError(f"cell.{_OWN_KEYS[name]} overrules {name!r} in [cell.parameters]. Keep one.")
        values |= dict.fromkeys(LUMPED.get(name, [name]), value)
    if cell.heat_transfer_w_m2k is not None:
        values[HEAT_TRANSFER] = cell.heat_transfer_w_m2k
    return values


def tuning_of(cell: Cell) -> dict[str, float]:
    """Return the keys that `tuned` applies to the cell's complete parameters."""
    given = cell.tuning.model_dump() | cell.model_dump(include=_TUNED_CELL_KEYS)
    own = CALIBRATED.get(cell.source, {}) if isinstance(cell.source, str) else {}
    return own | {name: number for name, number in given.items() if number is not None}


def missing_from(values: Collection[str], needed: Collection[str]) -> list[str]:
    """Return the needed parameters that `values` lacks, except for those that each reset sets."""
    return sorted(
        name
        for name in needed
        if name not in values
        and name not in _SET_BY_SCENARIO
        and not ("Initial concentration in" in name and " electrode " in name)
    )


def completed(values: dict[str, Any], cell: Cell, needed: Collection[str]) -> dict[str, Any]:
    """Return `values` with its gaps filled from `cell.fill_from`. If any remain, raise `InputError`."""
    donor = {} if cell.fill_from is None else _named_set(cell.fill_from)
    if cell.is_bpx:
        donor = {**FALLBACKS, **donor}
    values = {**values, **{name: donor[name] for name in missing_from(values, needed) if name in donor}}
    missing = missing_from(values, needed)
    remedies = []
    if HEAT_TRANSFER in missing:
        missing.remove(HEAT_TRANSFER)
        remedies.append(
            f"{cell.source} has no cooling ({HEAT_TRANSFER!r}). Set cell.heat_transfer_w_m2k: "
            "about 10 for still air, or 0 for an insulated cell."
        )
    if missing:
        names = in_bpx_terms(missing) if cell.is_bpx else map(repr, missing)
        place = "in the file or under [cell.parameters]" if cell.is_bpx else "under [cell.parameters]"
        remedies.append(
            f"{cell.source} lacks {', '.join(names)}. Give them {place}, "
            'or borrow them from another set with cell.fill_from = "Chen2020".'
        )
    if remedies:
        raise InputError(" ".join(remedies))
    return values
