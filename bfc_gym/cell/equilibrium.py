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
    #: A row for the anode's potential, and one for the cathode's.
    entropic_v_k: np.ndarray
    reference_c: np.ndarray
    #: The charge of the cathode's window. The paper's cell is one where that is not the anode's.
    cathode_ah: np.ndarray

    def stoichiometry_at(self, soc: float | np.ndarray) -> np.ndarray:
        """The last axis is the materials'."""
        return np.stack([np.interp(soc, SOC_GRID, row) for row in self.stoichiometry], axis=-1)

    def voltage_at(self, soc: float | np.ndarray) -> np.ndarray:
        return np.interp(soc, SOC_GRID, self.voltage_v)
