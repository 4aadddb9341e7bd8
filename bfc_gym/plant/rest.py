"""The open-circuit potentials and the stored energy of a cell at rest."""

import numpy as np

from bfc_gym.cell.equilibrium import ANODE, CATHODE, LITHIATION_GRID, Equilibrium
from bfc_gym.plant.balance import at_lithiation, initial_soc_of
from bfc_gym.problem.signals import Input
from bfc_gym.support.jit import cached_jit

_FIRST_STOICHIOMETRY = len(Input)


class RestingCell:
    """A cell that has come to rest after a charge from `initial_soc` to `soc`.

    SOC is defined by the anode. If the cathode's window holds another charge than the anode's, as in the
    paper's cell, the cathode's state also depends on where the charge began.

    Each table is complex. Its real part is the value at the reference temperature, and its imaginary part is
    the change per kelvin, so that one interpolation gives both.
    """

    def __init__(self, equilibrium: Equilibrium) -> None:
        self._equilibrium = equilibrium
        self._reference_c = equilibrium.reference_c.item()
        self._potential_v = equilibrium.potential_v + 1j * equilibrium.entropic_v_k
        self._integral_v = np.array([_integral(each) for each in self._potential_v])

    def anode_potential_v(self, soc: float | np.ndarray, temperature_c: float | np.ndarray) -> np.ndarray:
        """Return the open-circuit potential of the fresh cell's anode."""
        return self._potential_at(ANODE, self._fresh_lithiation(ANODE, soc), temperature_c)

    def voltage_v(
        self, soc: float | np.ndarray, initial_soc: float | np.ndarray, temperature_c: float | np.ndarray
    ) -> np.ndarray:
        """Return the fresh cell's open-circuit voltage."""
        charge_ah = (soc - initial_soc) * self._equilibrium.capacity_ah
        cathode_ah = self._equilibrium.electrode_ah[CATHODE]
        cathode = self._fresh_lithiation(CATHODE, initial_soc) - charge_ah / cathode_ah
        cathode_v = self._potential_at(CATHODE, cathode, temperature_c)
        return cathode_v - self.anode_potential_v(soc, temperature_c)

    def anode_potential_of(
        self, inputs: np.ndarray, soc: np.ndarray, temperature_c: np.ndarray
    ) -> np.ndarray:
        """Return the anode's open-circuit potential in any cells, from a row of inputs for each."""
        return self._potential_at(ANODE, self._lithiation_of(ANODE, inputs, soc), temperature_c)

    def voltage_of(self, inputs: np.ndarray, soc: np.ndarray, temperature_c: np.ndarray) -> np.ndarray:
        """Return the open-circuit voltage of any cells, from a row of inputs for each."""
        cathode_v = self._potential_at(CATHODE, self._lithiation_of(CATHODE, inputs, soc), temperature_c)
        return cathode_v - self.anode_potential_of(inputs, soc, temperature_c)

    def stored_energy_wh(
        self,
        inputs: np.ndarray,
        soc: np.ndarray,
        initial_soc: np.ndarray,
        temperature_c: np.ndarray,
        capacity_factor: np.ndarray,
    ) -> np.ndarray:
        """Return the integral of the open-circuit voltage over the charge of each sub-environment.

        Args:
            inputs: The model's inputs, by sub-environment, cell and `Input`. A module is its mean cell.
            soc: The present SOC.
            initial_soc: The SOC at the start.
            temperature_c: The temperature at which the voltage is taken.
            capacity_factor: The capacity, as a multiple of the fresh cell's.
        """
        energy_wh = np.empty(len(soc))
        equilibrium = self._equilibrium
        cell = (self._integral_v, equilibrium.material_ah, equilibrium.capacity_ah, self._reference_c)
        _stored_energy(energy_wh, *cell, inputs, soc, initial_soc, temperature_c, capacity_factor)
        return energy_wh

    def _fresh_lithiation(self, electrode: int, soc: float | np.ndarray) -> np.ndarray:
        empty, full = self._equilibrium.window[electrode]
        return empty + soc * (full - empty)

    def _lithiation_of(self, electrode: int, inputs: np.ndarray, soc: np.ndarray) -> np.ndarray:
        equilibrium = self._equilibrium
        capacity_ah = equilibrium.capacity_ah * inputs[:, Input.BALANCE_FACTOR]
        charge_ah = (soc - initial_soc_of(inputs, equilibrium)) * capacity_ah
        # Both terms are the lithium that an electrode of the fresh size would hold at the same lithiation.
        initial_ah = (inputs[:, _FIRST_STOICHIOMETRY:] * equilibrium.material_ah[electrode]).sum(axis=1)
        if electrode == ANODE:
            added_ah = charge_ah / (1 - inputs[:, Input.ANODE_LOSS])
        else:
            added_ah = -charge_ah / (1 - inputs[:, Input.CATHODE_LOSS])
        return (initial_ah + added_ah) / equilibrium.electrode_ah[electrode]

    def _potential_at(
        self, electrode: int, lithiation: np.ndarray, temperature_c: float | np.ndarray
    ) -> np.ndarray:
        value = np.interp(lithiation, LITHIATION_GRID, self._potential_v[electrode])
        return value.real + value.imag * (temperature_c - self._reference_c)


def _integral(values: np.ndarray) -> np.ndarray:
    """Return the cumulative integral over `LITHIATION_GRID`, by the trapezoidal rule."""
    areas = (values[1:] + values[:-1]) / 2 * np.diff(LITHIATION_GRID)
    return np.concatenate([[0], areas.cumsum()])


@cached_jit
def _stored_energy(
    energy_wh: np.ndarray,
    integral_v: np.ndarray,
    material_ah: np.ndarray,
    fresh_capacity_ah: float,
    reference_c: float,
    inputs: np.ndarray,
    soc: np.ndarray,
    initial_soc: np.ndarray,
    temperature_c: np.ndarray,
    capacity_factor: np.ndarray,
) -> None:
    """Fill `energy_wh` with `RestingCell.stored_energy_wh`, which `info` needs at every step."""
    count, cells, _ = inputs.shape
    for env in range(count):
        charge_ah = (soc[env] - initial_soc[env]) * fresh_capacity_ah * capacity_factor[env]
        size = capacity_factor[env] / inputs[env, 0, Input.BALANCE_FACTOR.value]
        gained_wh = 0j
        for electrode in (ANODE, CATHODE):
            fresh_ah = 0.0
            lithium_ah = 0.0
            for material in range(material_ah.shape[1]):
                fresh_ah += material_ah[electrode, material]
                for cell in range(cells):
                    stoichiometry = inputs[env, cell, _FIRST_STOICHIOMETRY + material]
                    lithium_ah += material_ah[electrode, material] * stoichiometry
            loss = inputs[env, 0, Input.ANODE_LOSS.value if electrode == ANODE else Input.CATHODE_LOSS.value]
            electrode_ah = fresh_ah * size * (1 - loss)
            before = lithium_ah / (cells * fresh_ah)
            after = before + (charge_ah if electrode == ANODE else -charge_ah) / electrode_ah
            table = integral_v[electrode]
            gained_wh -= electrode_ah * (at_lithiation(table, after) - at_lithiation(table, before))
        energy_wh[env] = gained_wh.real + gained_wh.imag * (temperature_c[env] - reference_c)
