"""The plots that compare entries over a whole run: the trade-off of time and violation, and the sweeps."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from evaluation.ranking.leaderboard import Leaderboard
from evaluation.report.board_text import cells
from evaluation.report.plots import RED, Style, styles_for, tidy
from evaluation.results.manifest import Manifest
from evaluation.support.text import printable

#: Beside a sweep, the references and this many of the best other entries are drawn.
MAX_RIVALS = 4
POINTS_PER_INCH = 72

_RIVAL_MARKERS = "sD^v"
_MAX_VALUE_LENGTH = 12


class PointLabel(NamedTuple):
    """A short text that belongs to a point of a plot."""

    point: tuple[float, float]
    text: str
    style: Style


class Drawn(NamedTuple):
    """What is left to add to a plot once its layout is fixed: the legend's entries and the labels."""

    legend: list[tuple[Line2D, str]]
    labels: list[PointLabel]


def comparable_rows(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Return the rows of a leaderboard that ran the same episodes as the others, and have a time."""
    return (
        table[table["role"] != "unranked"]
        .dropna(subset=["mean_time_s", "violation_time_s"])
        .to_dict("records")
    )


def draw_trade_off(axes: Axes, rows: list[dict[str, Any]], styles: Mapping[str, Style]) -> Drawn:
    """Draw each entry's time in violation against its charge time."""
    drawn = Drawn([], [])
    for row in rows:
        style = styles[row["controller"]]
        point = row["mean_time_s"], row["violation_time_s"]
        face = "white" if style.dashes else None
        [marker] = axes.plot(*point, "o", color=style.colour, mfc=face, mew=1.6, gid=style.tag)
        rank = cells(row)["rank"]
        drawn.legend.append((marker, f"{rank} {row['controller']}"))
        drawn.labels.append(PointLabel(point, rank, style))
    axes.set_yscale("symlog", linthresh=10, linscale=0.5)
    axes.set_ylim(-4, max(100, 4 * max(row["violation_time_s"] for row in rows)))
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    _finish_time_axis(axes, "Time in violation (s)")
    return drawn


def sweep_drawer(board: Leaderboard, manifest: Manifest) -> Callable[[Axes], Drawn] | None:
    """Return the function that draws a run's sweeps on given axes, or None if there are none to draw."""
    rows = comparable_rows(board.table)
    families = _families(rows, manifest)
    if not families:
        return None
    return partial(_draw_sweeps, families=families, rows=rows, gate_share=board.gate_share)


def _families(rows: list[dict[str, Any]], manifest: Manifest) -> dict[str, list[dict[str, Any]]]:
    """Return the rows of each family of a sweep, in the order of their values, by its name in the legend."""
    by_name = {row["controller"]: row for row in rows}
    families: dict[str, list[dict[str, Any]]] = {}
    for name, record in manifest.controllers.items():
        if record.family and name in by_name:
            row = {**by_name[name], "value": record.swept_value}
            families.setdefault(f"{record.family}, by {record.swept_option}", []).append(row)
    return {name: _by_value(members) for name, members in families.items()}


def _by_value(members: list[dict[str, Any]]) -> list[dict[str, Any]]:
    try:
        return sorted(members, key=lambda row: float(row["value"]))
    except ValueError:
        return members


def _draw_sweeps(
    axes: Axes, families: Mapping[str, list[dict[str, Any]]], rows: list[dict[str, Any]], gate_share: float
) -> Drawn:
    """Draw the safe share against the time: a line for each family, and points for other entries."""
    drawn = Drawn([], [])
    for name, style in styles_for(families).items():
        members = families[name]
        times_s = [row["mean_time_s"] for row in members]
        shares = [100 * row["success_share"] for row in members]
        lows = [100 * row["success_share_low"] for row in members]
        highs = [100 * row["success_share_high"] for row in members]
        axes.vlines(times_s, lows, highs, color=style.colour, lw=1, alpha=0.35)
        [line] = axes.plot(times_s, shares, "o-", color=style.colour, lw=1.3, ms=4.5)
        line.set_dashes(style.dashes)
        drawn.legend.append((line, name))
        for row, point in zip(members, zip(times_s, shares, strict=True), strict=True):
            drawn.labels.append(PointLabel(point, printable(row["value"])[:_MAX_VALUE_LENGTH], style))

    swept = {row["controller"] for members in families.values() for row in members}
    others = [row for row in rows if row["controller"] not in swept]
    references = [row for row in others if row["role"] == "reference"]
    rivals = [row for row in others if row["role"] != "reference"][:MAX_RIVALS]
    looks = [(row, marker, "#000000") for row, marker in zip(references, "*x", strict=False)]
    looks += [(row, marker, "#666666") for row, marker in zip(rivals, _RIVAL_MARKERS, strict=False)]
    for row, marker, colour in looks:
        point = row["mean_time_s"], 100 * row["success_share"]
        [mark] = axes.plot(*point, marker, color=colour, mfc="none", ms=5.5, mew=0.9)
        drawn.legend.append((mark, row["controller"]))
    drawn.legend.append((axes.axhline(100 * gate_share, color=RED, lw=0.8, ls="--", zorder=1.9), "gate"))

    lowest = max(axes.get_ylim()[0], -4.0)
    axes.set_ylim(lowest, 100 + 0.25 * (100 - lowest))  # The labels need space above 100 %.
    axes.set_yticks([tick for tick in axes.get_yticks() if max(lowest, 0) <= tick <= 100])
    _finish_time_axis(axes, "Charged and safe (%)")
    return drawn


def _finish_time_axis(axes: Axes, y_label: str) -> None:
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))
    axes.margins(x=0.1)
    axes.autoscale_view(scaley=False)
    axes.set(xlabel="Time (s)", ylabel=y_label)
    tidy(axes)


def place_labels(axes: Axes, labels: list[PointLabel], font_size_pt: float) -> None:
    """Put each label at the nearest free place above its point. All safe entries lie on one line."""
    to_points = POINTS_PER_INCH / axes.figure.dpi
    line_pt = 1.35 * font_size_pt
    (left, bottom), (right, top) = axes.bbox.get_points() * to_points
    anchors = [axes.transData.transform(label.point) * to_points for label in labels]
    # The centre and the half width of everything that a label must keep clear of.
    occupied = [(x, y, line_pt / 3) for x, y in anchors]
    # Isolated points are labelled first, so that the labels of a cluster do not cover them.
    crowding = [sum(math.dist(one, other) < line_pt for other in anchors) for one in anchors]
    offsets = _label_offsets(line_pt)
    for index in sorted(range(len(labels)), key=crowding.__getitem__):
        point, text, style = labels[index]
        x, y = anchors[index]
        half_width = 0.34 * font_size_pt * len(text) + 1.5
        free = (
            (dx, dy)
            for dx, dy in offsets
            if left + half_width < x + dx < right - half_width / 2
            and bottom + line_pt / 2 < y + dy < top
            and all(
                abs(x + dx - other_x) > half_width + other_half_width
                or abs(y + dy - other_y) > 0.85 * line_pt
                for other_x, other_y, other_half_width in occupied
            )
        )
        offset = next(free, offsets[0])
        occupied.append((x + offset[0], y + offset[1], half_width))
        leader = {"arrowstyle": "-", "color": style.colour, "lw": 0.6, "shrinkA": 0, "shrinkB": 4}
        label = axes.annotate(
            text, point, offset, textcoords="offset points", ha="center", va="center", arrowprops=leader
        )
        label.set(fontsize=font_size_pt, gid=style.tag, parse_math=False, in_layout=False)
        if label.arrow_patch:
            label.arrow_patch.set_gid(style.tag)


def _label_offsets(line_pt: float) -> list[tuple[float, float]]:
    """Return the places for a label, in points from its marker. The nearest come first."""
    lines_up = (*range(1, 9), -1, -2, -3)
    offsets = [(across * line_pt, up * line_pt) for up in lines_up for across in range(-4, 5)]

    def cost(offset: tuple[float, float]) -> float:
        right_pt, up_pt = offset
        distance_pt = math.hypot(right_pt, up_pt)
        # A place below the marker counts as one line further away.
        return distance_pt + line_pt if up_pt < 0 else distance_pt

    return sorted(offsets, key=cost)
