"""Where results may be written without a loss to the user, and how reports are printed."""

import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from bfc_gym.support.errors import InputError
from bfc_gym.support.files import write_atomically
from evaluation.support.text import printable

# Stands in the metadata of each plot, so that the next run knows that it may replace it.
PLOT_MARK = "bfc-gym plot"


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path], *, overwrite: bool) -> None:
    """Refuse, before any work is done, to write over an input, another output or any file unasked."""
    taken = {path.expanduser().resolve() for path in inputs}
    for path in filter(None, outputs):
        file = path.expanduser().resolve()
        if file in taken:
            raise InputError(f"{path} is already an input or an output of this command. Choose another name.")
        if file.is_dir():
            raise InputError(f"{path} is a folder. Name a file.")
        if not overwrite and not _is_free(file):
            raise InputError(f"{path} exists. Choose another name, or give --overwrite.")
        taken.add(file)


def check_suffix(path: Path | None, *suffixes: str) -> None:
    if path is not None and path.suffix.lower() not in suffixes:
        raise InputError(
            f"{path} is not a kind of file that this writes. End its name in {' or '.join(suffixes)}."
        )


def save_plot(png: bytes, chosen: Path | None, default: Path, warnings: list[str]) -> str | None:
    """The plot's path. One that the user did not ask for by name gives way, and never fails the command."""
    try:
        if chosen is None and not _is_free(default):
            raise InputError(f"{default} exists. Name another with --plot.")
        write_atomically(chosen or default, png)
    except InputError as error:
        if chosen is not None:
            raise
        warnings.append(f"No plot was saved. {error}")
        return None
    return str(chosen or default)


def show(
    report: Mapping[str, Any], lines: Sequence[str], *, as_json: bool, closing: Sequence[str] = ()
) -> None:
    if as_json:
        print(json.dumps(report, indent=2))
        return
    written = [f"Wrote {path}" for path in report["written"].values()]
    for line in [*lines, *(f"Warning: {warning}" for warning in report["warnings"]), *written, *closing]:
        print(" " * (len(line) - len(line.lstrip(" "))) + printable(line))


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _is_free(file: Path) -> bool:
    try:
        with file.open("rb") as stream:
            start = stream.read(200) if file.is_file() else b""
    except (FileNotFoundError, NotADirectoryError):
        return True
    except OSError:
        return False
    return start.startswith(b"\x89PNG") and PLOT_MARK.encode() in start
