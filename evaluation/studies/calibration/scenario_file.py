"""A calibration, written as a scenario file that has the user's scenario as its base."""

import json
import os
import tomllib
from collections.abc import Sequence
from pathlib import Path

from bfc_gym.problem.cell_spec import Tuning
from bfc_gym.problem.scenario_files import BUILT_IN_SCENARIOS, FORMAT_VERSION, MAX_BYTES
from bfc_gym.support.files import read_text
from evaluation.studies.calibration.calibrate import Calibration
from evaluation.support.text import printable


def files_behind(scenario: str, folder: Path = Path()) -> list[Path]:
    """The file of a scenario that loads, and those of its bases. A built-in one has none."""
    if scenario.strip().lower() in BUILT_IN_SCENARIOS:
        return []
    path = folder / Path(scenario).expanduser()
    values = tomllib.loads(read_text(path, MAX_BYTES).replace("\N{NO-BREAK SPACE}", " "))
    bases = [name.replace("\\", "/") for key, name in values.items() if key.lower() == "base"]
    return [path, *(files_behind(bases[0], path.parent) if bases else [])]


def scenario_text(calibration: Calibration, scenario: str, logs: Sequence[Path], out: Path) -> str:
    base = scenario.strip().lower()
    if files := files_behind(scenario):
        file = files[0].parent.resolve() / files[0].name
        try:
            base = Path(os.path.relpath(file, out.expanduser().parent.resolve())).as_posix()
        except ValueError:  # another drive
            base = file.as_posix()
        base = base if "." in base or "/" in base else f"./{base}"
    tables: dict[str, list[str]] = {"cell": [], "cell.tuning": []}
    for name, value in calibration.values().items():
        doubt = calibration.estimates[name].doubt
        line = f"{name} = {value!r}" + (f"  # not determined: {doubt}" if doubt else "")
        tables["cell.tuning" if name in Tuning.model_fields else "cell"].append(line)
    lines = [
        f"format_version = {FORMAT_VERSION}",
        f"description = {_quoted(printable('Calibrated to ' + ', '.join(log.name for log in logs)))}",
        f"base = {_quoted(base)}",
    ]
    for table, rows in tables.items():
        lines += ["", f"[{table}]", *rows] if rows else []
    return "\n".join(lines) + "\n"


def _quoted(text: str) -> str:
    """A JSON string is a TOML one, but for the one control character that JSON lets stand."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")
