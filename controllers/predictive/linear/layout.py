"""Which channels a linear predictor has, and what it knows of each during a charge."""

from dataclasses import dataclass

import numpy as np

from bfc_gym.data.dataset import COLUMNS, Dataset, Run
from bfc_gym.problem.signals import ANODE, CURRENT, THERMAL
from bfc_gym.problem.task import CURRENT_PER_C, PERCENT, Measurement, Task
from controllers.base import Prediction
from controllers.toolkit import signals


@dataclass(frozen=True)
class Layout:
    """The channels are those of a dataset, in its order, and then any heater's power."""

    names: tuple[str, ...]
    #: True if the anode is in the data, but is not measured during the charge.
    anode_is_hidden: bool = False

    @classmethod
    def of(cls, task: Task, data: Dataset, *, plain: bool = False) -> "Layout":
        """A `plain` one has only the current and what is measured."""
        first, limited = data.runs[0], task.limits.min_anode_potential_v is not None
        has_anode = limited and first.anode_potential_v is not None and not (plain and task.anode_is_hidden)
        # A heater that the data never varies is left to the thermostat.
        is_excited = any(run.thermal_w is not None and np.ptp(run.thermal_w) > 0 for run in data.runs)
        has_power = task.thermal.exists and is_excited and not plain
        names = [name for name in COLUMNS if has_anode or name != ANODE.name] + [THERMAL.name] * has_power
        return cls(tuple(names), has_anode and task.anode_is_hidden)

    def __len__(self) -> int:
        return len(self.names)

    @property
    def has_power(self) -> bool:
        return THERMAL.name in self.names

    def by_name(self, otherwise: float, **values: float) -> np.ndarray:
        return np.array([values.get(name, otherwise) for name in self.names])

    def units(self) -> np.ndarray:
        """What each channel is multiplied by to be in the paper's units."""
        return self.by_name(1.0, c_rate=CURRENT_PER_C, soc=PERCENT)

    def inputs(self, steps: int = 1) -> np.ndarray:
        """Which rows of a window of `steps` are inputs."""
        return np.tile([name in (CURRENT.name, THERMAL.name) for name in self.names], steps)

    def known(self, steps: int = 1) -> np.ndarray:
        """Which rows of a past of `steps` a controller has. It holds the others at 0."""
        return np.tile([not (self.anode_is_hidden and name == ANODE.name) for name in self.names], steps)

    def table(self, run: Run) -> np.ndarray:
        columns = (getattr(run, name) for name in self.names)
        return np.column_stack([np.zeros(len(run)) if column is None else column for column in columns])

    def runs(self, task: Task, data: Dataset) -> list[np.ndarray]:
        """The data's runs, with any rest that `signals_of` puts before them."""
        pairs = zip(data.runs, signals.signals_of(task, data), strict=True)
        return [signals.padded_past(self.table(run), len(rested)) for run, rested in pairs]

    def row(self, measurement: Measurement, thermal_w: float) -> np.ndarray:
        measured = signals.row_of(measurement, len(self) - self.has_power - self.anode_is_hidden)
        return np.concatenate([measured, [0.0] * self.anode_is_hidden, [thermal_w] * self.has_power])

    def prediction(self, rows: np.ndarray) -> Prediction:
        return signals.as_prediction(rows[:, : len(self) - self.has_power])
