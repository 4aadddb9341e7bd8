"""The charging controllers, and `make`, which builds any of them from its name."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from controllers.base import Controller, Prediction, PredictiveController
    from controllers.deepc.cvxpy_form import CvxpyDeePC
    from controllers.fitted import Fitted, save_fitted
    from controllers.loading import make
    from controllers.safety_filter import SafetyFilter, SafetyFilterWrapper

__all__ = [
    "Controller",
    "CvxpyDeePC",
    "Fitted",
    "Prediction",
    "PredictiveController",
    "SafetyFilter",
    "SafetyFilterWrapper",
    "make",
    "save_fitted",
]

_HOMES = {
    "Controller": "base",
    "CvxpyDeePC": "deepc.cvxpy_form",
    "Fitted": "fitted",
    "Prediction": "base",
    "PredictiveController": "base",
    "SafetyFilter": "safety_filter",
    "SafetyFilterWrapper": "safety_filter",
    "make": "loading",
    "save_fitted": "fitted",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
