"""One file for each episode, with its trajectory and its metrics. A stopped run resumes from these."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from bfc_gym.support.archive import open_archive, save_archive
from evaluation.ranking.metrics import (
    DIAGNOSTIC_PREFIX,
    OPTIONAL_COLUMNS,
    READING_PREFIX,
    TRAJECTORY_COLUMNS,
    Trajectory,
)
from evaluation.support.text import file_stem, printable

FORMAT_VERSION = 2


class Key(NamedTuple):
    """Identifies one episode of a run."""

    scenario: str
    controller: str
    seed: int


#: Rows of `episodes.csv`, by their episode.
Rows = dict[Key, dict[str, Any]]


@dataclass(frozen=True)
class EpisodeRecord:
    """Everything that is kept of one episode.

    Attributes:
        row: Its columns of `episodes.csv`. A column that is left out is blank.
        trajectory: Its true states, readings and diagnostics at each step. It is empty if the episode failed
            before it began.
        duration_s: The wall-clock time that it took.
    """

    row: dict[str, Any]
    trajectory: Trajectory = field(default_factory=dict)
    duration_s: float = 0.0

    @classmethod
    def failed(cls, reason: str) -> "EpisodeRecord":
        """Return the record of an episode that ended in an error."""
        return cls({"outcome": "error", "safe": False, "error": printable(reason)})


def trajectory_file(folder: Path, key: Key) -> Path:
    """Return the path of an episode's file in a results folder."""
    return folder / "trajectories" / f"{file_stem(*key)}.npz"


def write_trajectory(file: Path, episode_digest: str, episode: EpisodeRecord) -> None:
    """Store an episode with its `Manifest.episode_digest`."""
    header = {"stamp": episode_digest, "row": episode.row, "duration_s": episode.duration_s}
    save_archive(file, "trajectory", FORMAT_VERSION, header, episode.trajectory)


def read_trajectory(file: Path) -> tuple[str, EpisodeRecord]:
    """Return a stored episode's digest and its record. A damaged file raises `InputError`."""
    with open_archive(file, "trajectory", FORMAT_VERSION) as (header, arrays):
        names = []
        if arrays:
            names = [*TRAJECTORY_COLUMNS, *(name for name in OPTIONAL_COLUMNS if name in arrays)]
            names += [name for name in arrays if name.startswith((READING_PREFIX, DIAGNOSTIC_PREFIX))]
        # A missing column or outcome, or a column of another length, raises here and counts as damage.
        trajectory = {name: arrays[name].reshape(len(arrays["time_s"])) for name in names}
        row = {**header["row"], "outcome": header["row"]["outcome"]}
        return header["stamp"], EpisodeRecord(row, trajectory, float(header["duration_s"]))
