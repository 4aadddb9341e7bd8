"""One file for each episode, with its trajectory and its figures. A stopped run resumes from these."""

from pathlib import Path

from bfc_gym.archive import open_archive, save_archive
from evaluation.episodes import Episode
from evaluation.metrics import TRACE_COLUMNS
from evaluation.table import Key
from evaluation.text import file_stem

FORMAT_VERSION = 1


def trajectory_file(folder: Path, key: Key) -> Path:
    return folder / "trajectories" / f"{file_stem(*key)}.npz"


def write_trajectory(file: Path, stamp: str, episode: Episode) -> None:
    header = {"stamp": stamp, "row": episode.row, "duration_s": episode.duration_s}
    save_archive(file, "trajectory", FORMAT_VERSION, header, episode.trace)


def read_trajectory(file: Path) -> tuple[str, Episode]:
    """The stamp of what the episode was run with, and the episode."""
    with open_archive(file, "trajectory", FORMAT_VERSION) as (header, arrays):
        trace = (
            {name: arrays[name].reshape(len(arrays["time_s"])) for name in TRACE_COLUMNS} if arrays else {}
        )
        row = {**header["row"], "outcome": header["row"]["outcome"]}
        return header["stamp"], Episode(row, trace, float(header["duration_s"]))
