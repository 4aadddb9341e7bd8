"""The active materials of a cell, and the equilibrium that they give it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bfc_gym.cell.equilibrium import LITHIATION_GRID, SOC_GRID, Equilibrium
from bfc_gym.cell.quiet import pybamm
from bfc_gym.problem.signals import ZERO_CELSIUS_K
from bfc_gym.support.errors import InputError

_SIDES = ("Negative", "Positive")
# Many open-circuit potentials are infinite at a stoichiometry of 0 or 1, so they are read just inside.
_INNER_GRID = np.clip(LITHIATION_GRID, 1e-6, 1 - 1e-6)
# Far outside its window, a fitted curve may have a pole. No real electrode leaves this range.
_POTENTIAL_RANGE_V = (-1.0, 10.0)


@dataclass(frozen=True)
class Material:
    """One active material of one electrode.

    Attributes:
        side: `"Negative"` or `"Positive"`.
        phase: The prefix of its PyBaMM parameters: `"Primary: "` or `"Secondary: "` in a blend, else empty.
    """

    side: str
    phase: str

    def name(self, what: str) -> str:
        """Return PyBaMM's name for one of the material's parameters."""
        return f"{self.phase}{self.side} electrode {what}"

    @property
    def diffusivity(self) -> str:
        """PyBaMM's name for the diffusivity in the material's particles."""
        return f"{self.phase}{self.side} particle diffusivity [m2.s-1]"

    def concentration(self, which: str) -> str:
        """Return PyBaMM's name for its `"Initial"` or `"Maximum"` concentration."""
        return f"{self.phase}{which} concentration in {self.side.lower()} electrode [mol.m-3]"


def materials_of(values: dict[str, Any]) -> list[Material]:
    """Return the active materials that these parameters describe, with those of the anode first."""
    materials = []
    for side in _SIDES:
        is_blend = Material(side, "Secondary: ").concentration("Maximum") in values
        phases = ["Primary: ", "Secondary: "] if is_blend else [""]
        materials += [Material(side, phase) for phase in phases]
    return materials


def phases_option(materials: list[Material]) -> str | tuple[str, ...]:
    """Return the value of PyBaMM's option "particle phases"."""
    sides = [material.side for material in materials]
    counts = tuple(str(sides.count(side)) for side in _SIDES)
    # Before 26.12, PyBaMM takes any pair for a blend, and gives it other equations.
    return "1" if counts == ("1", "1") else counts


def has_stated_window(values: dict[str, Any]) -> bool:
    """Return whether the cell states its stoichiometries at empty and full, as a BPX file does."""
    ends = ("minimum stoichiometry", "maximum stoichiometry")
    return all(material.name(end) in values for material in materials_of(values) for end in ends)


class _ElectrodeInWindow(NamedTuple):
    """One electrode, tabulated along `SOC_GRID`."""

    stoichiometry: np.ndarray
    potential_v: np.ndarray
    lithium_ah: np.ndarray


class _WholeElectrode(NamedTuple):
    """One electrode, tabulated along `LITHIATION_GRID`."""

    stoichiometry: np.ndarray
    potential_v: np.ndarray
    entropic_v_k: np.ndarray


def find_equilibrium(values: dict[str, Any]) -> Equilibrium:
    """Return a cell's equilibrium."""
    parameters = pybamm.ParameterValues(values)
    window = _stated_window(values) if has_stated_window(values) else _voltage_window(values)
    anode, cathode = (_electrode_in_window(parameters, window, side) for side in _SIDES)
    empty_ah, full_ah = anode.lithium_ah[[0, -1]]
    voltage_v = cathode.potential_v - anode.potential_v
    if not (full_ah > empty_ah and np.isfinite(voltage_v).all()):
        raise InputError("The cell has no capacity, or no finite voltage. Check its electrodes' parameters.")
    material_ah = np.zeros((len(_SIDES), len(window)))
    for index, material in enumerate(window):
        material_ah[_SIDES.index(material.side), index] = _capacity_ah(parameters, material)
    ends_ah = np.array([anode.lithium_ah[[0, -1]], cathode.lithium_ah[[0, -1]]])
    electrodes = [_whole_electrode(parameters, window, side) for side in _SIDES]
    return Equilibrium(
        capacity_ah=float(full_ah - empty_ah),
        voltage_v=voltage_v,
        stoichiometry=np.vstack([anode.stoichiometry, cathode.stoichiometry]),
        reference_c=np.array(values["Reference temperature [K]"] - ZERO_CELSIUS_K),
        material_ah=material_ah,
        window=ends_ah / material_ah.sum(axis=1, keepdims=True),
        potential_v=np.array([each.potential_v for each in electrodes]),
        entropic_v_k=np.array([each.entropic_v_k for each in electrodes]),
        electrode_stoichiometry=np.vstack([each.stoichiometry for each in electrodes]),
    )


def _electrode_in_window(
    parameters: pybamm.ParameterValues, window: dict[Material, list[float]], side: str
) -> _ElectrodeInWindow:
    blend = [material for material in window if material.side == side]
    capacities_ah = np.array([_capacity_ah(parameters, material) for material in blend])
    stoichiometry = _stoichiometries(parameters, blend, window, capacities_ah)
    # All materials of a blend are at one potential, so the first stands for them.
    potential_v = _ocp_v(parameters, blend[0], stoichiometry[0])
    return _ElectrodeInWindow(stoichiometry, potential_v, capacities_ah @ stoichiometry)


def _whole_electrode(
    parameters: pybamm.ParameterValues, window: dict[Material, list[float]], side: str
) -> _WholeElectrode:
    blend = [material for material in window if material.side == side]
    curves_v = [_whole_ocp_v(parameters, window, material) for material in blend]
    if len(blend) == 1:
        stoichiometry = LITHIATION_GRID[None]
        (potential_v,) = curves_v
    else:
        levels_v, at_levels = _at_equal_potentials(curves_v, [LITHIATION_GRID] * len(blend))
        capacities_ah = np.array([_capacity_ah(parameters, material) for material in blend])
        lithiation = capacities_ah @ at_levels / capacities_ah.sum()
        stoichiometry = np.array([np.interp(LITHIATION_GRID, lithiation, row) for row in at_levels])
        potential_v = np.interp(LITHIATION_GRID, lithiation, levels_v)
    with np.errstate(all="ignore"):
        entropic_v_k = _ocp_v(parameters, blend[0], stoichiometry[0], "OCP entropic change [V.K-1]")
    return _WholeElectrode(stoichiometry, potential_v, np.nan_to_num(entropic_v_k, posinf=0, neginf=0))


def _whole_ocp_v(
    parameters: pybamm.ParameterValues, window: dict[Material, list[float]], material: Material
) -> np.ndarray:
    """Return a material's OCP along `LITHIATION_GRID`, with the barriers that PyBaMM adds at 0 and 1.

    Outside its window, a curve may be extrapolated. It is held there wherever it stops falling with the
    lithium, or is no number.
    """
    symbols = pybamm.LithiumIonParameters({"particle phases": phases_option(list(window))})
    electrode = symbols.n if material.side == "Negative" else symbols.p
    phase = electrode.sec if material.phase == "Secondary: " else electrode.prim
    ocp = parameters.process_symbol(phase.U(pybamm.StateVector(slice(0, len(_INNER_GRID))), symbols.T_ref))
    with np.errstate(all="ignore"):
        potential_v = np.clip(np.ravel(ocp.evaluate(y=_INNER_GRID)), *_POTENTIAL_RANGE_V)
    ends = window[material]
    first = np.searchsorted(LITHIATION_GRID, min(ends))
    last = np.searchsorted(LITHIATION_GRID, max(ends)) - 1
    potential_v[first::-1] = np.fmax.accumulate(potential_v[first::-1])
    potential_v[last:] = np.fmin.accumulate(potential_v[last:])
    return potential_v


def _stated_window(values: dict[str, Any]) -> dict[Material, list[float]]:
    """Return each material's stoichiometries at SOC 0 and 1, as the cell states them."""
    window = {}
    for material in materials_of(values):
        ends = [values[material.name(f"{end} stoichiometry")] for end in ("minimum", "maximum")]
        window[material] = ends if material.side == "Negative" else ends[::-1]
    return window


def _voltage_window(values: dict[str, Any]) -> dict[Material, list[float]]:
    """Return the stoichiometries at the set's voltages for 0 % and 100 %, by PyBaMM's electrode balance."""
    materials = materials_of(values)
    options = pybamm.BatteryModelOptions({"particle phases": phases_option(materials)})
    defaults = {
        "Open-circuit voltage at 0% SOC [V]": values["Lower voltage cut-off [V]"],
        "Open-circuit voltage at 100% SOC [V]": values["Upper voltage cut-off [V]"],
        "Ambient temperature [K]": values["Reference temperature [K]"],
        "Initial temperature [K]": values["Reference temperature [K]"],
    }
    parameters = pybamm.ParameterValues({**defaults, **values})
    ends = [parameters.set_initial_state(soc, inplace=False, options=options) for soc in (0.0, 1.0)]
    return {
        each: [float(end[each.concentration("Initial")] / end[each.concentration("Maximum")]) for end in ends]
        for each in materials
    }


def _capacity_ah(parameters: pybamm.ParameterValues, material: Material) -> float:
    """Return the charge that takes a material from stoichiometry 0 to 1."""
    names = (
        material.name("active material volume fraction"),
        material.concentration("Maximum"),
        f"{material.side} electrode thickness [m]",
        "Electrode height [m]",
        "Electrode width [m]",
        "Number of electrodes connected in parallel to make a cell",
    )
    if callable(parameters[names[0]]):
        raise InputError(f"{names[0]!r} varies across the electrode, which is not supported. Give a number.")
    moles = np.prod([parameters.evaluate(pybamm.Parameter(name)) for name in names])
    return float(moles * pybamm.constants.F.value / 3600)


def _ocp_v(
    parameters: pybamm.ParameterValues, material: Material, stoichiometry: np.ndarray, what: str = "OCP [V]"
) -> np.ndarray:
    """Evaluate a material's OCP, or another of its functions, at each stoichiometry."""
    variable = pybamm.StateVector(slice(0, len(stoichiometry)))
    ocp = parameters.process_symbol(pybamm.FunctionParameter(material.name(what), {"sto": variable}))
    return np.ravel(ocp.evaluate(y=stoichiometry)) + np.zeros_like(stoichiometry)


def _stoichiometries(
    parameters: pybamm.ParameterValues,
    blend: list[Material],
    window: dict[Material, list[float]],
    capacities_ah: np.ndarray,
) -> np.ndarray:
    """Return the stoichiometry of each of an electrode's materials along `SOC_GRID`.

    The electrode's lithium is linear in the SOC, and the materials of a blend are at the same potential.
    """
    if len(blend) == 1:
        return np.interp(SOC_GRID, [0, 1], window[blend[0]])[None]
    grids = [np.linspace(min(window[each]), max(window[each]), 4001) for each in blend]
    curves_v = [_ocp_v(parameters, *each) for each in zip(blend, grids, strict=True)]
    _, at_levels = _at_equal_potentials(curves_v, grids)
    wanted_ah = np.interp(SOC_GRID, [0, 1], capacities_ah @ np.array([window[each] for each in blend]))
    return np.array([np.interp(wanted_ah, capacities_ah @ at_levels, row) for row in at_levels])


def _at_equal_potentials(
    curves_v: list[np.ndarray], grids: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Return falling potentials, and the stoichiometry that each material of a blend has at them."""
    # The negated OCP rises with the lithium. A measured curve is flattened where it does not.
    rising = [np.maximum.accumulate(-curve_v) for curve_v in curves_v]
    levels = np.unique(np.concatenate(rising))
    at_levels = np.array([np.interp(levels, curve, grid) for curve, grid in zip(rising, grids, strict=True)])
    return -levels, at_levels
