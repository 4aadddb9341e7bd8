"""What `bfc data` says about a log and about a dataset."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bfc_gym.data.dataset import COLUMNS, Dataset
from evaluation.studies.lab.outputs import aligned
from evaluation.support.text import count

_SHOWN_RANGES = {
    "current": ("current_a", "{:.4g} to {:.4g} A"),
    "voltage": ("voltage_v", "{:.3f} to {:.3f} V"),
    "temperature": ("temperature_c", "{:z.1f} to {:z.1f} °C"),
    "soc": ("soc", "{:z.3f} to {:z.3f}"),
}
_SIGNS = {
    "charge": "Positive current charges",
    "discharge": "Positive current discharges, so the sign was turned",
    "either": "The current is unsigned",
}
_MOST_SEGMENTS_SHOWN = 12


def describe_log(summary: Mapping[str, Any]) -> list[str]:
    """`Log.summary()` for a person to read."""
    opened = (
        f"Sheet {summary['sheet']}"
        if "sheet" in summary
        else "Encoding {encoding}, delimiter {delimiter!r}, decimal {decimal!r}".format(**summary)
    )
    duration_s, segments = summary["duration_s"], summary["segments_s"]
    ranges = {"time": f"0 to {duration_s:,.1f} s ({duration_s / 3600:.3g} h)"}
    for name, (key, form) in _SHOWN_RANGES.items():
        ranges[name] = form.format(*summary["ranges"][key]) if summary["ranges"][key] else ""
    rows = [["", "column", "unit", "range"]]
    for name in {**ranges, **summary["columns"]}:
        column = summary["columns"].get(name) or {
            "label": "(counted)" if ranges[name] else "(none)",
            "unit": "",
        }
        rows.append([name, column["label"], column["unit"] or "", ranges.get(name, "")])
    lines = [
        summary["file"],
        f"{opened}, header on line {summary['header_line']}.",
        *aligned(rows),
        f"{_SIGNS[summary['positive']]} ({summary['positive_reason']}).",
        f"{count(summary['rows'], 'row')}, typically {summary['median_interval_s']:.3g} s apart, "
        f"with {count(summary['repeated_times'], 'repeated time')}, in {count(len(segments), 'segment')}.",
        f"Charged {summary['charged_ah']:.4g} Ah, discharged {summary['discharged_ah']:.4g} Ah.",
    ]
    if 1 < len(segments) <= _MOST_SEGMENTS_SHOWN:
        lines.append("Segments: " + ", ".join(f"{start:.0f} to {end:.0f} s" for start, end in segments) + ".")
    return lines


def summarise_dataset(dataset: Dataset) -> dict[str, Any]:
    table = np.vstack([run.table for run in dataset.runs])
    return {
        "runs": len(dataset.runs),
        "steps": dataset.samples,
        "step_s": dataset.step_s,
        "capacity_ah": dataset.capacity_ah,
        "ranges": dict(zip(COLUMNS, np.c_[table.min(axis=0), table.max(axis=0)].tolist(), strict=False)),
    }


def describe_dataset(summary: Mapping[str, Any]) -> list[str]:
    ranges = summary["ranges"]
    readings = [form.format(*ranges[key]) for key, form in list(_SHOWN_RANGES.values())[1:]]
    return [
        f"Dataset: {count(summary['steps'], 'step')} of {summary['step_s']:g} s in "
        f"{count(summary['runs'], 'run')}, with 1C = {summary['capacity_ah']:.5g} A.",
        "  {:z.2f}C to {:z.2f}C, {}, {}, SOC {}".format(*ranges["c_rate"], *readings),
    ]
