"""The files that are derived from a run's results, and can be made again from them."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

from bfc_gym.support.errors import InputError
from bfc_gym.support.files import write_atomically
from evaluation.ranking.leaderboard import Leaderboard
from evaluation.report.board_text import markdown
from evaluation.report.comparisons import comparable_rows, draw_trade_off, sweep_drawer
from evaluation.report.latex import latex
from evaluation.report.page import PlottedCase, choose_cases, entry_styles, render_page
from evaluation.report.plots import draw_charges, render
from evaluation.report.print_figures import MM_PER_INCH, charges_figure, comparison_figure, print_style
from evaluation.results.results import Results
from evaluation.results.store import (
    LEADERBOARD_CSV,
    LEADERBOARD_LATEX,
    LEADERBOARD_MARKDOWN,
    REPORT,
    SWEEP_PLOT,
    TRADE_OFF_PLOT,
    Destination,
    Store,
    plot_file,
)
from evaluation.results.table import rows_of, to_csv
from evaluation.results.trajectory_files import read_trajectory
from evaluation.support.text import count, file_stem

_SWEEP_PNG_WIDTH_IN = 5.0


def write_views(folder: Path, results: Results, pdf_width_mm: float | None = None) -> None:
    """Write the leaderboard, the HTML report and the plots to `folder`. With a width, add the PDF figures."""
    board = results.board()
    cases = choose_cases(results, board)
    write_atomically(folder / LEADERBOARD_CSV, to_csv(board.table))
    write_atomically(folder / LEADERBOARD_MARKDOWN, markdown(board, results.problems()))
    write_atomically(folder / LEADERBOARD_LATEX, latex(board, results.problems()))
    write_atomically(folder / REPORT, render_page(results, board, cases))

    styles = entry_styles(results, board)
    for case in cases:
        figure = draw_charges(case.trajectories, case.limits, case.own_styles(styles), case.title)
        for axes in figure.axes:
            axes.set_xlim(0, case.until_s)
        write_atomically(plot_file(folder, file_stem(case.scenario), "png"), render(figure, "png"))
    draw_sweeps = sweep_drawer(board, results.manifest)
    with print_style():
        if draw_sweeps:
            figure = comparison_figure(draw_sweeps, _SWEEP_PNG_WIDTH_IN)
            write_atomically(plot_file(folder, SWEEP_PLOT, "png"), render(figure, "png", dpi=200))
        if pdf_width_mm is not None:
            for stem, figure in _print_figures(results, board, cases, pdf_width_mm / MM_PER_INCH):
                write_atomically(plot_file(folder, stem, "pdf"), render(figure, "pdf"))


def _print_figures(
    results: Results, board: Leaderboard, cases: list[PlottedCase], width_in: float
) -> Iterator[tuple[str, Figure]]:
    """Yield each figure of the report for print, with the stem of its file."""
    styles = entry_styles(results, board)
    for case in cases:
        figure = charges_figure(
            case.trajectories, case.limits, case.own_styles(styles), case.until_s, width_in
        )
        yield file_stem(case.scenario), figure
    rows = comparable_rows(board.table)
    if rows:
        yield TRADE_OFF_PLOT, comparison_figure(partial(draw_trade_off, rows=rows, styles=styles), width_in)
    draw_sweeps = sweep_drawer(board, results.manifest)
    if draw_sweeps:
        yield SWEEP_PLOT, comparison_figure(draw_sweeps, width_in)


def save_copy(
    results: Results,
    destination: Destination,
    shown: Results | None = None,
    pdf_width_mm: float | None = None,
) -> Path:
    """Write loaded results as a folder of their own, and return it. It may be one of their sources.

    The views are those of `shown`, if that is given.
    """

    def write(store: Store) -> None:
        damaged = 0
        for key, file in results.traces.items():
            assert isinstance(file, Path)
            try:
                episode_digest, episode = read_trajectory(file)
            except InputError:
                damaged += 1
                continue
            if episode_digest == results.manifest.episode_digest(key):
                store.save(key, episode)
        if damaged:
            results.manifest.warnings.append(
                f"{count(damaged, 'trajectory file')} could not be read, and so not be copied. "
                "The scores do not depend on trajectories."
            )
        store.finish(results)
        write_views(store.folder, shown or results, pdf_width_mm)

    return destination.replace(results.manifest, list(rows_of(results.episodes)), write)
