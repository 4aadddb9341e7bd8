"""A cell's health, and the laws by which cycles wear it down. `docs/life.md` has their sources."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from bfc_gym.problem.conditions import MAX_LOSS
from bfc_gym.support.errors import InputError, match_name

#: The key of `info["health"]` that follows from the others, and is therefore ignored by a reset.
RETENTION = "capacity_retention"
#: The most cycles for which one episode may stand.
MAX_CYCLES = 100_000

_DAY_S = 86_400.0
_FARADAY_OVER_GAS_CONSTANT_K_V = 11_604.518
_GAS_CONSTANT_J_MOL_K = 8.314462
# The SEI grows at the rate 1 at this temperature and anode potential.
_SEI_REFERENCE_K = 298.15
_SEI_REFERENCE_V = 0.1

# These four are set to match the M50T cells of Kirkaldy et al. (2024), as `benchmarks/ageing.py` shows.
_SEI_ACTIVATION_J_MOL = 25_000.0
_SEI_LOSS_AFTER_A_DAY = 0.00295
_ANODE_PER_LITHIUM_LOSS = 0.74
_CATHODE_PER_LITHIUM_LOSS = 0.53

#: The share of the LG M50's pores that all of its cyclable lithium would fill, as lithium carbonate.
PORE_FILLING = 0.65
_BRUGGEMAN_EXPONENT = 1.5


class Health(NamedTuple):
    """How far a cell has aged. Each field is one number, or an array with one for each cell.

    Attributes:
        lithium_loss: The fraction of the cyclable lithium that is lost.
        anode_loss: The fraction of the anode's active material that is lost.
        cathode_loss: The fraction of the cathode's active material that is lost.
        electrolyte_transport_loss: The fraction of the electrolyte's transport that is lost.
        plated_lithium: The part of `lithium_loss` that is due to plating. The rest is in the SEI.
        cycles: The number of cycles that have been counted so far.
    """

    lithium_loss: Any = 0.0
    anode_loss: Any = 0.0
    cathode_loss: Any = 0.0
    electrolyte_transport_loss: Any = 0.0
    plated_lithium: Any = 0.0
    cycles: Any = 0.0


class LifeOptions(NamedTuple):
    """The reset options that place an episode in a cell's life.

    Attributes:
        health: The health at the start. If it is None, the losses are drawn from the scenario.
        cycles: The number of cycles for which the episode stands.
    """

    health: Health | None = None
    cycles: float = 1.0


class Wear(NamedTuple):
    """What one cycle does to a cell. Each field is one number, or an array with one for each cell.

    Attributes:
        sei_exposure_s: The integral of `sei_growth_rate` over the cycle.
        plated_lithium: The lithium that is lost to plating, as a fraction of the cyclable lithium.
    """

    sei_exposure_s: Any
    plated_lithium: Any


@dataclass(frozen=True)
class Duty:
    """What follows a charge: a rest, a discharge to where the charge began, and a second rest as long.

    Attributes:
        cycle_s: The time from the start of one charge to the start of the next.
        discharge_c_rate: The current of the discharge.
    """

    cycle_s: float = _DAY_S
    discharge_c_rate: float = 0.5


def sei_growth_rate(anode_potential_v: Any, temperature_k: Any) -> Any:
    """Return the rate at which the square of the SEI's thickness grows, relative to 25 °C and 0.1 V.

    The arguments are numbers, arrays or PyBaMM's symbols.
    """
    activation = _SEI_ACTIVATION_J_MOL / _GAS_CONSTANT_J_MOL_K * (1 / _SEI_REFERENCE_K - 1 / temperature_k)
    potential = _SEI_REFERENCE_V / _SEI_REFERENCE_K - anode_potential_v / temperature_k
    return np.exp(activation + _FARADAY_OVER_GAS_CONSTANT_K_V * potential)


def after_cycles(health: Health, wear: Wear, cycles: Any) -> Health:
    """Return the health after so many cycles, of which each has this wear."""
    sei_growth = _SEI_LOSS_AFTER_A_DAY**2 * wear.sei_exposure_s / _DAY_S
    in_sei = np.sqrt((health.lithium_loss - health.plated_lithium) ** 2 + sei_growth * cycles)
    plated = np.minimum(health.plated_lithium + wear.plated_lithium * cycles, MAX_LOSS)
    lithium_loss = np.minimum(in_sei + plated, MAX_LOSS)
    newly_lost = np.maximum(lithium_loss - health.lithium_loss, 0.0)

    open_pores = (1 - health.electrolyte_transport_loss) ** (1 / _BRUGGEMAN_EXPONENT)
    open_pores = np.maximum(open_pores - PORE_FILLING * newly_lost, 0.0)
    return Health(
        lithium_loss=lithium_loss,
        anode_loss=np.minimum(health.anode_loss + _ANODE_PER_LITHIUM_LOSS * newly_lost, MAX_LOSS),
        cathode_loss=np.minimum(health.cathode_loss + _CATHODE_PER_LITHIUM_LOSS * newly_lost, MAX_LOSS),
        electrolyte_transport_loss=np.minimum(1 - open_pores**_BRUGGEMAN_EXPONENT, MAX_LOSS),
        plated_lithium=plated,
        cycles=health.cycles + cycles,
    )


def parse_life_options(health: object, cycles: object) -> LifeOptions | None:
    """Check the reset options `health` and `cycles` of one sub-environment. Either may be None."""
    if health is None and cycles is None:
        return None
    options = LifeOptions(None if health is None else _parse_health(health))
    if cycles is None:
        return options
    return options._replace(
        cycles=_checked("cycles", cycles, MAX_CYCLES, f"a number from 0 to {MAX_CYCLES:,}")
    )


def _parse_health(given: object) -> Health:
    """Return the health that a dict describes. A key that is left out is 0."""
    if not isinstance(given, Mapping):
        raise InputError(
            f'The reset option health is a dict, such as the last step\'s info["health"], not {given!r:.60}.'
        )
    values = {}
    for key, value in given.items():
        name = match_name("key of health", str(key), (*Health._fields, RETENTION))
        if name == RETENTION:
            continue
        if name == "cycles":
            values[name] = _checked(f"health[{name!r}]", value, sys.float_info.max, "a number of 0 or more")
        else:
            values[name] = _checked(
                f"health[{name!r}]", value, MAX_LOSS, f"a fraction from 0 to {MAX_LOSS:g}"
            )
    if given and not values:
        raise InputError(
            f"{RETENTION} follows from the losses, and cannot be set. Give lithium_loss instead."
        )
    health = Health(**values)
    if health.plated_lithium > health.lithium_loss:
        raise InputError(
            "plated_lithium is a part of lithium_loss, so it cannot be larger. Raise lithium_loss."
        )
    return health


def _checked(name: str, value: object, highest: float, description: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or value < 0 or not value <= highest:
        raise InputError(f"{name} must be {description}, not {value!r:.60}.")
    return float(value)
