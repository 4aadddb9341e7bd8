"""A results folder: claiming it without loss, filling it episode by episode, and reading it back."""

import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from bfc_gym.support.errors import InputError
from bfc_gym.support.files import write_atomically
from evaluation.results.manifest import Manifest, read_manifest
from evaluation.results.results import Results, assemble
from evaluation.results.table import Key, keys_of, read_episodes, to_csv
from evaluation.results.trajectory_files import Episode, read_trajectory, trajectory_file, write_trajectory
from evaluation.support.text import count, file_stem

MANIFEST = "run.json"
EPISODES = "episodes.csv"
REPORT = "report.html"
#: Names that are kept for files made from the results. They go when the results do.
VIEW_FILES = ("leaderboard.csv", "leaderboard.md", REPORT)


def plot_file(folder: Path, scenario: str) -> Path:
    return folder / "plots" / f"{file_stem(scenario)}.png"


Rows = dict[Key, dict[str, Any]]


class Occupied(InputError):
    """The folder holds something that the run would destroy, or another run is using it."""


@dataclass(frozen=True)
class Store:
    """A folder that this process has claimed for the run in `manifest`."""

    folder: Path
    manifest: Manifest
    #: The finished results that the folder's table held, and that still stand. No error may replace one.
    earlier: Rows

    def trajectory_file(self, key: Key) -> Path:
        return trajectory_file(self.folder, key)

    def reusable_row(self, key: Key) -> dict[str, Any] | None:
        """An error is tried again, since its cause may be gone."""
        episode = _stored_episode(self.folder, self.manifest, key)
        return None if episode is None or episode.row["outcome"] == "error" else episode.row

    def save(self, key: Key, episode: Episode) -> Path:
        write_trajectory(self.trajectory_file(key), self.manifest.stamp(key), episode)
        return self.trajectory_file(key)

    def finish(self, results: Results) -> None:
        write_atomically(self.folder / EPISODES, to_csv(results.episodes))
        _write_manifest(self.folder, results.manifest, episodes=len(results.episodes))


@dataclass(frozen=True)
class Destination:
    folder: Path
    overwrite: bool = False
    #: If set, the results go to `folder/<series>-N`: the newest that loses nothing by it, or else a new one.
    series: str | None = None

    @contextmanager
    def open(self, manifest: Manifest, keys: list[Key]) -> Iterator[Store]:
        """Claim a folder for the episodes `keys` of `manifest`."""
        with ExitStack() as stack:
            for folder in self._candidates():
                try:
                    earlier = stack.enter_context(
                        _claimed(folder, manifest, keys, self.overwrite and self.series is None)
                    )
                    break
                except Occupied:
                    if self.series is None:
                        raise
            yield Store(folder, manifest, earlier)

    def _candidates(self) -> Iterator[Path]:
        if self.series is None:
            yield self.folder
            return
        names = (re.fullmatch(rf"{self.series}-([1-9][0-9]*)", each.name) for each in self.folder.glob("*"))
        taken = sorted((int(name[1]) for name in names if name), reverse=True)
        yield from (self.folder / f"{self.series}-{number}" for number in taken)
        number = max(taken, default=0)
        while True:
            number += 1
            yield self.folder / f"{self.series}-{number}"


@contextmanager
def _claimed(folder: Path, manifest: Manifest, keys: list[Key], overwrite: bool) -> Iterator[Rows]:
    with ExitStack() as stack:
        try:
            if folder.exists() and not folder.is_dir():
                raise Occupied(f"{folder} is a file. Give a folder for the results.")
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(folder / ".lock", blocking=False))
            earlier = _make_room(folder, manifest, set(keys), overwrite)
        except Timeout:
            raise Occupied(
                f"Another run is writing to {folder}. Wait for it, or choose another folder."
            ) from None
        except OSError as error:
            kind = Occupied if os.path.lexists(folder) else InputError
            raise kind(f"Cannot write to {folder}: {error.strerror}. Choose another folder.") from None
        _write_manifest(folder, manifest, episodes=None)
        yield earlier


def _make_room(folder: Path, new: Manifest, asked: set[Key], overwrite: bool) -> Rows:
    """Delete what is no part of the new run, and return the results that stay. Others need `overwrite`."""
    remedy = "Choose another folder, or replace them with --overwrite (overwrite=True in Python)."
    summaries = [folder / name for name in (MANIFEST, EPISODES, *VIEW_FILES)]
    if not any(file.exists() for file in summaries):
        return {}
    kept = {(key, new.stamp(key)) for key in new.planned(with_references=True)}
    try:
        old = read_folder(folder)
    except InputError as error:
        if not overwrite:
            raise Occupied(
                f"{folder} holds files that this run cannot resume from. {remedy} ({error})"
            ) from None
        doomed, standing = summaries, {}
    else:
        finished = old.episodes[old.episodes["outcome"] != "error"]
        done = dict(zip(keys_of(finished), finished.to_dict("records"), strict=True))
        lost = [key for key in done if key not in asked or (key, old.manifest.stamp(key)) not in kept]
        if lost and not overwrite:
            reason = _difference(lost[0], old.manifest, new, asked)
            raise Occupied(
                f"{folder} holds {count(len(lost), 'result')} that this run would lose: {reason}. {remedy}"
            )
        standing = {key: done[key] for key in done.keys() - lost}
        stale = [
            key
            for key in old.manifest.planned(with_references=True)
            if (key, old.manifest.stamp(key)) not in kept
        ]
        doomed = [
            *([folder / MANIFEST, folder / EPISODES] if lost else []),
            *(folder / name for name in VIEW_FILES),
            *(plot_file(folder, name) for name in old.manifest.scenarios),
            *(trajectory_file(folder, key) for key in stale),
        ]
    for file in doomed:
        file.unlink(missing_ok=True)
    return standing


def _difference(key: Key, old: Manifest, new: Manifest, asked: set[Key]) -> str:
    scenario, controller, seed = key
    if key not in asked:
        return f"it does not include {controller} on {scenario} with seed {seed}"
    if old.scenarios[scenario].fingerprint != new.scenarios[scenario].fingerprint:
        return f"the scenario {scenario} has changed"
    if old.salt_digest != new.salt_digest:
        return "the salt has changed"
    if old.product_digest != new.product_digest:
        return "bfc-gym or one of its numerical packages has changed"
    return f"the code or files of {controller} have changed"


def _write_manifest(folder: Path, manifest: Manifest, episodes: int | None) -> None:
    text = manifest.model_copy(update={"episodes": episodes}).model_dump_json(indent=1)
    write_atomically(folder / MANIFEST, text + "\n")


def _stored_episode(folder: Path, manifest: Manifest, key: Key) -> Episode | None:
    with suppress(InputError):  # absent or damaged: it can be run again
        stamp, episode = read_trajectory(trajectory_file(folder, key))
        if stamp == manifest.stamp(key):
            return episode
    return None


def read_folder(folder: Path) -> Results:
    """The results in `folder`. Of a run that has not finished, those that are done."""
    if not (folder / MANIFEST).exists():
        inside = sorted(file.parent for file in folder.glob(f"*/{MANIFEST}"))
        advice = f"Did you mean {inside[-1]}?" if inside else "Give a folder that `bfc bench` wrote."
        raise InputError(f"{folder} has no {MANIFEST}, so it is not a results folder. {advice}")
    manifest = read_manifest(folder / MANIFEST)
    rows = _read_rows(folder / EPISODES, manifest)
    if manifest.episodes is None:
        for key in manifest.planned(with_references=True):
            if episode := _stored_episode(folder, manifest, key):
                rows[key] = episode.row
    files = {key: trajectory_file(folder, key) for key in rows}
    results = assemble(manifest, rows, {key: file for key, file in files.items() if file.exists()})
    if manifest.episodes is None:
        done = f"{len(results.episodes):,} of {count(len(manifest.planned()), 'episode')}"
        manifest.warnings.append(f"The run in {folder.resolve().name} has not finished: it has {done}.")
    return results


def _read_rows(file: Path, manifest: Manifest) -> Rows:
    if manifest.episodes is None and not file.exists():
        return {}
    episodes = read_episodes(file)
    if manifest.episodes is None:  # the table of an earlier run, which this one extends
        episodes = episodes[episodes["outcome"] != "error"]
    rows = dict(zip(keys_of(episodes), episodes.to_dict("records"), strict=True))
    mismatch = f"{file} does not belong with its {MANIFEST}, or is damaged"
    if strays := rows.keys() - set(manifest.planned()):
        raise InputError(f"{mismatch}: the episode {min(strays)} is no part of that run. Restore both files.")
    if manifest.episodes is not None and not manifest.episodes == len(rows) == len(episodes):
        found = f"{count(len(episodes), 'row')} for {count(len(rows), 'episode')}"
        raise InputError(
            f"{mismatch}: it has {found}, and the run had {manifest.episodes}. Restore both files."
        )
    return rows
