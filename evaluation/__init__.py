"""The judge: runs controllers on scenarios, and ranks and plots the results."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from evaluation.benchmark import evaluate, run_benchmark
    from evaluation.merging import load_results
    from evaluation.plots import plot_charges
    from evaluation.results import Results

__all__ = ["Results", "evaluate", "load_results", "plot_charges", "run_benchmark"]

# Lazy, so that `bfc --help` and the workers do not wait for pandas and matplotlib.
_MODULES = {
    "Results": "results",
    "evaluate": "benchmark",
    "load_results": "merging",
    "plot_charges": "plots",
    "run_benchmark": "benchmark",
}


def __getattr__(name: str) -> Any:
    if module := _MODULES.get(name):
        return getattr(importlib.import_module(f".{module}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
