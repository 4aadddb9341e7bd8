"""The defaults that Python and the command line share. Nothing heavy is imported here."""

from pathlib import Path

SCENARIO = "paper"
TIME_LIMIT_S = 600.0
TRAIN_TIME_LIMIT_S = 3600.0
RESULTS_FOLDER = "results"
PAPER_SEEDS = "0-9"
PAPER_FOLDER = Path(RESULTS_FOLDER, "paper")
