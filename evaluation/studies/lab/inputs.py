"""Opening the user's logs and saved datasets, and combining them into one dataset."""

import math
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bfc_gym.data.dataset import RUN_ARGUMENTS, Dataset, Run
from bfc_gym.data.logs.log import Log
from bfc_gym.data.logs.notation.options import LogOptions
from bfc_gym.data.logs.reader import load_log
from bfc_gym.data.logs.resampling import resample
from bfc_gym.support.errors import InputError

#: Logs whose first voltages differ by more than this cannot share one initial SOC.
_SAME_START_V = 0.05


def open_inputs(files: Sequence[Path], log_flags: Mapping[str, Any]) -> list[Log | Dataset]:
    """Read each file as a saved dataset if it is one, and otherwise as a log with the given flags."""
    paths = [file.expanduser() for file in files]
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("One file is named twice. Name each once.")
    soc_flags = list(log_flags.get("initial_soc") or [""])
    if len(soc_flags) not in (1, len(paths)):
        raise InputError(
            f"--initial-soc is given {len(soc_flags)} times. Give it once, or once for each file."
        )
    opened: list[Log | Dataset] = []
    for path, text in zip(paths, soc_flags * len(paths), strict=False):
        options = LogOptions(**{**log_flags, "initial_soc": _split_socs(text)})
        opened.append(Dataset.load(path) if _is_saved_dataset(path) else load_log(path, options))
    if len(soc_flags) == 1:
        without_soc = [log for log in opened if isinstance(log, Log) and "soc" not in log.columns]
        _check_same_start(without_soc, soc_flags[0])
    return opened


def combine(
    files: Sequence[Path], opened: Sequence[Log | Dataset], step_s: float | None
) -> tuple[Dataset, list[str]]:
    """Return one dataset with the runs of all files, and the warnings from reading and resampling them.

    Without `step_s`, the step is that of the first file that states one.
    """
    if step_s is None:
        stated = (each.step_s if isinstance(each, Dataset) else each.control_step_s for each in opened)
        step_s = next(filter(None, stated), None)
    datasets = []
    warnings = []
    for file, source in zip(files, opened, strict=True):
        if isinstance(source, Log):
            dataset, resampling_warnings = resample(source, step_s)
            warnings += [f"{file}: {warning}" for warning in [*source.warnings, *resampling_warnings]]
        elif math.isclose(source.step_s, step_s or 0):
            dataset = source
        else:
            raise InputError(
                f"{file} has steps of {source.step_s:g} s, not {step_s:g} s. Export it as CSV to resample it."
            )
        datasets.append(dataset)
    capacities = [dataset.capacity_ah for dataset in datasets]
    if not np.allclose(capacities, capacities[0], rtol=1e-3):
        listed = ", ".join(f"{file} {ah:g} Ah" for file, ah in zip(files, capacities, strict=True))
        raise InputError(f"The files are of different cells: {listed}. Fit one cell at a time.")
    runs = _with_shared_signals([run for dataset in datasets for run in dataset.runs])
    fleet = _with_shared_signals([run for dataset in datasets for run in dataset.fleet])
    return Dataset(runs, datasets[0].step_s, capacities[0], fleet), warnings


def _with_shared_signals(runs: list[Run]) -> list[Run]:
    """Keep an optional signal only if all runs have it."""
    shared = [name for name in RUN_ARGUMENTS if all(getattr(run, name) is not None for run in runs)]
    return [Run(**{name: getattr(run, name) for name in shared}) for run in runs]


def _split_socs(text: str) -> list[str]:
    """Split one `--initial-soc` into the values of its segments, and refuse a likely decimal comma."""
    values = [value.strip() for value in text.split(",")] if text else []
    if len(values) == 2 and values[0] == "0" and values[1].isdigit():
        raise InputError(
            f"--initial-soc {text}: commas separate the segments. Write 0.{values[1]}, or 0.0,{values[1]}."
        )
    return values


def _is_saved_dataset(path: Path) -> bool:
    """Return whether the file is a saved dataset. A workbook is a ZIP file too, but has no such header."""
    if path.suffix.lower() == ".npz":
        return True
    try:
        with zipfile.ZipFile(path if path.is_file() else "") as zipped:
            return "header.npy" in zipped.namelist()
    except (OSError, zipfile.BadZipFile):
        return False


def _check_same_start(logs: Sequence[Log], initial_soc: str) -> None:
    starts = sorted(logs, key=lambda log: log.voltage_v[0])
    if initial_soc and starts and starts[-1].voltage_v[0] - starts[0].voltage_v[0] > _SAME_START_V:
        low, high = (f"{log.path} at {log.voltage_v[0]:.3f} V" for log in (starts[0], starts[-1]))
        raise InputError(
            f"The files start at different voltages ({low}, {high}), so one --initial-soc may not suit all. "
            "Give it once for each file, in their order."
        )
