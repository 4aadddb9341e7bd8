from .benchmark import evaluate, run_benchmark
from .report.plots import plot_charges
from .results.merging import load_results
from .results.results import Results

__all__ = ["Results", "evaluate", "load_results", "plot_charges", "run_benchmark"]
