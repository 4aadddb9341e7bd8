"""The health of a plant's cells: what they start an episode with, and what its cycle costs them."""

from collections.abc import Mapping

import numpy as np

from bfc_gym.cell.equilibrium import Equilibrium
from bfc_gym.plant.balance import balance_cells, cyclable_lithium_ah, initial_soc_of, neutral_inputs
from bfc_gym.plant.plant import Plant
from bfc_gym.plant.rest import RestingCell
from bfc_gym.problem.ageing import RETENTION, Duty, Health, LifeOptions, Wear, after_cycles, sei_growth_rate
from bfc_gym.problem.signals import LOSSES, ZERO_CELSIUS_K, Input, Output

# Where the discharge is sampled, from its low end to its high end.
_DISCHARGE_SHARES = np.linspace(0, 1, 33)[:, None]


class HealthTracker:
    """Gives `info["health"]` for the sub-environments of a plant."""

    def __init__(self, plant: Plant, resting_cell: RestingCell) -> None:
        self._plant = plant
        self._resting_cell = resting_cell
        # The losses are inputs of the plant. These are the rest of `Health`, and the option `cycles`.
        self._plated_lithium = np.zeros(len(plant.time_s))
        self._cycles_before = np.zeros(len(plant.time_s))
        self._cycles = np.ones(len(plant.time_s))

    def reset(self, envs: np.ndarray, options: Mapping[int, LifeOptions]) -> np.ndarray | None:
        """Note the options of new episodes. If any gives a health, return the `losses` for `Plant.start`."""
        self._plated_lithium[envs] = 0.0
        self._cycles_before[envs] = 0.0
        self._cycles[envs] = 1.0
        if not options:
            return None
        losses = np.full((len(envs), len(LOSSES)), np.nan)
        for row, env in enumerate(envs.tolist()):
            health, self._cycles[env] = options.get(env, LifeOptions())
            if health is not None:
                losses[row] = [getattr(health, loss.key) for loss in LOSSES]
                self._plated_lithium[env] = health.plated_lithium
                self._cycles_before[env] = health.cycles
        return losses

    def after_episode(self, envs: np.ndarray) -> dict[str, np.ndarray]:
        """Return the health of these sub-environments, after the cycles that their episodes stand for."""
        plant = self._plant
        before = Health(
            **{loss.key: plant.inputs[envs, 0, loss] for loss in LOSSES},
            plated_lithium=self._plated_lithium[envs],
            cycles=self._cycles_before[envs],
        )
        wear = wear_of_cycle(plant, envs, self._resting_cell, Duty())
        health = after_cycles(before, wear, self._cycles[envs])
        return {**health._asdict(), RETENTION: capacity_retention(health, plant.engine.equilibrium)}


def wear_of_cycle(plant: Plant, envs: np.ndarray, resting_cell: RestingCell, duty: Duty) -> Wear:
    """Return the wear of the episode that each of `envs` has just run, and of the duty that follows it.

    The duty is not simulated: the anode is at its open-circuit potential, and the cell at the ambient. A
    module counts as its mean cell.
    """
    equilibrium = plant.engine.equilibrium
    inputs = plant.inputs[envs].mean(axis=1)
    outputs = plant.outputs[envs]
    initial_soc = initial_soc_of(inputs, equilibrium)
    added_soc = np.maximum(outputs[:, Output.SOC] - initial_soc, 0.0)

    ambient_c = inputs[:, Input.AMBIENT_C]
    anode_v = resting_cell.anode_potential_of(inputs, initial_soc + _DISCHARGE_SHARES * added_soc, ambient_c)
    rates = sei_growth_rate(anode_v, ambient_c + ZERO_CELSIUS_K)
    discharge_s = added_soc * plant.capacity_factor[envs] * 3600 / duty.discharge_c_rate
    rest_s = np.maximum(duty.cycle_s - plant.time_s[envs] - discharge_s, 0.0)
    # A running sum adds in the same order for one sub-environment and for many.
    discharge_rate = rates.cumsum(axis=0)[-1] / len(rates)
    duty_exposure_s = discharge_s * discharge_rate + rest_s * (rates[0] + rates[-1]) / 2

    cyclable_ah = cyclable_lithium_ah(equilibrium) * inputs[:, Input.CAPACITY_FACTOR]
    return Wear(
        sei_exposure_s=outputs[:, Output.SEI_EXPOSURE_S] + duty_exposure_s,
        plated_lithium=outputs[:, Output.PLATING_LOSS_AH] / cyclable_ah,
    )


def capacity_retention(health: Health, equilibrium: Equilibrium) -> np.ndarray:
    """Return the capacity of cells in this health, as a fraction of what they had with no losses."""
    inputs = neutral_inputs(np.shape(health.lithium_loss), equilibrium)
    for loss in LOSSES:
        inputs[..., loss] = getattr(health, loss.key)
    balance_cells(inputs, equilibrium, soc=0.0)
    return inputs[..., Input.BALANCE_FACTOR]
