"""Matching the labels of a header to quantities and units."""

import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from bfc_gym.data.logs.notation.options import LogOptions
from bfc_gym.data.logs.notation.vocabulary import (
    AT_AN_END,
    AT_THE_MIDDLE,
    LOOSE_MATCH,
    LOOSE_NAMES,
    QUANTITIES,
    TEMPERATURE_SUBSCRIPTS,
    TEMPERATURE_WORD,
    normalise_label,
)
from bfc_gym.support.errors import InputError, unknown_name

_LONGEST_LABEL = 100
#: A symbol with one letter as its subscript, such as `Tf` or `I_c`. In `T_F` and `t_s`, that is a unit.
_SUBSCRIPTED = re.compile(r"([A-Za-z](?=[A-Za-z])|[A-Z]_(?=[a-z]))([A-Za-z])(?![^\W_])")


@dataclass(frozen=True)
class Column:
    """A column of a log.

    Attributes:
        position: Its index in the table, counted from 0.
        label: Its label, with any second header row.
        unit: Its unit, or None if that is not known.
        name: The pattern of the vocabulary that the label matched, or None if the user named the column.
    """

    position: int
    label: str
    unit: str | None
    name: str | None


class _LabelMatch(NamedTuple):
    #: The pattern of the vocabulary, or `LOOSE_MATCH`.
    name: str
    unit: str | None


def candidates(
    quantity: str, labels: Sequence[str], below: Sequence[str], options: LogOptions
) -> list[Column]:
    """Return the columns that could be `quantity`, best first. `below` is a second header row, or empty."""
    pairs = list(zip(labels, [*below, *[""] * len(labels)], strict=False))
    wanted = options.column(quantity)
    if wanted is not None:
        return _named_by_user(quantity, wanted, pairs)

    found = []
    symbols = _temperature_symbols(labels) if quantity in ("temperature", "ambient") else {}
    for position, (label, second_row) in enumerate(pairs):
        texts = [f"{label} {second_row}".strip(), label]
        if quantity == "time":  # It is mostly the first column, which may have a title above its label.
            texts.append(second_row)
        for text in texts:
            # Two unrelated labels, one above the other, could match loosely by accident.
            allows_loose = text == label or QUANTITIES[quantity].unit_spelled(second_row)
            match = _match(quantity, symbols.get(text, text))
            if match and (match.name != LOOSE_MATCH or allows_loose):
                found.append(Column(position, text, match.unit, match.name))
                break
    if quantity == "temperature":
        found.sort(key=_sensor_rank)
    if quantity == "current":
        charging = _charge_only_columns(found, labels, below, options)
        if charging:
            return charging
    if quantity == "voltage" and candidates("counter_potential", labels, below, options):
        # The working electrode stands for the voltage only if there is no other. It is then corrected.
        working = candidates("working_potential", labels, below, options)
        electrodes = {column.position for column in working}
        found = [each for each in found if each.position not in electrodes]
        if working and all(column.name == LOOSE_MATCH for column in found):
            return working[:1]

    names = [*QUANTITIES[quantity].names, LOOSE_MATCH]

    def rank(column: Column) -> tuple[int, bool]:
        return names.index(str(column.name)), quantity == "time" and is_temperature_symbol(column.label)

    return sorted(found, key=rank)


def _temperature_symbols(labels: Sequence[str]) -> dict[str, str]:
    """Return labels such as `Temp_F` as symbols such as `Tf`, if a `Temp_S` shows that F is a place."""
    matches = filter(
        None, (re.fullmatch("(?:T|(?i:temp|temperature))[_ ]?([A-Za-z])", each) for each in labels)
    )
    symbols = {match[0]: f"T{match[1].lower()}" for match in matches}
    return symbols if "Ts" in symbols.values() else {}


def is_temperature_symbol(label: str) -> bool:
    """Return whether a label is `T`, with any subscript. By convention, only `t` is a time."""
    return label == "T" or (label.startswith("T") and _SUBSCRIPTED.fullmatch(label) is not None)


def _charge_only_columns(
    currents: Sequence[Column], labels: Sequence[str], below: Sequence[str], options: LogOptions
) -> list[Column]:
    """Return the charge current's columns, if the log has one for each direction and no signed current."""
    discharging = candidates("discharge_current", labels, below, options)
    if not discharging:
        return []
    charging = candidates("charge_current", labels, below, options)
    if not charging:
        return []
    # `Current in A` is a signed current, unless there is also a `Current out`.
    charge_label = charging[0].label if "out" in normalise_label(discharging[0].label) else None
    has_signed = any(column.name != LOOSE_MATCH and column.label != charge_label for column in currents)
    return [] if has_signed else charging


def _sensor_rank(column: Column) -> tuple[bool, bool, list[int]]:
    """Sort the middle of the cell first and its ends last, and otherwise by the sensor's number."""
    normalised = normalise_label(column.label)
    at_middle = re.search(AT_THE_MIDDLE, normalised) is not None
    at_end = re.search(AT_AN_END, normalised) is not None
    return not at_middle, at_end, [int(number) for number in re.findall("[0-9]+", column.label)]


def missing_columns_error(
    quantities: Sequence[str], labels: Sequence[str], options: LogOptions
) -> InputError:
    """Return the error for a header in which `quantities` were not found."""
    shown = [label[:_LONGEST_LABEL] for label in labels if label]
    for quantity in quantities:
        wanted = options.column(quantity)
        if wanted:
            return unknown_name("column", wanted, shown)
    flags = " and ".join(f"--{name}-column" for name in quantities)
    sentences = [
        f"No column was recognised as the {' or the '.join(quantities)}.",
        f"Name {'them' if len(quantities) > 1 else 'it'} with {flags}.",
    ]
    if "time" in quantities:
        sentences.append("If no time is logged, give the seconds between rows with --interval-s.")
    sentences.append(f"The columns are: {', '.join(map(repr, shown[:60]))}.")
    return InputError(" ".join(sentences))


def names_a_quantity(text: str, quantity: str) -> bool:
    """Return whether `text` could be the label of `quantity`."""
    return _match(quantity, text) is not None


@functools.lru_cache(maxsize=4096)
def _match(quantity: str, label: str) -> _LabelMatch | None:
    """Match a label against each of the quantity's names with an optional unit, and then loosely."""
    subscripted = _SUBSCRIPTED.match(label)
    if subscripted and label[0] in "Tt" and quantity in ("temperature", "ambient"):
        label = TEMPERATURE_SUBSCRIPTS.get(subscripted[2].lower(), "T") + label[subscripted.end() :]
    normalised = normalise_label(label) if len(label) <= _LONGEST_LABEL else ""
    if not normalised.strip("0123456789"):
        return None
    vocabulary = QUANTITIES[quantity]
    units = "|".join(unit.spellings for unit in vocabulary.units.values())
    optional_unit = f"(?:(?:in)?(?P<unit>{units}))?"
    for name in vocabulary.names:
        match = re.fullmatch(f"(?:{name}){optional_unit}", normalised)
        if not match:
            continue
        # Only punctuation tells `I/mA` from `Im (A)`, so if there is any, the name has to end at it.
        word_ends = {len(normalise_label(label[: mark.start()])) for mark in re.finditer(r"[\W_]+", label)}
        if match["unit"] and word_ends - {0, len(normalised)}:
            matches = (
                re.fullmatch(f"(?:{name})(?<=^.{{{end}}}){optional_unit}", normalised)
                for end in sorted({0, *word_ends})
            )
            match = next(filter(None, matches), None)
        if match and match["unit"] == label[-1].lower() and _SUBSCRIPTED.fullmatch(label):
            return _LabelMatch(name, None)
        if match:
            return _LabelMatch(name, vocabulary.unit_spelled(match["unit"]) if match["unit"] else None)

    if quantity not in LOOSE_NAMES:
        return None
    wanted, unwanted = LOOSE_NAMES[quantity]
    unit = _unit_among_words(quantity, label)
    if unit:
        has_keyword = re.search(wanted, normalised) is not None
    else:
        has_keyword = quantity == "temperature" and _says_temperature(label)
    # "terminal" contains "min", which is an unwanted word.
    if has_keyword and not re.search(unwanted, normalised.replace("terminal", "")):
        return _LabelMatch(LOOSE_MATCH, unit)
    return None


def _says_temperature(label: str) -> bool:
    """Return whether a label with no unit has a word for temperature: `LogTempMid` does, `Attempt` not."""
    words = " ".join(re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", label)).lower()
    other_unit = re.search(r"[(\[/_]\s*(m?[VA]|k?(Ohm|Ω)|s|%|[CK]/\w+)[)\]]?$", label)
    return bool(re.search(TEMPERATURE_WORD, words)) and not other_unit


def _named_by_user(quantity: str, wanted: str, pairs: list[tuple[str, str]]) -> list[Column]:
    """Return the column with exactly this label, else this number, else this label in another spelling."""
    texts = [f"{label} {second_row}".strip() for label, second_row in pairs]
    exact = []
    numbered = []
    similar = []
    spelling = normalise_label(wanted)
    for position, (label, _) in enumerate(pairs):
        without_unit = re.sub(r"[(\[/].*", "", label)
        if wanted.strip() in (texts[position], label):
            exact.append(position)
        if wanted == str(position + 1):
            numbered.append(position)
        if spelling and spelling in (normalise_label(texts[position]), normalise_label(without_unit)):
            similar.append(position)
    return [
        Column(position, texts[position], _unit_in(quantity, texts[position]), None)
        for position in exact or numbered or similar
    ]


def _unit_in(quantity: str, label: str) -> str | None:
    match = _match(quantity, label)
    return match.unit if match else _unit_among_words(quantity, label)


def _unit_among_words(quantity: str, label: str) -> str | None:
    """Return a unit that is in brackets, or else is the label's last word."""
    bracketed = re.findall(r"[(\[]([^(\[]*?)[)\]]", label)
    texts = bracketed or re.findall(r"[/_,# ]([^/_,# ]+)$", label)
    return next(filter(None, map(QUANTITIES[quantity].unit_spelled, texts)), None)
