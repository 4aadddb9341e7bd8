"""What SOC and 1C mean for a cell: its states of rest between empty and full."""

from dataclasses import dataclass

import numpy as np

SOC_GRID = np.linspace(0, 1, 401)


@dataclass(frozen=True)
class Equilibrium:
    """The fresh cell at rest at its reference temperature, at each SOC of `SOC_GRID`."""

    capacity_ah: float
    voltage_v: np.ndarray
    anode_potential_v: np.ndarray
    #: One row for each active material, the negative ones first.
    stoichiometry: np.ndarray

    def stoichiometry_at(self, soc: float) -> list[float]:
        return [float(np.interp(soc, SOC_GRID, row)) for row in self.stoichiometry]

    def voltage_at(self, soc: float | np.ndarray) -> np.ndarray:
        return np.interp(soc, SOC_GRID, self.voltage_v)

    def anode_potential_at(self, soc: float) -> float:
        return float(np.interp(soc, SOC_GRID, self.anode_potential_v))

    def stored_energy_wh(self) -> np.ndarray:
        """The energy held above SOC 0, at each SOC of `SOC_GRID`."""
        per_interval = (self.voltage_v[1:] + self.voltage_v[:-1]) / 2 * np.diff(SOC_GRID)
        return self.capacity_ah * np.concatenate([[0.0], np.cumsum(per_interval)])
