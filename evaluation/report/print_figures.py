"""Figures for a paper: each has its own legend, and is laid out for the width at which it is printed."""

import math
import textwrap
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import matplotlib
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bfc_gym.problem.limits import Limits
from evaluation.report.comparisons import POINTS_PER_INCH, Drawn, place_labels
from evaluation.report.plots import (
    Style,
    TrueTypeFigure,
    charge_handles,
    draw_panel,
    ignoring_missing_glyphs,
    legend_label,
    panels_for,
)

MM_PER_INCH = 25.4

_FONT_SIZE_PT = 8.0
_CHARACTERS_PER_INCH = 15
_PANEL_HEIGHT_IN = 1.3
# With its legend and a caption, a figure has to fit on a page.
_MAX_PANELS_HEIGHT_IN = 7.5
_ASPECT = 0.72
_MAX_COMPARISON_HEIGHT_IN = 3.6
# From this width on, a figure spans two columns of a journal, and so do its panels.
_TWO_COLUMNS_IN = 5.5
# Lines that suit a screen are too heavy in a column.
_LINE_SCALE = 0.7


@contextmanager
def print_style() -> Iterator[None]:
    """Set the sizes for print. Make and save a figure within this, as ticks are made when it is saved."""
    sizes = {"font.size": _FONT_SIZE_PT, "axes.linewidth": 0.6, "xtick.labelsize": 7, "ytick.labelsize": 7}
    with matplotlib.rc_context(sizes), ignoring_missing_glyphs():  # type: ignore[arg-type]
        yield


def charges_figure(
    trajectories: Mapping[str, pd.DataFrame],
    limits: Limits,
    styles: Mapping[str, Style],
    until_s: float,
    width_in: float,
) -> Figure:
    """Return the signals of several charges in panels that share their time axis."""
    panels = panels_for(limits, trajectories)
    columns = 2 if width_in >= _TWO_COLUMNS_IN else 1
    rows = math.ceil(len(panels) / columns)
    handles = charge_handles(styles)
    panel_height_in = min(_PANEL_HEIGHT_IN, _MAX_PANELS_HEIGHT_IN / rows)
    figure = TrueTypeFigure(figsize=(width_in, panel_height_in * rows + 0.3), layout="constrained")
    for place, panel in enumerate(panels, start=1):
        axes = figure.add_subplot(rows, columns, place)
        draw_panel(axes, panel, trajectories, limits, styles)
        axes.set_xlim(0, until_s)
        axes.set_ylabel(textwrap.fill(panel.label, int(panel_height_in * _CHARACTERS_PER_INCH)))
        axes.locator_params(axis="y", nbins=4)
        if place <= len(panels) - columns:
            axes.set_xlabel("")
            axes.tick_params(labelbottom=False)
    plotted_lines = [line for axes in figure.axes for line in axes.lines]
    for line in [*plotted_lines, *handles]:
        line.set(lw=_LINE_SCALE * line.get_linewidth(), ms=_LINE_SCALE * line.get_markersize())
    figure.align_ylabels()
    _add_legend(figure, list(zip(handles, [*styles, "limit", "violation"], strict=True)))
    return figure


def comparison_figure(draw: Callable[[Axes], Drawn], width_in: float) -> Figure:
    """Return a figure of one plot that compares entries, which `draw` draws on its axes."""
    figure = TrueTypeFigure(
        figsize=(width_in, min(_ASPECT * width_in, _MAX_COMPARISON_HEIGHT_IN)), layout="constrained"
    )
    axes = figure.subplots()
    drawn = draw(axes)
    _add_legend(figure, drawn.legend)
    figure.draw_without_rendering()  # The labels' places depend on the size of the axes.
    place_labels(axes, drawn.labels, 0.85 * matplotlib.rcParams["font.size"])
    return figure


def _add_legend(figure: Figure, entries: list[tuple[Line2D, str]]) -> None:
    """Put the legend below, in as many columns as fit, and make the figure taller by its height."""
    font_size_pt = 0.85 * matplotlib.rcParams["font.size"]
    width_in, height_in = figure.get_size_inches()
    # A character is about 0.6 of the font's size wide, and a column's line and gaps take about 7 of them.
    characters = int(width_in * POINTS_PER_INCH / (0.6 * font_size_pt)) - 7
    handles = [handle for handle, _ in entries]
    labels = [legend_label(name, characters) for _, name in entries]
    for columns in range(min(len(entries), 6), 0, -1):
        legend = figure.legend(
            handles,
            labels,
            loc="outside lower center",
            ncols=columns,
            frameon=False,
            fontsize=font_size_pt,
            columnspacing=1,
        )
        for text in legend.get_texts():
            text.set_parse_math(False)
        extent = legend.get_window_extent()
        if columns == 1 or extent.width / figure.dpi < 0.97 * width_in:
            figure.set_size_inches(width_in, height_in + extent.height / figure.dpi)
            return
        legend.remove()
