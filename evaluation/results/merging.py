"""Setting stored runs beside each other, without mixing what is not the same."""

import dataclasses
from pathlib import Path
from typing import Any

import pandas as pd

from bfc_gym.support.errors import InputError
from bfc_gym.support.files import StrPath
from evaluation.ranking.metrics import Trace
from evaluation.results.manifest import Manifest
from evaluation.results.results import Results, assemble
from evaluation.results.store import EPISODES, MANIFEST, read_folder
from evaluation.results.table import Key, keys_of
from evaluation.support.text import printable

# Rounding differs between machines. A larger gap between two runs of the oracle is a real difference.
_ORACLE_TOLERANCE = 1e-3


def load_results(folder: StrPath, *more_folders: StrPath) -> Results:
    """The results stored in one folder, or in several, merged."""
    paths = [Path(each).expanduser() for each in (folder, *more_folders)]
    paths = [path.parent if path.name in (EPISODES, MANIFEST) and path.is_file() else path for path in paths]
    runs = [dataclasses.replace(read_folder(path), folder=path) for path in paths]
    for run in runs:
        if run.episodes.empty:
            raise InputError(f"{run.folder} has no finished episodes. Run its `bfc bench` command again.")
    return runs[0] if len(runs) == 1 else _merge(runs)


def _merge(runs: list[Results]) -> Results:
    manifest = runs[0].manifest.model_copy(deep=True)
    rows: dict[Key, dict[str, Any]] = {}
    traces: dict[Key, Trace | Path] = {}
    for run in runs:
        if run.manifest.salt_digest != manifest.salt_digest:
            raise InputError(
                f"{runs[0].folder} and {run.folder} were run with different salts, so their episodes differ "
                "and cannot be paired. Run both with one --salt, or report each alone."
            )
        _add_scenarios(manifest, run, runs)
        names = _add_controllers(manifest, run)
        _add_setup(manifest, run.manifest)
        for old_key, row in zip(keys_of(run.episodes), run.episodes.to_dict("records"), strict=True):
            key = (old_key[0], names[old_key[1]], old_key[2])
            # As in resuming, a later try replaces only an error.
            if key not in rows or rows[key]["outcome"] == "error":
                rows[key] = row
                traces.pop(key, None)
            if old_key in run.traces and rows[key]["outcome"] == row["outcome"]:
                traces.setdefault(key, run.traces[old_key])
    results = assemble(manifest, rows, traces)

    # Entries are compared fairly only over one denominator.
    by_case = pd.concat([run.episodes for run in runs]).groupby(["scenario", "seed"])
    cases = pd.MultiIndex.from_frame(results.episodes[["scenario", "seed"]])
    for column, words in (
        ("oracle_time_s", "oracle's times"),
        ("reference_objective", "references' objectives"),
    ):
        results.episodes[column] = by_case[column].first().reindex(cases).to_numpy()
        gap = (by_case[column].max() / by_case[column].min() - 1).max()
        if gap > _ORACLE_TOLERANCE and not any(f"by up to {gap:.1%}" in each for each in manifest.warnings):
            manifest.warnings.append(
                f"The {words} differ by up to {gap:.1%} between the runs. All ratios use the first run's."
            )
    manifest.warnings = list(dict.fromkeys(manifest.warnings))
    return results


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
    """Each controller's name in the merged results. A second version of one is marked with its folder."""
    assert run.folder is not None
    names = {}
    for name, controller in run.manifest.controllers.items():
        choices = (name, printable(f"{name} [{run.folder.resolve().name}]"), f"{name} [{controller.digest}]")
        names[name] = next(
            choice
            for choice in choices
            if manifest.controllers.setdefault(choice, controller).digest == controller.digest
        )
    return names


def _add_setup(manifest: Manifest, other: Manifest) -> None:
    manifest.seeds = sorted({*manifest.seeds, *other.seeds})
    manifest.optimum_digest = manifest.optimum_digest or other.optimum_digest
    manifest.warnings += other.warnings
    first = manifest.setup()
    for setup in (other.setup(), *other.merged):
        if setup != first and setup not in manifest.merged:
            manifest.merged.append(setup)
        if setup.machine != first.machine:
            manifest.warnings.append(
                "The runs were made on different machines, so compute times do not compare."
            )
        for package in ("bfc-gym", "pybamm"):
            versions = first.packages.get(package), setup.packages.get(package)
            if versions[0] != versions[1]:
                manifest.warnings.append(f"The runs used {package} {versions[0]} and {versions[1]}.")
