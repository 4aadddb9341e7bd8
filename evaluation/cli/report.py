"""`bfc report`, and the parts that `bfc bench` shares with it."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from evaluation.support import defaults

if TYPE_CHECKING:
    from evaluation.results.results import Results
    from evaluation.results.store import Destination

_PDF_WIDTH_RANGE_MM = (60, 300)
# The terminal gives the command that repeats a failure for this many entries. The report has them all.
_MAX_REPEATED_ENTRIES = 3

Pdf = Annotated[bool, Option("--pdf", help="Also write the figures as PDF, in a journal's column width.")]
PdfWidth = Annotated[
    float | None,
    Option(metavar="MM", help=f"Write the PDF figures in this width, not in {defaults.PDF_WIDTH_MM} mm."),
]


def report(
    folders: Annotated[list[Path], Argument(metavar="DIR...", help="Folders that `bfc bench` wrote.")],
    out: Annotated[
        Path | None,
        Option(metavar="DIR", help="Where to write. By default, in place; for several, results/merged-N."),
    ] = None,
    overwrite: Annotated[
        bool, Option("--overwrite", help="Delete the results in --out that are not part of these runs.")
    ] = False,
    published: Annotated[bool, Option("--published", help="Rank beside the published entries.")] = False,
    pdf: Pdf = False,
    pdf_width: PdfWidth = None,
) -> None:
    """Rebuild the report of a run, or merge runs into one."""
    from evaluation.report.views import save_copy, write_views
    from evaluation.results.merging import load_results, with_published

    pdf_width_mm = chosen_pdf_width_mm(pdf, pdf_width)
    results = load_results(*folders)
    shown = with_published(results) if published else results
    if results.folder is not None and (out is None or out.expanduser().resolve() == results.folder.resolve()):
        write_views(results.folder, shown, pdf_width_mm)
        show(shown, results.folder)
    else:
        destination = destination_for(out, overwrite, series="merged")
        folder = save_copy(results, destination, shown, pdf_width_mm)
        show(shown, folder)


def chosen_pdf_width_mm(pdf: bool, width_mm: float | None) -> float | None:
    """Return the width of the PDF figures, or None if there are to be none."""
    from bfc_gym.support.errors import InputError

    if width_mm is None:
        return defaults.PDF_WIDTH_MM if pdf else None
    narrowest_mm, widest_mm = _PDF_WIDTH_RANGE_MM
    if not narrowest_mm <= width_mm <= widest_mm:
        raise InputError(
            f"--pdf-width is {width_mm:g}. Give millimetres, from {narrowest_mm} to {widest_mm}."
        )
    return width_mm


def destination_for(out: Path | None, overwrite: bool, series: str) -> "Destination":
    """Return the destination for `--out`, or else for the numbered folders `results/<series>-N`."""
    from bfc_gym.support.errors import InputError
    from evaluation.results.store import Destination

    if out is None and overwrite:
        raise InputError("--overwrite needs --out. Without it, a run takes a folder where nothing is lost.")
    if out is None:
        return Destination(Path(defaults.RESULTS_FOLDER), series=series)
    return Destination(out.expanduser(), overwrite)


def show(results: "Results", folder: Path) -> None:
    """Print the leaderboard, the commands that repeat the worst failures, and the path of the report."""
    from evaluation.report.board_text import print_leaderboard
    from evaluation.report.failures import worst_failure_commands
    from evaluation.results.store import REPORT

    board = results.board()
    print_leaderboard(board, results.problems())
    commands = worst_failure_commands(results, board)[:_MAX_REPEATED_ENTRIES]
    if commands:
        typer.echo("To repeat and plot an entry's worst failure:")
    for command in commands:
        typer.echo(f"  {command}")
    typer.echo(f"Report: {folder / REPORT}")
