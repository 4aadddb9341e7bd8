"""Sweeps: an entry for each value of a controller's option."""

import dataclasses
import inspect
import itertools
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from bfc_gym.support.errors import InputError
from controllers.plugins.loading import load_errors_as_input_errors
from controllers.toolkit.arguments import parameters_of
from evaluation.running.entries import Entry, import_entry, new_entry
from evaluation.support.provenance import digest
from evaluation.support.text import printable

MAX_COMBINATIONS = 200

#: The values of each swept option, as text.
Sweep = Mapping[str, list[str]]

_OPTION_NAME = re.compile(r"[^\W\d]\w*")


def parse_sweep(flags: Iterable[str]) -> dict[str, list[str]]:
    """Return the values of each option, given texts such as `margin_v=0.01,0.02`."""
    sweep = {}
    for flag in flags:
        name, equals, text = flag.partition("=")
        if not equals:
            raise InputError(f"Cannot read the sweep {flag!r:.60}. Write it as in margin_v=0.01,0.02.")
        if name in sweep:
            raise InputError(f"The option {name!r} is swept twice. List all its values in one --sweep.")
        sweep[name] = _split_outside_brackets(text)
    return sweep


def _split_outside_brackets(text: str) -> list[str]:
    values = [""]
    depth = 0
    for character in text:
        if character in "([{":
            depth += 1
        elif character in ")]}":
            depth -= 1
        if character == "," and depth == 0:
            values.append("")
        else:
            values[-1] += character
    return [value.strip() for value in values if value.strip()]


def checked_sweep(sweep: Mapping[str, Iterable[Any]] | None) -> Sweep:
    """Return the distinct values of each option as text, or raise `InputError`."""
    if not isinstance(sweep, Mapping | None):
        raise InputError(
            'A sweep is a dict of the values of each option, such as {"margin_v": [0.01, 0.02]}.'
        )
    checked = {}
    for key, values in (sweep or {}).items():
        name = str(key).strip().replace("-", "_")
        if not _OPTION_NAME.fullmatch(name) or name in checked:
            raise InputError(f"Cannot sweep {key!r:.60}. Name each option once, as in margin_v=0.01,0.02.")
        is_list = isinstance(values, Iterable) and not isinstance(values, str)
        listed = itertools.islice(values, MAX_COMBINATIONS + 1) if is_list else []
        checked[name] = list(dict.fromkeys(map(_as_text, listed)))
        if not checked[name]:
            raise InputError(f"The sweep of {name} has no values. List them, as in {name}=0.01,0.02.")
    if math.prod(map(len, checked.values())) > MAX_COMBINATIONS:
        raise InputError(f"A sweep has at most {MAX_COMBINATIONS} combinations of values. Give fewer.")
    return checked


def _as_text(value: Any) -> str:
    return str(value.tolist() if isinstance(value, np.ndarray | np.generic) else value)


def options_taken(entry: Entry, names: list[str]) -> list[str]:
    """Return those of the options `names` that an entry's controller takes. Runs in a worker."""
    with load_errors_as_input_errors(entry.name), import_entry(entry) as (factory, _):
        is_function = inspect.isclass(factory) or inspect.isroutine(factory)
        parameters = parameters_of(factory) if is_function else {}
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return names
    known = {name.lower() for name in parameters}
    if entry.source:
        known.add("safety_filter")
    return [name for name in names if name.lower() in known]


def swept_entries(entries: list[Entry], taken: list[list[str]], sweep: Sweep) -> list[Entry]:
    """Replace each entry with one for each combination of the swept options that it takes.

    Args:
        entries: The entries as they were requested.
        taken: The result of `options_taken` for each.
        sweep: The values of each option.
    """
    for name in sweep:
        if not any(name in names for names in taken):
            raise InputError(
                f"No controller of this run has the option {name!r} to sweep. Name an argument of a "
                "controller's class, and give that class or its name, not an instance."
            )
    named: dict[str, Entry] = {}
    for entry, names in zip(entries, taken, strict=True):
        for values in itertools.product(*(sweep[name] for name in names)):
            variant = _with_options(entry, dict(zip(names, values, strict=True))) if names else entry
            if named.setdefault(variant.name, variant).origin_digest != variant.origin_digest:
                raise InputError(f"Two different entries would be named {variant.name!r}. Rename one.")
    return list(named.values())


def _with_options(entry: Entry, options: dict[str, str]) -> Entry:
    pairs = [f"{name}={value}" for name, value in options.items()]
    name = _name_with(entry, pairs)
    if entry.source:
        variant = new_entry(name, ",".join([entry.source.rstrip(","), *pairs]))
    else:
        variant = dataclasses.replace(entry, name=name, origin_digest=digest(entry.origin_digest, options))
    return dataclasses.replace(
        variant, tasks=entry.tasks, swept=options, family=_name_with(entry, pairs[:-1])
    )


def _name_with(entry: Entry, pairs: list[str]) -> str:
    """Add options to a name as they would be typed, and to a label in brackets."""
    if entry.name == entry.source or not pairs:
        return printable(",".join([entry.name.rstrip(","), *pairs]))
    return printable(f"{entry.name} ({', '.join(pairs)})")
