from .benchmark import evaluate, run_benchmark
from .episode import Episode, run_episode
from .report.plots import plot_charges
from .results.merging import load_results
from .results.results import Results

__all__ = ["Episode", "Results", "evaluate", "load_results", "plot_charges", "run_benchmark", "run_episode"]
