"""The charging controllers, and `make`, which builds any of them from its name."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from controllers.base import Controller, Prediction, PredictiveController
    from controllers.loading import make
    from controllers.safety_filter import SafetyFilter

__all__ = ["Controller", "Prediction", "PredictiveController", "SafetyFilter", "make"]

_HOMES = {
    "Controller": "controllers.base",
    "Prediction": "controllers.base",
    "PredictiveController": "controllers.base",
    "SafetyFilter": "controllers.safety_filter",
    "make": "controllers.loading",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name]), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
