"""A results folder: locking it for a run, filling it episode by episode, and reading it back."""

import itertools
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from filelock import FileLock, Timeout

from bfc_gym.support.errors import InputError
from bfc_gym.support.files import write_atomically
from evaluation.results.manifest import Manifest, read_manifest
from evaluation.results.results import Results, assemble
from evaluation.results.table import read_episodes, rows_of, to_csv
from evaluation.results.trajectory_files import (
    EpisodeRecord,
    Key,
    Rows,
    read_trajectory,
    trajectory_file,
    write_trajectory,
)
from evaluation.support.text import count, file_stem

MANIFEST = "run.json"
EPISODES = "episodes.csv"
REPORT = "report.html"
LEADERBOARD_CSV = "leaderboard.csv"
LEADERBOARD_MARKDOWN = "leaderboard.md"
LEADERBOARD_LATEX = "leaderboard.tex"
#: The files that are derived from the results, and are deleted with them.
VIEW_FILES = (LEADERBOARD_CSV, LEADERBOARD_MARKDOWN, LEADERBOARD_LATEX, REPORT)
#: The stems of the plots that compare entries over all scenarios.
SWEEP_PLOT = "sweep"
TRADE_OFF_PLOT = "trade-off"
# A run that overwrites results works in this folder among them, until it has finished.
_REPLACEMENT = ".replacement"


def plot_file(folder: Path, stem: str, form: str) -> Path:
    """Return the path of a plot in a results folder. A scenario's charges have its name's `file_stem`."""
    return folder / "plots" / f"{stem}.{form}"


class FolderOccupied(InputError):
    """The folder holds something that the run would destroy, or another run is using it."""


@dataclass(frozen=True)
class Store:
    """A results folder that this process has locked for one run.

    Attributes:
        folder: The folder.
        manifest: The run.
        earlier_rows: The results in the folder's table that are still valid. No error may replace one.
        replaces: The folder whose results these are to replace once they are complete, if there is one.
    """

    folder: Path
    manifest: Manifest
    earlier_rows: Rows
    replaces: "_Claim | None" = None

    def trajectory_file(self, key: Key) -> Path:
        return trajectory_file(self.folder, key)

    def reusable_rows(self, keys: list[Key]) -> Rows:
        """Return the finished episodes among `keys`. An error is not reused, since its cause may be gone."""
        rows = {}
        for key in keys:
            episode = _stored_episode(self.folder, self.manifest, key)
            if episode is not None and episode.row["outcome"] != "error":
                rows[key] = episode.row
        return rows

    def save(self, key: Key, episode: EpisodeRecord) -> None:
        """Write an episode's file."""
        write_trajectory(self.trajectory_file(key), self.manifest.episode_digest(key), episode)

    def finish(self, results: Results) -> None:
        """Write the table, and mark the run as finished."""
        write_atomically(self.folder / EPISODES, to_csv(results.episodes))
        _write_manifest(self.folder, results.manifest, episodes=len(results.episodes))

    def move_into_place(self, results: Results) -> Results:
        """Let the finished run replace the results that it overwrites, and return it in its final folder."""
        claim = self.replaces
        if claim is None:
            return replace(results, folder=self.folder)
        is_all_errors = (results.episodes["outcome"] == "error").groupby(results.episodes["controller"]).all()
        failed = [name for name in is_all_errors.index[is_all_errors] if name in claim.losing_controllers]
        if failed or is_all_errors.all():
            results.manifest.warnings.append(
                f"Every episode of {', '.join(failed) or 'the run'} ended in an error, so the results in "
                f"{claim.folder} have not been overwritten. Mend it, and give the same command again."
            )
            return replace(results, folder=self.folder)
        try:
            _swap_in(self.folder.parent, claim)
        except OSError as error:
            raise InputError(_cannot_write(claim.folder, error)) from None
        traces = {key: trajectory_file(claim.folder, key) for key in results.traces}
        return replace(results, traces=traces, folder=claim.folder)


@dataclass(frozen=True)
class _Claim:
    """A locked folder in which nothing has been changed yet.

    Attributes:
        folder: The folder.
        valid_rows: The stored rows that the new results can keep.
        obsolete_files: The stored files that the new results make obsolete.
        overwrites: Whether those files hold anything that cannot be made again from the new results.
        losing_controllers: The controllers that have a result among them.
    """

    folder: Path
    valid_rows: Rows
    obsolete_files: list[Path]
    overwrites: bool = False
    losing_controllers: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Destination:
    """Where results are to be written.

    Attributes:
        folder: The results folder or, with `series`, its parent.
        overwrite: Whether results that are not part of the new run may be deleted.
        series: If set, the results go to `folder/<series>-N`. That is the newest such folder in which no
            result would be lost, or else a new one.
    """

    folder: Path
    overwrite: bool = False
    series: str | None = None

    @contextmanager
    def open(self, manifest: Manifest, keys: list[Key]) -> Iterator[Store]:
        """Lock and prepare a folder, to be filled with the episodes `keys` as they finish.

        Results that are to be overwritten stay as they are until `Store.move_into_place`.
        """
        with self._claim(manifest, keys) as claim:
            try:
                if claim.overwrites:
                    store = Store(_prepare_replacement(claim, manifest), manifest, claim.valid_rows, claim)
                else:
                    store = Store(claim.folder, manifest, claim.valid_rows)
                    for file in claim.obsolete_files:
                        file.unlink(missing_ok=True)
            except OSError as error:
                raise InputError(_cannot_write(claim.folder, error)) from None
            _write_manifest(store.folder, manifest, episodes=None)
            yield store

    def replace(self, manifest: Manifest, keys: list[Key], write: Callable[[Store], None]) -> Path:
        """Have `write` fill a temporary folder, move its files into place last, and return that place.

        Until then the stored results stay as they are, so `write` may read them, and a failure loses nothing.
        """
        with self._claim(manifest, keys) as claim:
            try:
                staging = Path(tempfile.mkdtemp(prefix=".merging-", dir=claim.folder))
                try:
                    write(Store(staging / "new", manifest, earlier_rows={}))
                    _swap_in(staging, claim)
                except BaseException:
                    if not any(file.is_file() for file in (staging / "old").rglob("*")):
                        shutil.rmtree(staging, ignore_errors=True)
                    raise
            except OSError as error:
                raise InputError(_cannot_write(claim.folder, error)) from None
            return claim.folder

    @contextmanager
    def _claim(self, manifest: Manifest, keys: list[Key]) -> Iterator[_Claim]:
        overwrite = self.overwrite and self.series is None
        with ExitStack() as stack:
            for folder in self._candidates():
                try:
                    claim = stack.enter_context(_claim_folder(folder, manifest, keys, overwrite))
                    break
                except FolderOccupied:
                    if self.series is None:
                        raise
            yield claim

    def _candidates(self) -> Iterator[Path]:
        if self.series is None:
            yield self.folder
            return
        matches = (re.fullmatch(rf"{self.series}-([1-9][0-9]*)", path.name) for path in self.folder.glob("*"))
        existing = sorted((int(match[1]) for match in matches if match), reverse=True)
        unused = itertools.count(max(existing, default=0) + 1)
        for number in itertools.chain(existing, unused):
            yield self.folder / f"{self.series}-{number}"


@contextmanager
def _claim_folder(folder: Path, manifest: Manifest, keys: list[Key], overwrite: bool) -> Iterator[_Claim]:
    """Lock `folder`, and check that the new results would lose nothing in it unasked."""
    with ExitStack() as stack:
        try:
            if folder.exists() and not folder.is_dir():
                raise FolderOccupied(f"{folder} is a file. Give a folder for the results.")
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(folder / ".lock", blocking=False))
            claim = _compare_with_stored(folder, manifest, set(keys), overwrite)
        except Timeout:
            raise FolderOccupied(
                f"Another run is writing to {folder}. Wait for it, or choose another folder."
            ) from None
        except OSError as error:
            error_type = FolderOccupied if os.path.lexists(folder) else InputError
            raise error_type(_cannot_write(folder, error)) from None
        yield claim


def _cannot_write(folder: Path, error: OSError) -> str:
    return f"Cannot write to {folder}: {error.strerror}. Choose another folder."


def _prepare_replacement(claim: _Claim, manifest: Manifest) -> Path:
    """Return the folder for a run that overwrites results, with every episode that it may resume from."""
    folder = claim.folder / _REPLACEMENT / "new"
    stored_files = {
        trajectory_file(folder, key): trajectory_file(claim.folder, key)
        for key in manifest.planned(with_references=True)
    }
    for file in list(folder.rglob("*")):  # An earlier attempt may have had another plan.
        if file.is_file() and file not in stored_files:
            file.unlink()
    obsolete = set(claim.obsolete_files)
    for file, stored in stored_files.items():
        if stored.is_file() and stored not in obsolete:
            write_atomically(file, stored.read_bytes())
    return folder


def _swap_in(staging: Path, claim: _Claim) -> None:
    """Move the files in `staging/new` to the claimed folder, or on any failure leave that as it was.

    The files that they replace wait in `staging/old`, which is deleted only once the folder is whole.
    """
    new_folder = staging / "new"
    incoming = {file.relative_to(new_folder) for file in new_folder.rglob("*") if file.is_file()}
    obsolete = {file.relative_to(claim.folder) for file in claim.obsolete_files}
    outgoing = {name for name in incoming | obsolete if (claim.folder / name).is_file()}
    # The manifest leaves first and arrives last, so that half a swap can never be read as results.
    order = sorted(incoming | outgoing, key=lambda name: name == Path(MANIFEST))
    moves = [(claim.folder / name, staging / "old" / name) for name in reversed(order) if name in outgoing]
    moves += [(new_folder / name, claim.folder / name) for name in order if name in incoming]
    started = []
    try:
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            started.append((source, target))
            source.replace(target)
    except BaseException:
        for source, target in reversed(started):
            if not source.exists():
                target.replace(source)
        raise
    shutil.rmtree(staging, ignore_errors=True)


def _compare_with_stored(folder: Path, new: Manifest, requested: set[Key], overwrite: bool) -> _Claim:
    """Return the stored rows that the new run can keep, and the files that it makes obsolete.

    Raises:
        FolderOccupied: If a result would be lost, and `overwrite` does not allow that.
    """
    remedy = "Choose another folder, or replace them with --overwrite (overwrite=True in Python)."
    summary_files = [folder / name for name in (MANIFEST, EPISODES, *VIEW_FILES)]
    if not any(file.exists() for file in summary_files):
        return _Claim(folder, {}, [])
    try:
        old = read_folder(folder)
    except InputError as error:
        if overwrite:
            return _Claim(folder, {}, summary_files, overwrites=True)
        raise FolderOccupied(
            f"{folder} holds files that this run cannot resume from. {remedy} ({error})"
        ) from None

    new_digests = {key: new.episode_digest(key) for key in new.planned(with_references=True)}
    stale = {
        key
        for key in old.manifest.planned(with_references=True)
        if old.manifest.episode_digest(key) != new_digests.get(key)
    }
    finished = rows_of(old.episodes[old.episodes["outcome"] != "error"])
    valid_rows = {key: row for key, row in finished.items() if key in requested and key not in stale}
    lost = [key for key in finished if key not in valid_rows]
    if lost and not overwrite:
        reason = _reason_for_loss(lost[0], old.manifest, new, requested)
        raise FolderOccupied(
            f"{folder} holds {count(len(lost), 'result')} that this run would lose: {reason}. {remedy}"
        )
    obsolete_files = summary_files if lost else [folder / name for name in VIEW_FILES]
    plots = [SWEEP_PLOT, TRADE_OFF_PLOT, *map(file_stem, old.manifest.scenarios)]
    obsolete_files += [plot_file(folder, stem, form) for stem in plots for form in ("png", "pdf")]
    obsolete_files += [trajectory_file(folder, key) for key in stale]
    return _Claim(folder, valid_rows, obsolete_files, bool(lost), frozenset(key.controller for key in lost))


def _reason_for_loss(key: Key, old: Manifest, new: Manifest, requested: set[Key]) -> str:
    scenario, controller, seed = key
    if key not in requested:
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


def _stored_episode(folder: Path, manifest: Manifest, key: Key) -> EpisodeRecord | None:
    with suppress(InputError):  # An absent or damaged episode can be run again.
        episode_digest, episode = read_trajectory(trajectory_file(folder, key))
        if episode_digest == manifest.episode_digest(key):
            return episode
    return None


def read_folder(folder: Path) -> Results:
    """Return the results in `folder`. If its run has not finished, return the episodes that have."""
    if not (folder / MANIFEST).exists():
        inside = sorted(file.parent for file in folder.glob(f"*/{MANIFEST}"))
        advice = f"Did you mean {inside[-1]}?" if inside else "Give a folder that `bfc bench` wrote."
        raise InputError(f"{folder} has no {MANIFEST}, so it is not a results folder. {advice}")
    manifest = read_manifest(folder / MANIFEST)
    rows = _read_rows(folder / EPISODES, manifest)
    if manifest.episodes is None:
        for key in manifest.planned(with_references=True):
            episode = _stored_episode(folder, manifest, key)
            if episode is not None:
                rows[key] = episode.row
        manifest.pending_references = _pending_references(manifest, rows)
    keys = dict.fromkeys(key for row_key in rows for key in (row_key, *manifest.reference_keys(row_key)))
    files = {key: trajectory_file(folder, key) for key in keys}
    results = assemble(manifest, rows, {key: file for key, file in files.items() if file.exists()})
    if manifest.episodes is None:
        done = f"{len(results.episodes):,} of {count(len(manifest.planned()), 'episode')}"
        manifest.warnings.append(f"The run in {folder.resolve().name} has not finished: it has {done}.")
    return results


def _pending_references(manifest: Manifest, rows: Rows) -> dict[str, list[int]]:
    pending = {}
    for scenario in manifest.scenarios:
        reference = manifest.reference(scenario)
        pending[scenario] = [seed for seed in manifest.seeds if Key(scenario, reference, seed) not in rows]
    return pending


def _read_rows(file: Path, manifest: Manifest) -> Rows:
    if manifest.episodes is None and not file.exists():
        return {}
    episodes = read_episodes(file)
    if manifest.episodes is None:  # The table is that of an earlier run, which this one extends.
        episodes = episodes[episodes["outcome"] != "error"]
    rows = rows_of(episodes)
    mismatch = f"{file} does not belong with its {MANIFEST}, or is damaged"
    unplanned = rows.keys() - set(manifest.planned())
    if unplanned:
        example = tuple(min(unplanned))
        raise InputError(f"{mismatch}: the episode {example} is no part of that run. Restore both files.")
    if manifest.episodes is not None and not manifest.episodes == len(rows) == len(episodes):
        found = f"{count(len(episodes), 'row')} for {count(len(rows), 'episode')}"
        raise InputError(
            f"{mismatch}: it has {found}, and the run had {manifest.episodes}. Restore both files."
        )
    return rows
