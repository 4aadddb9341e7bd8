"""`bfc bench`, and the parts that `bfc paper` and `bfc life` share with it."""

import atexit
import gc
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from evaluation.cli.report import Pdf, PdfWidth, chosen_pdf_width_mm, destination_for, show
from evaluation.support import defaults

_INTERRUPTED_EXIT_CODE = 130

Seeds = Annotated[str, Option(metavar="RANGE", help="Such as 3, 0-4 or 0-4,7.")]
Jobs = Annotated[
    int | None, Option("--jobs", "-j", metavar="N", help="Worker processes. By default, one for each core.")
]
Overwrite = Annotated[
    bool, Option("--overwrite", help="Once this run has finished, delete the other results in --out.")
]


def bench(
    suite: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="A suite of scenarios, such as full, challenge or field."),
    ] = None,
    scenario: Annotated[
        list[str] | None,
        Option("--scenario", "-s", metavar="S", help="A name or a TOML file; repeatable. By default, paper."),
    ] = None,
    controller: Annotated[
        list[str] | None,
        Option(
            "--controller",
            "-c",
            metavar="C",
            help="Such as deepc, cccv,c_rate=1.5 or my.py:Mine, or with a label, Ours=my.py:Mine; "
            "repeatable. By default, the built-in ones.",
        ),
    ] = None,
    seeds: Annotated[
        str | None,
        Option(metavar="RANGE", help="Such as 3, 0-4 or 0-4,7. By default, the scenarios' own."),
    ] = None,
    jobs: Jobs = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run the episodes on this Dask scheduler.")
    ] = None,
    time_limit: Annotated[
        float, Option(metavar="SECONDS", help="Stop an episode after this long, and record it as an error.")
    ] = defaults.TIME_LIMIT_S,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="The folder for the results. By default, results/run-N.")
    ] = None,
    overwrite: Overwrite = False,
    salt: Annotated[
        str, Option(metavar="TEXT", help="Mixed into every draw, for episodes that no entry has seen.")
    ] = "",
    train_time_limit: Annotated[
        float, Option(metavar="SECONDS", help="Stop a fit and training for a block of seeds after this long.")
    ] = defaults.TRAIN_TIME_LIMIT_S,
    sweep: Annotated[
        list[str] | None,
        Option(metavar="NAME=1,2,3", help="An entry for each value of the controllers' option; repeatable."),
    ] = None,
    published: Annotated[
        bool, Option("--published", help="Rank beside the published entries, on their seeds and salt.")
    ] = False,
    pdf: Pdf = False,
    pdf_width: PdfWidth = None,
) -> None:
    """Run controllers on scenarios, and rank them.

    If a run is stopped, the same command resumes it.
    """
    from bfc_gym.problem.scenario_files import SUITES
    from bfc_gym.support.errors import match_name
    from evaluation.benchmark import run_request
    from evaluation.running.request import new_request
    from evaluation.running.sweeps import parse_sweep

    scenarios: list[str] = []
    for name in suite or ():
        scenarios += SUITES[match_name("suite", name, SUITES)]
    scenarios += scenario or ()
    if not scenarios:
        scenarios = [defaults.SCENARIO]
    request = new_request(
        controller or None,
        scenarios,
        seeds,
        jobs,
        scheduler,
        time_limit,
        train_time_limit,
        salt,
        parse_sweep(sweep or ()),
        published,
    )
    pdf_width_mm = chosen_pdf_width_mm(pdf, pdf_width)
    destination = destination_for(out, overwrite, series="run")
    with resumable():
        results = run_request(request, destination, show_progress=True, pdf_width_mm=pdf_width_mm)
    assert results.folder is not None
    show(results, results.folder)
    # All files are closed, so spare the exit a garbage collection through every imported library.
    atexit.register(gc.freeze)


@contextmanager
def resumable() -> Iterator[None]:
    """On Ctrl-C, tell the user how to resume the run, and exit."""
    try:
        yield
    except KeyboardInterrupt:
        typer.echo("Stopped. The finished episodes are kept, and the same command resumes the run.", err=True)
        raise typer.Exit(_INTERRUPTED_EXIT_CODE) from None
