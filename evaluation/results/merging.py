"""Loading stored runs, and merging those that are comparable."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from bfc_gym.support.errors import InputError
from bfc_gym.support.files import StrPath
from evaluation.ranking.metrics import Trajectory
from evaluation.ranking.scores import REFERENCE_TOLERANCE
from evaluation.results.manifest import Manifest
from evaluation.results.published import published_beside
from evaluation.results.results import Results, assemble
from evaluation.results.store import EPISODES, MANIFEST, read_folder
from evaluation.results.table import rows_of
from evaluation.results.trajectory_files import Key, Rows
from evaluation.support.text import printable


def load_results(folder: StrPath, *more_folders: StrPath, published: bool = False) -> Results:
    """Open the results in one folder, or merge those in several.

    Args:
        folder: A folder that `bfc bench` or `run_benchmark` wrote. The run need not have finished.
        *more_folders: Further folders to merge with it. Where runs share an episode, the first one's
            is kept unless it ended in an error. All entries are scored against the first run's reference.
        published: Whether to add the published entries, on the scenarios and seeds of these results.

    Returns:
        The results. Their `folder` is None if several were merged.

    Raises:
        InputError: If a folder has no results, is damaged or comes from a newer release, or if the runs
            have different salts or different versions of a scenario. With `published`, also if they share
            no episode with a leaderboard.
    """
    paths = [Path(each).expanduser() for each in (folder, *more_folders)]
    paths = [path.parent if path.name in (EPISODES, MANIFEST) and path.is_file() else path for path in paths]
    runs = [dataclasses.replace(read_folder(path), folder=path) for path in paths]
    for run in runs:
        if run.episodes.empty:
            raise InputError(f"{run.folder} has no finished episodes. Run its `bfc bench` command again.")
    results = runs[0] if len(runs) == 1 else _merge(runs)
    return with_published(results) if published else results


def with_published(results: Results) -> Results:
    """Add the published entries to a run. All are scored against that run's reference."""
    merged = _merge([results, *published_beside(results)])
    # A published reference differs from the run's own by rounding, which would give its score an interval.
    episodes = merged.episodes
    is_reference = episodes["controller"] == episodes["scenario"].map(merged.manifest.reference)
    is_close = (episodes["objective"] / episodes["reference_objective"] - 1).abs() <= REFERENCE_TOLERANCE
    episodes.loc[is_reference & is_close, "objective"] = episodes["reference_objective"]
    return dataclasses.replace(merged, folder=results.folder)


def _merge(runs: list[Results]) -> Results:
    manifest = runs[0].manifest.model_copy(deep=True)
    rows: Rows = {}
    trajectories: dict[Key, Trajectory | Path] = {}
    for run in runs:
        if run.manifest.salt_digest != manifest.salt_digest:
            raise InputError(
                f"{runs[0].folder} and {run.folder} were run with different salts, so their episodes differ "
                "and cannot be paired. Run both with one --salt, or report each alone."
            )
        _add_scenarios(manifest, run, runs)
        names = _add_controllers(manifest, run)
        _add_platform(manifest, run.manifest)
        for old_key, row in rows_of(run.episodes).items():
            key = old_key._replace(controller=names[old_key.controller])
            # As in resuming, a later attempt replaces only an error.
            if key not in rows or rows[key]["outcome"] == "error":
                rows[key] = row
                trajectories.pop(key, None)
            if old_key in run.traces and rows[key]["outcome"] == row["outcome"]:
                trajectories.setdefault(key, run.traces[old_key])
    for run in runs:
        for key, file in _unrequested_reference_files(manifest, run):
            trajectories.setdefault(key, file)
    manifest.pending_references = _pending_references(runs)
    results = assemble(manifest, rows, trajectories)
    _use_first_reference(results, runs)
    manifest.warnings = list(dict.fromkeys(manifest.warnings))
    return results


def _unrequested_reference_files(merged: Manifest, run: Results) -> Iterator[tuple[Key, Trajectory | Path]]:
    """Yield the trajectories of the references that ran only to score `run`, under their merged names."""
    names = {run.manifest.oracle: merged.oracle, run.manifest.optimum: merged.optimum}
    for key, file in run.traces.items():
        if key.controller not in run.manifest.controllers:
            yield key._replace(controller=names[key.controller]), file


def _pending_references(runs: list[Results]) -> dict[str, list[int]]:
    """Return the seeds of each scenario on which none of the runs has run the reference yet."""
    pending: dict[str, set[int]] = defaultdict(set)
    finished: dict[str, set[int]] = defaultdict(set)
    for run in runs:
        for scenario, episodes in run.episodes.groupby("scenario"):
            seeds = set(run.manifest.pending_references.get(scenario, []))
            pending[scenario] |= seeds
            finished[scenario] |= set(episodes["seed"]) - seeds
    return {scenario: sorted(seeds - finished[scenario]) for scenario, seeds in pending.items() if seeds}


def _use_first_reference(merged: Results, runs: list[Results]) -> None:
    """Give all entries the same denominator, and warn if the runs disagree on it."""
    by_case = pd.concat([run.episodes for run in runs]).groupby(["scenario", "seed"])
    cases = pd.MultiIndex.from_frame(merged.episodes[["scenario", "seed"]])
    descriptions = {"oracle_time_s": "oracle's times", "reference_objective": "references' objectives"}
    for column, description in descriptions.items():
        merged.episodes[column] = by_case[column].first().reindex(cases).to_numpy()
        gap = (by_case[column].max() / by_case[column].min() - 1).max()
        is_reported = any(f"by up to {gap:.1%}" in warning for warning in merged.manifest.warnings)
        if gap > REFERENCE_TOLERANCE and not is_reported:
            merged.manifest.warnings.append(
                f"The {description} differ by up to {gap:.1%} between the runs. "
                "All ratios use the first run's."
            )


def _add_scenarios(manifest: Manifest, run: Results, runs: list[Results]) -> None:
    for name, scenario in run.manifest.scenarios.items():
        known = manifest.scenarios.setdefault(name, scenario)
        if (known.version, known.fingerprint) != (scenario.version, scenario.fingerprint):
            first = next(each.folder for each in runs if name in each.manifest.scenarios)
            raise InputError(
                f"The scenario {name!r} is not the same in {first} (version {known.version}, "
                f"{known.fingerprint}) and {run.folder} (version {scenario.version}, "
                f"{scenario.fingerprint}), so their results cannot be mixed. "
                "Run both on one version, or give one of them another name."
            )


def _add_controllers(manifest: Manifest, run: Results) -> dict[str, str]:
    """Return each controller's name in the merged results. A second version gets its folder as a suffix."""
    names = {}
    folder_name = run.folder.resolve().name if run.folder else ""
    for name, controller in run.manifest.controllers.items():
        origin = "published" if controller.is_published else folder_name
        choices = (name, printable(f"{name} [{origin}]"), f"{name} [{controller.digest}]")
        for choice in choices:
            known = manifest.controllers.setdefault(choice, controller)
            if known.digest == controller.digest:
                known.family = known.family or controller.family
                known.swept_option = known.swept_option or controller.swept_option
                known.swept_value = known.swept_value or controller.swept_value
                names[name] = choice
                break
    return names


def _add_platform(manifest: Manifest, other: Manifest) -> None:
    manifest.seeds = sorted({*manifest.seeds, *other.seeds})
    manifest.optimum_digest = manifest.optimum_digest or other.optimum_digest
    manifest.warnings += other.warnings
    first = manifest.platform()
    for platform in (other.platform(), *other.merged):
        if platform != first and platform not in manifest.merged:
            manifest.merged.append(platform)
        if platform.machine != first.machine:
            manifest.warnings.append(
                "The runs were made on different machines, so compute times do not compare."
            )
        for package in ("bfc-gym", "pybamm"):
            version = first.packages.get(package)
            other_version = platform.packages.get(package)
            if version != other_version:
                manifest.warnings.append(f"The runs used {package} {version} and {other_version}.")
