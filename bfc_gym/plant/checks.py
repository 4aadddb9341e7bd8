"""Whether a scenario suits its cell: errors for what is impossible, and warnings for what is misleading."""

import contextlib
import functools
import warnings
from collections.abc import Iterator

import numpy as np

from bfc_gym.cell.bpx_content import cautions
from bfc_gym.cell.equilibrium import Equilibrium
from bfc_gym.cell.summary import SEI_ACTIVATION_ENERGY, ModelSummary
from bfc_gym.plant.engine.cache import comes_from_a_plug_in, path_of
from bfc_gym.plant.engine.drift import FROZEN
from bfc_gym.plant.engine.interface import Engine
from bfc_gym.plant.rest import RestingCell
from bfc_gym.problem.cell_spec import OWN_SOURCES, Cell
from bfc_gym.problem.limits import SOC_TOLERANCE
from bfc_gym.problem.objective import OBJECTIVES
from bfc_gym.problem.scenario import Scenario
from bfc_gym.problem.signals import Output
from bfc_gym.support.archive import open_archive, save_archive
from bfc_gym.support.errors import CellWarning, InputError

_CAUTIONS_KIND = "cached cautions"
_CAUTIONS_VERSION = 1


def check_target_in_reach(scenario: Scenario, equilibrium: Equilibrium) -> None:
    """Refuse a scenario in which no episode could start, or rest at the target, within the limits."""
    cell = RestingCell(equilibrium)
    limits = scenario.limits
    source = scenario.cell.source
    final_soc = scenario.target_soc - SOC_TOLERANCE
    both_ends = np.array([-1, 1])
    initial_socs = scenario.initial_soc + scenario.conditions.initial_soc_spread * both_ends
    ambients_c = scenario.ambient_c + scenario.conditions.ambient_spread_k * both_ends
    initial_temperatures_c = np.array(scenario.initial_temperature_range_c)
    final_temperatures_c = np.append(ambients_c, initial_temperatures_c)
    if scenario.thermal.exists:
        final_temperatures_c = np.append(final_temperatures_c, limits.max_temperature_c)

    final_v = cell.voltage_v(final_soc, initial_socs[:, None], final_temperatures_c).min()
    if final_v >= limits.max_voltage_v:
        raise InputError(
            f"target_soc = {scenario.target_soc:g} is out of reach: {source} rests at "
            f"{final_v:.3f} V there, and limits.max_voltage_v is {limits.max_voltage_v:g}. "
            "Raise that limit, or lower the target."
        )
    initial_v = cell.voltage_v(initial_socs.min(), initial_socs.min(), initial_temperatures_c).max()
    if initial_v < limits.min_voltage_v - limits.voltage_tolerance_v:
        raise InputError(
            f"{source} starts at {initial_v:.3f} V, below limits.min_voltage_v "
            f"({limits.min_voltage_v:g}). Lower that limit, or raise initial_soc."
        )
    if limits.min_anode_potential_v is not None:
        anode_v = cell.anode_potential_v(final_soc, final_temperatures_c).max()
        if anode_v <= limits.min_anode_potential_v:
            raise InputError(
                f"target_soc = {scenario.target_soc:g} is out of reach: the anode rests at {anode_v:.3f} V "
                f"there, and limits.min_anode_potential_v is {limits.min_anode_potential_v:g}. "
                "Lower that limit, or the target."
            )


def check_core_limit(scenario: Scenario, summary: ModelSummary) -> None:
    """Refuse a limit on the core temperature of a cell that has none."""
    has_core = Output.CORE_TEMPERATURE_C in summary.outputs
    if scenario.limits.max_core_temperature_c is not None and not has_core:
        raise InputError(
            f"limits.max_core_temperature_c needs a cell with a core, and {scenario.cell.source} has one "
            "temperature. Set cell.core_to_surface_k_w above 0, or use limits.max_temperature_c instead."
        )


def warn_about_cell(scenario: Scenario, engine: Engine) -> None:
    """Give a `CellWarning` for each way in which the simulation may differ from what its user expects."""
    full_v = float(engine.equilibrium.voltage_at(1.0))
    messages = cautions(scenario.cell, scenario.limits.max_voltage_v, full_v)
    found = [*_physics_cautions(scenario, engine.summary), *_parameter_cautions(scenario.cell, engine)]
    messages += [f"{scenario.cell.source}: {caution}" for caution in found]
    for message in messages:
        warnings.warn(message, CellWarning, stacklevel=3)


def _physics_cautions(scenario: Scenario, summary: ModelSummary) -> Iterator[str]:
    cell = scenario.cell
    if cell.heat_of_mixing is None and not _is_built_in(cell):
        yield (
            "cell.heat_of_mixing is not set, so the heat of mixing is left out, and the cell warms less than "
            "a real one does. Set it to true, which is PyBaMM's default, or to false to keep this model."
        )
    minimises_sei = OBJECTIVES[scenario.objective].required_output == Output.SEI_LOSS_AH
    energy_j_mol = summary.sei_activation_energy_j_mol
    if minimises_sei and energy_j_mol is not None and energy_j_mol <= 0:
        yield (
            f"its {SEI_ACTIVATION_ENERGY!r} is {energy_j_mol:g}, so its capacity loss falls as it warms, and "
            f'the objective "{scenario.objective}" rewards heating. A real cell ages faster when it is hot. '
            "Set that parameter under [cell.parameters]: OKane2022 has 38000."
        )


def _parameter_cautions(cell: Cell, engine: Engine) -> list[str]:
    """Return the cell's `parameter_cautions`. They are cached like its code, since they need PyBaMM."""
    if cell in FROZEN:
        return []
    compiled = path_of(cell)
    path = compiled.parent.with_name("cautions") / compiled.name
    if not comes_from_a_plug_in(cell):
        with (
            contextlib.suppress(InputError),
            open_archive(path, _CAUTIONS_KIND, _CAUTIONS_VERSION) as (header, _),
        ):
            return header["cautions"]

    from bfc_gym.cell.parameters import parameter_cautions

    found = parameter_cautions(cell, engine.equilibrium)
    with contextlib.suppress(InputError):  # a read-only home only costs time
        save_archive(path, _CAUTIONS_KIND, _CAUTIONS_VERSION, {"cautions": found}, {})
    return found


@functools.lru_cache(maxsize=16)
def _is_built_in(cell: Cell) -> bool:
    """Return whether this package defines the cell's source, or a built-in scenario has just this cell."""
    return cell.source in OWN_SOURCES or any(cell.fingerprint() == each.fingerprint() for each in FROZEN)
