"""Trajectories drawn against the limits. Figures are made without pyplot, so no screen is needed."""

import io
import math
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bfc_gym.problem.limits import RULES, Limits
from bfc_gym.problem.signals import ANODE, CURRENT, HELD_NAMES, THERMAL
from bfc_gym.support.errors import InputError
from evaluation.support.text import printable

# How far above the plating limit the anode's panel reaches.
_ANODE_HEADROOM_V = 0.06
_LEGEND_COLUMNS = 4
_LEGEND_ROW_IN = 0.22
_PANEL_HEIGHT_IN = 3.0
_TITLE_HEIGHT_IN = 0.4
_AXIS_LABEL_HEIGHT_IN = 0.55
# Red is kept for limits and violations.
RED = "#d7191c"
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#6a3d9a", "#8c6d31", "#8a9a00")
_DASHES: tuple[tuple[float, ...], ...] = ((), (4, 1.5), (1, 1.2), (5, 1.2, 1, 1.2))
_NO_METADATA = {
    "png": {"Software": None},
    "svg": dict.fromkeys(("Creator", "Date", "Format", "Type")),
    "pdf": dict.fromkeys(("Creator", "Producer", "CreationDate")),
}


class TrueTypeFigure(Figure):
    """A figure whose PDF and PostScript files embed TrueType fonts. Journals refuse the default, Type 3."""

    def savefig(self, *arguments: Any, **keywords: Any) -> None:
        with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(*arguments, **keywords)


@dataclass(frozen=True)
class Style:
    """How one controller is drawn.

    Attributes:
        colour: The colour of its lines.
        dashes: Matplotlib's dash pattern, which is empty for a solid line.
        tag: The id of its marks in an SVG, by which the report can hide them.
    """

    colour: str
    dashes: tuple[float, ...]
    tag: str


@dataclass(frozen=True)
class Panel:
    """The plot of one signal against time.

    Attributes:
        column: The signal's column in a trajectory.
        label: The label of the vertical axis.
        flags: The violation flags of the signal. That of the lower limit comes first.
        low: The lower limit, if one is to be drawn.
        high: The upper limit, if there is one.
    """

    column: str
    label: str
    flags: tuple[str, ...]
    low: float | None
    high: float | None


def styles_for(names: Iterable[str], references: Collection[str] = ()) -> dict[str, Style]:
    """Give each controller a style. References are black, and dashes are added when the colours run out."""
    styles: dict[str, Style] = {}
    black_count = 0
    coloured_count = 0
    for index, name in enumerate(names):
        if name in references:
            colour = "#000000"
            dash_index = black_count
            black_count += 1
        else:
            dash_index, colour_index = divmod(coloured_count, len(COLOURS))
            colour = COLOURS[colour_index]
            coloured_count += 1
        styles[name] = Style(colour, _DASHES[dash_index % len(_DASHES)], f"entry{index}")
    return styles


def panels_for(limits: Limits, trajectories: Mapping[str, pd.DataFrame]) -> list[Panel]:
    """Return a panel for each limited signal, and one for the heater if all trajectories have one."""
    panels = []
    for signal in limits.shown_signals():
        low, high = (bound if np.isfinite(bound) else None for bound in limits.bounds(signal))
        rules = sorted(
            (rule for rule in RULES if rule.signal == signal), key=lambda rule: -rule.bounds(limits)[0]
        )
        flags = tuple(rule.flag for rule in rules)
        panels.append(Panel(signal.name, signal.label, flags, None if signal == CURRENT else low, high))
    if all(THERMAL.name in trajectory for trajectory in trajectories.values()):
        panels.append(Panel(THERMAL.name, THERMAL.label, (), None, None))
    return panels


def draw_panel(
    axes: Axes,
    panel: Panel,
    trajectories: Mapping[str, pd.DataFrame],
    limits: Limits,
    styles: Mapping[str, Style],
) -> None:
    """Draw one signal of every trajectory, with its limits and a halo on each violation."""
    for name, trajectory in trajectories.items():
        style = styles[name]
        time_s = trajectory["time_s"]
        values = trajectory[panel.column]
        drawstyle = "steps-pre" if panel.column in HELD_NAMES else "default"
        axes.plot(
            time_s,
            values,
            color=style.colour,
            dashes=style.dashes,
            lw=1.3,
            drawstyle=drawstyle,
            gid=style.tag,
        )
        columns = [f"{flag}_violated" for flag in panel.flags if flag not in limits.advisory]
        violated = trajectory.filter(columns).any(axis=1).to_numpy()
        if violated.any():
            # Each stretch of violations gets a dot at both ends, so that a single step shows too.
            previous_violated = np.r_[False, violated[:-1]]
            next_violated = np.r_[violated[1:], False]
            ends = violated & ~(previous_violated & next_violated)
            halo: dict[str, Any] = {"color": RED, "alpha": 0.3, "lw": 5.5, "ms": 6, "mew": 0, "zorder": 1.8}
            axes.plot(
                time_s,
                values.where(violated),
                "o-",
                markevery=list(ends),
                gid=f"{style.tag}-violation",
                **halo,
            )
    # A lower limit far below every curve would only squash them.
    shows_low = panel.low is not None and (panel.high is None or panel.low >= axes.get_ylim()[0])
    is_binding_low = shows_low and panel.flags[0] not in limits.advisory
    for level in (panel.low if is_binding_low else None, panel.high):
        if level is not None:
            axes.axhline(level, color=RED, lw=1, ls="--", zorder=1.9)
    if panel.column == ANODE.name and panel.low is not None:
        _zoom_to_plating_limit(axes, panel.low)
    axes.set(xlabel="Time (s)", ylabel=panel.label)
    axes.set_xlim(left=0)
    axes.locator_params(nbins=6)
    tidy(axes)


def _zoom_to_plating_limit(axes: Axes, limit_v: float) -> None:
    """Cut off the high anode potential of an empty cell, since the millivolts near the limit matter."""
    low_v, high_v = axes.get_ylim()
    lows_v = [pd.Series(line.get_ydata()).min() for line in axes.lines]
    axes.set_ylim(low_v, min(high_v, np.nanmax([limit_v, *lows_v]) + _ANODE_HEADROOM_V))


def tidy(axes: Axes) -> None:
    """Give `axes` the light grid and open frame of all the project's plots."""
    axes.grid(color="#e6e6e6", lw=0.6)
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)


def plot_charges(trajectories: Mapping[str, pd.DataFrame], limits: Limits, *, title: str = "") -> Figure:
    """Plot the current, voltage, temperature and SOC against time, with the limits and their violations.

    Further panels show the anode potential, the core temperature, the power and the amperes, each if it has
    a limit. If every trajectory has `thermal_w`, one more shows the power of the heater or cooler.

    Args:
        trajectories: For each label in the legend, a table such as `Results.trajectory` returns. It needs
            the columns `time_s`, `c_rate`, `voltage_v`, `temperature_c` and `soc`. The further panels
            need `anode_potential_v`, `core_temperature_c`, `power_w` and `current_a`.
        limits: The limits to draw, such as a scenario's `limits`.
        title: The figure's title.

    Returns:
        A Matplotlib figure that is not registered with pyplot. Save it with `savefig`, which embeds
        TrueType fonts in a PDF.

    Raises:
        InputError: If there is no trajectory, or one lacks a column.
    """
    if not trajectories:
        raise InputError("There is nothing to plot. Give at least one trajectory.")
    needed = {"time_s", *(panel.column for panel in panels_for(limits, trajectories))}
    for name, trajectory in trajectories.items():
        missing = needed - set(trajectory)
        if missing:
            raise InputError(f"The trajectory {name!r} cannot be plotted. Add the column {min(missing)}.")
    return draw_charges(
        trajectories, limits, styles_for(trajectories, references=["oracle", "optimum"]), title
    )


def charge_handles(styles: Mapping[str, Style]) -> list[Line2D]:
    """Return the legend's line for each style, then that of a limit, and then that of a violation."""
    handles = [Line2D([], [], color=style.colour, dashes=style.dashes, lw=1.6) for style in styles.values()]
    return [*handles, Line2D([], [], color=RED, lw=1, ls="--"), Line2D([], [], color=RED, lw=5.5, alpha=0.3)]


def legend_label(name: str, width: int = 30) -> str:
    """Fit a name into two lines. A long one loses its start, because names differ most at their ends."""
    name = printable(name)
    if len(name) > 2 * width:
        name = "…" + name[1 - 2 * width :]
    if len(name) <= width:
        return name
    breaks = [index for index in range(len(name) - width, width + 1) if name[index - 1] in " /:,"]
    index = max(breaks, default=width)
    return f"{name[:index].rstrip()}\n{name[index:]}"


def draw_charges(
    trajectories: Mapping[str, pd.DataFrame], limits: Limits, styles: Mapping[str, Style], title: str
) -> Figure:
    """Draw the figure of `plot_charges` in the given styles."""
    panels = panels_for(limits, trajectories)
    handles = charge_handles(styles)
    labels = [legend_label(name) for name in (*styles, "limit", "violation")]

    rows = math.ceil(len(panels) / 2)
    legend_rows = math.ceil(len(labels) / _LEGEND_COLUMNS)
    legend_height_in = _LEGEND_ROW_IN * legend_rows + 0.1
    if any("\n" in label for label in labels):
        legend_height_in *= 1.6
    height_in = _PANEL_HEIGHT_IN * rows + legend_height_in + _TITLE_HEIGHT_IN
    # The margins are fixed, because Matplotlib's automatic layout would double the time of a report.
    figure = TrueTypeFigure(figsize=(10, height_in))
    figure.subplots_adjust(
        left=0.09,
        right=0.98,
        bottom=(legend_height_in + _AXIS_LABEL_HEIGHT_IN) / height_in,
        top=1 - _TITLE_HEIGHT_IN / height_in,
        wspace=0.25,
        hspace=0.24,
    )
    for place, panel in enumerate(panels, start=1):
        axes = figure.add_subplot(rows, 2, place)
        draw_panel(axes, panel, trajectories, limits, styles)
        # Fixed places spare Matplotlib measuring every tick label, and align the labels.
        axes.xaxis.set_label_coords(0.5, -0.12)
        axes.yaxis.set_label_coords(-0.16, 0.5)
    legend = figure.legend(
        handles, labels, loc="lower center", ncols=_LEGEND_COLUMNS, frameon=False, fontsize=9
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    if title:
        figure.suptitle(printable(title), y=1 - 0.1 / height_in, parse_math=False, wrap=False)
    return figure


def render(figure: Figure, form: str, dpi: int = 120) -> bytes:
    """Return the figure as a `png`, `svg` or `pdf` file, without metadata that would differ between runs."""
    content = io.BytesIO()
    with ignoring_missing_glyphs():
        figure.savefig(content, format=form, dpi=dpi, metadata=_NO_METADATA[form])
    return content.getvalue()


@contextmanager
def ignoring_missing_glyphs() -> Iterator[None]:
    """Do not warn if a name is in a script that the font lacks."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield
