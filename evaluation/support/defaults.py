"""The defaults that Python and the command line share. Nothing heavy is imported here."""

from pathlib import Path

SCENARIO = "paper"
TIME_LIMIT_S = 600.0
TRAIN_TIME_LIMIT_S = 3600.0
RESULTS_FOLDER = "results"
EPISODES_FOLDER = Path(RESULTS_FOLDER, "episodes")
#: One column of a two-column journal: 3.5 inches.
PDF_WIDTH_MM = 88.9
PAPER_SEEDS = "0-9"
PAPER_FOLDER = Path(RESULTS_FOLDER, "paper")
MAX_CYCLES = 10_000
CAPACITY_STEP = 0.02
