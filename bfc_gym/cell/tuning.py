"""What each key of `[cell.tuning]` does to a cell's PyBaMM parameters."""

import functools
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from bfc_gym.cell.bpx_file import LAYERS
from bfc_gym.cell.materials import has_stated_window, materials_of
from bfc_gym.cell.quiet import pybamm
from bfc_gym.cell.thermal import CAN_SHARE, CORE_TO_SURFACE
from bfc_gym.problem.cell_spec import BALANCE, UNTUNED
from bfc_gym.support.errors import InputError

HEAT_TRANSFER = "Total heat transfer coefficient [W.m-2.K-1]"
CONTACT_RESISTANCE = "Contact resistance [Ohm]"

# The keys of `[cell]` that each set one parameter.
_DIRECT_KEYS = {
    "heat_transfer_w_m2k": HEAT_TRANSFER,
    "contact_resistance_ohm": CONTACT_RESISTANCE,
    "core_to_surface_k_w": CORE_TO_SURFACE,
    "can_heat_capacity_share": CAN_SHARE,
}
# The parameters that grow in proportion to the cell's size.
_EXTENSIVE = (
    "Electrode width [m]",
    "Cell volume [m3]",
    "Cell cooling surface area [m2]",
    "Nominal cell capacity [A.h]",
)
_REFERENCE_K = 298.15
_StoredFunction = pybamm.expression_tree.operations.serialise.ExpressionFunctionParameter


def tuned(values: dict[str, Any], numbers: Mapping[str, Any]) -> dict[str, Any]:
    """Return `values` under keys of `[cell]` and `[cell.tuning]`, whose `numbers` may be symbols."""
    values = dict(values)
    # The size comes first, so that a number with a unit holds for the cell at its new size.
    for name, number in sorted(numbers.items(), key=lambda item: item[0] != "size"):
        if name in BALANCE and has_stated_window(values):
            raise InputError(
                f"This cell states the stoichiometries of empty and full, so {name} cannot be tuned. "
                "Tune capacity instead."
            )
        if name in _DIRECT_KEYS:
            values[_DIRECT_KEYS[name]] = number
        elif name == "heat_capacity_j_k":
            factor = number / _heat_capacity_j_k(values)
            for layer in LAYERS:
                scale(values, f"{layer} specific heat capacity [J.kg-1.K-1]", factor)
        elif name.endswith("_kj_mol"):
            for parameter in _parameters_of(name.removesuffix("_kj_mol"), values):
                _wrap(values, parameter, functools.partial(arrhenius, number), 0)
        elif name == "entropic_mv_k":
            for parameter in _parameters_of("cathode_entropy", values):
                scale(values, parameter, 1, number / 1000)
        elif name == "size":
            for parameter in _EXTENSIVE:
                scale(values, parameter, number)
            scale(values, CONTACT_RESISTANCE, 1 / number)
            scale(values, CORE_TO_SURFACE, 1 / number)
        else:
            for parameter in _parameters_of(name, values):
                scale(values, parameter, number)
    return values


def lumped_values(values: dict[str, Any]) -> dict[str, float]:
    """Return the cell's contact resistance and its thermal parameters at 25 °C, by their keys in `[cell]`."""
    evaluate = pybamm.ParameterValues(values).evaluate
    symbols = pybamm.LithiumIonParameters()
    return {
        "contact_resistance_ohm": float(evaluate(symbols.R_contact(pybamm.Scalar(_REFERENCE_K)))),
        "heat_capacity_j_k": _heat_capacity_j_k(values),
        "heat_transfer_w_m2k": float(evaluate(symbols.h_total)),
        "core_to_surface_k_w": float(values[CORE_TO_SURFACE]),
        "can_heat_capacity_share": float(values[CAN_SHARE]),
    }


def activation_energies_kj_mol(values: dict[str, Any]) -> dict[str, float]:
    """Return each rate's apparent activation energy at 25 °C and half lithiation, by its tuning key."""
    evaluate = pybamm.ParameterValues(values).evaluate
    electrolyte_mol_m3 = values.get("Initial concentration in electrolyte [mol.m-3]", 1000)
    kelvin = np.array([_REFERENCE_K - 1, _REFERENCE_K + 1])
    energies = {}
    for key in (key for key in UNTUNED if key.endswith("_kj_mol")):
        # The first material of a blend stands for it.
        name = _parameters_of(key.removesuffix("_kj_mol"), values)[0]
        if key.startswith("electrolyte"):
            arguments = [electrolyte_mol_m3]
        elif "kinetics" in key:
            material = next(each for each in materials_of(values) if name.startswith(each.name("")))
            full_mol_m3 = values[material.concentration("Maximum")]
            arguments = [electrolyte_mol_m3, full_mol_m3 / 2, full_mol_m3]
        else:
            arguments = [0.5]
        energies[key] = 0.0
        if name in values:
            cold, warm = (float(evaluate(_called(name, *arguments, each))) for each in kelvin)
            slope_k = np.log(warm / cold) / np.ptp(1 / kelvin)
            energies[key] = float(slope_k * pybamm.constants.R.value / 1000)
    return energies


def max_active_factors(values: dict[str, Any]) -> dict[str, float]:
    """Return the factor on each electrode's active material that fills all space beside its pores."""
    evaluate = pybamm.ParameterValues(values).evaluate
    factors = {}
    for key, side in (("anode_capacity", "Negative"), ("cathode_capacity", "Positive")):
        active = sum(float(evaluate(pybamm.Parameter(name))) for name in _parameters_of(key, values))
        porosity = values.get(f"{side} electrode porosity")
        # The parameters of an SPM may have no porosity, and a graded electrode has no single one.
        factors[key] = (1 - float(porosity) if isinstance(porosity, Real) else 1) / active
    return factors


def scale(values: dict[str, Any], name: str, factor: Any, added: Any = 0) -> None:
    """Change a parameter in place to `factor` times itself plus `added`. It may be a function, or absent."""
    if _is_constant(values.get(name)):
        values[name] = values[name] * factor + added
    else:
        _wrap(values, name, lambda *_: factor, added)


def scale_rate(values: dict[str, Any], name: str, factor: Any, energy_kj_mol: Any) -> None:
    """Multiply a rate in place by `factor`, and add to its activation energy. It may be absent."""
    _wrap(values, name, lambda *arguments: factor * arrhenius(energy_kj_mol, *arguments), 0)


def _heat_capacity_j_k(values: dict[str, Any]) -> float:
    per_volume = pybamm.ThermalParameters().rho_c_p_eff(pybamm.Scalar(_REFERENCE_K))
    return float(pybamm.ParameterValues(values).evaluate(per_volume * pybamm.Parameter("Cell volume [m3]")))


def _parameters_of(name: str, values: dict[str, Any]) -> list[str]:
    """Return the PyBaMM parameters on which a key of `[cell.tuning]` acts."""
    part, _, quantity = name.rpartition("_")
    side = {"anode": "Negative", "cathode": "Positive"}.get(part)
    materials = [each for each in materials_of(values) if side in (None, each.side)]
    if name == "thermodynamic_factor":
        return ["Thermodynamic factor"]
    if name == "lithium":
        return [each.concentration("Initial") for each in materials]
    if part == "electrolyte":
        return [f"Electrolyte {quantity} [{'S.m-1' if quantity == 'conductivity' else 'm2.s-1'}]"]
    if quantity == "capacity":
        return [each.name("active material volume fraction") for each in materials]
    if quantity == "entropy":
        return [each.name("OCP entropic change [V.K-1]") for each in materials]
    if quantity == "kinetics":
        return [each.name("exchange-current density [A.m-2]") for each in materials]
    return [each.diffusivity for each in materials]


def _called(name: str, *arguments: Any) -> pybamm.Symbol:
    """Return the value of a function parameter for some arguments."""
    named = {str(i): pybamm.convert_to_symbol(each) for i, each in enumerate(arguments)}
    # PyBaMM 26.9 needs a print name to differentiate it, and finds none for a caller whose name is private.
    return pybamm.FunctionParameter(name, named, print_name=name)


def _is_constant(value: Any) -> bool:
    # A function that came through JSON is a symbol too, but one that still awaits its arguments.
    return isinstance(value, Real | pybamm.Symbol) and not isinstance(value, _StoredFunction)


def _wrap(values: dict[str, Any], name: str, factor: Callable[..., Any], added: Any) -> None:
    """Multiply a function parameter by a function of its arguments. The original stays under another name."""
    if name not in values:
        return
    inner = name
    while inner in values:
        inner = f"Unscaled: {inner}"

    def product(*arguments: pybamm.Symbol) -> pybamm.Symbol:
        return added + factor(*arguments) * _called(inner, *arguments)

    values[inner] = values[name]
    values[name] = product


def arrhenius(energy_kj_mol: Any, *arguments: pybamm.Symbol) -> pybamm.Symbol:
    """Return the Arrhenius factor relative to 25 °C, from the arguments of a rate."""
    temperature_k = arguments[-1]  # PyBaMM passes it last to each of the rates that can be tuned
    return pybamm.exp(1000 * energy_kj_mol / pybamm.constants.R * (1 / _REFERENCE_K - 1 / temperature_k))
