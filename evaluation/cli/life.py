"""`bfc life`: age a cell under each controller."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

from evaluation.cli.bench import Jobs, Overwrite, Seeds, resumable
from evaluation.support import defaults

if TYPE_CHECKING:
    from evaluation.studies.life.tables import Tables

_DEFAULT_CONTROLLERS = ("cccv", "oracle")
_DEFAULT_FOLDER = Path(defaults.RESULTS_FOLDER, "life")


def life(
    scenario: Annotated[
        str, Option("--scenario", "-s", metavar="S", help="A name or a TOML file.")
    ] = "aged-fleet",
    controller: Annotated[
        list[str] | None,
        Option(
            "--controller",
            "-c",
            metavar="C",
            help="As in `bfc bench`; repeatable. By default, cccv and oracle.",
        ),
    ] = None,
    seeds: Seeds = "0-2",
    max_cycles: Annotated[
        int, Option(metavar="N", help="Stop a life after this many cycles.")
    ] = defaults.MAX_CYCLES,
    plating_factor: Annotated[
        list[float] | None,
        Option(metavar="X", help="A factor on the plating rate; repeatable. By default, 1."),
    ] = None,
    capacity_step: Annotated[
        float,
        Option(
            metavar="FRACTION", help="The most capacity lost between simulated charges. 0 simulates each."
        ),
    ] = defaults.CAPACITY_STEP,
    jobs: Jobs = None,
    time_limit: Annotated[
        float, Option(metavar="SECONDS", help="Stop a life or a training after this long, as an error.")
    ] = defaults.TRAIN_TIME_LIMIT_S,
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the results.")] = _DEFAULT_FOLDER,
    overwrite: Overwrite = False,
) -> None:
    """Age a new cell under each controller, to 80 % of its capacity.

    The cycles compare controllers, and predict no warranty. If a run is stopped, the same command resumes it.
    """
    from evaluation.running.request import new_request
    from evaluation.studies.life.run import life_settings, run_study
    from evaluation.studies.life.store import LIVES

    variants = life_settings(max_cycles, capacity_step, plating_factor or [1.0])
    request = new_request(
        controller or _DEFAULT_CONTROLLERS,
        scenario,
        seeds,
        jobs,
        scheduler=None,
        time_limit_s=time_limit,
        train_time_limit_s=time_limit,
    )
    with resumable():
        tables = run_study(request, variants, out.expanduser(), overwrite)
    _print_summary(tables)
    typer.echo(f"Lives, with their plots beside them: {out / LIVES}")


def _print_summary(tables: "Tables") -> None:
    from rich.table import Column, Table

    from evaluation.report.board_text import plain_console
    from evaluation.studies.life.simulation import WORN_OUT

    headers = ("Plating", "Cycles", "Range", "Charge (min)", "Unsafe", "Plated")
    table = Table(
        Column("Controller", overflow="fold"),
        *(Column(header, justify="right") for header in headers),
        box=None,
        pad_edge=False,
    )
    for row in tables.summary().to_dict("records"):
        has_charged = row["most_cycles"] > 0
        table.add_row(
            row["controller"],
            f"× {row['plating_factor']:.3g}",
            f"{row['cycles']:,.0f}",
            f"{row['fewest_cycles']:,}-{row['most_cycles']:,}",
            f"{row['mean_charge_time_s'] / 60:.1f}" if has_charged else "",
            f"{row['unsafe_share']:.0%}" if has_charged else "",
            f"{row['plated_lithium']:.1%}",
        )
    plain_console().print(table)

    cut_short = tables.lives[tables.lives["ended_by"] != WORN_OUT]
    for (name, ended_by), lives in cut_short.groupby(["controller", "ended_by"], sort=False):
        reason = lives["error"].iloc[0] or ended_by
        total = (tables.lives["controller"] == name).sum()
        typer.echo(f"Warning: {name} ended early in {len(lives)} of {total} lives: {reason}", err=True)
