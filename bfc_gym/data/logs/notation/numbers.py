"""Cells to numbers: decimal commas, digit groups, odd minus signs and units inside cells."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

import numpy as np
import pandas as pd

from bfc_gym.data.logs.notation.vocabulary import Quantity

_NUMBER = re.compile(
    r"(?P<sign>[-+(]?)\s*(?P<digits>\d[\d.,' ]*|[.,]\d+)(?P<power>e[-+]?\d+)?(?P<end>[-)]?)"
    r"\s*(?P<unit>[^\d\s:/]*)",
    re.IGNORECASE,
)
# Each of these forms rules out that the mark groups thousands, as it may in 1,234.
_DECIMAL_USE = {
    mark: re.compile(
        rf"[-+−(]?(0?[{mark}]\d+"
        rf"|[\d{other}' ]+[{mark}](\d\d?|\d{{4,}}|\d+[eE][-+]?\d+)"
        rf"|[\d{other}' ]{{4,}}[{mark}]\d+)[^\d.,:]*"
    )
    for mark, other in [(".", ","), (",", ".")]
}


def decimal_mark(cells: Iterable[object]) -> str | None:
    """The decimal mark that `cells` prove, if they prove one."""
    texts = [cell.strip() for cell in cells if isinstance(cell, str)]
    points, commas = (sum(bool(_DECIMAL_USE[mark].fullmatch(text)) for text in texts) for mark in ".,")
    # Among many cells, a single one may be a slip.
    return None if abs(points - commas) <= (len(texts) > 20) else "." if points > commas else ","


def unit_in_cells(cells: pd.Series, quantity: Quantity) -> str | None:
    """The unit of cells such as `3.7 V`, if most have one. A zero needs none."""
    matches = [match for cell in cells if (match := _NUMBER.fullmatch(_tidy(cell)))]
    written = Counter(match["unit"] for match in matches if match["unit"] or match["digits"].strip("0., "))
    if written.pop("", 0) >= written.total():
        return None
    return quantity.unit_spelled(written.most_common(1)[0][0])


def parse_numbers(cells: pd.Series, decimal: str, quantity: Quantity, unit: str | None) -> np.ndarray:
    """The values in `unit`, with NaN for what is not a finite number."""
    if pd.api.types.is_bool_dtype(cells):
        return np.full(len(cells), np.nan)
    if pd.api.types.is_numeric_dtype(cells):
        values = cells.to_numpy(float, copy=True)
    else:
        codes, distinct = pd.factorize(cells.astype(object))
        decimal = decimal_mark(distinct[:1000]) or decimal
        # An empty cell has the code -1, which picks the NaN at the end.
        values = np.array([*(_parse(cell, decimal, quantity, unit) for cell in distinct), np.nan])[codes]
    values[np.isinf(values)] = np.nan
    return values


def _tidy(cell: str) -> str:
    return (
        unicodedata.normalize("NFKC", cell)
        .replace("−", "-")
        .replace("–", "-")
        .replace("’", "'")
        .strip(" \t'=\"")
    )


def _parse(cell: object, decimal: str, quantity: Quantity, unit: str | None) -> float:
    if not isinstance(cell, str):
        return cell if isinstance(cell, float) else math.nan
    if not (match := _NUMBER.fullmatch(_tidy(cell)[:60])):
        return math.nan
    whole, _, fraction = match["digits"].strip().partition(decimal)
    if not re.fullmatch(r"\d*|[1-9]\d{0,2}([.,' ]\d{3})+", whole) or not re.fullmatch(r"\d*", fraction):
        return math.nan
    value = float(f"{re.sub('[^0-9]', '', whole) or 0}.{fraction}{match['power'] or ''}")
    if match["sign"] in ("-", "(") or match["end"] == "-":
        value = -value
    if not match["unit"]:
        return value
    own = quantity.unit_spelled(match["unit"])
    if own is None or unit is None:
        return math.nan
    given, wanted = quantity.units[own], quantity.units[unit]
    return value if own == unit else (value * given.scale + given.offset - wanted.offset) / wanted.scale
