"""The flags that say how to read a log, written once for both commands. Light enough for `bfc --help`."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

_UNITS = {
    "time": "s, ms, us, ns, min, h or d",
    "current": "A, mA, uA or C-rate",
    "voltage": "V or mV",
    "temperature": "C, K or F",
    "soc": "fraction or percent",
    "anode": "V or mV",
}

# The name (as in `LogOptions`), the type and the help.
_FLAGS: list[tuple[str, Any, str]] = [
    ("capacity_ah", float, "The charge from SOC 0 to 1. 1C is this many amperes."),
    (
        "initial_soc",
        list[str],
        "SOC (0 to 1) at the start of a log that has none. Repeat it for each file; "
        "join one value for each segment of a file with commas.",
    ),
    *((f"{name}_column", str, f"The {name} column's label or number.") for name in _UNITS),
    ("discharge_current_column", str, "The discharge current's, if it has a column of its own."),
    *((f"{name}_unit", str, f"{units}.") for name, units in _UNITS.items()),
    ("positive", str, "What a positive current does: charge or discharge."),
    ("interval_s", float, "The time between rows, for a log with no time column."),
    ("max_gap_s", float, "Split the log at any longer interval."),
    ("header_line", int, "The line of the column labels; 0 if there are none."),
    ("delimiter", str, "One character, or tab or space."),
    ("decimal", str, "The decimal mark: . or ,"),
    ("encoding", str, "Such as utf-8, cp1252 or gbk."),
    ("sheet", str, "The sheet of a workbook."),
    ("day_first", bool, "How to read the date 01/02/2024."),
]

Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace files that exist.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print the report as JSON.")]
NoPlot = Annotated[bool, typer.Option("--no-plot", help="Draw no plot.")]


def with_log_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the flags in place of the command's `**log_flags`, which gets those that were given."""
    own = [p for p in inspect.signature(command).parameters.values() if p.kind is not p.VAR_KEYWORD]
    added = []
    for name, kind, text in _FLAGS:
        spelling = ["--day-first/--month-first"] if name == "day_first" else []
        metavar = "SOC" if name == "initial_soc" else None
        option = typer.Option(*spelling, help=text, metavar=metavar, show_default=False)
        annotation: Any = Annotated[kind | None, option]
        added.append(
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
        )

    @functools.wraps(command)
    def flagged(*arguments: Any, **keywords: Any) -> None:
        command(*arguments, **{name: value for name, value in keywords.items() if value is not None})

    flagged.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
    flagged.__annotations__ = {parameter.name: parameter.annotation for parameter in [*own, *added]}
    return flagged
