"""The report's charts, as inline SVG. Each is as wide as a phone."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import matplotlib
import pandas as pd
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bfc_gym.problem.limits import Limits
from evaluation.report.comparisons import Drawn, draw_trade_off, place_labels
from evaluation.report.plots import Style, draw_panel, ignoring_missing_glyphs, panels_for, render
from evaluation.report.print_figures import comparison_figure

_SVG_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "bfc-gym", "font.size": 10.5}


def trajectory_charts(
    trajectories: Mapping[str, pd.DataFrame], limits: Limits, styles: Mapping[str, Style], until_s: float
) -> list[Markup]:
    """Return a chart for each signal, from the start of the charge to `until_s`."""
    charts = []
    with matplotlib.rc_context(_SVG_STYLE):  # type: ignore[arg-type]
        # The charts share their axes, since making those and their ticks takes half of a chart's time.
        axes = _new_axes()
        for panel in panels_for(limits, trajectories):
            for line in list(axes.lines):
                line.remove()
            axes.relim()
            axes.set_autoscale_on(True)
            draw_panel(axes, panel, trajectories, limits, styles)
            axes.set_xlim(0, until_s)
            axes.locator_params(axis="x", nbins=5)
            charts.append(_inline(axes, f"{panel.label} against time"))
    return charts


def trade_off_chart(rows: list[dict[str, Any]], styles: Mapping[str, Style]) -> Markup:
    """Return the chart of the time in violation against the charge time."""
    with matplotlib.rc_context(_SVG_STYLE):  # type: ignore[arg-type]
        axes = _new_axes(height_in=3.6)
        place_labels(axes, draw_trade_off(axes, rows, styles).labels, font_size_pt=9.5)
        return _inline(axes, "Time in violation against charge time")


def sweep_chart(draw: Callable[[Axes], Drawn]) -> Markup:
    """Return the chart of the safe share against the charge time, with its legend."""
    with matplotlib.rc_context(_SVG_STYLE), ignoring_missing_glyphs():  # type: ignore[arg-type]
        [axes] = comparison_figure(draw, width_in=4.4).axes
        return _inline(axes, "Safe share against charge time")


def _new_axes(height_in: float = 2.9) -> Axes:
    margins = {"left": 0.2, "right": 0.96, "bottom": 0.5 / height_in, "top": 0.97}
    axes = Figure(figsize=(4.4, height_in)).subplots(gridspec_kw=margins)
    # Fixed places spare Matplotlib measuring every tick label.
    axes.xaxis.set_label_coords(0.5, -0.12)
    axes.yaxis.set_label_coords(-0.2, 0.5)
    return axes


def _inline(axes: Axes, description: str) -> Markup:
    """Return the figure of `axes` as an `<svg>` element that scales with the page."""
    assert isinstance(axes.figure, Figure)
    svg = render(axes.figure, "svg").decode()
    view_box = re.findall(r'viewBox="[^"]*"', svg)[0]
    body = svg[svg.index(">", svg.index("<svg")) + 1 :]
    # Ids have to be unique in a page, so the entries' tags become attributes and the others go.
    body = re.sub(
        r'<g id="(entry\d+)(-violation)?"',
        lambda tag: f'<g data-entry="{tag[1]}"' + (' class="violation"' if tag[2] else ""),
        body,
    )
    body = re.sub(r'<g id="[^"]*"', "<g", body)
    # Two decimals are enough for coordinates, and keep the page small.
    body = re.sub(r"<[^>]*>", lambda tag: re.sub(r"(\.\d\d)\d+(?=[ \n\"])", r"\1", tag[0]), body)
    return Markup(f'<svg role="img" aria-label="{description}" {view_box}>{" ".join(body.split())}')
