"""The leaderboard in words: its cells, the Markdown table and the terminal table."""

import math
import textwrap
from collections.abc import Mapping
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from evaluation.ranking.leaderboard import Leaderboard
from evaluation.support.text import name_parts, printable, to_markdown

MISSING = "-"


def plain_console(stderr: bool = False) -> Console:
    """A console that prints text as it is, with no markup read into it."""
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)


def number(value: float, form: str) -> str:
    return MISSING if math.isnan(value) else format(value, form)


def percent(share: float) -> str:
    """Rounded, but never up to 100 or down to 0."""
    return str(round(100 * share) if share in (0, 1) else min(max(round(100 * share), 1), 99))


def duration(value: float) -> str:
    """Two significant digits, or whole units, with no exponent."""
    if value < 0.001:
        return "<0.001"
    return number(value, ".0f" if value >= 10 else ".1f" if value >= 1 else ".2f" if value >= 0.1 else ".3f")


def cells(row: Mapping[str, Any]) -> dict[str, str]:
    """The text of each figure in a leaderboard's row."""

    def interval(name: str) -> str:
        low, high = row[f"{name}_low"], row[f"{name}_high"]
        return "" if math.isnan(low) else f"±{(high - low) / 2:.3f}"

    return {
        "rank": {"reference": "ref", "unranked": MISSING}.get(
            row["role"], f"{row['rank']}{'=' * row['tied']}"
        ),
        "controller": row["controller"],
        "success": f"{percent(row['success_share'])}%",
        "success_interval": f"{percent(row['success_share_low'])}–{percent(row['success_share_high'])}",
        "time": number(row["charge_time_s"], ".0f"),
        "ratio": number(row["time_ratio"], ".3f"),
        "ratio_interval": interval("time_ratio"),
        "score": number(row["score"], ".3f"),
        "score_interval": interval("score"),
        "track": row["track"] or MISSING,
        "act": duration(row["act_ms_median"]),
        "samples": f"{row['samples']:,}" if row["samples"] else MISSING,
        "remark": row["remark"],
        "note": row["note"],
    }


def markdown(board: Leaderboard, problems: list[str]) -> str:
    lines = [
        "| Rank | Controller | Charged and safe (95 % CI) | Score (95 % CI) | Time (s) "
        "| Over the oracle's (95 % CI) | Step (ms) | Track | Samples | Remarks |",
        "|--:|:--|--:|--:|--:|--:|--:|:--|--:|:--|",
    ]
    for row in map(cells, board.table.to_dict("records")):
        texts = [
            *(row["rank"], row["controller"], f"{row['success']} ({row['success_interval']})"),
            *(f"{row['score']} {row['score_interval']}", row["time"]),
            *(f"{row['ratio']} {row['ratio_interval']}", row["act"], row["track"], row["samples"]),
            "; ".join(filter(None, [row["remark"], row["note"]])),
        ]
        lines.append(f"| {' | '.join(map(to_markdown, texts))} |")
    return "\n\n".join(["\n".join(lines), *map(to_markdown, [board.basis, *problems])]) + "\n"


def _wrapped(name: str, width: int) -> str:
    """Broken between its parts, so that no option's value is split over two lines."""
    lines = [""]
    for part in name_parts(name):
        if lines[-1] and len(lines[-1] + part) > width:
            lines.append("")
        lines[-1] += part
    return "\n".join(lines)


def print_leaderboard(board: Leaderboard, problems: list[str]) -> None:
    rows = [cells(row) for row in board.table.to_dict("records")]
    console = plain_console()
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=0)
    headings = {
        "rank": "#",
        "controller": "controller",
        "success": "charged\n& safe",
        "score": "score",
        "time": "time\n(s)",
        "ratio": "over\noracle",
        "act": "step\n(ms)",
        "track": "track",
        "samples": "samples",
    }
    figures = [name for name in headings if name != "controller"]
    widths = (max(map(len, [*headings[name].split("\n"), *(row[name] for row in rows)])) for name in figures)
    name_width = console.width - sum(widths) - len(figures)
    for name, heading in headings.items():
        is_figure = name in figures
        table.add_column(
            heading, justify="right" if is_figure else "left", no_wrap=is_figure, overflow="fold"
        )
    for row in rows:
        texts = {**row, "controller": _wrapped(row["controller"] + ("*" if row["note"] else ""), name_width)}
        style = "dim" if row["rank"] == "ref" else "yellow" if row["remark"] else None
        table.add_row(*(texts[name] for name in headings), style=style)
    console.print(table)
    if failed := [row for row in rows if row["remark"]]:
        console.print("\nWhy not:")
        for row in failed:
            line = f"{row['controller']}: {row['remark']}"
            console.print(textwrap.fill(line, console.width, initial_indent="  ", subsequent_indent="      "))
    console.print()
    notes = [f"* {row['controller']}: {row['note']}" for row in rows if row["note"]]
    for line in (*notes, board.basis):
        console.print(line)
    for line in problems:
        console.print(f"Warning: {printable(line)}", style="yellow")
