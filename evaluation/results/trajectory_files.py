"""One file for each episode, with its trajectory and its figures. A stopped run resumes from these."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bfc_gym.support.archive import open_archive, save_archive
from evaluation.ranking.metrics import FURTHER_COLUMNS, TRACE_COLUMNS, Trace
from evaluation.results.table import Key
from evaluation.support.text import file_stem, printable

FORMAT_VERSION = 2


@dataclass(frozen=True)
class Episode:
    #: Columns of `episodes.csv`. One that is left out is blank.
    row: dict[str, Any]
    trace: Trace = field(default_factory=dict)
    duration_s: float = 0.0

    @classmethod
    def failed(cls, reason: str) -> "Episode":
        return cls({"outcome": "error", "safe": False, "error": printable(reason)})


def trajectory_file(folder: Path, key: Key) -> Path:
    return folder / "trajectories" / f"{file_stem(*key)}.npz"


def write_trajectory(file: Path, stamp: str, episode: Episode) -> None:
    header = {"stamp": stamp, "row": episode.row, "duration_s": episode.duration_s}
    save_archive(file, "trajectory", FORMAT_VERSION, header, episode.trace)


def read_trajectory(file: Path) -> tuple[str, Episode]:
    """The stamp of what the episode was run with, and the episode."""
    with open_archive(file, "trajectory", FORMAT_VERSION) as (header, arrays):
        names = [*TRACE_COLUMNS, *(name for name in FURTHER_COLUMNS if name in arrays)] if arrays else []
        trace = {name: arrays[name].reshape(len(arrays["time_s"])) for name in names}
        row = {**header["row"], "outcome": header["row"]["outcome"]}
        return header["stamp"], Episode(row, trace, float(header["duration_s"]))
