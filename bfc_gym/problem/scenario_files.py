"""Scenario files, the built-in scenarios, and the suites made of them."""

import functools
import tomllib
from collections.abc import Mapping
from difflib import get_close_matches
from pathlib import Path
from types import MappingProxyType
from typing import Any

from bfc_gym.problem.cell_spec import names_a_file
from bfc_gym.problem.scenario import Scenario
from bfc_gym.support.archive import check_format_version
from bfc_gym.support.errors import InputError, match_name, unknown_name
from bfc_gym.support.files import StrPath, read_text

FORMAT_VERSION = 1
MAX_BYTES = 1_000_000
MAX_BASES = 20

_PARTS_OF_FULL = {
    "paper": ("paper", "paper-short"),
    "robustness": ("noisy", "hot", "aged", "spread", "cooling-loss"),
    "cells": ("lgm50", "lgm50-plating", "high-power"),
}
_CHALLENGE = ("blind-plating", "winter", "module", "deadline")
_FIELD = ("aged-fleet", "faulty-sensors", "ten-minute")
#: The names of the scenarios in each suite.
SUITES: Mapping[str, tuple[str, ...]] = MappingProxyType(
    {**_PARTS_OF_FULL, "full": sum(_PARTS_OF_FULL.values(), ()), "challenge": _CHALLENGE, "field": _FIELD}
)
BUILT_IN_SCENARIOS = tuple(dict.fromkeys(name for suite in SUITES.values() for name in suite))


def load_scenario(source: StrPath | Scenario) -> Scenario:
    """Load a scenario.

    Args:
        source: The name of a built-in scenario, the path of a TOML file, or a `Scenario`, which is returned
            as it is.

    Returns:
        The validated scenario.

    Raises:
        InputError: If the name is unknown, or the file cannot be read or holds a mistake.
    """
    if isinstance(source, Scenario):
        return source
    if not isinstance(source, str) and not hasattr(source, "__fspath__"):
        raise InputError(f"A scenario is a name, a TOML file or a Scenario, not a {type(source).__name__}.")
    return _resolve(source, Path(), derived_files=())


def _resolve(source: StrPath, folder: Path, derived_files: tuple[Path, ...]) -> Scenario:
    if isinstance(source, str) and source.strip().lower() in BUILT_IN_SCENARIOS:
        return _built_in(source.strip().lower())
    path = folder / Path(source).expanduser()
    if isinstance(source, str) and not (path.suffix or "/" in source or path.is_file()):
        match_name("scenario", source, BUILT_IN_SCENARIOS)
    return _from_file(path, derived_files)


@functools.cache
def _built_in(name: str) -> Scenario:
    return _from_file(Path(__file__).with_name("scenarios") / f"{name}.toml")


def _from_file(path: Path, derived_files: tuple[Path, ...] = ()) -> Scenario:
    """Load one file. `derived_files` are those that have led to it through their `base`."""
    if path.resolve() in derived_files or len(derived_files) > MAX_BASES:
        raise InputError(f"`base` goes round in a circle, or over {MAX_BASES} files deep, at {path}.")
    values = _read_toml(path)
    check_format_version(_pop_file_key(values, "format_version", path, FORMAT_VERSION), FORMAT_VERSION, path)
    base = _pop_base(values, path, derived_files) or Scenario()
    for key, lab in values.items():
        if key.lower() == "lab" and isinstance(lab, dict):
            lab_base = _pop_base(lab, path, derived_files)
            _anchor_cell_files(lab, path.parent)
            if lab_base is not None:
                lab["base"] = lab_base
    _anchor_cell_files(values, path.parent)
    try:
        values = Scenario.spell_keys(values)
        return base.replace(**{"name": path.stem, "version": 1, "description": "", **values})
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _pop_base(table: dict[str, Any], path: Path, derived_files: tuple[Path, ...]) -> Scenario | None:
    """Remove the key `base` from a table of the file `path`, and load the scenario that it names."""
    name = _pop_file_key(table, "base", path)
    if name is None:
        return None
    if not isinstance(name, str):
        raise InputError(f"{path}: `base` must be the name of a scenario or of a file, in quotes.")
    try:
        return _resolve(name.replace("\\", "/"), path.parent, (*derived_files, path.resolve()))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _read_toml(path: Path) -> dict[str, Any]:
    # Text that is pasted from a web page may hold no-break spaces, which TOML rejects.
    text = read_text(path, MAX_BYTES).replace("\N{NO-BREAK SPACE}", " ")
    try:
        values = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. "
            "Text needs straight quotes, a number a decimal point and no unit, and a path forward slashes."
        ) from None
    if not values:
        raise InputError(f'{path} is empty. Write at least base = "paper".')
    return values


def _pop_file_key(values: dict[str, Any], name: str, path: Path, default: Any = None) -> Any:
    """Remove and return a key that describes the file, and is no setting of the scenario."""
    keys = [key for key in values if key.lower() == name]
    if len(keys) > 1:
        raise InputError(f"{path}: The key {name!r} is given twice. Keep one.")
    for key in values.keys() - keys:
        if get_close_matches(key.lower(), [name], cutoff=0.75):
            raise InputError(f"{path}: {unknown_name('key', key, [name, *Scenario.model_fields])}")
    return values.pop(keys[0]) if keys else default


def _anchor_cell_files(values: dict[str, Any], folder: Path) -> None:
    """Make the path of a BPX file relative to the scenario file, and not to the working directory."""
    cells = [cell for key, cell in values.items() if key.lower() == "cell" and isinstance(cell, dict)]
    for cell in cells:
        for key, source in cell.items():
            if key.lower() == "source" and isinstance(source, str) and names_a_file(source):
                cell[key] = str(folder / Path(source.replace("\\", "/")).expanduser())
