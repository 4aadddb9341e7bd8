"""Which way the current flows. Makers disagree, but a cell's voltage always follows its charging current.

There are three witnesses: the voltage's jumps at steps of current, its drift under a steady current, and
the state column. The first that is sure decides, and a doubt or a quarrel among them is told.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from bfc_gym.data.logs.meaning.robust import SEVERAL, despiked, peak, several
from bfc_gym.data.logs.notation.vocabulary import PYBAMM_CURRENT
from bfc_gym.support.errors import InputError

# A current, or a change of it, counts from this share of the peak.
_NOTABLE = 0.02
# The voltage goes on relaxing after a step, which hides the effect of a smaller current for about this long.
_RELAXATION_S = 300.0
_LEAST_JUMP_V = 0.002
_LEAST_DRIFT_V = 0.005
_DRIFT_PIECES = 40
# A witness with more of its weight than this on the losing side is not sure.
_DISSENT = 0.2

_JUMPS = "by the voltage's response to steps of current"
_DRIFT = "by the voltage's drift under current"
_STATE = "by the state column"


@dataclass(frozen=True)
class Sign:
    #: What a positive number in the file does: charge, discharge, or "either" if the current is unsigned.
    positive: str
    reason: str


@dataclass(frozen=True)
class _Evidence:
    """Each entry is positive where the voltage went with the current as it is logged."""

    #: A vote for each step, weighed by its current, so that no wild voltage counts for more than another.
    jumps: np.ndarray
    #: Those of the votes at which a current starts or stops.
    switches: np.ndarray
    #: The volts drifted in each stretch of steady current, where that is more than noise.
    drifts_v: np.ndarray
    #: The same, with long stretches cut into pieces.
    pieces_v: np.ndarray
    net_drift_v: float


def orient(
    time_s: np.ndarray,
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
    peak_a = peak(np.abs(current_a)) or np.abs(current_a).max()
    if peak_a == 0:
        return current_a, Sign(given or "charge", "no current flows")
    share = np.clip(current_a / peak_a, -1, 1)
    flowing = np.abs(share) > _NOTABLE
    stated = np.zeros(1) if state is None else (state * np.sign(share))[flowing]
    says_discharge = several(stated < 0) or ((stated < 0).any() and (stated != 0).mean() > 0.5)
    never_negative = not several(share < -_NOTABLE / 10) and np.median(share[flowing]) > 0
    if given is None and state is not None and says_discharge and never_negative:
        signed_a = np.where(state == 0, current_a, state * np.abs(current_a))
        return signed_a, Sign("either", "the state column gives the sign")

    evidence = _gather(time_s, share, voltage_v, unbroken)
    one_signed = not (several(share[flowing] > 0) and several(share[flowing] < 0))
    both_ways = _both_ways(evidence) if one_signed else None
    witnesses = {} if both_ways == "surely" else _by_the_voltage(evidence)
    witnesses[_STATE] = _way(stated) * several(stated != 0)
    heard = [Sign("charge" if way > 0 else "discharge", reason) for reason, way in witnesses.items() if way]
    if given is not None:
        if heard and heard[0].positive != given:
            source = "state column" if heard[0].reason == _STATE else "voltage"
            warnings.append(
                f"--positive {given} was followed, but the {source} says that it is {heard[0].positive}."
            )
        sign = Sign(given, "as given")
    elif heard:
        sign = heard[0]
        if doubt := "split" if both_ways else _doubt(evidence, heard):
            warnings.append(
                f"The evidence for the current's sign is {doubt}. Positive was taken as {sign.positive}, "
                f"{sign.reason}. Check the plot; --positive settles it."
                + " Is the current logged without its sign?"
                * bool(both_ways)
            )
    elif both_ways == "surely":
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


def _gather(time_s: np.ndarray, share: np.ndarray, voltage_v: np.ndarray, unbroken: np.ndarray) -> _Evidence:
    """`share` is the current over its peak."""
    change = np.diff(share) * unbroken
    steps = np.abs(change) > _NOTABLE
    # The largest change of current so far, fading with time.
    age = time_s[1:] / _RELAXATION_S
    echo = np.exp(np.maximum.accumulate(np.log(np.abs(change) + 1e-9) + age) - age)
    calm = unbroken & ~steps
    change_v, lasting_v = np.diff(voltage_v), np.diff(despiked(voltage_v))
    # A slope is no noise, so it is measured by how the changes differ.
    wobble_v = np.abs(np.diff(change_v)[calm[1:] & calm[:-1]])
    noise_v = float(np.median(wobble_v)) if len(wobble_v) > 10 else 0.0

    # A current that tapers into a held voltage makes no jumps.
    held = (
        np.minimum(np.abs(voltage_v - peak(voltage_v)), np.abs(voltage_v + peak(-voltage_v)))[1:]
        < _LEAST_DRIFT_V
    )
    tapers = held & (change * share[1:] < 0) & (np.abs(share[1:]) > _NOTABLE)
    at = np.flatnonzero(steps & ~tapers & (np.abs(change) >= echo / 2))
    least_v = max(_LEAST_JUMP_V, 3 * noise_v)
    votes, firm = (np.sign(_jumps_v(each, at, calm, least_v)) for each in (change_v, lasting_v))
    lasts = (votes == firm) & (np.diff(despiked(share))[at] * change[at] > 0)
    # One wrong row makes up to two jumps that do not last, and can blur a third.
    counted = (votes != 0) & (lasts | (np.count_nonzero(votes[~lasts]) > SEVERAL))
    at, votes = at[counted], (votes * change[at])[counted]
    resting = np.abs(share[[at, at + 1]]) < _NOTABLE
    switches = votes[(resting[0] != resting[1]) & (np.abs(votes) > 5 * _NOTABLE)]

    settled = np.pad(calm[:-2] & calm[1:-1] & calm[2:], 1) if len(calm) > 2 else calm
    steady = np.flatnonzero(settled & (np.abs(share[1:]) > np.maximum(echo / 2, 5 * _NOTABLE)))
    moved_v = np.sign(share[steady + 1]) * lasting_v[steady]
    # A hot cell's voltage can turn under one current, but only a reversal makes it leap.
    leaps = np.abs(moved_v) > max(0.01, 10 * np.median(np.abs(moved_v)) if len(steady) else 0)
    stretch = np.cumsum((np.diff(steady, prepend=-2) > 1) | leaps)
    piece = stretch + np.arange(len(steady)) * _DRIFT_PIECES // max(len(steady), 1)
    by_stretch_v, by_piece_v = (np.bincount(parts, moved_v) for parts in (stretch, piece))
    net_v = float(moved_v.sum())
    clear = abs(net_v) > max(_LEAST_DRIFT_V, 2 * noise_v * np.sqrt(stretch.max(initial=0)))
    by_stretch_v, by_piece_v = (each[np.abs(each) > 2 * noise_v] for each in (by_stretch_v, by_piece_v))
    return _Evidence(votes, switches, by_stretch_v, by_piece_v, net_v * clear)


def _jumps_v(change_v: np.ndarray, at: np.ndarray, calm: np.ndarray, least_v: float) -> np.ndarray:
    """The voltage's jump at each step, or 0. Some loggers write it a row before or after the current's."""
    around = np.clip(at + np.arange(-2, 3)[:, None], 0, len(change_v) - 1)
    changes_v = change_v[around]
    jumps_v = changes_v[2]
    for near, beyond in ((1, 0), (3, 4)):
        stands_out = np.abs(changes_v[near]) > 5 * np.maximum(np.abs(jumps_v), np.abs(changes_v[beyond]))
        jumps_v = np.where(calm[around[near]] & stands_out, changes_v[near], jumps_v)
    return np.where(np.abs(jumps_v) > least_v, jumps_v, 0)


def _way(votes: np.ndarray) -> int:
    """1 or -1 if the votes are sure, and else 0."""
    total = votes.sum()
    return int(np.sign(total)) if abs(total) >= (1 - 2 * _DISSENT) * np.abs(votes).sum() else 0


def _by_the_voltage(evidence: _Evidence) -> dict[str, int]:
    """What each witness says, the better one first. A jump or two yield to a long drift the other way."""
    ways = {_JUMPS: _way(evidence.jumps), _DRIFT: int(np.sign(evidence.net_drift_v))}
    outweighed = len(evidence.jumps) < SEVERAL and ways[_JUMPS] * evidence.net_drift_v < -0.1
    return dict(reversed(ways.items())) if outweighed else ways


def _doubt(evidence: _Evidence, heard: list[Sign]) -> str | None:
    # Relaxation from before the log began passes for a drift, until the voltage turns.
    late_v = evidence.pieces_v[len(evidence.pieces_v) // 2 :].sum()
    turns = heard[0].reason == _DRIFT and late_v * evidence.net_drift_v < 0
    if (
        turns
        or len({each.positive for each in heard}) > 1
        or (evidence.jumps.any() and not _way(evidence.jumps))
    ):
        return "split"
    faint = len(evidence.jumps) < 2 and abs(evidence.net_drift_v) < 2 * _LEAST_DRIFT_V
    return "weak" if faint and heard[-1].reason != _STATE else None


def _both_ways(evidence: _Evidence) -> Literal["surely", "perhaps"] | None:
    """Whether a current of one sign both charges and discharges."""
    switches = np.array([(way * evidence.switches > 0).sum() for way in (1, -1)])
    drifts_v, pieces_v = (
        np.array([np.maximum(way * each, 0).sum() for way in (1, -1)])
        for each in (evidence.drifts_v, evidence.pieces_v)
    )
    if (switches + (drifts_v > 0.02)).min() >= 2 or drifts_v.min() > max(0.2, 0.25 * drifts_v.sum()):
        return "surely"
    return "perhaps" if switches.min() or pieces_v.min() > max(0.05, _DISSENT * pieces_v.sum()) else None
