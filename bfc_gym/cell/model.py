"""The discretised PyBaMM model of a cell. Whatever changes between steps or episodes is one of its inputs."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Real
from typing import Any

from bfc_gym.cell import lg_m50, paper, thermal, vtc5a
from bfc_gym.cell.equilibrium import Equilibrium
from bfc_gym.cell.lionsimba_heat import LionsimbaLumped
from bfc_gym.cell.materials import find_equilibrium, has_stated_window, materials_of, phases_option
from bfc_gym.cell.overrides import refuse_unused_overrides
from bfc_gym.cell.parameters import (
    CALIBRATED,
    completed,
    missing_from,
    source_parameters,
    tuning_of,
    with_overrides,
)
from bfc_gym.cell.quiet import pybamm, silenced
from bfc_gym.cell.side_reactions import PLATING_LOSS, SEI_EXPOSURE, add_side_reactions
from bfc_gym.cell.summary import SEI_ACTIVATION_ENERGY, ModelSummary
from bfc_gym.cell.tuning import (
    CONTACT_RESISTANCE,
    HEAT_TRANSFER,
    activation_energies_kj_mol,
    lumped_values,
    max_active_factors,
    scale,
    scale_rate,
    tuned,
)
from bfc_gym.problem.cell_spec import UNTUNED, Cell, ParametrisedCell
from bfc_gym.problem.signals import ZERO_CELSIUS_K, Input, Output
from bfc_gym.support.errors import InputError

_OPTIONS = {"thermal": "lumped", "contact resistance": "true"}
# This growth law depends on the anode potential and the temperature, so it tells one charge from another.
_SEI_OPTIONS = {"SEI": ("reaction limited", "none"), "SEI film resistance": "none"}
_ENERGY = "Energy in [W.h]"
_OWN_VOLUMES = {"paper": paper.VOLUMES, "lg-m50": lg_m50.VOLUMES, "vtc5a": vtc5a.VOLUMES}
# Gives the energy state a scale, so that the solvers' tolerances suit it.
_TYPICAL_VOLTAGE_V = 4
# For each electrode, the inputs of its lost material, its kinetics and its diffusivity.
_ELECTRODE_INPUTS = {
    "Negative": (Input.ANODE_LOSS, Input.ANODE_KINETICS_FACTOR, Input.ANODE_DIFFUSIVITY_FACTOR),
    "Positive": (Input.CATHODE_LOSS, Input.CATHODE_KINETICS_FACTOR, Input.CATHODE_DIFFUSIVITY_FACTOR),
}


@dataclass(frozen=True)
class CellModel:
    """A cell model that is ready for an engine.

    Attributes:
        model: The discretised PyBaMM model.
        input_names: The names of its input parameters, in the order of an engine's columns.
        outputs: The discretised expression of every `Output`. One that the model lacks is the constant 0.
        equilibrium: Its states of rest.
        summary: Which outputs it has, and other facts about it.
    """

    model: pybamm.BaseModel
    input_names: list[str]
    outputs: list[pybamm.Symbol]
    equilibrium: Equilibrium
    summary: ModelSummary


@dataclass(frozen=True)
class PhysicalState:
    """What a calibration has to know of a cell to keep it physical.

    Attributes:
        numbers: The present value of every key that can be fitted.
        untuned_energies_kj_mol: For each key that adds to an activation energy, the energy that it adds to.
        max_active_factors: For `anode_capacity` and `cathode_capacity`, the product with `capacity` at which
            the active material and the pores fill the electrode.
    """

    numbers: dict[str, float]
    untuned_energies_kj_mol: dict[str, float]
    max_active_factors: dict[str, float]


@functools.lru_cache(maxsize=16)
def build_model(cell: Cell) -> CellModel:
    """Build and discretise a cell's model. If PyBaMM cannot, raise `InputError`."""
    with _building(cell):
        return _build(cell)


def parameterised_model(cell: Cell) -> tuple[pybamm.BaseModel, dict[str, Any]]:
    """Return the model before discretisation, and the parameters of the fresh cell."""
    model, values = _untuned_model(cell)
    return model, tuned(values, tuning_of(cell))


def physical_state(cell: Cell) -> PhysicalState:
    """Return the cell's numbers that a calibration starts from."""
    with _building(cell):
        untuned = _untuned_parameters(cell)
        numbers = UNTUNED | tuning_of(cell) | lumped_values(tuned(untuned, tuning_of(cell)))
        return PhysicalState(numbers, activation_energies_kj_mol(untuned), max_active_factors(untuned))


@functools.lru_cache(maxsize=64)
def balanced_equilibrium(cell: Cell, balance: tuple[tuple[str, float], ...]) -> Equilibrium:
    """Return a parametrised cell's equilibrium for given values of the keys in `BALANCE`."""
    with _building(cell):
        return find_equilibrium(tuned(_untuned_parameters(cell), tuning_of(cell) | dict(balance)))


def mesh_points(model: pybamm.BaseModel, cell: Cell) -> dict[str, int]:
    """Return the number of mesh points for each spatial variable."""
    volumes = cell.volumes or _OWN_VOLUMES.get(str(cell.source), model.default_var_pts["x_n"])
    return {**model.default_var_pts, "x_n": volumes, "x_s": volumes, "x_p": volumes}


@contextmanager
def _building(cell: Cell) -> Iterator[None]:
    """Silence PyBaMM, and report any failure in it as bad input."""
    with silenced():
        try:
            yield
        except InputError:
            raise
        except Exception as error:  # PyBaMM has no single error for unusable parameters
            raise InputError(
                f"PyBaMM cannot build a {cell.model} of {cell.source}: {type(error).__name__}: {error}. "
                "Check the cell's parameters, and any under [cell.parameters]."
            ) from error


@functools.lru_cache(maxsize=4)
def _untuned_parameters(cell: Cell) -> dict[str, Any]:
    _, values = _untuned_model(cell)
    return values


def _untuned_model(cell: Cell) -> tuple[pybamm.BaseModel, dict[str, Any]]:
    """Return the model and its complete parameters, with the overrides but without the tuning."""
    source_values = source_parameters(cell)
    options = {**_OPTIONS, "particle phases": phases_option(materials_of(source_values))}
    if cell.source == "paper":
        options.update(paper.OPTIONS)
    has_heat_of_mixing = cell.source in CALIBRATED if cell.heat_of_mixing is None else cell.heat_of_mixing
    options["heat of mixing"] = "true" if has_heat_of_mixing else "false"
    has_core = _has_core(cell, source_values)

    # The model has SEI if the cell has the parameters for it.
    model = _new_model(cell, {**options, **_SEI_OPTIONS}, has_core)
    needed = set(model.get_parameter_info())
    values = with_overrides(source_values, cell, needed)
    if any("SEI" in name for name in missing_from(values, needed)):
        model = _new_model(cell, options, has_core)
        needed = set(model.get_parameter_info())

    for name, _ in cell.parameters:
        if has_stated_window(values) and "initial concentration" in name.lower() and "electrode" in name:
            raise InputError(f"[cell.parameters] cannot set {name!r} for this cell. Set initial_soc instead.")
    values = completed(values, cell, needed)
    refuse_unused_overrides(model, values, cell, source_values)
    return model, values


def _has_core(cell: Cell, source_values: dict[str, Any]) -> bool:
    """Return whether the cell's core is hotter than its can, by its own key or else by its source."""
    given = cell.core_to_surface_k_w
    has_core = (source_values[thermal.CORE_TO_SURFACE] if given is None else given) > 0
    if cell.can_heat_capacity_share is not None and not has_core:
        raise InputError(
            "cell.can_heat_capacity_share has no effect on a cell with one temperature. "
            "Set cell.core_to_surface_k_w above 0, or remove it."
        )
    return has_core


def _new_model(cell: Cell, options: dict[str, Any], has_core: bool) -> pybamm.BaseModel:
    model = getattr(pybamm.lithium_ion, cell.model)(options, build=False)
    electrolyte_heat = cell.electrolyte_heat or ("lionsimba" if cell.source == "paper" else "pybamm")
    if electrolyte_heat == "lionsimba":
        is_x_averaged = cell.model != "DFN"
        model.submodels["thermal"] = LionsimbaLumped(model.param, model.options, is_x_averaged)
    model.build_model()
    if has_core:
        thermal.add_core_and_can(model)
    # The environment applies the cut-offs. After one of its own events, PyBaMM would return a stale state.
    model.events = []
    return model


def _build(cell: Cell) -> CellModel:
    model, untuned = _untuned_model(cell)
    values = tuned(untuned, tuning_of(cell))
    equilibrium = find_equilibrium(values)

    input_names = [each.name for each in Input]
    input_names += [f"STOICHIOMETRY_{i}" for i in range(len(materials_of(values)))]
    inputs = [pybamm.InputParameter(name) for name in input_names]
    if isinstance(cell, ParametrisedCell):
        input_names += cell.free
        values = tuned(untuned, tuning_of(cell) | {name: pybamm.InputParameter(name) for name in cell.free})
    parameters = pybamm.ParameterValues(with_inputs(values, inputs, equilibrium.capacity_ah))
    _add_energy_counter(model, equilibrium.capacity_ah)
    add_side_reactions(model)
    thermal.add_heater(model, inputs[Input.THERMAL_W])

    geometry = model.default_geometry
    parameters.process_geometry(geometry)
    parameters.process_model(model)
    unset = sorted({each.name for each in model.input_parameters} - set(input_names))
    if unset:
        raise InputError(f'{cell.source} leaves {", ".join(map(repr, unset))} as "[input]". Give a value.')
    mesh = pybamm.Mesh(geometry, model.default_submesh_types, mesh_points(model, cell))
    pybamm.Discretisation(mesh, model.default_spatial_methods).process_model(model)

    outputs = _outputs_of(model, inputs, equilibrium)
    activation_energy = _sei_activation_energy(values) if Output.SEI_LOSS_AH in outputs else None
    summary = ModelSummary(tuple(sorted(outputs)), activation_energy)
    expressions = [outputs.get(output, pybamm.Scalar(0)) for output in Output]
    return CellModel(model, input_names, expressions, equilibrium, summary)


def with_inputs(values: dict[str, Any], inputs: list[pybamm.Symbol], capacity_ah: float) -> dict[str, Any]:
    """Return the parameters with the model's inputs put into them."""
    values = dict(values)
    # PyBaMM's current is positive on discharge.
    values["Current function [A]"] = -capacity_ah * inputs[Input.C_RATE]
    initial_c = inputs[Input.AMBIENT_C] + inputs[Input.INITIAL_TEMPERATURE_OFFSET_K]
    values["Ambient temperature [K]"] = inputs[Input.AMBIENT_C] + ZERO_CELSIUS_K
    values["Initial temperature [K]"] = initial_c + ZERO_CELSIUS_K
    resistance = inputs[Input.RESISTANCE_FACTOR]
    scale(values, HEAT_TRANSFER, inputs[Input.COOLING_FACTOR])
    scale(values, CONTACT_RESISTANCE, resistance, added=inputs[Input.SERIES_RESISTANCE_OHM])

    transport = 1 - inputs[Input.ELECTROLYTE_TRANSPORT_LOSS]
    diffusivity = transport * inputs[Input.ELECTROLYTE_DIFFUSIVITY_FACTOR]
    electrolyte_kj_mol = inputs[Input.ELECTROLYTE_ACTIVATION_KJ_MOL]
    scale_rate(values, "Electrolyte conductivity [S.m-1]", transport / resistance, electrolyte_kj_mol)
    scale_rate(values, "Electrolyte diffusivity [m2.s-1]", diffusivity, electrolyte_kj_mol)

    for material, stoichiometry in zip(materials_of(values), inputs[len(Input) :], strict=True):
        loss, kinetics, diffusivity = (inputs[each] for each in _ELECTRODE_INPUTS[material.side])
        values[material.concentration("Initial")] = stoichiometry * values[material.concentration("Maximum")]
        active = inputs[Input.CAPACITY_FACTOR] * (1 - loss)
        scale(values, material.name("active material volume fraction"), active)
        exchange_current = material.name("exchange-current density [A.m-2]")
        scale_rate(values, exchange_current, kinetics / resistance, inputs[Input.KINETICS_ACTIVATION_KJ_MOL])
        scale_rate(values, material.diffusivity, diffusivity, inputs[Input.DIFFUSION_ACTIVATION_KJ_MOL])
    return values


def _add_energy_counter(model: pybamm.BaseModel, capacity_ah: float) -> None:
    """Add a state that integrates the electrical power into the cell."""
    energy = pybamm.Variable(_ENERGY, scale=_TYPICAL_VOLTAGE_V * capacity_ah)
    model.rhs[energy] = -model.variables["Voltage [V]"] * model.variables["Current [A]"] / 3600
    model.initial_conditions[energy] = pybamm.Scalar(0)
    model.variables[_ENERGY] = energy


def _outputs_of(
    model: pybamm.BaseModel, inputs: list[pybamm.Symbol], equilibrium: Equilibrium
) -> dict[Output, pybamm.Symbol]:
    """Return the expression of each output that the discretised model has."""
    read = model.get_processed_variable
    anode_ah = read("Total lithium in negative electrode [mol]") * pybamm.constants.F.value / 3600
    empty_ah = equilibrium.empty_ah + inputs[Input.EMPTY_OFFSET_AH]
    capacity_ah = equilibrium.capacity_ah * inputs[Input.BALANCE_FACTOR]
    outputs = {
        Output.VOLTAGE_V: read("Voltage [V]"),
        Output.TEMPERATURE_C: read(thermal.MEAN_TEMPERATURE) - ZERO_CELSIUS_K,
        Output.SOC: (anode_ah / inputs[Input.CAPACITY_FACTOR] - empty_ah) / capacity_ah,
        Output.ANODE_POTENTIAL_V: read(
            "Negative electrode surface potential difference at separator interface [V]"
        ),
        Output.ENERGY_IN_WH: read(_ENERGY),
        # Where plating starts or stops within a solver's step, the sum can dip below 0 by a rounding error.
        Output.PLATING_LOSS_AH: pybamm.maximum(read(PLATING_LOSS), 0),
        Output.SEI_EXPOSURE_S: read(SEI_EXPOSURE),
    }
    if thermal.CORE_TEMPERATURE in model.variables:
        outputs[Output.TEMPERATURE_C] = read(thermal.CAN_TEMPERATURE) - ZERO_CELSIUS_K
        outputs[Output.CORE_TEMPERATURE_C] = read(thermal.CORE_TEMPERATURE) - ZERO_CELSIUS_K
    if model.options.negative["SEI"] != "none":
        # A blended anode has one such variable for each material.
        losses = [name for name in model.variables if name.startswith("Loss of capacity to negative")]
        outputs[Output.SEI_LOSS_AH] = sum(read(name) for name in losses if name.endswith("SEI [A.h]"))
    return outputs


def _sei_activation_energy(values: dict[str, Any]) -> float | None:
    anode = [material for material in materials_of(values) if material.side == "Negative"]
    energies = [values.get(material.phase + SEI_ACTIVATION_ENERGY) for material in anode]
    return min((float(energy) for energy in energies if isinstance(energy, Real)), default=None)
