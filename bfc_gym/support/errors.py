"""The error for bad input, and the wording that its raisers share."""

from collections.abc import Iterable
from difflib import get_close_matches

_LONGEST_LIST = 40


class InputError(ValueError):
    """Bad input from a user. The message names the cause and the remedy."""


class CellWarning(UserWarning):
    """The simulated cell is not quite the one described, or the scenario's limits do not suit it."""


def unknown_name(kind: str, name: str, valid: Iterable[str]) -> InputError:
    """The error for a name that is not among `valid`, with the nearest one that is."""
    by_lower_case = {choice.lower(): choice for choice in valid}
    message = f"Unknown {kind} {name!r}."
    for nearest in get_close_matches(name.lower(), by_lower_case, n=1, cutoff=0.4):
        message += f" Did you mean {by_lower_case[nearest]!r}?"
    if len(by_lower_case) <= _LONGEST_LIST:
        message += f" Valid: {', '.join(by_lower_case.values()) or 'none'}."
    return InputError(message)


def match_name(kind: str, name: str, valid: Iterable[str]) -> str:
    """The member of `valid` that `name` spells, in any letter case."""
    choices = list(valid)
    if name in choices:
        return name
    for choice in choices:
        if choice.lower() == name.strip().lower():
            return choice
    raise unknown_name(kind, name, choices)
