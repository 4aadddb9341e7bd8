"""PyBaMM, imported so that it neither prompts nor reports. All of this package takes it from here."""

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

# PyBaMM asks about telemetry while it is being imported, unless this variable is set.
os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"

import pybamm

__all__ = ["pybamm", "silenced"]


@contextmanager
def silenced() -> Iterator[None]:
    """Hold back PyBaMM's advice, which is about choices that our users did not make."""
    level = pybamm.logger.level
    pybamm.logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        pybamm.logger.setLevel(level)
