"""The `bfc` command. Nothing heavy is imported until a command runs, so that `--help` is quick."""

import io
import logging
import sys
import warnings
from typing import Annotated

import typer

from evaluation.cli.bench import bench
from evaluation.cli.calibrate import calibrate
from evaluation.cli.data import data
from evaluation.cli.episode import episode
from evaluation.cli.fit import fit
from evaluation.cli.life import life
from evaluation.cli.list import list_names
from evaluation.cli.map import charge_map
from evaluation.cli.paper import paper
from evaluation.cli.replay import replay
from evaluation.cli.report import report
from evaluation.cli.train import train

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command()(bench)
app.command()(episode)
app.command("list")(list_names)
app.command()(life)
app.command()(paper)
app.command()(report)
app.command()(train)
app.command()(data)
app.command()(fit)
app.command()(replay)
app.command()(calibrate)
app.command("map")(charge_map)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(f"bfc-gym {version('bfc-gym')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """A benchmark for lithium-ion fast-charging control. Start with `bfc bench`."""


def main() -> None:
    """Run `bfc`. Bad input gives a message and exit code 2, without a traceback."""
    # With a read-only home, matplotlib works from a temporary folder, and need not say so.
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # A name may have characters that the encoding lacks.
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    try:
        app(prog_name="bfc")
    except (ValueError, OSError) as error:
        from bfc_gym.support.errors import InputError

        if not isinstance(error, InputError | OSError):
            raise
        typer.echo(f"Error: {error}", err=True)
        sys.exit(2)
