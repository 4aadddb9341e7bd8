"""The fast-charging problem: `BatteryCharge-v0`, its scenarios and its data."""

import importlib
from typing import TYPE_CHECKING, Any

import gymnasium

if TYPE_CHECKING:
    from bfc_gym.dataset import Dataset, Run
    from bfc_gym.errors import InputError
    from bfc_gym.excitation import collect_data
    from bfc_gym.logs import read_log
    from bfc_gym.scenario import Scenario
    from bfc_gym.scenario_files import SUITES, load_scenario
    from bfc_gym.task import Limits, Measurement, Task

__all__ = [
    "SUITES",
    "Dataset",
    "InputError",
    "Limits",
    "Measurement",
    "Run",
    "Scenario",
    "Task",
    "collect_data",
    "load_scenario",
    "read_log",
]

_HOMES = {
    "SUITES": "scenario_files",
    "Dataset": "dataset",
    "InputError": "errors",
    "Limits": "task",
    "Measurement": "task",
    "Run": "dataset",
    "Scenario": "scenario",
    "Task": "task",
    "collect_data": "excitation",
    "load_scenario": "scenario_files",
    "read_log": "logs",
}

gymnasium.register(
    "BatteryCharge-v0",
    entry_point="bfc_gym.env:BatteryChargeEnv",
    vector_entry_point="bfc_gym.vector_env:BatteryChargeVectorEnv",
)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
