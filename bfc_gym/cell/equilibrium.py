"""A cell's states of rest from empty to full, which define its SOC and 1C."""

from dataclasses import dataclass

import numpy as np

SOC_GRID = np.linspace(0, 1, 401)
#: An electrode's lithiation is its lithium, as a fraction of the most that its materials can hold.
LITHIATION_GRID = np.linspace(0, 1, 8001)
#: The index of each electrode in the arrays that have both.
ANODE = 0
CATHODE = 1


@dataclass(frozen=True)
class Equilibrium:
    """The fresh cell and its electrodes, at rest at the reference temperature.

    The electrodes are tabulated beyond the fresh cell's window, because a degraded cell uses other parts.

    Attributes:
        capacity_ah: The charge that the anode takes from SOC 0 to 1.
        voltage_v: The open-circuit voltage along `SOC_GRID`.
        stoichiometry: A row along `SOC_GRID` for each active material, with those of the anode first.
        reference_c: The reference temperature.
        material_ah: By electrode and material, the charge from stoichiometry 0 to 1. It is 0 for the
            materials of the other electrode.
        window: For each electrode, its lithiation at SOC 0 and at SOC 1. In the paper's cell, the two
            windows hold different charges.
        potential_v: For each electrode, its open-circuit potential along `LITHIATION_GRID`.
        entropic_v_k: For each electrode, the entropic coefficient of that potential.
        electrode_stoichiometry: For each material, its stoichiometry along its electrode's `LITHIATION_GRID`.
    """

    capacity_ah: float
    voltage_v: np.ndarray
    stoichiometry: np.ndarray
    reference_c: np.ndarray
    material_ah: np.ndarray
    window: np.ndarray
    potential_v: np.ndarray
    entropic_v_k: np.ndarray
    electrode_stoichiometry: np.ndarray

    @property
    def electrode_ah(self) -> np.ndarray:
        """The charge that takes each electrode from lithiation 0 to 1."""
        return self.material_ah.sum(axis=1)

    @property
    def empty_ah(self) -> float:
        """The lithium in the anode at SOC 0."""
        return float(self.electrode_ah[ANODE] * self.window[ANODE, 0])

    def stoichiometry_at(self, soc: float | np.ndarray) -> np.ndarray:
        """Return the stoichiometries at `soc`, with the materials along a new last axis."""
        return np.stack([np.interp(soc, SOC_GRID, row) for row in self.stoichiometry], axis=-1)

    def voltage_at(self, soc: float | np.ndarray) -> np.ndarray:
        """Return the open-circuit voltage at `soc`."""
        return np.interp(soc, SOC_GRID, self.voltage_v)
