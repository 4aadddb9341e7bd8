"""The defaults that Python and the command line share. Nothing heavy is imported here."""

SCENARIO = "paper"
SEEDS = "0-4"
TIME_LIMIT_S = 600.0
RESULTS_FOLDER = "results"
