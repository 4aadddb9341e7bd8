"""The plot of one episode: what the controller read and estimated, over what was true."""

import math
import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bfc_gym.problem.limits import Limits
from bfc_gym.problem.signals import AMPERES, CORE, CURRENT, OBSERVED, POWER, THERMAL
from evaluation.ranking.metrics import DIAGNOSTIC_PREFIX, READING_PREFIX
from evaluation.report.plots import (
    COLOURS,
    Panel,
    Style,
    TrueTypeFigure,
    charge_handles,
    draw_panel,
    panels_for,
    tidy,
)
from evaluation.support.text import printable

MAX_DIAGNOSTIC_PANELS = 8

_SIGNALS = (*OBSERVED, CORE, POWER, AMPERES, THERMAL)
_TRUE = {"true": Style("#000000", (), "entry0")}
_BLUE, _ORANGE, _GREEN = COLOURS[:3]
# How each kind of column is drawn over a true signal, by its label in the legend.
_OVERLAYS: dict[str, dict[str, Any]] = {
    "extreme within the step": {"color": "#888888", "lw": 0.9, "ls": ":"},
    "requested": {"color": _GREEN, "lw": 1, "ls": "--", "drawstyle": "steps-pre"},
    "reading": {"color": _BLUE, "ls": "none", "marker": ".", "ms": 3, "zorder": 3},
    "estimate": {"color": _ORANGE, "lw": 1.3, "zorder": 3},
    "bound": {"color": _ORANGE, "lw": 1, "ls": "--", "zorder": 3},
}
_PANEL_HEIGHT_IN = 2.5
_TEXT_LINE_IN = 0.18
_CAPTION_WIDTH = 135


def plot_episode(trajectory: pd.DataFrame, limits: Limits, title: str, caption: list[str]) -> Figure:
    """Draw a panel for each signal and each further diagnostic, above the legend and the `caption`."""
    panels = _signal_panels(trajectory, limits)
    overlaid = {
        column for signal in _SIGNALS if signal.name in trajectory for _, column in _overlays(signal.name)
    }
    others = [name for name in trajectory if name.startswith(DIAGNOSTIC_PREFIX) and name not in overlaid]
    others = others[:MAX_DIAGNOSTIC_PANELS]
    lines = [line for text in caption for line in textwrap.wrap(printable(text), _CAPTION_WIDTH)]

    rows = math.ceil((len(panels) + len(others)) / 2)
    caption_height_in = _TEXT_LINE_IN * (len(lines) + 1)
    figure = TrueTypeFigure(
        figsize=(10, _PANEL_HEIGHT_IN * rows + caption_height_in + 0.6), layout="constrained"
    )
    figure.suptitle(printable(title), parse_math=False)
    grid = figure.add_gridspec(2, height_ratios=[_PANEL_HEIGHT_IN * rows, caption_height_in])
    plots = figure.add_subfigure(grid[0])
    footer = figure.add_subfigure(grid[1])
    footer.text(0.02, 0.9, "\n".join(lines), va="top", fontsize=9, linespacing=1.4, parse_math=False)

    shown = set()
    for place, panel in enumerate(panels, start=1):
        axes = plots.add_subplot(rows, 2, place)
        shown |= _draw_overlays(axes, panel.column, trajectory)
        draw_panel(axes, panel, {"true": trajectory}, limits, _TRUE)
    for place, name in enumerate(others, start=len(panels) + 1):
        axes = plots.add_subplot(rows, 2, place)
        axes.plot(trajectory["time_s"], _finite(trajectory[name]), ".-", color=_ORANGE, lw=1.3, ms=2.5)
        axes.set_xlabel("Time (s)")
        axes.set_ylabel(textwrap.fill(name.removeprefix(DIAGNOSTIC_PREFIX), 24), parse_math=False)
        tidy(axes)
    for axes in figure.axes:
        axes.set_xlim(0, 1.02 * max(trajectory["time_s"].max(), 1.0))

    true, limit, violation = charge_handles(_TRUE)
    overlays = {label: Line2D([], [], **style) for label, style in _OVERLAYS.items() if label in shown}
    legend = {"true": true, **overlays, "limit": limit, "violation": violation}
    plots.legend(
        legend.values(), legend, loc="outside upper center", ncols=len(legend), frameon=False, fontsize=9
    )
    return figure


def _signal_panels(trajectory: pd.DataFrame, limits: Limits) -> list[Panel]:
    """Return the panels of a charge, and one for each other signal that the controller estimates."""
    panels = panels_for(limits, {"true": trajectory})
    for signal in _SIGNALS:
        estimates = [column for _, column in _overlays(signal.name) if column.startswith(DIAGNOSTIC_PREFIX)]
        is_estimated = signal.name in trajectory and any(column in trajectory for column in estimates)
        if is_estimated and all(panel.column != signal.name for panel in panels):
            panels.append(Panel(signal.name, signal.label, (), None, None))
    return panels


def _overlays(name: str) -> list[tuple[str, str]]:
    """Return the label and the name of each column that belongs over a signal, if a trajectory has it."""
    return [
        ("extreme within the step", f"lowest_{name}"),
        ("extreme within the step", f"highest_{name}"),
        ("requested", f"requested_{name}"),
        ("reading", READING_PREFIX + name),
        ("estimate", DIAGNOSTIC_PREFIX + name),
        ("bound", DIAGNOSTIC_PREFIX + _bound_name(name, "lower")),
        ("bound", DIAGNOSTIC_PREFIX + _bound_name(name, "upper")),
    ]


def _bound_name(name: str, side: str) -> str:
    """Return the key of a bound on a signal. The side goes before the unit, as in `voltage_upper_v`."""
    quantity, _, unit = name.rpartition("_")
    has_unit = bool(quantity) and name != CURRENT.name
    return f"{quantity}_{side}_{unit}" if has_unit else f"{name}_{side}"


def _draw_overlays(axes: Axes, name: str, trajectory: pd.DataFrame) -> set[str]:
    """Draw what belongs over one signal, and return the labels of what was drawn."""
    labels = set()
    for label, column in _overlays(name):
        if column not in trajectory:
            continue
        values = _finite(trajectory[column])
        # A current that was applied and read just as it was requested is one line.
        repeats_current = name == CURRENT.name and not ((values - trajectory[name]).abs() > 1e-5).any()
        if not repeats_current:
            axes.plot(trajectory["time_s"], values, gid=column, **_OVERLAYS[label])
            labels.add(label)
    return labels


def _finite(values: pd.Series) -> pd.Series:
    """Leave out what is infinite, or too large for Matplotlib to scale."""
    return values.where(values.abs() < np.finfo(np.float32).max)
