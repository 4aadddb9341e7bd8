"""One life: a loop around single charges, each of which stands for many cycles.

The step is Heun's, in cycles. The wear of the latest charge predicts the health some cycles on, a charge is
simulated there, and the mean wear of the two corrects the prediction. If the correction is large, as where
plating sets in, the step is halved.
"""

import bisect
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bfc_gym.problem.ageing import Health, Wear, after_cycles

#: The share of its first capacity at which a cell's life ends.
END_OF_LIFE = 0.8
#: How a life can end, apart from the outcome of a charge that fails.
WORN_OUT = "capacity"
OUTLIVED = "max_cycles"

# A step is repeated if its correction is larger than this share of `capacity_step`.
_CORRECTION_SHARE = 0.1
# The first charge that fails is located to within this share of the life.
_FAILURE_RESOLUTION = 0.01


@dataclass(frozen=True)
class LifeSettings:
    """How a life is simulated.

    Attributes:
        max_cycles: The number of cycles after which it is stopped.
        capacity_step: The most capacity that may be lost between two simulated charges, as a fraction. With
            0, every charge is simulated.
        plating_factor: A factor on the lithium that each charge loses to plating.
    """

    max_cycles: int
    capacity_step: float
    plating_factor: float


class Charge(NamedTuple):
    """One simulated charge. `wear` is that of its whole cycle."""

    outcome: str
    charge_time_s: float
    is_safe: bool
    min_anode_potential_v: float
    wear: Wear


class Life(NamedTuple):
    """The health after each step with the charge that was simulated there, and how the life ended."""

    history: list[tuple[Health, Charge]]
    ended_by: str


def simulate_life(
    charge_at: Callable[[Health], Charge], retention_of: Callable[[Health], float], settings: LifeSettings
) -> Life:
    """Age a new cell until it is worn out, has reached the most cycles, or cannot be charged.

    Args:
        charge_at: Simulates the charge of the cell in some health.
        retention_of: Gives the capacity in some health, as a fraction of the first.
        settings: The settings.
    """

    def aged(health: Health, wear: Wear, cycles: int) -> Health:
        wear = wear._replace(plated_lithium=settings.plating_factor * wear.plated_lithium)
        return Health(*map(float, after_cycles(health, wear, cycles)))

    def cycles_until(retention: float, health: Health, wear: Wear, most: int) -> int:
        """Return the first number of cycles that takes the capacity down to `retention`, or else `most`."""
        return 1 + bisect.bisect_left(
            range(1, most), True, key=lambda cycles: retention_of(aged(health, wear, cycles)) <= retention
        )

    health = Health()
    charge = charge_at(health)
    history = [(health, charge)]
    longest_step = settings.max_cycles
    while charge.outcome == "charged":
        most = min(longest_step, settings.max_cycles - round(health.cycles))
        next_retention = max(retention_of(health) - settings.capacity_step, END_OF_LIFE)
        cycles = cycles_until(next_retention, health, charge.wear, most) if settings.capacity_step else 1
        predicted = aged(health, charge.wear, cycles)
        next_charge = charge_at(predicted)

        if next_charge.outcome == "charged":
            wear = _mean_wear(charge.wear, next_charge.wear, cycles)
            correction = abs(retention_of(aged(health, wear, cycles)) - retention_of(predicted))
            is_too_long = correction > _CORRECTION_SHARE * settings.capacity_step
        else:
            wear = charge.wear
            is_too_long = cycles > _FAILURE_RESOLUTION * health.cycles
        if is_too_long and cycles > 1:
            longest_step = math.ceil(cycles / 2)
            continue
        if cycles == longest_step:
            longest_step *= 2

        health = aged(health, wear, cycles_until(END_OF_LIFE, health, wear, cycles))
        charge = next_charge
        history.append((health, charge))
        if retention_of(health) <= END_OF_LIFE:
            return Life(history, WORN_OUT)
        if health.cycles >= settings.max_cycles:
            return Life(history, OUTLIVED)
    return Life(history, charge.outcome)


def _mean_wear(first: Wear, following: Wear, cycles: int) -> Wear:
    """Return the mean over so many cycles, if the wear is linear from the first to the one after the last."""
    weight = (cycles - 1) / (2 * cycles)
    return Wear(*((1 - weight) * np.array(first) + weight * np.array(following)).tolist())
