"""Users' text, made harmless for each place where it is shown."""

import re
from decimal import Decimal

from evaluation.support.provenance import digest

_FORMULA = re.compile(r"'*[=+\-@]")


def printable(text: str) -> str:
    """One line, with no control characters for a terminal to obey."""
    return "".join(character if character.isprintable() else " " for character in text).strip()


def to_cell(text: str) -> str:
    """A spreadsheet would run a cell that starts like a formula. An apostrophe marks it as text."""
    return f"'{text}" if _FORMULA.match(text) else text


def from_cell(cell: str) -> str:
    return cell.removeprefix("'") if _FORMULA.match(cell) else cell


def to_markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&~$!#])", r"\\\1", printable(text))


def file_stem(*names: str | int) -> str:
    """A readable stem that is safe on any file system, and differs for different names."""
    words = [re.sub(r"[^a-z0-9.]+", "-", str(name).lower()).strip("-.")[:40] for name in names]
    return "_".join([*words, digest(*names)[:8]])


def name_parts(name: str, after: str = "/:,") -> list[str]:
    """The pieces of a controller's name between which a line may break."""
    return re.split(f"(?<=[{after}])", name)


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def two_digits(value: float) -> str:
    """Two significant digits, with no exponent."""
    return format(Decimal(f"{value:.2g}"), "f")
