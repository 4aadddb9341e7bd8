"""`bfc episode`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from evaluation.support import defaults


def episode(
    controller: Annotated[
        str, Option("--controller", "-c", metavar="C", help="Such as deepc, cccv,c_rate=1.5 or my.py:Mine.")
    ],
    scenario: Annotated[
        str, Option("--scenario", "-s", metavar="S", help="A name or a TOML file.")
    ] = defaults.SCENARIO,
    seed: Annotated[int, Option(metavar="N", help="The episode's seed.")] = 0,
    salt: Annotated[str, Option(metavar="TEXT", help="The salt of the run, if it had one.")] = "",
    out: Annotated[
        Path, Option(metavar="DIR", help="The folder for the plot and the trajectory.")
    ] = defaults.EPISODES_FOLDER,
    pdf: Annotated[bool, Option("--pdf", help="Write the plot as a PDF, not as a PNG.")] = False,
    post_mortem: Annotated[
        bool, Option("--pdb", help="Start the debugger where the controller raises an exception.")
    ] = False,
) -> None:
    """Run one episode of `bfc bench` in this process, and plot it.

    It has the same data, fit and seeds as there, and breakpoint() works. The exit code is 1 if the
    controller raises an exception.
    """
    import pdb
    from bdb import BdbQuit

    from bfc_gym.support.errors import InputError
    from bfc_gym.support.files import write_atomically
    from controllers.plugins.loading import controller_traceback
    from evaluation.episode import attempt_episode
    from evaluation.report.failures import describe_draws, describe_outcome
    from evaluation.report.plots import render
    from evaluation.results.table import to_csv
    from evaluation.support.text import file_stem

    try:
        result, exception = attempt_episode(controller, scenario, seed, salt)
    except BdbQuit:
        raise typer.Exit(1) from None
    metrics = result.metrics
    if exception is not None and not isinstance(exception, InputError):  # That one explains itself.
        typer.echo(controller_traceback(exception), err=True, nl=False)
    for line in (describe_outcome(metrics), *describe_draws(metrics)):
        typer.echo(line)
    if not result.trajectory.empty:
        stem = file_stem(metrics["scenario"], metrics["controller"], seed)
        form = "pdf" if pdf else "png"
        table_file = out.expanduser() / f"{stem}.csv"
        plot_file = out.expanduser() / f"{stem}.{form}"
        write_atomically(table_file, to_csv(result.trajectory))
        write_atomically(plot_file, render(result.plot(), form))
        typer.echo(f"Trajectory: {table_file}\nPlot: {plot_file}")
    if exception is not None:
        if post_mortem:
            pdb.post_mortem(exception.__traceback__)
        raise typer.Exit(1)
