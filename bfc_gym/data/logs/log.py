"""A log as it was read: samples in the project's units, and an account of how they were got."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bfc_gym.data.dataset import Dataset
from bfc_gym.data.logs.meaning.sign import Sign
from bfc_gym.data.logs.resampling import resample
from bfc_gym.data.logs.samples import Samples


@dataclass(frozen=True, eq=False, repr=False)
class Log(Samples):
    sign: Sign
    backward_jumps: int
    layout: dict[str, Any]
    warnings: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.time_s)

    def __repr__(self) -> str:
        return f"<Log {self.path.name!r}: {len(self):,} rows over {self.time_s[-1]:,.0f} s>"

    def to_dataset(self, step_s: float | None = None) -> Dataset:
        """One run of control steps for each segment. The step is 10 s, unless the log states its own."""
        dataset, cautions = resample(self, step_s)
        for caution in cautions:
            warnings.warn(f"{self.path}: {caution}", stacklevel=2)
        return dataset

    def summary(self) -> dict[str, Any]:
        """What was read and how, ready for JSON."""
        intervals = np.diff(self.time_s)
        charge_ah = self.current_a[1:] * intervals / 3600
        charge_ah[[segment.start - 1 for segment in self.segments[1:]]] = 0
        readings = {name: getattr(self, name) for name in ("current_a", "voltage_v", "temperature_c", "soc")}
        return {
            "file": str(self.path),
            **self.layout,
            "columns": {
                name: {"label": column.label, "number": column.position + 1, "unit": column.unit}
                for name, column in self.columns.items()
            },
            "positive": self.sign.positive,
            "positive_reason": self.sign.reason,
            "rows": len(self),
            "duration_s": float(self.time_s[-1]),
            "median_interval_s": float(np.median(intervals[intervals > 0])),
            "repeated_times": int((intervals == 0).sum()),
            "backward_jumps": self.backward_jumps,
            "segments_s": [self.time_s[[part.start, part.stop - 1]].tolist() for part in self.segments],
            "ranges": {
                name: None if values is None else [float(np.nanmin(values)), float(np.nanmax(values))]
                for name, values in readings.items()
            },
            "charged_ah": float(charge_ah[charge_ah > 0].sum()),
            "discharged_ah": float(abs(charge_ah[charge_ah < 0].sum())),
            "capacity_ah": self.capacity_ah,
            "warnings": list(self.warnings),
        }
