"""The random cells of an episode, as a function of uniform random numbers."""

import itertools
from typing import NamedTuple

import numpy as np

from bfc_gym.cell.equilibrium import Equilibrium
from bfc_gym.plant.balance import balance_cells, check_balance, neutral_inputs
from bfc_gym.problem.conditions import Conditions
from bfc_gym.problem.scenario import Scenario
from bfc_gym.problem.signals import ACTIVATION_ENERGIES, LOSSES, RATE_FACTORS, Input

# What each of an episode's random numbers decides, in the order in which they are drawn. The first group is
# drawn even where its spreads are 0, so that changing one spread does not shift the other draws.
_ALWAYS_DRAWN = ("soc", "capacity", "resistance", "cooling", "change")
_PER_EPISODE = (*_ALWAYS_DRAWN, "ambient", "kinetics", "series")
_PER_CELL = ("soc", "capacity", "resistance", "kinetics")
# These follow the numbers of every cell, so that they shift none of the others.
_MATERIAL_NUMBERS = ("ageing", *(each.key for each in (*LOSSES, *RATE_FACTORS, *ACTIVATION_ENERGIES)))
_AFTER_CELLS = ("initial_temperature", *_MATERIAL_NUMBERS)

# The key in `[conditions]` of the spread of each input that describes the cell's materials.
_SPREAD_KEYS = {
    **{each: f"{each.key}_spread" for each in LOSSES},
    **{each: each.key.replace("_factor", "_spread") for each in RATE_FACTORS},
    **{each: each.key.replace("_kj_mol", "_spread_kj_mol") for each in ACTIVATION_ENERGIES},
}
# An enum's properties are slow, so a reset reads them from here.
_MATERIAL_INPUTS = [(each, each.key, spread_key, each.neutral) for each, spread_key in _SPREAD_KEYS.items()]


class DrawnCells(NamedTuple):
    """The cells of a batch of episodes.

    Attributes:
        inputs: The model's inputs at rest, by sub-environment, cell and `Input`.
        change_at_s: When the disturbance of each sub-environment starts.
    """

    inputs: np.ndarray
    change_at_s: np.ndarray


def numbers_per_episode(scenario: Scenario) -> int:
    """Return how many random numbers an episode of `scenario` draws."""
    conditions = scenario.conditions
    end_of_cells = len(_PER_EPISODE) + len(_PER_CELL) * scenario.module.cells
    if conditions.ageing_spread or any(getattr(conditions, key) for key in _SPREAD_KEYS.values()):
        return end_of_cells + len(_AFTER_CELLS)
    if conditions.initial_temperature_spread_k:
        return end_of_cells + len(_AFTER_CELLS) - len(_MATERIAL_NUMBERS)
    if scenario.module.draws_anything:
        return end_of_cells
    if (
        conditions.ambient_spread_k
        or conditions.anode_kinetics_spread
        or conditions.series_resistance_spread_ohm
    ):
        return len(_PER_EPISODE)
    return len(_ALWAYS_DRAWN)


def draw_cells(
    scenario: Scenario,
    equilibrium: Equilibrium,
    numbers: np.ndarray,
    initial_soc: float | None = None,
    losses: np.ndarray | None = None,
) -> DrawnCells:
    """Turn random numbers into cells at rest.

    Args:
        scenario: Gives the mean and the spread of each quantity.
        equilibrium: Gives the stoichiometries at the initial SOC.
        numbers: A row of numbers from -1 to 1 for each sub-environment. A row that is too short is padded
            with zeros, and zeros give the mean cell.
        initial_soc: The SOC that replaces the drawn one, if any.
        losses: A row of `LOSSES` for each sub-environment, which replace the drawn ones unless they are NaN.
    """
    conditions = scenario.conditions
    module = scenario.module
    count = len(numbers)
    end_of_cells = len(_PER_EPISODE) + len(_PER_CELL) * module.cells
    padded = np.zeros((count, end_of_cells + len(_AFTER_CELLS)))
    padded[:, : numbers.shape[1]] = numbers
    # Each of these broadcasts to (sub-environment, cell).
    columns = padded.T[..., None]
    of_episode = dict(zip(_PER_EPISODE, columns[: len(_PER_EPISODE)], strict=True))
    of_episode |= zip(_AFTER_CELLS, columns[end_of_cells:], strict=True)
    cell_numbers = padded[:, len(_PER_EPISODE) : end_of_cells].reshape(count, len(_PER_CELL), module.cells)
    of_cell = {name: cell_numbers[:, index] for index, name in enumerate(_PER_CELL)}

    def factor(name: str, spread: float, spread_in_module: float) -> np.ndarray | float:
        of_all_cells = 1 + of_episode[name] * spread if spread else 1.0
        return of_all_cells * (1 + of_cell[name] * spread_in_module) if spread_in_module else of_all_cells

    capacity = factor("capacity", conditions.capacity_spread, module.capacity_spread)
    resistance = factor("resistance", conditions.resistance_spread, module.resistance_spread)
    kinetics = factor("kinetics", conditions.anode_kinetics_spread, module.anode_kinetics_spread)
    cooling = factor("cooling", conditions.cooling_spread, 0.0)
    if module.cells > 1:
        # The cooling falls linearly along the module, and its mean stays as it is.
        position = np.linspace(-0.5, 0.5, module.cells)
        cooling = cooling * (1 - position * module.cooling_gradient / (1 - module.cooling_gradient / 2))
    series_ohm = (
        conditions.series_resistance_ohm + of_episode["series"] * conditions.series_resistance_spread_ohm
    )
    drawn_soc = scenario.initial_soc + of_episode["soc"] * conditions.initial_soc_spread
    soc = (drawn_soc if initial_soc is None else initial_soc) + of_cell["soc"] * module.soc_spread

    inputs = neutral_inputs((count, module.cells), equilibrium)
    inputs[..., Input.AMBIENT_C] = scenario.ambient_c + of_episode["ambient"] * conditions.ambient_spread_k
    if scenario.initial_temperature_c is not None or conditions.initial_temperature_spread_k:
        offset_k = of_episode["initial_temperature"] * conditions.initial_temperature_spread_k
        if scenario.initial_temperature_c is not None:
            offset_k = offset_k + scenario.initial_temperature_c - inputs[..., Input.AMBIENT_C]
        inputs[..., Input.INITIAL_TEMPERATURE_OFFSET_K] = offset_k
    inputs[..., Input.COOLING_FACTOR] = cooling
    inputs[..., Input.CAPACITY_FACTOR] = conditions.capacity_factor * capacity
    inputs[..., Input.RESISTANCE_FACTOR] = conditions.resistance_factor * resistance
    inputs[..., Input.ANODE_KINETICS_FACTOR] = conditions.anode_kinetics_factor * kinetics
    inputs[..., Input.SERIES_RESISTANCE_OHM] = series_ohm
    _draw_materials(inputs, conditions, of_episode)
    if losses is not None:
        given = losses[:, None]
        inputs[..., LOSSES] = np.where(np.isnan(given), inputs[..., LOSSES], given)
    balance_cells(inputs, equilibrium, soc)
    check_balance(inputs)
    change_at_s = conditions.change_at_s + of_episode["change"][:, 0] * conditions.change_spread_s
    return DrawnCells(inputs, change_at_s)


def lowest_state_of_health(scenario: Scenario, equilibrium: Equilibrium) -> float:
    """Return the lowest capacity that any drawn cell can have, as a multiple of the fresh cell's.

    Raises:
        InputError: If the losses can leave a cell with no capacity.
    """
    conditions = scenario.conditions
    # One loss can raise the capacity a little, so every corner is tried.
    names = ("ageing", *(each.key for each in LOSSES))
    corners = np.array(list(itertools.product((-1.0, 1.0), repeat=len(names))))
    numbers = dict.fromkeys(_MATERIAL_NUMBERS, np.zeros(len(corners)))
    numbers |= zip(names, corners.T, strict=True)
    inputs = neutral_inputs((len(corners),), equilibrium)
    _draw_materials(inputs, conditions, numbers)
    balance_cells(inputs, equilibrium, scenario.initial_soc)
    check_balance(inputs)
    lowest_factor = conditions.capacity_factor * (1 - conditions.capacity_spread)
    lowest_factor *= 1 - scenario.module.capacity_spread
    return float(lowest_factor * inputs[:, Input.BALANCE_FACTOR].min())


def _draw_materials(inputs: np.ndarray, conditions: Conditions, numbers: dict[str, np.ndarray]) -> None:
    """Set the losses, the factors on rates and the activation energies in `inputs`, which are neutral."""
    for column, key, spread_key, neutral in _MATERIAL_INPUTS:
        mean = getattr(conditions, key)
        spread = getattr(conditions, spread_key)
        if mean == neutral and not spread:
            continue
        if column in ACTIVATION_ENERGIES:
            inputs[..., column] = mean + numbers[key] * spread
        else:
            inputs[..., column] = mean * (1 + numbers[key] * spread)
        if column in LOSSES:
            inputs[..., column] *= 1 + numbers["ageing"] * conditions.ageing_spread
