"""The two figures of a study: the capacity over a life, and the life against the charge time."""

import math
import textwrap
from typing import Any

from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from evaluation.report.plots import COLOURS, styles_for, tidy
from evaluation.studies.life.simulation import END_OF_LIFE
from evaluation.studies.life.tables import Tables
from evaluation.studies.life.worker import CAUSES

_MAX_COLUMNS = 4
_MAX_PANELS = 24
_MAX_NAME_LENGTH = 32
# There is one more shape than there are colours, so that a colour returns with another shape.
_MARKERS = "osD^vPX><"
# Markers are hollow, so that points which coincide all show. A life that was cut short has this pale fill.
_CUT_SHORT_OPACITY = 0.35
_MARKER_EDGE_PT = 1.2


def plot_capacity(tables: Tables) -> Figure:
    """Plot the capacity against the cycles by the cause of its loss, for each controller's median life."""
    plating_factor = tables.lives["plating_factor"].iloc[0]
    lives = tables.lives[tables.lives["plating_factor"] == plating_factor].dropna(subset="cycles")
    names = list(dict.fromkeys(lives["controller"]))[:_MAX_PANELS]
    columns = max(min(len(names), _MAX_COLUMNS), 1)
    rows = max(math.ceil(len(names) / columns), 1)
    figure = Figure(figsize=(max(2.7 * columns, 5.5), 2.5 * rows + 0.7), layout="constrained")
    panels = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
    for axes, name in zip(panels, names, strict=False):
        own = lives[lives["controller"] == name].sort_values("cycles", kind="stable")
        seed = own["seed"].iloc[(len(own) - 1) // 2]
        steps = tables.histories
        steps = steps[(steps["controller"] == name) & (steps["seed"] == seed)]
        steps = steps[steps["plating_factor"] == plating_factor]
        upper = 100.0
        for (column, cause), colour in zip(CAUSES.items(), COLOURS, strict=False):
            lower = upper - 100 * steps[column]
            axes.fill_between(steps["cycles"], lower, upper, color=colour, alpha=0.75, lw=0, label=cause)
            upper = lower
        axes.plot(steps["cycles"], upper, color="black", lw=1.2)
        axes.axhline(100 * END_OF_LIFE, color="grey", lw=0.8, dashes=(4, 2))
        axes.set_title(f"{_shortened(name)}, seed {seed}", fontsize=9, parse_math=False)
        axes.set(xlim=(0, max(steps["cycles"].max(), 1)), ylim=(100 * END_OF_LIFE - 1, 100))
        axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
        axes.yaxis.set_major_locator(MaxNLocator(5, steps=[5]))
        tidy(axes)
    for axes in panels[len(names) :]:
        axes.set_axis_off()
    if names:
        figure.legend(
            *panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
        )
    figure.supxlabel("Cycles", fontsize=10)
    figure.supylabel("Capacity (% of the first)", fontsize=10)
    return figure


def plot_life_against_time(tables: Tables) -> Figure:
    """Plot each controller's mean life against its mean charge time, in a panel for each plating factor."""
    summary = tables.summary().dropna(subset="mean_charge_time_s")
    factors = sorted(set(tables.lives["plating_factor"]))
    styles = styles_for(dict.fromkeys(summary["controller"]), tables.references)
    markers = {
        name: "*" if name in tables.references else _MARKERS[index % len(_MARKERS)]
        for index, name in enumerate(styles)
    }
    figure = Figure(figsize=(3.1 * len(factors) + 3.0, 4.0), layout="constrained")
    panels = figure.subplots(1, len(factors), sharex=True, sharey=True, squeeze=False).ravel()
    for axes, factor in zip(panels, factors, strict=True):
        for row in summary[summary["plating_factor"] == factor].to_dict("records"):
            name = row["controller"]
            colour = styles[name].colour
            minutes = row["mean_charge_time_s"] / 60
            axes.vlines(minutes, max(row["fewest_cycles"], 1), row["most_cycles"], colour, lw=1, alpha=0.5)
            axes.plot(minutes, row["cycles"], **_marker_style(markers[name], colour, row["cut_short"] > 0))
        axes.set_title(f"Plating rate × {factor:.3g}", fontsize=10)
        axes.set(xlabel="Mean charge time (min)", yscale="log")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        axes.yaxis.set_minor_formatter(NullFormatter())
        tidy(axes)
    panels[0].set_ylabel(f"Cycles to {100 * END_OF_LIFE:.0f} % of the capacity")

    handles = [Line2D([], [], **_marker_style(markers[name], style.colour)) for name, style in styles.items()]
    labels = [_shortened(name) for name in styles]
    handles.append(Line2D([], [], color="grey", marker="|", ms=12, ls=""))
    labels.append("Range over the seeds")
    if summary["cut_short"].any():
        handles.append(Line2D([], [], **_marker_style("o", "grey", is_cut_short=True)))
        labels.append("A life was cut short")
    legend = figure.legend(handles, labels, loc="outside right center", frameon=False, fontsize=9)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure


def _marker_style(marker: str, colour: str, is_cut_short: bool = False) -> dict[str, Any]:
    face = to_rgba(colour, _CUT_SHORT_OPACITY) if is_cut_short else "none"
    size_pt = 11 if marker == "*" else 8
    return {"marker": marker, "color": colour, "mfc": face, "ms": size_pt, "mew": _MARKER_EDGE_PT, "ls": ""}


def _shortened(name: str) -> str:
    return textwrap.fill(name, _MAX_NAME_LENGTH, max_lines=2, placeholder="…")
