"""A cell's PyBaMM parameters: its source's, with the scenario's overrides, checked against the model."""

import json
from collections.abc import Collection
from typing import Any

from bfc_gym.cell import lg_m50, paper
from bfc_gym.cell.bpx_file import FALLBACKS, LUMPED, bpx_parameters, in_bpx_terms
from bfc_gym.cell.quiet import pybamm
from bfc_gym.cell.tuning import CONTACT_RESISTANCE, HEAT_TRANSFER
from bfc_gym.problem.cell_spec import Cell, Document
from bfc_gym.support.errors import InputError, match_name

_OWN_SETS = {"paper": paper.parameters, "lg-m50": lg_m50.parameters}
_WITH_UNITS = {"contact_resistance_ohm", "heat_capacity_j_k"}
_SET_BY_SCENARIO = {
    "Ambient temperature [K]": "Set ambient_c instead.",
    "Initial temperature [K]": "The cell starts at the ambient: set ambient_c instead.",
    "Current function [A]": "The controller sets the current: remove it.",
}
_OWN_KEYS = {HEAT_TRANSFER: "heat_transfer_w_m2k", CONTACT_RESISTANCE: "contact_resistance_ohm"}
_MSMR = "Number of reactions in negative electrode"
_OTHER_KINDS = {
    _MSMR: "an MSMR model",
    "Exchange-current density for lithium metal electrode [A.m-2]": "a half cell",
    "R0 [Ohm]": "an equivalent circuit",
    "Darken thermodynamic factor": "a lead-acid cell",
}


def source_parameters(cell: Cell) -> dict[str, Any]:
    if isinstance(cell.source, str):
        values = _named_set(cell.source)
    elif cell.source.kind == "BPX":
        values = bpx_parameters(cell.source, cell.model)
    else:
        values = dict(pybamm.ParameterValues.from_json(json.loads(cell.source.text)).items())
    if not any(name.endswith("Maximum concentration in negative electrode [mol.m-3]") for name in values) or (
        _MSMR in values
    ):
        for telltale, kind in _OTHER_KINDS.items():
            if telltale in values:
                raise InputError(
                    f"{cell.source} describes {kind}, and lacks the two porous electrodes, each with an OCP, "
                    "that the DFN, SPMe and SPM need. Set cell.source to a full cell, such as Chen2020."
                )
    # A zero here is how PyBaMM says "not given", and would make the cell adiabatic unnoticed.
    if isinstance(values.get(HEAT_TRANSFER), int | float) and values[HEAT_TRANSFER] == 0:
        del values[HEAT_TRANSFER]
    return {CONTACT_RESISTANCE: 0.0, **values}


def _named_set(name: str) -> dict[str, Any]:
    name = match_name("parameter set", name, [*_OWN_SETS, *pybamm.parameter_sets])
    return _OWN_SETS[name]() if name in _OWN_SETS else dict(pybamm.ParameterValues(name).items())


def with_overrides(values: dict[str, Any], cell: Cell, known: Collection[str]) -> dict[str, Any]:
    """`values` under the scenario's overrides, which may name any of them, or any of `known`."""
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
    """What `tuned` applies to the complete parameters."""
    given = cell.tuning.model_dump() | cell.model_dump(include=_WITH_UNITS)
    own = lg_m50.TUNING if cell.source == "lg-m50" else {}
    return own | {name: number for name, number in given.items() if number is not None}


def missing_from(values: Collection[str], needed: Collection[str]) -> list[str]:
    # Each reset sets the initial concentrations in the electrodes.
    return sorted(
        name
        for name in needed
        if name not in values
        and name not in _SET_BY_SCENARIO
        and not ("Initial concentration in" in name and " electrode " in name)
    )


def completed(values: dict[str, Any], cell: Cell, needed: Collection[str]) -> dict[str, Any]:
    """`values` with all of `needed`, borrowed from `cell.fill_from` where they lack."""
    donor = {} if cell.fill_from is None else _named_set(cell.fill_from)
    is_bpx = isinstance(cell.source, Document) and cell.source.kind == "BPX"
    donor = {**FALLBACKS, **donor} if is_bpx else donor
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
        remedies.append(
            f"{cell.source} lacks {', '.join(in_bpx_terms(missing) if is_bpx else map(repr, missing))}. "
            f"Give them {'in the file or ' * is_bpx}under [cell.parameters], "
            'or borrow them from another set with cell.fill_from = "Chen2020".'
        )
    if remedies:
        raise InputError(" ".join(remedies))
    return values
