"""The balance of a degraded cell's electrodes, which gives its capacity and its stoichiometries at each SOC.

SOC 0 and 1 are where the cell rests at the fresh cell's voltages of SOC 0 and 1. If an electrode is full or
empty before that, the window ends there. `docs/cell.md` has the equations.
"""

import numpy as np

from bfc_gym.cell.equilibrium import ANODE, CATHODE, Equilibrium
from bfc_gym.problem.signals import Input
from bfc_gym.support.errors import InputError
from bfc_gym.support.jit import cached_jit, jit

# The columns of `Equilibrium.window`.
_EMPTY = 0
_FULL = 1
# An electrode that is exactly full or empty has no exchange current, so a window stops this far before.
_LITHIATION_MARGIN = 1e-5
# Below this share of the fresh capacity, a cell has none to speak of.
_LEAST_CAPACITY = 0.01
# Enough to narrow the range from 0 to 1 down to the rounding error.
_BISECTIONS = 52
# The losses that move one electrode against the other.
_BALANCE_LOSSES = slice(Input.LITHIUM_LOSS, Input.CATHODE_LOSS + 1)
_FIRST_STOICHIOMETRY = len(Input)
_NEUTRAL_INPUTS = np.array([each.neutral for each in Input])


def neutral_inputs(shape: tuple[int, ...], equilibrium: Equilibrium) -> np.ndarray:
    """Return the inputs of an array of fresh cells, whose stoichiometries `balance_cells` has yet to set."""
    inputs = np.zeros((*shape, len(Input) + len(equilibrium.stoichiometry)))
    inputs[..., :_FIRST_STOICHIOMETRY] = _NEUTRAL_INPUTS
    return inputs


def balance_cells(inputs: np.ndarray, equilibrium: Equilibrium, soc: float | np.ndarray) -> None:
    """Set the inputs that follow from the cells' losses: their stoichiometries, and what defines their SOC.

    Args:
        inputs: The model's inputs, with `Input` on the last axis. This contiguous array is changed in place.
        equilibrium: That of the fresh cell.
        soc: The SOC at which each cell is to start.
    """
    inputs[..., _FIRST_STOICHIOMETRY:] = equilibrium.stoichiometry_at(soc)
    inputs[..., Input.EMPTY_OFFSET_AH] = 0.0
    inputs[..., Input.BALANCE_FACTOR] = 1.0
    if np.count_nonzero(inputs[..., _BALANCE_LOSSES]):
        socs = np.empty(inputs.shape[:-1])
        socs[...] = soc
        tables = (equilibrium.potential_v, equilibrium.electrode_stoichiometry)
        rows = inputs.reshape(socs.size, -1)
        _shift_cells(rows, socs.ravel(), equilibrium.material_ah, equilibrium.window, *tables)


def check_balance(inputs: np.ndarray) -> None:
    """Refuse balanced cells whose electrodes have too little room left for their lithium to move."""
    factors = inputs[..., Input.BALANCE_FACTOR]
    if factors.min(initial=1.0) < _LEAST_CAPACITY:
        lithium, anode, cathode = inputs[factors < _LEAST_CAPACITY][0, _BALANCE_LOSSES]
        raise InputError(
            f"A cell with anode_loss = {anode:.3g}, cathode_loss = {cathode:.3g} and lithium_loss = "
            f"{lithium:.3g} has no capacity, because its lithium fills both electrodes. "
            "Lower the first two, or raise the third."
        )


def state_of_health(inputs: np.ndarray) -> np.ndarray:
    """Return the capacity of the cells with these inputs, as a multiple of the fresh cell's."""
    return inputs[..., Input.CAPACITY_FACTOR] * inputs[..., Input.BALANCE_FACTOR]


def initial_soc_of(inputs: np.ndarray, equilibrium: Equilibrium) -> np.ndarray:
    """Return the SOC at which the cells with these inputs started."""
    fresh_anode_ah = (inputs[..., _FIRST_STOICHIOMETRY:] * equilibrium.material_ah[ANODE]).sum(axis=-1)
    anode_ah = fresh_anode_ah * (1 - inputs[..., Input.ANODE_LOSS])
    empty_ah = equilibrium.empty_ah + inputs[..., Input.EMPTY_OFFSET_AH]
    return (anode_ah - empty_ah) / (equilibrium.capacity_ah * inputs[..., Input.BALANCE_FACTOR])


def cyclable_lithium_ah(equilibrium: Equilibrium) -> float:
    """Return the fresh cell's cyclable lithium, which is all in its anode at SOC 1."""
    return equilibrium.empty_ah + equilibrium.capacity_ah


@jit
def at_lithiation(table: np.ndarray, lithiation: float) -> float:
    """Interpolate a table along `LITHIATION_GRID`. Beyond its ends, it is extrapolated."""
    position = lithiation * (len(table) - 1)
    below = min(max(int(position), 0), len(table) - 2)
    return table[below] + (position - below) * (table[below + 1] - table[below])


@cached_jit
def _shift_cells(
    inputs: np.ndarray,
    socs: np.ndarray,
    material_ah: np.ndarray,
    fresh_window: np.ndarray,
    potential_v: np.ndarray,
    stoichiometry: np.ndarray,
) -> None:
    """Move each row of `inputs` from the fresh cell's balance to that of its losses."""
    fresh_anode_ah = material_ah[ANODE].sum()
    fresh_cathode_ah = material_ah[CATHODE].sum()
    fresh_empty_ah = fresh_anode_ah * fresh_window[ANODE, _EMPTY]
    fresh_capacity_ah = fresh_anode_ah * fresh_window[ANODE, _FULL] - fresh_empty_ah
    # What the fresh cathode holds at SOC 1 does not count as cyclable, and is lost with its material.
    uncycled = fresh_window[CATHODE, _FULL]
    window = np.empty_like(fresh_window)
    for cell in range(len(inputs)):
        row = inputs[cell]
        lithium_loss = row[Input.LITHIUM_LOSS.value]
        anode_loss = row[Input.ANODE_LOSS.value]
        cathode_loss = row[Input.CATHODE_LOSS.value]
        if lithium_loss == 0 and anode_loss == 0 and cathode_loss == 0:
            continue  # so that a fresh cell has the same bits alone and in any batch
        anode_ah = fresh_anode_ah * (1 - anode_loss)
        cathode_ah = fresh_cathode_ah * (1 - cathode_loss)

        # Each end has its own total, because a stated window need not conserve the lithium.
        for end in (_EMPTY, _FULL):
            anode = fresh_window[ANODE, end]
            cathode = fresh_window[CATHODE, end]
            cyclable_ah = fresh_anode_ah * anode + fresh_cathode_ah * (cathode - uncycled)
            lithium_ah = cyclable_ah * (1 - lithium_loss) + cathode_ah * uncycled
            voltage_v = _voltage_v(potential_v, anode, cathode)
            margin = min(_LITHIATION_MARGIN, anode, 1 - anode, cathode, 1 - cathode)
            anode = _anode_at_voltage(potential_v, voltage_v, anode_ah, cathode_ah, lithium_ah, margin)
            window[ANODE, end] = anode
            window[CATHODE, end] = (lithium_ah - anode_ah * anode) / cathode_ah

        empty_ah = anode_ah * window[ANODE, _EMPTY]
        row[Input.EMPTY_OFFSET_AH.value] = empty_ah - fresh_empty_ah
        row[Input.BALANCE_FACTOR.value] = (anode_ah * window[ANODE, _FULL] - empty_ah) / fresh_capacity_ah
        # The change is added to the fresh cell's value, so that it is continuous at a loss of 0.
        for material in range(len(stoichiometry)):
            electrode = ANODE if material_ah[ANODE, material] > 0 else CATHODE
            before = at_lithiation(stoichiometry[material], _within(fresh_window[electrode], socs[cell]))
            after = at_lithiation(stoichiometry[material], _within(window[electrode], socs[cell]))
            row[_FIRST_STOICHIOMETRY + material] += after - before


@jit
def _anode_at_voltage(
    potential_v: np.ndarray,
    voltage_v: float,
    anode_ah: float,
    cathode_ah: float,
    lithium_ah: float,
    margin: float,
) -> float:
    """Return the anode's lithiation at which a cell rests at `voltage_v`, or comes nearest to it."""
    lowest = max(margin, (lithium_ah - cathode_ah * (1 - margin)) / anode_ah)
    highest = min(1 - margin, (lithium_ah - cathode_ah * margin) / anode_ah)
    if lowest >= highest:
        return 1 - margin  # Both electrodes are full, at either end of the window.
    for _ in range(_BISECTIONS):
        anode = (lowest + highest) / 2
        if _voltage_v(potential_v, anode, (lithium_ah - anode_ah * anode) / cathode_ah) < voltage_v:
            lowest = anode
        else:
            highest = anode
    return (lowest + highest) / 2


@jit
def _voltage_v(potential_v: np.ndarray, anode: float, cathode: float) -> float:
    return at_lithiation(potential_v[CATHODE], cathode) - at_lithiation(potential_v[ANODE], anode)


@jit
def _within(ends: np.ndarray, soc: float) -> float:
    return ends[_EMPTY] + soc * (ends[_FULL] - ends[_EMPTY])
