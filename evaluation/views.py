"""The files that are derived from a run's results, and can be made again from them."""

from pathlib import Path

from bfc_gym.files import write_atomically
from evaluation.board_text import markdown
from evaluation.results import Results
from evaluation.table import to_csv
from evaluation.text import file_stem

REPORT = "report.html"
VIEW_FILES = ("leaderboard.csv", "leaderboard.md", REPORT)


def plot_file(folder: Path, scenario: str) -> Path:
    return folder / "plots" / f"{file_stem(scenario)}.png"


def write_views(folder: Path, results: Results) -> None:
    from evaluation.plots import plot_charges, render
    from evaluation.report.page import choose_charges, render_page

    board = results.board()
    charges = choose_charges(results, board)
    texts = to_csv(board.table), markdown(board, results.problems()), render_page(results, board, charges)
    for name, text in zip(VIEW_FILES, texts, strict=True):
        write_atomically(folder / name, text)
    for each in charges:
        figure = plot_charges(each.trajectories, each.limits, title=f"{each.scenario}, seed {each.seed}")
        for axes in figure.axes:
            axes.set_xlim(0, each.until_s)
        write_atomically(plot_file(folder, each.scenario), render(figure, "png"))
