"""Which columns of a header could hold which quantity, and in what unit."""

import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass

from bfc_gym.data.logs.notation.options import LogOptions
from bfc_gym.data.logs.notation.vocabulary import (
    AT_AN_END,
    AT_THE_MIDDLE,
    LOOSE_NAMES,
    LOOSELY,
    QUANTITIES,
    TEMPERATURE_WORD,
    squash,
)
from bfc_gym.support.errors import InputError, unknown_name

_LONGEST_LABEL = 100


@dataclass(frozen=True)
class Column:
    position: int
    label: str
    unit: str | None
    #: The entry of the vocabulary that the label matched; None if the user named the column.
    name: str | None


def candidates(
    quantity: str, labels: Sequence[str], below: Sequence[str], options: LogOptions
) -> list[Column]:
    """The columns that could be `quantity`, best first. `below` is a second header row, or empty."""
    pairs = list(zip(labels, [*below, *[""] * len(labels)], strict=False))
    if (wanted := options.column(quantity)) is not None:
        return _named(quantity, wanted, pairs)
    found = []
    for position, (label, more) in enumerate(pairs):
        for text in (f"{label} {more}".strip(), label):
            # Two unrelated labels, one above the other, would pass for a loose name.
            loose_will_do = text == label or QUANTITIES[quantity].unit_spelled(more)
            if (match := _match(quantity, text)) and (match[0] != LOOSELY or loose_will_do):
                found.append(Column(position, text, match[1], match[0]))
                break
    names = [*QUANTITIES[quantity].names, LOOSELY]
    if quantity == "temperature":
        found.sort(key=_sensor_rank)
    if quantity == "current" and (discharging := candidates("discharge_current", labels, below, options)):
        charging = candidates("charge_current", labels, below, options)
        # `Current in A` is the whole current, unless a `Current out` stands beside it.
        halves = charging[:1] if "out" in squash(discharging[0].label) else []
        if charging and all(c.name == LOOSELY or c.label in [half.label for half in halves] for c in found):
            return charging
    # By custom, a bare T is a temperature and a bare t a time.
    return sorted(found, key=lambda c: (names.index(str(c.name)), quantity == "time" and c.label == "T"))


def _sensor_rank(column: Column) -> tuple[bool, bool, list[int]]:
    """The middle of the can comes first and its ends last. Then sensor 1 leads, wherever it stands."""
    middle, end = (re.search(place, squash(column.label)) for place in (AT_THE_MIDDLE, AT_AN_END))
    return not middle, bool(end), [int(number) for number in re.findall("[0-9]+", column.label)]


def missing(quantities: Sequence[str], labels: Sequence[str], options: LogOptions) -> InputError:
    """The error for a header in which `quantities` were not found."""
    shown = [label[:_LONGEST_LABEL] for label in labels if label]
    for wanted in filter(None, map(options.column, quantities)):
        return unknown_name("column", wanted, shown)
    flags = " and ".join(f"--{name}-column" for name in quantities)
    return InputError(
        f"No column is known as the {' or the '.join(quantities)}. "
        f"Name {'them' if len(quantities) > 1 else 'it'} with {flags}. "
        + "If no time is logged, give the seconds between rows with --interval-s. " * ("time" in quantities)
        + f"The columns are: {', '.join(map(repr, shown[:60]))}."
    )


def names_a_quantity(text: str, quantity: str) -> bool:
    return _match(quantity, text) is not None


@functools.lru_cache(maxsize=4096)
def _match(quantity: str, label: str) -> tuple[str, str | None] | None:
    squashed = squash(label) if len(label) <= _LONGEST_LABEL else ""
    if not squashed.strip("0123456789"):
        return None
    table = QUANTITIES[quantity]
    units = "|".join(unit.spellings for unit in table.units.values())
    ending = f"(?:(?:in)?(?P<unit>{units}))?"
    for name in table.names:
        if not (match := re.fullmatch(f"(?:{name}){ending}", squashed)):
            continue
        # Only punctuation tells `I/mA` from `Im (A)`, so where there is any, the name ends at it.
        ends = {len(squash(label[: mark.start()])) for mark in re.finditer(r"[\W_]+", label)}
        if match["unit"] and ends - {0, len(squashed)}:
            parted = (
                re.fullmatch(f"(?:{name})(?<=^.{{{end}}}){ending}", squashed) for end in sorted({0, *ends})
            )
            match = next(filter(None, parted), None)
        if match:
            return name, table.unit_spelled(match["unit"]) if match["unit"] else None
    if quantity in LOOSE_NAMES:
        wanted, unwanted = LOOSE_NAMES[quantity]
        unit = _unit_among_words(quantity, label)
        named = (
            re.search(wanted, squashed) if unit else quantity == "temperature" and _says_temperature(label)
        )
        if named and not re.search(unwanted, squashed.replace("terminal", "")):
            return LOOSELY, unit
    return None


def _says_temperature(label: str) -> bool:
    """Whether a label with no unit has that word, as `LogTempMid` has and `Attempt` has not."""
    words = " ".join(re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", label)).lower()
    other_unit = re.search(r"[(\[/_]\s*(m?[VA]|k?(Ohm|Ω)|s|%|[CK]/\w+)[)\]]?$", label)
    return bool(re.search(TEMPERATURE_WORD, words)) and not other_unit


def _named(quantity: str, wanted: str, pairs: list[tuple[str, str]]) -> list[Column]:
    """The column that the user named: by its label, with or without the unit, or by its number from 1."""
    texts = [f"{label} {more}".strip() for label, more in pairs]
    bare = [re.sub(r"[(\[/].*", "", label) for label, _ in pairs]
    for found in (
        [i for i, text in enumerate(texts) if wanted.strip() in (text, pairs[i][0])],
        [i for i in range(len(pairs)) if wanted == str(i + 1)],
        [i for i, text in enumerate(texts) if squash(wanted) in {squash(text), squash(bare[i])} - {""}],
    ):
        if found:
            return [Column(i, texts[i], _unit_in(quantity, texts[i]), None) for i in found]
    return []


def _unit_in(quantity: str, label: str) -> str | None:
    match = _match(quantity, label)
    return match[1] if match else _unit_among_words(quantity, label)


def _unit_among_words(quantity: str, label: str) -> str | None:
    """A unit that stands in brackets, or else as the last word."""
    bracketed = re.findall(r"[(\[]([^(\[]*?)[)\]]", label)
    texts = bracketed or re.findall(r"[/_,# ]([^/_,# ]+)$", label)
    return next(filter(None, map(QUANTITIES[quantity].unit_spelled, texts)), None)
