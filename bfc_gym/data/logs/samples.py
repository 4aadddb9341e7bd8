"""The samples of a log, in the project's units."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bfc_gym.data.logs.notation.columns import Column

NO_TEMPERATURE = (
    "It has no cell temperature, so no controller fitted to it could keep a temperature limit. "
    "If a column holds it, name that with --temperature-column."
)


def longest_segment(segments: Sequence[slice]) -> slice:
    """Return the segment that has the most samples."""
    return max(segments, key=lambda segment: segment.stop - segment.start)


@dataclass(frozen=True, eq=False, repr=False)
class Samples:
    """The part of a `Log` that resampling needs. `Log` documents the attributes."""

    path: Path
    time_s: np.ndarray
    current_a: np.ndarray
    mean_current_a: np.ndarray
    voltage_v: np.ndarray
    temperature_c: np.ndarray | None
    soc: np.ndarray | None
    anode_potential_v: np.ndarray | None
    capacity_ah: float | None
    control_step_s: float | None
    segments: tuple[slice, ...]
    columns: dict[str, Column]

    def charge_ah(self) -> np.ndarray:
        """Count the charge that has entered the cell.

        Returns:
            The net charge since the first sample, in ampere-hours. A gap whose charge is unknown adds none.
        """
        return np.nancumsum(self.mean_current_a * np.diff(self.time_s, prepend=0)) / 3600
