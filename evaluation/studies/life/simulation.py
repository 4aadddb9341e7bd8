"""One life: a loop over its cycles, of which only a few charges are simulated.

In a cell that started new, every other loss follows from the lost lithium. So charges are simulated on a grid
of that one number, and each cycle's wear is interpolated between them. The grid is refined where the wear
changes quickly, as where plating sets in. Lives at other plating rates can use the same charges.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from bfc_gym.problem.ageing import Health, Wear, after_cycles
from bfc_gym.problem.conditions import MAX_LOSS

#: The share of its first capacity at which a cell's life ends.
END_OF_LIFE = 0.8
#: How a life can end, apart from the outcome of a charge that fails.
WORN_OUT = "capacity"
OUTLIVED = "max_cycles"

# An interval of the grid is halved if its cycles are uncertain by more than this share of the life.
_TOLERANCE = 0.04


@dataclass(frozen=True)
class LifeSettings:
    """How a life is simulated.

    Attributes:
        max_cycles: The number of cycles after which it is stopped.
        capacity_step: About the most capacity that is lost between two simulated charges, as a fraction. With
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
    """The health at each simulated charge, with that charge, and how the life ended."""

    history: list[tuple[Health, Charge]]
    ended_by: str


def simulate_life(
    charge_at: Callable[[Health], Charge], retention_of: Callable[[Health], float], settings: LifeSettings
) -> Life:
    """Age a new cell until it is worn out, has reached the most cycles, or cannot be charged.

    Args:
        charge_at: Simulates the charge of the cell in some health. It is asked for the same health again, so
            it should cache its results.
        retention_of: Gives the capacity in some health, as a fraction of the first.
        settings: The settings.
    """
    final_loss = brentq(lambda loss: retention_of(_health_at(loss)) - END_OF_LIFE, 0, MAX_LOSS)
    if settings.capacity_step == 0:
        return _simulate_every_charge(charge_at, final_loss, settings)
    intervals = math.ceil(round((1 - END_OF_LIFE) / settings.capacity_step, 6))
    grid = np.linspace(0, final_loss, intervals + 1).tolist()
    while True:
        life, uncertainties = _follow_grid(charge_at, grid, settings)
        last_health, _ = life.history[-1]
        allowed_cycles = max(_TOLERANCE * last_health.cycles, 1)
        midpoints = [loss for loss, cycles in uncertainties.items() if cycles > allowed_cycles]
        if not midpoints:
            return life
        grid = sorted({*grid, *midpoints})


def _follow_grid(
    charge_at: Callable[[Health], Charge], grid: list[float], settings: LifeSettings
) -> tuple[Life, dict[float, float]]:
    """Return the life on a grid of lithium losses, and each interval's uncertain cycles by its midpoint."""
    health = Health()
    charge = charge_at(health)
    history = [(health, charge)]
    uncertainties = {}
    for low, high in itertools.pairwise(grid):
        if charge.outcome != "charged" or health.cycles >= settings.max_cycles:
            break
        next_charge = charge_at(_health_at(high))
        has_failed = next_charge.outcome != "charged"
        wears = np.array([charge.wear, charge.wear if has_failed else next_charge.wear])
        first_cycle = health.cycles
        while health.lithium_loss < high and health.cycles < settings.max_cycles:
            share = (health.lithium_loss - low) / (high - low)
            health = _after_cycle(health, Wear(*(wears[0] + share * (wears[1] - wears[0]))), settings)

        cycles = health.cycles - first_cycle
        slower, faster = sorted(
            _after_cycle(health, Wear(*wear), settings).lithium_loss - health.lithium_loss for wear in wears
        )
        # The first charge to fail could be that of any cycle in the interval.
        uncertainties[(low + high) / 2] = (
            cycles if has_failed or faster <= 0 else cycles * (1 - slower / faster)
        )
        if health.lithium_loss >= high:
            charge = next_charge
        elif not has_failed:
            charge = _between(charge, next_charge, (health.lithium_loss - low) / (high - low))
        history.append((health, charge))
    return Life(history, _end_of(health, charge, grid[-1])), uncertainties


def _simulate_every_charge(
    charge_at: Callable[[Health], Charge], final_loss: float, settings: LifeSettings
) -> Life:
    health = Health()
    charge = charge_at(health)
    history = [(health, charge)]
    while (
        charge.outcome == "charged"
        and health.lithium_loss < final_loss
        and health.cycles < settings.max_cycles
    ):
        health = _after_cycle(health, charge.wear, settings)
        charge = charge_at(health)
        history.append((health, charge))
    return Life(history, _end_of(health, charge, final_loss))


def _health_at(lithium_loss: float) -> Health:
    """Return the health of a cell that has lost this much lithium since it was new, by whatever cause."""
    plated_at_once = after_cycles(Health(), Wear(sei_exposure_s=0.0, plated_lithium=lithium_loss), cycles=1)
    return Health(*map(float, plated_at_once))._replace(plated_lithium=0.0, cycles=0.0)


def _after_cycle(health: Health, wear: Wear, settings: LifeSettings) -> Health:
    wear = wear._replace(plated_lithium=settings.plating_factor * wear.plated_lithium)
    return Health(*map(float, after_cycles(health, wear, cycles=1)))


def _between(first: Charge, second: Charge, share: float) -> Charge:
    """Return the nearer of two charges, with its time interpolated."""
    time_s = first.charge_time_s + share * (second.charge_time_s - first.charge_time_s)
    return (first if share < 0.5 else second)._replace(charge_time_s=time_s)


def _end_of(health: Health, charge: Charge, final_loss: float) -> str:
    if health.lithium_loss >= final_loss:
        return WORN_OUT
    return OUTLIVED if charge.outcome == "charged" else charge.outcome
