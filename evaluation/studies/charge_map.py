"""The work behind `bfc map`: checking a charge map in closed loop, and drawing it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bfc_gym.env import BatteryChargeEnv
from controllers.base import Controller
from controllers.feedback.charge_map.table import ChargeMap
from controllers.toolkit.episode import play
from evaluation.running.seeds import random_streams
from evaluation.studies.lab.outputs import format_table
from evaluation.studies.lab.plots import to_png

# Keeps the cells of the check apart from those that `bfc bench` scores.
_SALT = "charge map"
# The charges are summarised in bands of the starting temperature, which are this wide.
_BAND_K = 5


def check_map(controller: Controller, env: BatteryChargeEnv, cells: int, seed: int) -> pd.DataFrame:
    """Charge fresh cells of the scored population. Return a row for each, with any flags that it raised."""

    def charges() -> Iterator[dict[str, Any]]:
        for cell in range(cells):
            observation, start = env.reset(seed=random_streams(cell, salt=f"{_SALT} {seed}").episode)
            controller.reset(env.task, 0)
            infos = [step.info for step in play(controller, env, observation, start)]
            raised = {flag for info in infos for flag, is_raised in info["violations"].items() if is_raised}
            failures = raised - set(env.task.limits.advisory)
            if infos[-1]["outcome"] != "charged":
                failures.add(infos[-1]["outcome"])
            yield {
                "start_c": start["temperature_c"],
                "time_s": infos[-1].get("charge_time_s", np.nan),
                "failures": sorted(failures),
            }

    return pd.DataFrame(charges())


def summarise_check(charges: pd.DataFrame) -> dict[str, Any]:
    """Return the figures of all charges, with those of each band of starting temperatures."""

    def figures(group: pd.DataFrame) -> dict[str, Any]:
        times_s = group["time_s"].dropna()
        return {
            "cells": len(group),
            "safe_share": float((group["failures"].map(len) == 0).mean()),
            "mean_time_s": float(times_s.mean()) if len(times_s) else None,
            "longest_time_s": float(times_s.max()) if len(times_s) else None,
            "failures": {
                flag: int(count) for flag, count in group["failures"].explode().value_counts().items()
            },
        }

    # The rounding keeps a start at a band's edge, such as 25 °C, from falling just below it.
    lowest_c = (charges["start_c"].round(6) // _BAND_K * _BAND_K).astype(int)
    bands = [
        {"from_c": start_c, "to_c": start_c + _BAND_K, **figures(charges[lowest_c == start_c])}
        for start_c in sorted(set(lowest_c.tolist()))
    ]
    return {**figures(charges), "by_start": bands}


def describe_check(summary: dict[str, Any]) -> list[str]:
    """Return the summary as the lines of a table."""

    def row(name: str, figures: dict[str, Any]) -> list[str]:
        times_s = (figures["mean_time_s"], figures["longest_time_s"])
        minutes = ["-" if time_s is None else f"{time_s / 60:.1f} min" for time_s in times_s]
        failures = ", ".join(f"{flag} in {count}" for flag, count in figures["failures"].items())
        return [name, str(figures["cells"]), f"{figures['safe_share']:.1%}", *minutes, failures]

    header = ["Start", "Cells", "Charged and safe", "Mean time", "Longest", "Failures"]
    bands = [row(f"{band['from_c']} to {band['to_c']} °C", band) for band in summary["by_start"]]
    return format_table([header, *bands, row("All", summary)])


def plot_map(charge_map: ChargeMap, capacity_ah: float, title: str) -> bytes:
    """Draw the current and the voltage ceiling as heat maps. Where no current may flow, both are grey."""
    assert charge_map.voltage_v is not None
    c_rate = charge_map.c_rates_for(capacity_ah)
    figure = Figure(figsize=(11, 4.6), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    tables = {
        "Current limit (C)": (c_rate, "viridis"),
        "Voltage ceiling (V)": (charge_map.voltage_v, "magma"),
    }
    bars = []
    for panel, (label, (table, colours)) in zip(panels, tables.items(), strict=True):
        shown = np.ma.masked_where(c_rate == 0, table)
        mesh = panel.pcolormesh(100 * charge_map.soc, charge_map.temperature_c, shown, cmap=colours)
        panel.set(xlabel="Measured SOC (%)", title=label, facecolor="lightgrey")
        bars.append(figure.colorbar(mesh, ax=panel))
    panels[0].set_ylabel("Measured temperature (°C)")
    amperes = bars[0].ax.secondary_yaxis(
        "left", functions=(lambda c: np.multiply(c, capacity_ah), lambda a: np.divide(a, capacity_ah))
    )
    amperes.set_ylabel("A")
    bars[0].set_label("C")
    bars[1].set_label("V")
    return to_png(figure, title)
