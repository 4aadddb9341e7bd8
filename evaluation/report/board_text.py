"""The leaderboard as text: its formatted cells, the Markdown table and the terminal table."""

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

# Ratios are shown to three decimals. A narrower interval is rounded up, so that it never reads as zero.
_SMALLEST_SHOWN = 0.001
_TERMINAL_HEADINGS = {
    "rank": "#",
    "controller": "controller",
    "score": "score",
    "score_interval": "95 %\nCI",
    "success": "charged\n& safe",
    "time": "time\n(s)",
    "track": "track",
    "samples": "samples",
    "act": "step\n(ms)",
}


def plain_console() -> Console:
    """Return a console that prints text as it is, and reads no markup into it."""
    return Console(markup=False, highlight=False, emoji=False)


def number(value: float, form: str) -> str:
    """Format a number, or show that it is missing."""
    return MISSING if math.isnan(value) else format(value, form)


def percent(share: float) -> str:
    """Format a share in whole percent. Only exactly 0 and 1 are shown as 0 and 100."""
    rounded = round(100 * share)
    if 0 < share < 1:
        rounded = min(max(rounded, 1), 99)
    return str(rounded)


def duration(value: float) -> str:
    """Format a duration to two significant digits, or in whole units, with no exponent."""
    if value < _SMALLEST_SHOWN:
        return f"<{_SMALLEST_SHOWN}"
    for lowest, form in ((10, ".0f"), (1, ".1f"), (0.1, ".2f")):
        if value >= lowest:
            return format(value, form)
    return number(value, ".3f")


def cells(row: Mapping[str, Any]) -> dict[str, str]:
    """Format the figures in one row of a leaderboard."""
    half_width = (row["score_high"] - row["score_low"]) / 2
    return {
        "rank": _rank(row),
        "controller": row["controller"],
        "score": number(row["score"], ".3f"),
        "score_interval": "" if math.isnan(half_width) else f"±{max(half_width, _SMALLEST_SHOWN):.3f}",
        "success": f"{percent(row['success_share'])}%",
        "success_interval": f"{percent(row['success_share_low'])}–{percent(row['success_share_high'])}",
        "gate": "passed" if row["passes_gate"] else "failed",
        "time": number(row["mean_time_s"], ".0f"),
        "track": row["track"] or MISSING,
        "samples": f"{row['samples']:,}" if row["samples"] else MISSING,
        "act": duration(row["act_ms_median"]),
        "remark": row["remark"],
        "note": row["note"],
    }


def _rank(row: Mapping[str, Any]) -> str:
    if row["role"] == "reference":
        return "ref"
    if row["role"] == "unranked":
        return MISSING
    return f"{row['rank']}=" if row["tied"] else str(row["rank"])


def first_below_gate(rows: list[dict[str, str]]) -> dict[str, str] | None:
    """Return the first of the formatted rows that fails the gate and is not a reference, if there is one."""
    return next((row for row in rows if row["rank"] != "ref" and row["gate"] == "failed"), None)


def markdown(board: Leaderboard, problems: list[str]) -> str:
    """Return the text of `leaderboard.md`."""
    lines = [
        "| Rank | Controller | Score (95 % CI) | Charged and safe (95 % CI) | Time (s) | Gate "
        "| Track | Samples | Step (ms) | Remarks |",
        "|--:|:--|--:|--:|--:|:--|:--|--:|--:|:--|",
    ]
    for row in map(cells, board.table.to_dict("records")):
        texts = [
            row["rank"],
            row["controller"],
            f"{row['score']} {row['score_interval']}",
            f"{row['success']} ({row['success_interval']})",
            row["time"],
            row["gate"],
            row["track"],
            row["samples"],
            row["act"],
            "; ".join(filter(None, [row["remark"], row["note"]])),
        ]
        lines.append(f"| {' | '.join(map(to_markdown, texts))} |")
    paragraphs = [board.basis, *board.caveats, *(f"Warning: {problem}" for problem in problems)]
    return "\n\n".join(["\n".join(lines), *map(to_markdown, paragraphs)]) + "\n"


def print_leaderboard(board: Leaderboard, problems: list[str]) -> None:
    """Print the table, the reasons for failures, the notes and the warnings."""
    rows = [cells(row) for row in board.table.to_dict("records")]
    console = plain_console()
    console.print(_terminal_table(rows, console.width))
    failed = [row for row in rows if row["remark"]]
    if failed:
        console.print("\nFailed episodes:")
        for row in failed:
            line = f"{row['controller']}: {row['remark']}"
            console.print(textwrap.fill(line, console.width, initial_indent="  ", subsequent_indent="      "))
    console.print()
    notes = [f"* {row['controller']}: {row['note']}" for row in rows if row["note"]]
    for line in (*notes, board.basis, *board.caveats):
        console.print(line)
    for line in problems:
        console.print(f"Warning: {printable(line)}", style="yellow")


def _terminal_table(rows: list[dict[str, str]], width: int) -> Table:
    """Return a table in which the controllers' names take the width that the figures leave."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=0)
    name_width = width
    for column, heading in _TERMINAL_HEADINGS.items():
        if column == "controller":
            table.add_column(heading, overflow="fold")
            continue
        table.add_column(heading, justify="right", no_wrap=True, overflow="fold")
        texts = [*heading.split("\n"), *(row[column] for row in rows)]
        name_width -= max(map(len, texts)) + 1

    first_failed = first_below_gate(rows)
    for row in rows:
        if row is first_failed:
            table.add_row("", "Below the gate:", style="italic")
        style = None
        if row["rank"] == "ref":
            style = "dim"
        elif row["remark"]:
            style = "yellow"
        name = f"{row['controller']}*" if row["note"] else row["controller"]
        shown = {**row, "controller": _wrap_name(name, name_width)}
        table.add_row(*(shown[column] for column in _TERMINAL_HEADINGS), style=style)
    return table


def _wrap_name(name: str, width: int) -> str:
    """Break a name between its parts, so that no option's value is split over two lines."""
    lines = [""]
    for part in name_parts(name):
        if lines[-1] and len(lines[-1] + part) > width:
            lines.append("")
        lines[-1] += part
    return "\n".join(lines)
