"""From a seed's random numbers to the cells of an episode."""

from typing import NamedTuple

import numpy as np

from bfc_gym.cell.equilibrium import Equilibrium
from bfc_gym.problem.scenario import Scenario
from bfc_gym.problem.signals import Input

# The uniform numbers of an episode. The first five are drawn always, so that no setting shifts another's.
_SHARED = ("soc", "capacity", "resistance", "cooling", "change", "ambient", "kinetics", "series")
_ALWAYS = 5
_OF_EACH_CELL = ("soc", "capacity", "resistance", "kinetics")


class Drawn(NamedTuple):
    #: By lane, cell and input.
    inputs: np.ndarray
    change_at_s: np.ndarray


def numbers_per_episode(scenario: Scenario) -> int:
    conditions, module = scenario.conditions, scenario.module
    if module.draws_anything:
        return len(_SHARED) + len(_OF_EACH_CELL) * module.cells
    more = (
        conditions.ambient_spread_k,
        conditions.anode_kinetics_spread,
        conditions.series_resistance_spread_ohm,
    )
    return len(_SHARED) if any(more) else _ALWAYS


def draw_cells(
    scenario: Scenario, rest: Equilibrium, numbers: np.ndarray, initial_soc: float | None = None
) -> Drawn:
    """The cells at rest, from a row of numbers within ±1 for each lane. Zeros give the mean cell."""
    conditions, module, lanes = scenario.conditions, scenario.module, len(numbers)
    padded = np.zeros((lanes, len(_SHARED) + len(_OF_EACH_CELL) * module.cells))
    padded[:, : numbers.shape[1]] = numbers
    shared = dict(zip(_SHARED, padded.T[:, :, None], strict=False))
    by_cell = padded[:, len(_SHARED) :].reshape(lanes, len(_OF_EACH_CELL), module.cells)
    own = dict(zip(_OF_EACH_CELL, by_cell.swapaxes(0, 1), strict=True))

    def factor(name: str, spread: float, spread_in_module: float) -> np.ndarray:
        return (1 + shared[name] * spread) * (1 + own[name] * spread_in_module)

    soc = scenario.initial_soc + shared["soc"] * conditions.initial_soc_spread
    soc = (soc if initial_soc is None else initial_soc) + own["soc"] * module.soc_spread
    downstream = np.linspace(-0.5, 0.5, module.cells) * (module.cells > 1)
    # The gradient leaves the mean cooling as it is.
    gradient = 1 - downstream * module.cooling_gradient / (1 - module.cooling_gradient / 2)
    values = {
        Input.AMBIENT_C: scenario.ambient_c + shared["ambient"] * conditions.ambient_spread_k,
        Input.COOLING_FACTOR: (1 + shared["cooling"] * conditions.cooling_spread) * gradient,
        Input.CAPACITY_FACTOR: conditions.capacity_factor
        * factor("capacity", conditions.capacity_spread, module.capacity_spread),
        Input.RESISTANCE_FACTOR: conditions.resistance_factor
        * factor("resistance", conditions.resistance_spread, module.resistance_spread),
        Input.ANODE_KINETICS_FACTOR: factor(
            "kinetics", conditions.anode_kinetics_spread, module.anode_kinetics_spread
        ),
        Input.SERIES_RESISTANCE_OHM: conditions.series_resistance_ohm
        + shared["series"] * conditions.series_resistance_spread_ohm,
    }
    inputs = np.zeros((lanes, module.cells, len(Input) + len(rest.stoichiometry)))
    for name, value in values.items():
        inputs[..., name] = value
    inputs[..., len(Input) :] = rest.stoichiometry_at(soc)
    return Drawn(inputs, conditions.change_at_s + shared["change"][:, 0] * conditions.change_spread_s)
