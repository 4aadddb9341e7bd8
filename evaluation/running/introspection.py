"""What a controller says about itself: its options, its settings, note, diagnostics, track and samples."""

import dataclasses
import inspect
import math
import sys
from collections.abc import Mapping
from contextlib import suppress
from enum import Enum
from itertools import islice
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from bfc_gym.plant.usage import Usage
from bfc_gym.support.errors import InputError, match_name
from controllers.base import Controller
from controllers.toolkit.adapters import DuckTypedController
from controllers.toolkit.arguments import parameters_of
from evaluation.ranking.metrics import TRACKS
from evaluation.support.text import printable

MAX_NOTE_LENGTH = 300
MAX_SAMPLES = 10**15
MAX_DIAGNOSTICS = 64
MAX_DIAGNOSTIC_KEY_LENGTH = 64
# In `run.json`, a value that is larger or nested more deeply is replaced by the name of its type.
_MAX_RECORDED_ITEMS = 1000
_MAX_RECORDED_DEPTH = 6


def layers_of(controller: Controller) -> list[Any]:
    """Return `controller` and the controllers that it holds in its attributes, outermost first.

    These are the controller behind a safety filter, inside `Fitted`, or inside a user's own wrapper.
    """
    layers: list[Any] = []
    pending: list[Any] = [controller]
    while pending:
        layer = pending.pop(0)
        if isinstance(layer, DuckTypedController):
            layer = layer.wrapped
        if any(layer is known for known in layers):
            continue
        layers.append(layer)
        for value in getattr(layer, "__dict__", {}).values():
            pending += [item for item in _items_of(value) if isinstance(item, Controller)]
    return layers


def _items_of(value: object) -> list[object]:
    """Return the first items of a list, tuple or dict, or else `value` itself."""
    if isinstance(value, dict):
        return list(islice(value.values(), _MAX_RECORDED_ITEMS))
    if isinstance(value, list | tuple):
        return list(value[:_MAX_RECORDED_ITEMS])
    return [value]


def without_filter(controller: Any) -> Any:
    """Return the controller behind any `SafetyFilter`, or else `controller` itself."""
    # The filter's module is heavy, and there can be no filter unless it has been imported.
    filter_class = getattr(sys.modules.get("controllers.safety_filter"), "SafetyFilter", None)
    while type(controller) is filter_class:
        controller = controller.controller
    return controller


def track_columns(
    controller: Controller, used: Usage, data_samples: int, is_lab_data: bool
) -> dict[str, Any]:
    """Return an entry's `track`, `samples` and `self_reported`, from what was counted and what it declares.

    Args:
        controller: The controller, whose layers may each declare `track` and `samples`.
        used: The simulation that the controller has used in its process.
        data_samples: The size of the offline dataset that it was given.
        is_lab_data: Whether that dataset is of drawn cells, and not of the nominal one.

    Raises:
        InputError: If the controller declares an invalid track or number of samples.
    """
    counted_samples = data_samples + used.plant_steps
    counted_track = "data"
    if used.plant_steps:
        counted_track = "lab"
    elif used.nominal_models:
        counted_track = "model"

    layers = layers_of(controller)
    track = max([counted_track, *filter(None, map(_declared_track, layers))], key=TRACKS.index)
    own_samples, *inner_samples = map(_declared_samples, layers)
    # Any layer may declare more than was counted. The outermost may say that it left nominal data unused.
    may_declare_fewer = own_samples is not None and not used.plant_steps and not is_lab_data
    least_samples = 0 if may_declare_fewer else counted_samples
    samples = max([least_samples, *filter(None, [own_samples, *inner_samples])])
    return {
        "track": track,
        "samples": samples,
        "self_reported": track != counted_track or samples != counted_samples,
    }


def _declared_track(layer: object) -> str | None:
    track = getattr(layer, "track", None)
    # An attribute of another type, such as a method, is the controller's own affair.
    return match_name("track", track, TRACKS) if isinstance(track, str) and track else None


def _declared_samples(layer: object) -> int | None:
    declared: Any = getattr(layer, "samples", None)
    is_scalar_array = getattr(declared, "ndim", None) == 0
    if isinstance(declared, bool) or not (isinstance(declared, Real | str) or is_scalar_array):
        return None  # An attribute of another type, such as a buffer, is the controller's own affair.
    with suppress(ValueError, TypeError, OverflowError):
        number = float(declared)
        if number.is_integer() and 0 <= number <= MAX_SAMPLES:
            return int(number)
    raise InputError(
        f"Its samples are {declared!r:.40}. Give the whole number of samples that it learned from, "
        f"from 0 to {MAX_SAMPLES:.0e}, or give the attribute another name."
    )


def note_of(controller: Controller) -> str:
    """Return the notes of `controller` and of the controllers inside it, as one line."""
    notes = [getattr(layer, "note", None) for layer in layers_of(controller)]
    distinct = dict.fromkeys(note for note in notes if isinstance(note, str) and note)
    return printable("; ".join(distinct))[:MAX_NOTE_LENGTH]


def diagnostics_of(layers: list[Any]) -> dict[str, float]:
    """Return the numbers in the `diagnostics` of a controller's layers. Of equal keys, the outermost counts.

    Anything else under that name is the controller's own affair, and is left out.
    """
    numbers: dict[str, float] = {}
    for layer in layers:
        try:
            items = list(islice(layer.diagnostics.items(), MAX_DIAGNOSTICS))
        except Exception:
            continue
        for key, value in items:
            is_name = isinstance(key, str) and key.isprintable() and 0 < len(key) <= MAX_DIAGNOSTIC_KEY_LENGTH
            number = _as_number(value)
            if is_name and number is not None:
                numbers.setdefault(key, number)
    return numbers


def _as_number(value: Any) -> float | None:
    """Return a number, or the only element of an array or tensor, as a float."""
    try:
        number = value.item() if hasattr(value, "item") else value
        return float(number) if isinstance(number, Real) else None
    except Exception:
        return None


def options_of(factory: Any, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments of a controller's class or function, with their defaults, as JSON values."""
    is_function = inspect.isclass(factory) or inspect.isroutine(factory)
    parameters = parameters_of(factory) if is_function else {}
    defaults = {
        name: parameter.default
        for name, parameter in parameters.items()
        if parameter.default is not parameter.empty
    }
    return {name: _to_json(value) for name, value in {**defaults, **arguments}.items()}


def settings_of(controller: Controller) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    """Return the fields of `controller.settings`, and those of each inner controller by its class's name."""
    outermost, *inner = layers_of(controller)
    inner_settings: dict[str, dict[str, Any]] = {}
    for layer in inner:
        fields = _settings_fields(layer)
        if fields:
            inner_settings.setdefault(type(layer).__name__, fields)
    return _settings_fields(outermost), inner_settings


def _settings_fields(layer: object) -> dict[str, Any]:
    # In a user's class, `settings` may be anything, even a property that raises before `fit`.
    with suppress(Exception):
        settings = getattr(layer, "settings", None)
        if _is_dataclass_instance(settings):
            return _to_json(settings)
    return {}


def _is_dataclass_instance(value: object) -> bool:
    return dataclasses.is_dataclass(value) and not isinstance(value, type)


def _to_json(value: Any, depth: int = 0) -> Any:
    """Convert as `dataclasses.asdict` does, but copy nothing, and give only what JSON can hold."""
    if isinstance(value, Enum):
        return value.name
    if isinstance(value, np.ndarray | np.generic) and value.size <= _MAX_RECORDED_ITEMS:
        value = value.tolist()
    if isinstance(value, str | Path):
        return printable(str(value))
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if value is None or isinstance(value, bool | int | float):
        return value
    if _is_dataclass_instance(value):
        value = {field.name: getattr(value, field.name, None) for field in dataclasses.fields(value)}
    is_container = isinstance(value, Mapping | list | tuple)
    if not is_container or depth > _MAX_RECORDED_DEPTH or len(value) > _MAX_RECORDED_ITEMS:
        return type(value).__name__
    if isinstance(value, Mapping):
        return {printable(str(key)): _to_json(item, depth + 1) for key, item in value.items()}
    return [_to_json(item, depth + 1) for item in value]
