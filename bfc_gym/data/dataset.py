"""Offline input-output data: all that a data-driven controller learns from."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bfc_gym.problem.signals import RECORDED
from bfc_gym.support.archive import open_archive, save_archive
from bfc_gym.support.errors import InputError
from bfc_gym.support.files import StrPath, write_atomically

FORMAT_VERSION = 1
COLUMNS = tuple(signal.name for signal in RECORDED)
#: How many columns the paper's Hankel matrix has.
PAPER_COLUMNS = 1791

_STEPS_BETWEEN_RUNS = 100


class Run:
    """One unbroken stretch of steps. Row k has the current held during step k and the readings at its end.

    The arrays are read-only, because all controllers share them.
    """

    def __init__(
        self,
        c_rate: ArrayLike,
        voltage_v: ArrayLike,
        temperature_c: ArrayLike,
        soc: ArrayLike,
        anode_potential_v: ArrayLike | None = None,
    ) -> None:
        given = [c_rate, voltage_v, temperature_c, soc]
        if anode_potential_v is not None:
            given.append(anode_potential_v)
        columns = [np.asarray(column, dtype=float) for column in given]
        if len({column.shape for column in columns}) > 1 or columns[0].ndim != 1 or not len(columns[0]):
            shapes = [column.shape for column in columns]
            raise InputError(f"A run needs one-dimensional columns of one length, not the shapes {shapes}.")
        for name, column in zip(COLUMNS, columns, strict=False):
            if not np.isfinite(column).all():
                raise InputError(f"A run's {name} holds NaN or infinity. Split the run there.")
        self._table = np.column_stack(columns)

    @property
    def table(self) -> np.ndarray:
        """One row per step, with the columns in the order of the constructor's arguments."""
        view = self._table.view()
        view.flags.writeable = False
        return view

    @property
    def c_rate(self) -> np.ndarray:
        return self.table[:, COLUMNS.index("c_rate")]

    @property
    def voltage_v(self) -> np.ndarray:
        return self.table[:, COLUMNS.index("voltage_v")]

    @property
    def temperature_c(self) -> np.ndarray:
        return self.table[:, COLUMNS.index("temperature_c")]

    @property
    def soc(self) -> np.ndarray:
        return self.table[:, COLUMNS.index("soc")]

    @property
    def anode_potential_v(self) -> np.ndarray | None:
        return dict(zip(COLUMNS, self.table.T, strict=False)).get("anode_potential_v")

    def __len__(self) -> int:
        return len(self._table)

    def __getitem__(self, steps: slice) -> Run:
        return Run(*self._table[steps].T)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Run) and np.array_equal(self._table, other._table)

    def __repr__(self) -> str:
        return f"<Run of {len(self)} steps, SOC {self.soc[0]:.2f} to {self.soc[-1]:.2f}>"


@dataclass(frozen=True)
class Dataset:
    """Runs of one cell, sampled every `step_s`, with 1C equal to `capacity_ah` amperes."""

    runs: Sequence[Run]
    step_s: float
    capacity_ah: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "runs", tuple(self.runs))
        if not self.runs:
            raise InputError("A dataset needs at least one run.")
        if len({run.table.shape[1] for run in self.runs}) > 1:
            raise InputError("Only some runs have the anode potential. Give it for all, or for none.")
        if not (0 < self.step_s < math.inf and 0 < self.capacity_ah < math.inf):
            raise InputError("A dataset's step_s and capacity_ah must be positive numbers.")

    @property
    def samples(self) -> int:
        return sum(len(run) for run in self.runs)

    def to_parts(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The header and arrays that stand for this dataset in an archive."""
        header = {"step_s": float(self.step_s), "capacity_ah": float(self.capacity_ah)}
        lengths = np.array([len(run) for run in self.runs])
        return header, {"table": np.vstack([run.table for run in self.runs]), "run_lengths": lengths}

    @classmethod
    def from_parts(cls, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Dataset:
        if arrays["run_lengths"].sum() != len(arrays["table"]):
            raise InputError("the run lengths do not add up")
        tables = np.split(arrays["table"], np.cumsum(arrays["run_lengths"])[:-1])
        return cls([Run(*table.T) for table in tables], header["step_s"], header["capacity_ah"])

    def save(self, path: StrPath) -> None:
        save_archive(path, "dataset", FORMAT_VERSION, *self.to_parts())

    @classmethod
    def load(cls, path: StrPath) -> Dataset:
        with open_archive(path, "dataset", FORMAT_VERSION) as (header, arrays):
            return cls.from_parts(header, arrays)

    def to_csv(self, path: StrPath) -> None:
        """Write a row for each step, timed at its end, with a gap between runs. `read_log` reads it back."""
        readings = [signal.csv_label for signal in RECORDED[1 : self.runs[0].table.shape[1]]]
        labels = [
            "Test Time / s",
            "Current / A",
            *readings,
            "Run",
            "Control Step / s",
            "Nominal Capacity / Ah",
        ]
        rows, steps_before = [], 0
        for number, run in enumerate(self.runs, 1):
            for step, (c_rate, *outputs) in enumerate(run.table.tolist(), steps_before + 1):
                time_s, current_a = step * self.step_s, c_rate * self.capacity_ah
                rows.append([time_s, current_a, *outputs, number, self.step_s, self.capacity_ah])
            steps_before += len(run) + _STEPS_BETWEEN_RUNS
        _write_csv(path, labels, rows)

    def profile_to_csv(self, path: StrPath) -> None:
        """Write the currents for a cycler to play: each is held from its start, for its duration."""
        labels = ["Run", "Initial SOC / 1", "Start / s", "Duration / s", "Current / A", "C-rate"]
        rows = []
        for number, run in enumerate(self.runs, 1):
            initial_soc = round(run.soc[0] - run.c_rate[0] * self.step_s / 3600, 4)
            for step, c_rate in enumerate(run.c_rate.tolist()):
                current = [round(c_rate * self.capacity_ah, 9), round(c_rate, 9)]
                rows.append([number, initial_soc, step * self.step_s, self.step_s, *current])
        _write_csv(path, labels, rows)


def _write_csv(path: StrPath, labels: Sequence[str], rows: Sequence[Sequence[float]]) -> None:
    write_atomically(path, "".join(",".join(map(str, row)) + "\n" for row in [labels, *rows]))
