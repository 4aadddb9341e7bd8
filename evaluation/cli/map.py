"""`bfc map`: tune a table of the current by SOC and temperature, and check it."""

from pathlib import Path
from typing import Annotated, Any

import typer

from evaluation.cli.log_flags import AsJson, NoPlot, Overwrite


def charge_map(
    scenario: Annotated[str, typer.Option("--scenario", "-s", help="A built-in scenario, or a TOML file.")],
    out: Annotated[Path, typer.Option(help="The CSV file to write the map to.")],
    risk: Annotated[
        float, typer.Option(min=0, max=0.2, help="The fraction of the lab's cells that may plate.")
    ] = 0.01,
    generations: Annotated[int, typer.Option(min=0, max=10_000, help="The generations of CMA-ES.")] = 21,
    cells: Annotated[int, typer.Option(min=1, max=100_000, help="The fresh cells of the check.")] = 200,
    seed: Annotated[int, typer.Option(min=0, help="The seed of the lab, and of the check's cells.")] = 0,
    plot: Annotated[
        Path | None,
        typer.Option(help="The PNG file to write the heat map to.", show_default="beside the map"),
    ] = None,
    no_plot: NoPlot = False,
    as_json: AsJson = False,
    overwrite: Overwrite = False,
) -> None:
    """Tune a charge map for a BMS, and check it on fresh cells."""
    from bfc_gym import Lab, collect_data, load_scenario
    from bfc_gym.env import BatteryChargeEnv
    from bfc_gym.support.files import write_atomically
    from controllers.feedback.charge_map.controller import MapController
    from controllers.feedback.charge_map.tuning import tune_map
    from controllers.feedback.protocol.controller import TunedProtocol
    from evaluation.studies import charge_map as study
    from evaluation.studies.lab import outputs

    outputs.check_suffix(out, ".csv")
    outputs.check_suffix(plot, ".png")
    outputs.check_outputs([out, plot], [], overwrite=overwrite)
    settings = TunedProtocol(generations, risk).settings
    loaded = load_scenario(scenario)
    env = BatteryChargeEnv(loaded)
    # Of the offline data, a map uses only the fleet logs.
    data = collect_data(loaded, seed) if loaded.judging.fleet_logs else None
    typer.echo("Tuning in the lab. This takes a few minutes.", err=True)
    with Lab(loaded, seed) as lab:
        write_atomically(out, tune_map(env.task, lab, data, settings).to_csv())

    # What is checked is the file, with its rounding, as `bfc bench` would play it.
    controller = MapController(out)
    summary = study.summarise_check(study.check_map(controller, env, cells, seed))
    report: dict[str, Any] = {"check": summary, "warnings": [], "written": {"map": str(out)}}
    if summary["safe_share"] < min(loaded.judging.pass_share, 1 - risk):
        report["warnings"].append(
            f"Only {summary['safe_share']:.1%} of the cells were charged and safe. A lower --risk helps "
            "against plating, but a map cannot notice a faulty sensor, or a cell that is unlike the lab's."
        )
    if not no_plot:
        png = study.plot_map(controller.map, env.task.capacity_ah, f"The charge map for {loaded.name}")
        outputs.save_plot(png, plot, out.with_suffix(".png"), report)
    lines = [f"The map for {loaded.name}, in closed loop on fresh cells:", *study.describe_check(summary)]
    outputs.print_report(report, lines, as_json=as_json)
