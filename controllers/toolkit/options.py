"""Checks for controllers' options, which come from a command line as often as from code."""

import inspect
import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, TypeVar

from bfc_gym.support.errors import InputError

_Class = TypeVar("_Class", bound=type)
_Value = TypeVar("_Value")


def number(
    name: str, value: object, low: float = 0.0, high: float = math.inf, *, above: bool = False
) -> float:
    """`value` as a finite float from `low` (or, with `above`, from just above it) to `high`."""
    if isinstance(value, Real) and not isinstance(value, bool):
        result = float(value)
        if math.isfinite(result) and low <= result <= high and not (above and result == low):
            return result
    span = f"{'above' if above else 'from'} {low:g}" + (f" up to {high:g}" if high < math.inf else "")
    raise InputError(f"{name} must be a number {span}, not {value!r}.")


def whole_number(name: str, value: object, low: int, high: int) -> int:
    if isinstance(value, Integral) and not isinstance(value, bool) and low <= int(value) <= high:
        return int(value)
    raise InputError(f"{name} must be a whole number from {low} to {high}, not {value!r}.")


def optional(
    check: Callable[..., _Value], name: str, value: object, *limits: float, **keywords: Any
) -> _Value | None:
    """None, or `value` as `check` passes it."""
    return None if value is None else check(name, value, *limits, **keywords)


def inherits_options(cls: _Class) -> _Class:
    """Spell out a constructor's `**options` as its base class's, so that they are listed and checked."""
    constructor: Any = vars(cls)["__init__"]
    signature = inspect.signature(constructor)
    own = list(signature.parameters.values())[:-1]
    base = inspect.signature(cls.__mro__[1]).parameters
    inherited = [
        each.replace(kind=each.KEYWORD_ONLY)
        for name, each in base.items()
        if name not in signature.parameters
    ]
    constructor.__signature__ = signature.replace(parameters=own + inherited)
    return cls
