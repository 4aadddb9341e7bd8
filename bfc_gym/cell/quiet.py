"""PyBaMM, imported so that it neither prompts nor reports. All of this package takes it from here."""

import functools
import inspect
import logging
import os
import runpy
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# PyBaMM asks about telemetry while it is being imported, unless this variable is set.
os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"

import pybamm

__all__ = ["pybamm", "silenced"]

_lock = threading.Lock()
#: What each open `silenced` block found in `pybamm.settings`. The first is the user's own.
_set_aside: list[Any] = []


@contextmanager
def silenced() -> Iterator[None]:
    """PyBaMM under its default settings, and without its advice on choices that our users did not make."""
    level = pybamm.logger.level
    pybamm.logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"), _under_default_settings():
            yield
    finally:
        pybamm.logger.setLevel(level)


@contextmanager
def _under_default_settings() -> Iterator[None]:
    """Its global smoothing and tolerances shape a model, and a cell must depend on its description alone."""
    with _lock:
        _set_aside.append(pybamm.settings)
        pybamm.settings = _default_settings()
    try:
        yield
    finally:
        with _lock:
            pybamm.settings = _set_aside.pop()


@functools.cache
def _default_settings() -> Any:
    # The class itself holds the tolerances that a user edits, so only a new run of its module is pristine.
    return runpy.run_path(inspect.getfile(type(_set_aside[0])))["Settings"]()
