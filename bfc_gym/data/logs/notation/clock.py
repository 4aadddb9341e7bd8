"""Cells to seconds: plain numbers, durations such as `1d 02:03:04.5`, and dates with a time of day."""

import datetime
import functools
import math
import re

import numpy as np
import pandas as pd
from dateutil import parser as date_parser

from bfc_gym.data.logs.notation.numbers import parse_numbers
from bfc_gym.data.logs.notation.vocabulary import QUANTITIES
from bfc_gym.support.errors import InputError

DAY_S = 86400.0
DATE = re.compile(r"\d{1,4}([-./])\d\d?\1\d{1,4}|\d\d?[- ][A-Za-z]{3,9}[- ]\d{2,4}")

_DURATION = re.compile(
    r"(?:(\d{1,6})(?:\s*d(?:ays?)?,?\s*|[-.: ]))??(\d{1,9}):(\d\d?):(\d\d?)(?:[.,](\d+)|:(\d{3}))?",
    re.IGNORECASE,
)
_MINUTES_AND_SECONDS = re.compile(r"(\d{1,9}):(\d\d[.,]\d+)")
_STAMP = re.compile(
    r"(?:(.{6,}?)[T _,]+)?(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?"
    r"\s*(?:z|utc|gmt)?(?:([-+])(\d\d):?(\d\d)?)?",
    re.IGNORECASE,
)


def is_clock(cells: pd.Series) -> bool:
    """Whether `cells` are written with colons, and so need no unit."""
    if pd.api.types.is_numeric_dtype(cells):
        return False
    # A bare date is a midnight among times of day, and says nothing.
    texts = [
        text for text in map(str, cells.head(100)) if re.search(r"\d", text) and not DATE.fullmatch(text)
    ]
    return 2 * sum(":" in text for text in texts) >= max(len(texts), 1)


def parse_times(cells: pd.Series, decimal: str, unit: str | None) -> np.ndarray:
    """Two columns: the times with dates read month first, and day first. Numbers stay in `unit`."""
    if not is_clock(cells.dropna()):
        return np.repeat(parse_numbers(cells, decimal, QUANTITIES["time"], unit)[:, None], 2, axis=1)
    return np.array([_seconds(str(cell).strip()) for cell in cells.tolist()]).reshape(-1, 2)


def choose_date_order(times: np.ndarray, day_first: bool | None) -> np.ndarray:
    """The column of `parse_times` that the dates themselves prove, unless the user chose."""
    if day_first is not None:
        return times[:, int(day_first)].copy()
    unread = np.isnan(times).sum(axis=0)
    if np.ptp(unread) > 2:  # more than a garbled row or two
        return times[:, unread.argmin()].copy()
    intervals = np.diff(times[~np.isnan(times).any(axis=1)], axis=0)
    differing = intervals[np.abs(intervals[:, 0] - intervals[:, 1]) > 1]
    longest = np.abs(differing).max(axis=0, initial=0)
    # Read the wrong way, a midnight lasts a month.
    if np.ptp(unread) and (longest.min() > DAY_S or not len(differing)):
        return times[:, unread.argmin()].copy()
    if longest.min() > DAY_S:
        raise InputError("Its dates can be read day first or month first. Give --day-first or --month-first.")
    return times[:, longest.argmin()].copy()


def _seconds(text: str) -> tuple[float, float]:
    if match := _DURATION.fullmatch(text):
        days, hours, minutes, seconds, fraction, milliseconds = match.groups()
        total = int(days or 0) * DAY_S + int(hours) * 3600 + int(minutes) * 60
        total += float(f"{seconds}.{fraction or milliseconds or 0}")
        return total, total
    if match := _MINUTES_AND_SECONDS.fullmatch(text):
        total = int(match[1]) * 60 + float(match[2].replace(",", "."))
        return total, total
    if not (match := _STAMP.fullmatch(text[:80])):
        # Spreadsheets leave out the time at midnight.
        return _midnights(text) if DATE.fullmatch(text) else (math.nan, math.nan)
    date, hours, minutes, seconds, half, sign, zone_hours, zone_minutes = match.groups()
    if not (date or seconds or half):
        raise InputError(f"The time {text!r} can be hours:minutes or minutes:seconds. Export it as h:m:s.")
    hour = int(hours) % 12 + 12 * (half in "pP") if half else int(hours)
    total = hour * 3600 + int(minutes) * 60 + float((seconds or "0").replace(",", "."))
    if sign:
        total -= int(f"{sign}1") * (int(zone_hours) * 3600 + int(zone_minutes or 0) * 60)
    month_first, day_first = _midnights(date) if date else (0.0, 0.0)
    return month_first + total, day_first + total


@functools.lru_cache(maxsize=1024)
def _midnights(date: str) -> tuple[float, float]:
    """The start of a date in seconds from 1970, read month first and day first; NaN where it cannot be."""
    numeric = re.fullmatch(r"(\d\d?)[-./](\d\d?)[-./]\d+", date)

    def midnight(day_first: bool) -> float:
        if numeric and int(numeric[1 + day_first]) > 12:
            return math.nan
        try:
            day = date_parser.parse(date, dayfirst=day_first and bool(numeric), ignoretz=True)
        except (ValueError, OverflowError):
            return math.nan
        return day.replace(tzinfo=datetime.UTC).timestamp()

    return midnight(False), midnight(True)
