"""State of charge by counting charge, and what to assume about the time that a log leaves out."""

from collections.abc import Sequence

import numpy as np

from bfc_gym.support.errors import InputError

REST_C_RATE = 0.01
SAME_VOLTAGE_V = 0.015
# How far the voltage can move across a gap with no charge: at rest, and if a current starts or stops.
_RELAXATION_V = 0.1
_POLARISATION_V = 0.5
_PLAUSIBLE_SOC = (-0.1, 1.15)


def counted_soc(time_s: np.ndarray, c_rate: np.ndarray) -> np.ndarray:
    """The SOC gained since the first sample. A sample's current has flowed since the sample before it."""
    return np.cumsum(c_rate * np.diff(time_s, prepend=time_s[0])) / 3600


def derive_soc(
    time_s: np.ndarray,
    c_rate: np.ndarray,
    voltage_v: np.ndarray,
    segments: Sequence[slice],
    initial_soc: Sequence[float],
    warnings: list[str],
) -> np.ndarray:
    """The SOC of each sample, from that at the start of the log or of each segment."""
    if len(initial_soc) not in (1, len(segments)):
        raise InputError(
            f"--initial-soc has {len(initial_soc)} values, and the log has {len(segments)} segments. "
            "Give one value, or one for each segment."
        )
    soc = np.empty(len(time_s))
    assumed: dict[str, list[str]] = {}
    for number, segment in enumerate(segments):
        if number < len(initial_soc):
            start = initial_soc[number]
        else:
            start, assumption = _soc_after_gap(time_s, c_rate, voltage_v, soc, segment.start, len(segments))
            assumed.setdefault(assumption, []).append(str(number + 1))
        soc[segment] = start + counted_soc(time_s[segment], c_rate[segment])
    for assumption, numbers in assumed.items():
        listed = ", ".join(numbers[:12]) + ", ..." * (len(numbers) > 12)
        warnings.append(
            f"The starting SOC of segment{'s' * (len(numbers) > 1)} {listed} is assumed: {assumption}. "
            f"If that is wrong, give --initial-soc {len(segments)} values, joined by commas."
        )
    if soc.min() < _PLAUSIBLE_SOC[0] or soc.max() > _PLAUSIBLE_SOC[1]:
        raise InputError(
            f"Counting charge gives an SOC from {soc.min():.2f} to {soc.max():.2f}. "
            "Check --capacity-ah, --initial-soc and the units of current and time."
        )
    return soc


def check_logged_soc(
    time_s: np.ndarray, c_rate: np.ndarray, soc: np.ndarray, segments: Sequence[slice], warnings: list[str]
) -> None:
    """Warn if a logged SOC does not follow the charge: then a unit, a sign or the capacity is wrong."""
    longest = max(segments, key=lambda segment: segment.stop - segment.start)
    known = ~np.isnan(soc[longest])
    counted, logged = counted_soc(time_s[longest], c_rate[longest])[known], soc[longest][known]
    if len(logged) < 2 or max(np.ptp(counted), np.ptp(logged)) < 0.02:
        return
    if np.ptp(logged - counted) > 0.2 * np.ptp(counted):
        warnings.append(
            f"The logged SOC spans {np.ptp(logged):.3f} and does not follow the counted charge, which spans "
            f"{np.ptp(counted):.3f}. Check --capacity-ah and the units, or count it with --soc-column none."
        )


def _soc_after_gap(
    time_s: np.ndarray, c_rate: np.ndarray, voltage_v: np.ndarray, soc: np.ndarray, after: int, segments: int
) -> tuple[float, str]:
    before = after - 1
    began_at_rest, rested, rests = np.abs(c_rate[[0, before, after]]) < REST_C_RATE
    moved_v, from_start_v = voltage_v[after] - voltage_v[[before, 0]]
    nearer_the_start = not rested or abs(from_start_v) < abs(moved_v)
    if began_at_rest and rests and abs(from_start_v) < SAME_VOLTAGE_V and nearer_the_start:
        return soc[0], "it is the initial SOC, since the cell rests at the same voltage again"
    if not (rested or rests) and c_rate[before] * c_rate[after] > 0 and c_rate[after] * moved_v >= 0:
        bridged = soc[before] + (c_rate[before] + c_rate[after]) / 2 * (time_s[after] - time_s[before]) / 3600
        if 0 <= bridged <= 1:
            return bridged, "the current went on flowing during the gap"
    if abs(moved_v) > (_RELAXATION_V if rested and rests else _POLARISATION_V):
        raise InputError(
            f"The voltage goes from {voltage_v[before]:.3f} to {voltage_v[after]:.3f} V across the gap at "
            f"{time_s[before]:,.0f} s, so the SOC after it is unknown. Give --initial-soc one value for each "
            f"of the {segments} segments, joined by commas, or raise --max-gap-s if this is no gap."
        )
    return soc[before], "no charge flowed during the gap"
