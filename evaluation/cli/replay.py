"""`bfc replay`: play a log's current on a scenario's cell, and compare the readings."""

from pathlib import Path
from typing import Annotated, Any

import typer

from evaluation.cli.log_flags import AsJson, NoPlot, Overwrite, with_log_flags


@with_log_flags
def replay(
    file: Annotated[Path, typer.Argument(help="A log (text or workbook), or a saved dataset.")],
    scenario: Annotated[str, typer.Option(help="The scenario whose cell plays it.")],
    ambient_c: Annotated[float | None, typer.Option(help="The ambient.", show_default="from the log")] = None,
    plot: Annotated[
        Path | None, typer.Option(help="The plot's file.", show_default="FILE.replay.png, here")
    ] = None,
    no_plot: NoPlot = False,
    as_json: AsJson = False,
    overwrite: Overwrite = False,
    **log_flags: Any,
) -> None:
    """Play a log's current on a cell, and show the errors."""
    from bfc_gym import load_scenario
    from evaluation.studies.calibration import views
    from evaluation.studies.calibration.replay import replay, summary
    from evaluation.studies.calibration.simulation import Simulator
    from evaluation.studies.calibration.traces import open_recordings
    from evaluation.studies.lab import outputs

    outputs.check_suffix(plot, ".png")
    outputs.check_outputs([plot], [file], overwrite=overwrite)
    chosen = load_scenario(scenario)
    (recording,) = open_recordings([file], log_flags, [] if ambient_c is None else [ambient_c], chosen)
    replayed = replay(Simulator(chosen.cell, chosen.conditions), recording)
    report = {"scenario": chosen.name, **summary(recording, replayed), "written": {}}
    if not no_plot:
        png = views.plot_replays({file.name: replayed}, f"Replayed on {chosen.name}")
        if path := outputs.save_plot(png, plot, Path(f"{file.name}.replay.png"), report["warnings"]):
            report["written"]["plot"] = path
    outputs.show(report, views.describe_replay(report), as_json=as_json)
