"""How the cells that entries learn from differ from those on which they are scored."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

from evaluation.results.manifest import Manifest

# These keys do not describe the cells or the task. Of `[judging]`, only the kind of data is the lab's own.
_LEFT_OUT = ("name", "version", "description", "min_health", "lab", "judging")


class Difference(NamedTuple):
    """One key of a scenario, with its values as they would be written in the file."""

    key: str
    in_lab: str
    scored: str


def lab_differences(manifest: Manifest) -> dict[str, list[Difference]]:
    """Return the keys that differ in the lab, for each scenario in which any does."""
    differences = {}
    for name, record in manifest.scenarios.items():
        lab_settings = record.settings.get("lab")
        if not isinstance(lab_settings, dict):
            continue
        scored = _flattened({key: value for key, value in record.settings.items() if key not in _LEFT_OUT})
        in_lab = _flattened({key: value for key, value in lab_settings.items() if key not in _LEFT_OUT})
        keys = [key for key in scored | in_lab if scored.get(key) != in_lab.get(key)]
        if keys:
            differences[name] = [
                Difference(key, _shown(in_lab.get(key)), _shown(scored.get(key))) for key in keys
            ]
    return differences


def _flattened(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, dict):
            flat |= _flattened(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def _shown(value: Any) -> str:
    if value is None:
        return "not set"
    if isinstance(value, list) and all(isinstance(item, dict) and "kind" in item for item in value):
        return ", ".join(str(fault["kind"]) for fault in value) or "none"  # These are sensor faults.
    return f"{value:g}" if isinstance(value, float) else json.dumps(value, ensure_ascii=False)
