"""The columns of `episodes.csv`, and how it is written and read."""

import csv
import io
import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from bfc_gym.problem.limits import OPTIONAL_RULES, STANDARD_RULES
from bfc_gym.support.errors import InputError, match_name
from bfc_gym.support.files import detect_encoding, read_text
from evaluation.ranking.metrics import (
    DRAWN_PREFIX,
    EPISODE_OUTCOMES,
    FAULT_COLUMN,
    OPTIONAL_PEAKS,
    limit_columns,
)
from evaluation.results.trajectory_files import Key, Rows
from evaluation.support.text import from_cell, printable, to_cell

MAX_BYTES = 200_000_000

# The columns in their order, with their types.
_VERSION_1_COLUMNS = {
    "scenario": str,
    "controller": str,
    "seed": int,
    "outcome": str,
    "safe": bool,
    "broken_limits": str,
    "charge_time_s": float,
    "oracle_time_s": float,
    "stage_cost": float,
    "final_soc": float,
    "max_voltage_v": float,
    "max_temperature_c": float,
    "min_anode_potential_v": float,
    "plating_margin_v": float,
    "energy_efficiency": float,
    "sei_loss_ah": float,
    "violation_time_s": float,
    **{name: float for rule in STANDARD_RULES for name in limit_columns(rule)},
    "fallback_steps": int,
    "fit_s": float,
    "act_ms_median": float,
    "act_ms_p99": float,
    "samples": int,
    "note": str,
    "error": str,
}
_ADDED_IN_VERSION_2 = {
    "objective": float,
    "reference_objective": float,
    "track": str,
    "end_time_s": float,
    "thermal_energy_wh": float,
}
_ADDED_IN_VERSION_3 = {"self_reported": bool, "salt_digest": str}
COLUMNS: Mapping[str, type] = {**_VERSION_1_COLUMNS, **_ADDED_IN_VERSION_2, **_ADDED_IN_VERSION_3}
# A table has each of these only if one of its episodes has a value for it.
_OPTIONAL_COLUMNS: Mapping[str, type] = {
    "plating_loss_ah": float,
    **dict.fromkeys(OPTIONAL_PEAKS, float),
    **{name: float for rule in OPTIONAL_RULES for name in limit_columns(rule)},
}
_ALL_COLUMNS = {**COLUMNS, **_OPTIONAL_COLUMNS}
_OF_FAULT = re.compile(f"{FAULT_COLUMN.pattern}(_start_s|_size)?")

_BLANK = {str: "", int: 0, bool: False, float: math.nan}
_BOOLEANS = {"true": True, "false": False, "1": True, "0": False}


def draw_columns(names: Iterable[str]) -> dict[str, type]:
    """Return the types of the columns among `names` that describe the drawn cell and the sensor fault."""
    names = list(names)
    cell = {name: float for name in names if name.startswith(DRAWN_PREFIX)}
    faults = {
        name: str if FAULT_COLUMN.fullmatch(name) else float for name in names if _OF_FAULT.fullmatch(name)
    }
    return {**cell, **faults}


def is_blank(value: Any) -> bool:
    """Return whether a cell of the table is empty."""
    return not value if isinstance(value, str) else math.isnan(value)


def migrated(row: Mapping[str, Any]) -> dict[str, Any]:
    """Return a row in the current format. In version 1, the objective was always the charge time."""
    renamed = {"objective": "charge_time_s", "reference_objective": "oracle_time_s"}
    return {"track": "data", **{new: row[old] for new, old in renamed.items() if old in row}, **row}


def to_frame(rows: Iterable[Mapping[str, Any]]) -> pd.DataFrame:
    """Return the rows as a table with all `COLUMNS`, and the optional ones in use. The rest is blank."""
    rows = [migrated(row) for row in rows]
    given = dict.fromkeys(name for row in rows for name in row)
    optional = {**_OPTIONAL_COLUMNS, **draw_columns(given)}
    columns = dict(COLUMNS)
    for name, kind in optional.items():
        if name in given and not all(is_blank(row.get(name, "")) for row in rows):
            columns[name] = kind
    filled = [[row.get(name, _BLANK[kind]) for name, kind in columns.items()] for row in rows]
    return pd.DataFrame(filled, columns=list(columns)).astype(columns)


def rows_of(episodes: pd.DataFrame) -> Rows:
    """Return the rows of a table by their keys."""
    return {Key(row["scenario"], row["controller"], row["seed"]): row for row in episodes.to_dict("records")}


def to_csv(frame: pd.DataFrame) -> str:
    """Return any table as CSV, in which no text can be taken for a spreadsheet formula."""
    texts = {name: frame[name].map(to_cell) for name in frame if pd.api.types.is_string_dtype(frame[name])}
    return frame.assign(**texts).to_csv(index=False, lineterminator="\n")


def read_stored_text(file: Path, max_bytes: int) -> str:
    """Read a file of a results folder, in any Unicode encoding."""
    text = read_text(file, max_bytes)
    if detect_encoding(file.read_bytes()) == "cp1252":  # It could be any other code page: they look alike.
        raise InputError(
            f"{file} has been saved in a legacy code page, so its names and notes would be misread. "
            "Save it as UTF-8, or restore it."
        )
    return text


def read_episodes(file: Path) -> pd.DataFrame:
    """Read the table, also after a spreadsheet has saved it. Columns that we do not know are dropped."""
    text = read_stored_text(file, MAX_BYTES)
    start = re.search(r"(?im)^(?=.*\bscenario\b)(?=.*\bcontroller\b)(?=.*\bseed\b).*$", text[:100_000])
    if not start:
        raise InputError(f"{file} has no header with scenario, controller and seed. Restore it.")
    delimiter = max(",;\t|", key=start[0].count)
    reader = csv.reader(io.StringIO(text[start.start() :]), delimiter=delimiter, skipinitialspace=True)
    lines_above = text.count("\n", 0, start.start())
    rows = []
    try:
        header = [name.strip().lower() for name in next(reader)]
        names = list(_VERSION_1_COLUMNS)
        for added in (_ADDED_IN_VERSION_2, _ADDED_IN_VERSION_3):
            if added.keys() & header:
                names += added
        names += [name for name in _OPTIONAL_COLUMNS if name in header]
        kinds = {name: _ALL_COLUMNS[name] for name in names} | draw_columns(header)
        for name in kinds:
            if header.count(name) != 1:
                raise InputError(f"it needs exactly one column named {name}")
        while not header[-1]:
            header.pop()
        for cells in reader:
            if not "".join(cells).strip():
                continue
            if len(cells) < len(header) or "".join(cells[len(header) :]).strip():
                raise InputError(f"it has {len(cells)} cells, and the header has {len(header)}")
            named = dict(zip(header, cells, strict=False))
            rows.append(_parse_row(named, kinds, decimal_comma=delimiter != ","))
    except (InputError, csv.Error) as error:
        place = f"{file} is damaged at line {lines_above + reader.line_num}"
        raise InputError(
            f"{place}: {str(error).rstrip('.')}. Restore it, or run the benchmark again."
        ) from None
    return to_frame(rows)


def _parse_row(cells: Mapping[str, str], kinds: Mapping[str, type], decimal_comma: bool) -> dict[str, Any]:
    """Convert a row's cells to their types, and check that they are consistent."""
    row = {}
    for name, kind in kinds.items():
        try:
            row[name] = _parse_cell(cells[name].strip(), kind, decimal_comma)
        except (ValueError, KeyError):
            expected = {bool: "True or False", int: "a whole number", float: "a plain number"}[kind]
            raise InputError(f"{name} is {cells[name]!r:.40}, not {expected}") from None
    row["outcome"] = match_name("outcome", row["outcome"], EPISODE_OUTCOMES)
    if row["outcome"] == "charged" and not row["charge_time_s"] > 0:
        raise InputError("a charged episode needs a positive charge_time_s")
    row = migrated(row)
    if row["outcome"] == "charged" and not row["objective"] >= 0:
        raise InputError("a charged episode needs its objective")
    for name in ("oracle_time_s", "reference_objective"):
        if row[name] <= 0:
            raise InputError(f"{name} must be positive or blank")
    if row["safe"] and row["broken_limits"]:
        raise InputError("the episode is marked safe, but has broken_limits")
    for rule in OPTIONAL_RULES:
        peak_column = limit_columns(rule).peak
        if rule.flag in row["broken_limits"].split() and math.isnan(row.get(peak_column, math.nan)):
            raise InputError(f"an episode that broke the limit {rule.flag} needs its {peak_column}")
    return row


def _parse_cell(cell: str, kind: type, decimal_comma: bool) -> Any:
    if kind is str:
        return printable(from_cell(cell))
    if kind is bool:
        return _BOOLEANS[cell.lower()]
    if kind is float and cell.lower() in ("", "na", "n/a", "#n/a", "null"):
        return math.nan
    number = float(cell.replace(",", ".") if decimal_comma else cell)
    if math.isinf(number) or (kind is int and not (number.is_integer() and abs(number) < 2**63)):
        raise ValueError(cell)
    return kind(number)
