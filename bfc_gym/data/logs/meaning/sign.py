"""Which way the current flows. Makers disagree, but a cell's voltage always follows its charging current."""

from dataclasses import dataclass

import numpy as np

from bfc_gym.data.logs.notation.vocabulary import PYBAMM_CURRENT
from bfc_gym.support.errors import InputError


@dataclass(frozen=True)
class Sign:
    #: What a positive number in the file does: charge, discharge, or "either" if the current is unsigned.
    positive: str
    reason: str


def orient(
    current_a: np.ndarray,
    voltage_v: np.ndarray,
    unbroken: np.ndarray,
    *,
    label: str,
    state: np.ndarray | None,
    given: str | None,
    warnings: list[str],
) -> tuple[np.ndarray, Sign]:
    """The current, positive when charging. `unbroken` marks the intervals that are not gaps.

    `state` is 1 where the log says that the cell charges, -1 where it discharges, and else 0.
    """
    peak = np.abs(current_a).max()
    if peak == 0:
        return current_a, Sign(given or "charge", "no current flows")
    flowing = np.abs(current_a) > 0.02 * peak
    one_signed = len(np.unique(np.sign(current_a[flowing]))) == 1
    if given is None and state is not None and current_a.min() > -0.002 * peak and (state[flowing] < 0).any():
        return np.where(state < 0, -current_a, current_a), Sign("either", "the state column gives the sign")
    with_it, against_it, reason = _evidence(current_a, voltage_v, unbroken, one_signed)
    mixed = min(with_it, against_it) > 0.2 * (with_it + against_it)
    found = None if mixed or with_it == against_it else "charge" if with_it > against_it else "discharge"
    if given is not None:
        if found not in (None, given):
            warnings.append(f"--positive {given} was followed, but the voltage says that it is {found}.")
        sign = Sign(given, "as given")
    elif found is not None:
        sign = Sign(found, reason)
    elif state is not None and (stated := np.sign(current_a[flowing]) @ state[flowing]):
        sign = Sign("charge" if stated > 0 else "discharge", "by the state column")
    elif mixed and one_signed:
        raise InputError(
            f"{label!r} never changes sign, yet the voltage shows both charging and discharging. Export a "
            "signed current, or a state column. If the current is right as it stands, give --positive."
        )
    else:
        sign = Sign("discharge" if label == PYBAMM_CURRENT else "charge", "assumed")
        warnings.append(
            f"The voltage does not show which way the current flows. Positive was taken as {sign.positive}; "
            "--positive changes that."
        )
    return (current_a if sign.positive == "charge" else 0.0 - current_a), sign


def _evidence(
    current_a: np.ndarray, voltage_v: np.ndarray, unbroken: np.ndarray, one_signed: bool
) -> tuple[float, float, str]:
    """The weight of evidence that the voltage moves with the current as logged, and against it."""
    peak = np.abs(current_a).max()
    change_a, change_v = np.diff(current_a), np.diff(voltage_v)
    steps = unbroken & (np.abs(change_a) > 0.02 * peak)
    strong = unbroken & ~steps & (np.abs(current_a[1:]) > 0.5 * peak)
    # Summed over stretches, so that noise cancels.
    drifts = np.array(
        [part.sum() for part in np.array_split((np.sign(current_a[1:]) * change_v)[strong], 20)]
    )
    drift = _for_and_against(drifts)
    if one_signed:
        # An unsigned current shows as a voltage that goes both ways, as the current starts or as it flows.
        at_rest = np.abs(current_a) < 0.02 * peak
        switches = unbroken & (at_rest[1:] != at_rest[:-1]) & (np.abs(change_a) > 0.1 * peak)
        clear = np.abs(change_v) > max(0.01, 6 * np.median(np.abs(change_v)))
        both_ways = min(_for_and_against((change_a * change_v)[switches & clear])) > 0
        if both_ways or min(drift) > max(0.2, 0.25 * sum(drift)):
            return 1, 1, ""
    if np.abs(change_v[steps]).max(initial=0) > 0.002:
        response = _for_and_against(change_a[steps] * change_v[steps])
        if one_signed or min(response) <= 0.2 * sum(response):
            return *response, "by the voltage's response to steps of current"
    net = float(drifts.sum())
    return max(net - 0.005, 0), max(-net - 0.005, 0), "by the voltage's drift under current"


def _for_and_against(votes: np.ndarray) -> tuple[float, float]:
    return float(votes[votes > 0].sum()), float(-votes[votes < 0].sum())
