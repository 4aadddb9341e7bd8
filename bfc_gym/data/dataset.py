"""Offline input-output data, from which a data-driven controller is fitted."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bfc_gym.problem.signals import ANODE, CORE, CURRENT, RECORDED, SOC, TEMPERATURE, THERMAL, VOLTAGE, Signal
from bfc_gym.support.archive import open_archive, save_archive
from bfc_gym.support.errors import InputError
from bfc_gym.support.files import StrPath, write_atomically

#: Version 3 adds the core temperature and the fleet logs.
FORMAT_VERSION = 3
#: The columns of `Run.table`. The last one is there only if the anode potential was measured.
COLUMNS = tuple(signal.name for signal in RECORDED)
#: All that a run may hold, by the names of its arguments.
RUN_ARGUMENTS = (*COLUMNS, THERMAL.name, CORE.name, "capacity_loss_ah")
#: The number of columns in the paper's Hankel matrix.
PAPER_COLUMNS = 1791
#: The rest at the start of a simulated charge. It fills the past window of the paper's DeePC.
REST_STEPS = 60
#: The taper at the end of a simulated charge. It fills the prediction horizon of the paper's DeePC.
TAPER_STEPS = 70

# An exported log has a gap this long between runs, by which `read_log` tells them apart.
_STEPS_BETWEEN_RUNS = 100
_CAPACITY_LOSS_LABEL = "Fade Over The Run / Ah"
# What a run may lack, and its name in a message.
_OPTIONAL = {
    "anode_potential_v": "anode potential",
    "thermal_w": "thermal power",
    "core_temperature_c": "core temperature",
    "capacity_loss_ah": "capacity loss",
}
# The optional signals that are not columns of `Run.table`.
_BESIDE_TABLE = (THERMAL, CORE)
# In an archive, the arrays of the fleet logs have this before their names.
_FLEET_PREFIX = "fleet_"


class Run:
    """One unbroken sequence of control steps.

    Element k of each array holds the inputs during step k, or the readings at its end. The arrays are
    read-only, because all controllers share them. `len` gives the number of steps, and a slice gives a
    shorter run, which has no `capacity_loss_ah`.

    Args:
        c_rate: The current, as a C-rate that is positive when charging.
        voltage_v: The voltage, in volts.
        temperature_c: The temperature, in °C.
        soc: The SOC, as a fraction.
        anode_potential_v: The anode potential in volts against Li/Li⁺, if it was measured.
        thermal_w: The heat given to the cell in watts, if there was a heater or cooler.
        capacity_loss_ah: The capacity that was lost over the whole run in Ah, if it was measured.
        core_temperature_c: The temperature of the core in °C, if it had a thermocouple.

    Attributes:
        capacity_loss_ah: The capacity that was lost over the whole run in Ah, or None.

    Raises:
        InputError: If the arrays are empty, differ in length, or hold NaN or infinity.
    """

    def __init__(
        self,
        c_rate: ArrayLike,
        voltage_v: ArrayLike,
        temperature_c: ArrayLike,
        soc: ArrayLike,
        anode_potential_v: ArrayLike | None = None,
        *,
        thermal_w: ArrayLike | None = None,
        capacity_loss_ah: float | None = None,
        core_temperature_c: ArrayLike | None = None,
    ) -> None:
        given = {"c_rate": c_rate, "voltage_v": voltage_v, "temperature_c": temperature_c, "soc": soc}
        if anode_potential_v is not None:
            given["anode_potential_v"] = anode_potential_v
        if thermal_w is not None:
            given["thermal_w"] = thermal_w
        if core_temperature_c is not None:
            given["core_temperature_c"] = core_temperature_c
        columns = {name: np.array(column, dtype=float) for name, column in given.items()}
        shapes = [column.shape for column in columns.values()]
        if len(set(shapes)) > 1 or columns["c_rate"].ndim != 1 or columns["c_rate"].size == 0:
            raise InputError(f"A run needs one-dimensional columns of one length, not the shapes {shapes}.")
        for name, column in {**columns, "capacity_loss_ah": np.array(capacity_loss_ah or 0.0)}.items():
            if not np.isfinite(column).all():
                raise InputError(f"A run's {name} holds NaN or infinity. Split the run there.")
        self._thermal_w = columns.get("thermal_w")
        self._core_temperature_c = columns.get("core_temperature_c")
        self._table = np.column_stack([columns[name] for name in COLUMNS if name in columns])
        self.capacity_loss_ah = None if capacity_loss_ah is None else float(capacity_loss_ah)

    @property
    def table(self) -> np.ndarray:
        """One row per step, with the columns in the order of the constructor's positional arguments."""
        return _read_only(self._table)

    @property
    def c_rate(self) -> np.ndarray:
        """The current during each step, as a C-rate."""
        return self._column(CURRENT)

    @property
    def voltage_v(self) -> np.ndarray:
        """The voltage at the end of each step, in volts."""
        return self._column(VOLTAGE)

    @property
    def temperature_c(self) -> np.ndarray:
        """The temperature at the end of each step, in °C."""
        return self._column(TEMPERATURE)

    @property
    def soc(self) -> np.ndarray:
        """The SOC at the end of each step, as a fraction."""
        return self._column(SOC)

    @property
    def anode_potential_v(self) -> np.ndarray | None:
        """The anode potential at the end of each step in volts, or None if it was not measured."""
        return self._column(ANODE) if ANODE.name in COLUMNS[: self._table.shape[1]] else None

    @property
    def thermal_w(self) -> np.ndarray | None:
        """The heat given to the cell during each step in watts, or None without a heater or cooler."""
        return None if self._thermal_w is None else _read_only(self._thermal_w)

    @property
    def core_temperature_c(self) -> np.ndarray | None:
        """The temperature of the core at the end of each step in °C, or None if it was not measured."""
        return None if self._core_temperature_c is None else _read_only(self._core_temperature_c)

    def __len__(self) -> int:
        return len(self._table)

    def __getitem__(self, steps: slice) -> Run:
        thermal_w = None if self._thermal_w is None else self._thermal_w[steps]
        core_c = None if self._core_temperature_c is None else self._core_temperature_c[steps]
        return Run(*self._table[steps].T, thermal_w=thermal_w, core_temperature_c=core_c)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Run) and all(map(np.array_equal, vars(self).values(), vars(other).values()))

    def __repr__(self) -> str:
        return f"<Run of {len(self)} steps, SOC {self.soc[0]:.2f} to {self.soc[-1]:.2f}>"

    def _column(self, signal: Signal) -> np.ndarray:
        return self.table[:, COLUMNS.index(signal.name)]


def _read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view


@dataclass(frozen=True)
class Dataset:
    """Runs of one kind of cell, all sampled at the same step.

    Attributes:
        runs: The runs. An optional signal is in all of them or in none.
        step_s: The length of a step, in seconds.
        capacity_ah: The charge from SOC 0 to 1, in Ah. 1C is this many amperes.
        fleet: Fleet logs, which are ordinary charges of cells in service. There may be none. They have the
            same step and the same 1C as `runs`, and only what a charger's own sensors read.

    Raises:
        InputError: If there is no run, the runs differ in their signals, or a number is not positive.
    """

    runs: Sequence[Run]
    step_s: float
    capacity_ah: float
    fleet: Sequence[Run] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "runs", tuple(self.runs))
        object.__setattr__(self, "fleet", tuple(self.fleet))
        if not self.runs:
            raise InputError("A dataset needs at least one run.")
        for name, description in _OPTIONAL.items():
            for runs in (self.runs, self.fleet):
                if len({getattr(run, name) is None for run in runs}) > 1:
                    raise InputError(f"Only some runs have the {description}. Give it for all, or for none.")
        if not (0 < self.step_s < math.inf and 0 < self.capacity_ah < math.inf):
            raise InputError("A dataset's step_s and capacity_ah must be positive numbers.")

    @property
    def samples(self) -> int:
        """The number of steps in all runs and fleet logs together."""
        return sum(len(run) for run in (*self.runs, *self.fleet))

    def to_parts(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Return the header and the arrays that stand for this dataset in an archive."""
        header = {"step_s": float(self.step_s), "capacity_ah": float(self.capacity_ah)}
        arrays = _to_arrays(self.runs)
        if self.fleet:
            arrays |= {_FLEET_PREFIX + name: array for name, array in _to_arrays(self.fleet).items()}
        return header, arrays

    @classmethod
    def from_parts(cls, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Dataset:
        """Return the dataset that `to_parts` has described."""
        fleet_arrays = {
            name.removeprefix(_FLEET_PREFIX): arrays[name]
            for name in arrays
            if name.startswith(_FLEET_PREFIX)
        }
        fleet = _from_arrays(fleet_arrays) if fleet_arrays else []
        return cls(_from_arrays(arrays), header["step_s"], header["capacity_ah"], fleet)

    def save(self, path: StrPath) -> None:
        """Store the dataset as a versioned `.npz` file of plain arrays.

        Args:
            path: The file, which is replaced if it exists.

        Raises:
            InputError: If the file cannot be written.
        """
        save_archive(path, "dataset", FORMAT_VERSION, *self.to_parts())

    @classmethod
    def load(cls, path: StrPath) -> Dataset:
        """Read a dataset that `save` has stored.

        Args:
            path: The file.

        Returns:
            The dataset.

        Raises:
            InputError: If the file is missing, damaged, of another kind, or from a newer release.
        """
        with open_archive(path, "dataset", FORMAT_VERSION) as (header, arrays):
            return cls.from_parts(header, arrays)

    def to_csv(self, path: StrPath) -> None:
        """Export the runs as a cycler's log, which `read_log` reads back.

        There is a row for each step, timed at its end, and a gap in the time between runs. The current is in
        amperes, and each column's label has its unit. The fleet logs and the core temperature are left out.

        Args:
            path: The CSV file, which is replaced if it exists.

        Raises:
            InputError: If the file cannot be written.
        """
        run_numbers = self._run_numbers()
        steps = np.arange(1, len(run_numbers) + 1) + _STEPS_BETWEEN_RUNS * (run_numbers - 1)
        columns = {
            "Test Time / s": steps * self.step_s,
            "Current / A": self._joined("c_rate") * self.capacity_ah,
        }
        for signal in RECORDED:
            if signal != CURRENT and self._has(signal.name):
                columns[signal.csv_label] = self._joined(signal.name)
        columns["Run"] = run_numbers
        columns["Control Step / s"] = np.full(len(run_numbers), self.step_s)
        columns["Nominal Capacity / Ah"] = np.full(len(run_numbers), self.capacity_ah)
        for name, label in (("thermal_w", THERMAL.csv_label), ("capacity_loss_ah", _CAPACITY_LOSS_LABEL)):
            if self._has(name):
                columns[label] = self._joined(name)
        _write_csv(path, columns)

    def profile_to_csv(self, path: StrPath) -> None:
        """Export the inputs as a profile for a cycler to play.

        Each row has a current, in amperes and as a C-rate, that is held from its start for its duration. It
        also has the run's number and initial SOC, and any heater power.

        Args:
            path: The CSV file, which is replaced if it exists.

        Raises:
            InputError: If the file cannot be written.
        """
        run_numbers = self._run_numbers()
        initial_socs = np.array([run.soc[0] - run.c_rate[0] * self.step_s / 3600 for run in self.runs])
        c_rates = self._joined("c_rate").tolist()
        columns = {
            "Run": run_numbers,
            "Initial SOC / 1": initial_socs.round(4)[run_numbers - 1],
            "Start / s": np.hstack([np.arange(len(run)) for run in self.runs]) * self.step_s,
            "Duration / s": np.full(len(run_numbers), self.step_s),
            "Current / A": np.array([round(c_rate * self.capacity_ah, 9) for c_rate in c_rates]),
            "C-rate": np.array([round(c_rate, 9) for c_rate in c_rates]),
        }
        if self._has("thermal_w"):
            columns[THERMAL.csv_label] = self._joined("thermal_w")
        _write_csv(path, columns)

    def _has(self, name: str) -> bool:
        return getattr(self.runs[0], name) is not None

    def _joined(self, name: str) -> np.ndarray:
        """Return an attribute of all runs, with a value for each step."""
        return np.hstack([np.broadcast_to(getattr(run, name), len(run)) for run in self.runs])

    def _run_numbers(self) -> np.ndarray:
        """Return the number of each step's run, counting from 1."""
        return np.repeat(np.arange(1, len(self.runs) + 1), [len(run) for run in self.runs])


def _to_arrays(runs: Sequence[Run]) -> dict[str, np.ndarray]:
    lengths = np.array([len(run) for run in runs])
    arrays = {"table": np.vstack([run.table for run in runs]), "run_lengths": lengths}
    for name in (*(signal.name for signal in _BESIDE_TABLE), "capacity_loss_ah"):
        if getattr(runs[0], name) is not None:
            arrays[name] = np.hstack([getattr(run, name) for run in runs])
    return arrays


def _from_arrays(arrays: Mapping[str, np.ndarray]) -> list[Run]:
    lengths = arrays["run_lengths"]
    if lengths.sum() != len(arrays["table"]):
        raise InputError("the run lengths do not add up")
    starts = np.cumsum(lengths)[:-1]
    by_run: dict[str, Any] = {
        signal.name: np.split(arrays[signal.name], starts)
        for signal in _BESIDE_TABLE
        if signal.name in arrays
    }
    if "capacity_loss_ah" in arrays:
        by_run["capacity_loss_ah"] = arrays["capacity_loss_ah"]
    return [
        Run(*table.T, **dict(zip(by_run, optional, strict=True)))
        for table, *optional in zip(np.split(arrays["table"], starts), *by_run.values(), strict=True)
    ]


def _write_csv(path: StrPath, columns: Mapping[str, np.ndarray]) -> None:
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    write_atomically(path, "".join(",".join(map(str, row)) + "\n" for row in [list(columns), *rows]))
