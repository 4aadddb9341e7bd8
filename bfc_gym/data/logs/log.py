"""The result of `read_log`: the samples in the project's units, and a record of how they were read."""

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
    """The samples of one cell from a cycler's log, as `read_log` returns them.

    The arrays have one entry for each sample, and `len(log)` is their length. An optional signal is None if
    the log does not have it, and NaN in the rows that lack it.

    Attributes:
        path: The file that was read.
        time_s: The time since the first sample, in seconds. It never decreases, but it may repeat.
        current_a: The current in amperes. It is positive on charge, whatever the file's convention is.
        mean_current_a: The mean current since the previous sample, from which the charge is counted. It
            differs from `current_a` where an Ah counter, the step time or a taper shows that the current
            changed in between. After a gap it is NaN, unless the log shows the charge in the gap.
        voltage_v: The terminal voltage, in volts.
        temperature_c: The cell's temperature in °C, or None.
        soc: The state of charge as a fraction. It is the log's own, or else is counted from `initial_soc`
            and `capacity_ah`. Without either, it is None.
        anode_potential_v: The anode's potential against lithium in volts, or None.
        capacity_ah: The capacity in ampere-hours, if the caller or the file stated it.
        control_step_s: The step in seconds, if the file is an exported dataset with a row for each step.
        segments: A slice of the arrays for each continuous part of the log, between its gaps.
        columns: The column that was read for each quantity, such as "current". Each has a `label`, a
            `position` counted from 0, and the `unit` that the file uses.
        sign: The file's sign convention. Its `positive` is "charge", "discharge", or "either" for an
            unsigned current, and its `reason` says how that was determined.
        backward_jumps: How often the file's time jumped backwards.
        layout: How the file was opened: its `encoding` and `delimiter` or its `sheet`, its `header_line`
            and its `decimal` mark.
        warnings: Everything that was assumed or left out, as sentences.
        ambient_c: The temperature of the chamber or the air in °C, or None.
    """

    sign: Sign
    backward_jumps: int
    layout: dict[str, Any]
    warnings: list[str] = field(default_factory=list)
    ambient_c: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.time_s)

    def __repr__(self) -> str:
        return f"<Log {self.path.name!r}: {len(self):,} rows over {self.time_s[-1]:,.0f} s>"

    def to_dataset(self, step_s: float | None = None) -> Dataset:
        """Resample the log into control steps, to fit a controller to.

        Each segment becomes one run, or several if its temperature or SOC has long holes. A step has its
        mean current, and the other signals at its end. Anything lost is reported as a `UserWarning`.

        Args:
            step_s: The control step in seconds. The default is the step that an exported dataset states,
                and otherwise 10 s.

        Returns:
            The dataset, with the current as a C-rate.

        Raises:
            InputError: If the log has no temperature, SOC or capacity, if no segment holds a whole step, or
                if `step_s` is not positive or gives over 5 million steps.
        """
        dataset, messages = resample(self, step_s)
        for message in messages:
            warnings.warn(f"{self.path}: {message}", stacklevel=2)
        return dataset

    def summary(self) -> dict[str, Any]:
        """Describe what was read and how.

        Returns:
            A dictionary that can be written as JSON. It has the `file`, the entries of `layout`, the
            `columns` (each with its `label`, its `number` counted from 1 and its `unit`), the sign convention
            (`positive` and `positive_reason`), `rows`, `duration_s`, `median_interval_s`, `repeated_times`,
            `backward_jumps`, the start and end of each segment (`segments_s`), the minimum and maximum of
            each signal (`ranges`), `charged_ah`, `discharged_ah`, `capacity_ah` and the `warnings`.
        """
        intervals = np.diff(self.time_s)
        charge_ah = np.diff(self.charge_ah())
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
