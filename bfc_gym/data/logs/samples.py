"""The samples of a log, in the project's units."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bfc_gym.data.logs.notation.columns import Column

NO_TEMPERATURE = (
    "It has no cell temperature, so no controller fitted to it could promise a temperature limit. "
    "If a column holds it, name that with --temperature-column."
)


@dataclass(frozen=True, eq=False, repr=False)
class Samples:
    """The samples of one cell. Time starts at 0 and never falls, and positive current charges.

    An optional reading is None if the log has none, and NaN in the rows that lack it.
    """

    path: Path
    time_s: np.ndarray
    current_a: np.ndarray
    voltage_v: np.ndarray
    temperature_c: np.ndarray | None
    soc: np.ndarray | None
    anode_potential_v: np.ndarray | None
    capacity_ah: float | None
    #: The step of an exported dataset, each of whose rows is one step.
    control_step_s: float | None
    #: The stretches of samples between gaps.
    segments: tuple[slice, ...]
    columns: dict[str, Column]
