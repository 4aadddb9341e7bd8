"""What a scenario's cell is like at rest."""

from bfc_gym.cell.equilibrium import Equilibrium
from bfc_gym.problem.limits import SOC_TOLERANCE
from bfc_gym.problem.scenario import Scenario
from bfc_gym.support.errors import InputError


def check_target_in_reach(scenario: Scenario, rest: Equilibrium) -> None:
    limits = scenario.limits
    soc = scenario.target_soc - SOC_TOLERANCE
    if (voltage_v := rest.voltage_at(soc)) >= limits.max_voltage_v:
        raise InputError(
            f"target_soc = {scenario.target_soc:g} is out of reach: {scenario.cell.source} rests at "
            f"{voltage_v:.3f} V there, and limits.max_voltage_v is {limits.max_voltage_v:g}. "
            "Raise that limit, or lower the target."
        )
    lowest_soc = scenario.initial_soc - scenario.conditions.initial_soc_spread
    if (voltage_v := rest.voltage_at(lowest_soc)) < limits.min_voltage_v - limits.voltage_tolerance_v:
        raise InputError(
            f"{scenario.cell.source} starts at {voltage_v:.3f} V, below limits.min_voltage_v "
            f"({limits.min_voltage_v:g}). Lower that limit, or raise initial_soc."
        )
    floor_v = limits.min_anode_potential_v
    if floor_v is not None and (anode_v := rest.anode_potential_at(soc)) <= floor_v:
        raise InputError(
            f"target_soc = {scenario.target_soc:g} is out of reach: the anode rests at {anode_v:.3f} V "
            f"there, and limits.min_anode_potential_v is {floor_v:g}. Lower that limit, or the target."
        )
