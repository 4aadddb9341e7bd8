"""The lab's data, checked and cut down to what the fit takes."""

import math
from typing import NamedTuple

import numpy as np

from bfc_gym.data.dataset import Dataset
from bfc_gym.problem.signals import ANODE
from bfc_gym.support.errors import InputError
from controllers.predictive.kernel.model import history

_FEWEST_CHARGES, _FEWEST_ROWS, _RESTING_SHARE = 4, 20, 0.05
# These bound the time of a fit.
_MOST_CHARGES, _MOST_ROWS, _MOST_ROWS_OF_A_CHARGE = 256, 16_000, 400


class Charge(NamedTuple):
    rows: np.ndarray
    potentials_v: np.ndarray


def charges_of(data: Dataset) -> list[Charge]:
    """The runs that charge, without their long rests, and thinned if they are many or long."""
    _check_anode(data)
    resting_c_rate, charges = _RESTING_SHARE * max(run.c_rate.max() for run in data.runs), []
    for run in data.runs:
        rows = history.rows_of(run, data.step_s)
        used = np.abs(rows[:, history.CURRENTS][:, :3]).max(axis=1) > resting_c_rate
        used[0] = True
        if np.count_nonzero(run.c_rate > max(resting_c_rate, 0)) >= _FEWEST_ROWS:
            charges.append(Charge(rows[used], np.column_stack([run.voltage_v, run.table[:, -1]])[used]))
    if len(charges) < _FEWEST_CHARGES:
        raise InputError(
            f"A hidden plating limit is learned from at least {_FEWEST_CHARGES} separate runs, each with "
            f"{_FEWEST_ROWS} steps of charging, and the data has {len(charges)}. "
            "Log more charges, each from rest."
        )
    charges = charges[:: math.ceil(len(charges) / _MOST_CHARGES)]
    share = min(_MOST_ROWS / sum(len(rows) for rows, _ in charges), 1.0)
    kept = [thinned(len(rows), min(round(share * len(rows)), _MOST_ROWS_OF_A_CHARGE)) for rows, _ in charges]
    return [Charge(rows[own], volts[own]) for (rows, volts), own in zip(charges, kept, strict=True)]


def thinned(count: int, most: int) -> np.ndarray:
    """At most `most` of `count` steps: all of the first and the last few, and the others evenly."""
    if count <= most:
        return np.arange(count)
    ends = most // 8
    between = np.linspace(ends, count - ends - 1, most - 2 * ends).astype(int)
    return np.r_[:ends, between, count - ends : count]


def _check_anode(data: Dataset) -> None:
    if data.runs[0].anode_potential_v is None:
        raise InputError(
            "The plating limit is not measured in the charge, and the data has no anode potential to learn "
            'it from. Give three-electrode logs with --anode-column, or set judging.data = "lab".'
        )
    anodes_v = [run.table[:, -1] for run in data.runs]
    if (largest_v := np.abs(np.hstack(anodes_v)).max()) > ANODE.highest:
        raise InputError(
            f"The anode potential reaches {largest_v:.4g} V, which none does against lithium. "
            "Check --anode-column and --anode-unit."
        )
    if sum(np.diff(run.c_rate) @ np.diff(own) for run, own in zip(data.runs, anodes_v, strict=True)) >= 0:
        raise InputError(
            "The anode potential does not fall as the charging current rises. Check --anode-column: it takes "
            "the anode less the reference electrode."
        )
