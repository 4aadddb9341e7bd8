"""What a scenario's cell is like at rest."""

import math

import numpy as np

from bfc_gym.cell.equilibrium import SOC_GRID, Equilibrium
from bfc_gym.problem.limits import SOC_TOLERANCE
from bfc_gym.problem.scenario import Scenario
from bfc_gym.support.errors import InputError
from bfc_gym.support.jit import cached_jit

# Past its ends, a potential is held.
_GRID = np.r_[-1.0, SOC_GRID, 2.0]

Values = float | np.ndarray


class Rest:
    """A cell that has rested after a charge from `start` to `soc`.

    SOC is the anode's. Where the cathode's window holds another charge, its own state depends on the start.
    """

    def __init__(self, table: Equilibrium) -> None:
        self._reference_c, cathode_ah = table.reference_c.item(), table.cathode_ah.item()
        self._pace = table.capacity_ah / cathode_ah
        # The imaginary part is the change for each kelvin, so that one interpolation gives both.
        potentials = np.array([table.anode_potential_v, table.anode_potential_v + table.voltage_v])
        self._volts = np.pad(potentials + 1j * table.entropic_v_k, ((0, 0), (1, 1)), mode="edge")
        areas = np.pad((self._volts[:, 1:] + self._volts[:, :-1]) / 2 * np.diff(_GRID), ((0, 0), (1, 0)))
        self._held_wh = areas.cumsum(axis=1) * [[table.capacity_ah], [cathode_ah]]

    def anode_potential_v(self, soc: Values, temperature_c: Values) -> np.ndarray:
        return self._warmed(np.interp(soc, _GRID, self._volts[0]), temperature_c)

    def voltage_v(self, soc: Values, start: Values, temperature_c: Values) -> np.ndarray:
        cathode = np.interp(start + self._pace * (soc - start), _GRID, self._volts[1])
        return self._warmed(cathode - np.interp(soc, _GRID, self._volts[0]), temperature_c)

    def held_wh(self, soc: np.ndarray, start: np.ndarray, temperature_c: np.ndarray) -> np.ndarray:
        """The integral of `voltage_v` over the charge, but for a constant."""
        held_wh = np.empty(len(soc))
        _hold(self._held_wh, self._pace, self._reference_c, soc, start, temperature_c, held_wh)
        return held_wh

    def _warmed(self, value: np.ndarray, temperature_c: Values) -> np.ndarray:
        return value.real + value.imag * (temperature_c - self._reference_c)


@cached_jit
def _hold(
    tables: np.ndarray,
    pace: float,
    reference_c: float,
    soc: np.ndarray,
    start: np.ndarray,
    temperature_c: np.ndarray,
    held_wh: np.ndarray,
) -> None:
    """Compiled, because it runs at every step, where NumPy would add a tenth to the time of one cell."""
    for lane in range(len(soc)):
        total = 0j
        for side in range(2):
            at = start[lane] + pace * (soc[lane] - start[lane]) if side else soc[lane]
            below = min(max(math.floor(at * (len(_GRID) - 3)) + 1, 0), len(_GRID) - 2)
            share = (at - _GRID[below]) / (_GRID[below + 1] - _GRID[below])
            total += (2 * side - 1) * ((1 - share) * tables[side, below] + share * tables[side, below + 1])
        held_wh[lane] = total.real + total.imag * (temperature_c[lane] - reference_c)


def check_target_in_reach(scenario: Scenario, rest: Rest) -> None:
    """Refuse a scenario none of whose episodes could rest at the target within the limits."""
    limits, conditions, soc = scenario.limits, scenario.conditions, scenario.target_soc - SOC_TOLERANCE
    starts = scenario.initial_soc + conditions.initial_soc_spread * np.array([[-1], [1]])
    ambients_c = resting_c = scenario.ambient_c + conditions.ambient_spread_k * np.array([-1, 1])
    if scenario.thermal.exists:
        resting_c = np.r_[ambients_c, limits.max_temperature_c]
    if (voltage_v := rest.voltage_v(soc, starts, resting_c).min()) >= limits.max_voltage_v:
        raise InputError(
            f"target_soc = {scenario.target_soc:g} is out of reach: {scenario.cell.source} rests at "
            f"{voltage_v:.3f} V there, and limits.max_voltage_v is {limits.max_voltage_v:g}. "
            "Raise that limit, or lower the target."
        )
    voltage_v = rest.voltage_v(starts[0], starts[0], ambients_c).max()
    if voltage_v < limits.min_voltage_v - limits.voltage_tolerance_v:
        raise InputError(
            f"{scenario.cell.source} starts at {voltage_v:.3f} V, below limits.min_voltage_v "
            f"({limits.min_voltage_v:g}). Lower that limit, or raise initial_soc."
        )
    floor_v = limits.min_anode_potential_v
    if floor_v is not None and (anode_v := rest.anode_potential_v(soc, resting_c).max()) <= floor_v:
        raise InputError(
            f"target_soc = {scenario.target_soc:g} is out of reach: the anode rests at {anode_v:.3f} V "
            f"there, and limits.min_anode_potential_v is {floor_v:g}. Lower that limit, or the target."
        )
