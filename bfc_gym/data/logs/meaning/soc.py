"""The state of charge by Coulomb counting, and the assumptions that carry it across a log's gaps."""

from collections.abc import Sequence

import numpy as np

from bfc_gym.data.logs.samples import Samples, longest_segment
from bfc_gym.support.errors import InputError

#: A smaller current than this counts as a rest.
REST_C_RATE = 0.01
#: Two rests whose voltages are this close are taken to be at the same SOC.
SAME_VOLTAGE_V = 0.015
# How far the voltage can move across a gap with no charge: at rest, and if a current starts or stops.
_RELAXATION_V = 0.1
POLARISATION_V = 0.5
#: A current flowed through a gap only if the voltage moved by this share of what its drift would give.
_MIN_SHARE_OF_DRIFT = 0.2
#: That drift is measured over this many rows on each side, and a smaller one shows nothing.
_DRIFT_ROWS = 20
_MIN_DRIFT_V = 0.005
#: A counted SOC outside these bounds means that the capacity, the initial SOC or a unit is wrong.
_MIN_COUNTED_SOC = -0.1
_MAX_COUNTED_SOC = 1.15
_MAX_LISTED_SEGMENTS = 12


def derive_soc(
    log: Samples, capacity_ah: float, initial_soc: Sequence[float], warnings: list[str]
) -> np.ndarray:
    """Return the SOC of each sample, from the SOC at the start of the log or of each segment."""
    segments = log.segments
    if len(initial_soc) not in (1, len(segments)):
        raise InputError(
            f"--initial-soc has {len(initial_soc)} values, and the log has {len(segments)} segments. "
            "Give one value, or one for each segment."
        )
    counted = log.charge_ah() / capacity_ah
    soc = np.empty(len(counted))
    assumed: dict[str, list[str]] = {}
    for number, segment in enumerate(segments):
        if number < len(initial_soc):
            start = initial_soc[number]
        else:
            start, assumption = _soc_after_gap(log, capacity_ah, soc, number)
            assumed.setdefault(assumption, []).append(str(number + 1))
        soc[segment] = start + (counted[segment] - counted[segment.start])
    for assumption, numbers in assumed.items():
        listed = ", ".join(numbers[:_MAX_LISTED_SEGMENTS])
        if len(numbers) > _MAX_LISTED_SEGMENTS:
            listed += ", ..."
        noun = "segments" if len(numbers) > 1 else "segment"
        warnings.append(
            f"The initial SOC of {noun} {listed} is assumed: {assumption}. "
            f"If that is wrong, give --initial-soc {len(segments)} values, separated by commas."
        )
    if soc.min() < _MIN_COUNTED_SOC or soc.max() > _MAX_COUNTED_SOC:
        raise InputError(
            f"Counting charge gives an SOC from {soc.min():.2f} to {soc.max():.2f}. "
            "Check --capacity-ah, --initial-soc and the units of current and time."
        )
    return soc


def check_logged_soc(
    soc: np.ndarray, counted_soc: np.ndarray, segments: Sequence[slice], warnings: list[str]
) -> None:
    """Warn if a logged SOC does not follow the charge, which means a wrong unit, sign or capacity."""
    longest = longest_segment(segments)
    known = ~np.isnan(soc[longest])
    counted = counted_soc[longest][known]
    logged = soc[longest][known]
    if len(logged) < 2 or max(np.ptp(counted), np.ptp(logged)) < 0.02:
        return
    if np.ptp(logged - counted) > 0.2 * np.ptp(counted):
        warnings.append(
            f"The logged SOC spans {np.ptp(logged):.3f} and does not follow the counted charge, which spans "
            f"{np.ptp(counted):.3f}. Check --capacity-ah and the units, or count it with --soc-column none."
        )


def _soc_after_gap(log: Samples, capacity_ah: float, soc: np.ndarray, segment: int) -> tuple[float, str]:
    """Return the SOC at the start of a segment that follows a gap, and the assumption that gave it."""
    time_s = log.time_s
    voltage_v = log.voltage_v
    current_a = log.current_a
    after = log.segments[segment].start
    before = after - 1
    gap_s = time_s[after] - time_s[before]
    soc_per_ampere = gap_s / 3600 / capacity_ah
    if not np.isnan(log.mean_current_a[after]):
        return soc[before] + log.mean_current_a[after] * soc_per_ampere, "the log shows the charge in the gap"

    rests = np.abs(current_a[[0, before, after]]) < REST_C_RATE * capacity_ah
    rests_at_start, rests_before, rests_after = rests
    change_v = voltage_v[after] - voltage_v[before]
    from_start_v = voltage_v[after] - voltage_v[0]

    nearer_the_start = not rests_before or abs(from_start_v) < abs(change_v)
    if rests_at_start and rests_after and abs(from_start_v) < SAME_VOLTAGE_V and nearer_the_start:
        return soc[0], "it is the initial SOC, since the cell rests at the same voltage again"

    same_direction = not (rests_before or rests_after) and current_a[before] * current_a[after] > 0
    if same_direction and np.sign(current_a[after]) * change_v >= _least_drift_v(log, segment, gap_s):
        continued = soc[before] + (current_a[before] + current_a[after]) / 2 * soc_per_ampere
        if 0 <= continued <= 1:
            return continued, "the current continued during the gap"

    if abs(change_v) > (_RELAXATION_V if rests_before and rests_after else POLARISATION_V):
        raise InputError(
            f"The voltage goes from {voltage_v[before]:.3f} to {voltage_v[after]:.3f} V across the gap at "
            f"{time_s[before]:,.0f} s, so the SOC after it is unknown. Give --initial-soc one value for each "
            f"of the {len(log.segments)} segments, separated by commas, or raise --max-gap-s if it is not "
            "a gap."
        )
    return soc[before], "no charge flowed during the gap"


def _least_drift_v(log: Samples, segment: int, gap_s: float) -> float:
    """Return how far the voltage must move across the gap before a segment, if the current went on."""
    after = log.segments[segment].start
    first = max(log.segments[segment - 1].start, after - _DRIFT_ROWS)
    last = min(log.segments[segment].stop, after + _DRIFT_ROWS) - 1
    drifts_v = [
        gap_s * (log.voltage_v[end] - log.voltage_v[start]) / (log.time_s[end] - log.time_s[start])
        for start, end in ((first, after - 1), (after, last))
        if log.time_s[end] > log.time_s[start]
    ]
    # The slower side is taken, since the voltage moves quickly after any step of the current.
    drift_v = min(np.abs(drifts_v), default=0.0)
    return _MIN_SHARE_OF_DRIFT * drift_v if drift_v > _MIN_DRIFT_V else 0.0
