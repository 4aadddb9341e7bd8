"""The files that are derived from a run's results, and can be made again from them."""

from pathlib import Path

from bfc_gym.support.files import write_atomically
from evaluation.report.board_text import markdown
from evaluation.results.results import Results
from evaluation.results.store import VIEW_FILES, Destination, plot_file
from evaluation.results.table import keys_of, to_csv
from evaluation.results.trajectory_files import read_trajectory


def write_views(folder: Path, results: Results) -> None:
    from evaluation.report.page import choose_charges, render_page
    from evaluation.report.plots import plot_charges, render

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


def save_copy(results: Results, destination: Destination) -> Path:
    """Write loaded results as a folder of their own, and return it."""
    with destination.open(results.manifest, keys_of(results.episodes)) as store:
        for key, file in results.traces.items():
            assert isinstance(file, Path)
            stamp, episode = read_trajectory(file)
            if stamp == results.manifest.stamp(key):
                store.save(key, episode)
        store.finish(results)
        write_views(store.folder, results)
    return store.folder
