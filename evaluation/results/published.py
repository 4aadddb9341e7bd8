"""The published leaderboards, which come with the package, and which of them suit a run."""

import dataclasses
import functools
from collections.abc import Mapping
from pathlib import Path

from bfc_gym.support.errors import InputError
from evaluation.results.manifest import Manifest, read_manifest
from evaluation.results.results import Results
from evaluation.results.store import MANIFEST, read_folder
from evaluation.support.provenance import PRODUCT_ROOT, PUBLISHED_IN_WHEEL
from evaluation.support.text import describe_seeds

#: The file of a published folder that holds its salt, if it has one.
SALT_FILE = "salt.txt"

_ROOT = PUBLISHED_IN_WHEEL if PUBLISHED_IN_WHEEL.is_dir() else PRODUCT_ROOT / "docs" / "leaderboard"
#: The results folder of each suite's leaderboard.
FOLDERS: Mapping[str, Path] = {"full": _ROOT, "challenge": _ROOT / "challenge", "field": _ROOT / "field"}


@dataclasses.dataclass(frozen=True)
class PublishedRun:
    """The run behind one suite's leaderboard."""

    suite: str
    folder: Path
    manifest: Manifest
    salt: str

    def shared_scenarios(self, fingerprints: Mapping[str, str]) -> list[str]:
        """Return the scenarios that this run has under the same name and with the same fingerprint."""
        records = self.manifest.scenarios
        return [name for name in records if records[name].fingerprint == fingerprints.get(name)]


@functools.cache
def published_runs() -> tuple[PublishedRun, ...]:
    """Return the run behind each leaderboard."""
    runs = []
    for suite, folder in FOLDERS.items():
        if (folder / MANIFEST).is_file():
            salt_file = folder / SALT_FILE
            salt = salt_file.read_text(encoding="utf-8").rstrip("\r\n") if salt_file.is_file() else ""
            runs.append(PublishedRun(suite, folder, read_manifest(folder / MANIFEST), salt))
    return tuple(runs)


def published_salt(salt_digest: str) -> str | None:
    """Return the salt with this digest if it is that of a leaderboard, and otherwise None."""
    return next((run.salt for run in published_runs() if run.manifest.salt_digest == salt_digest), None)


def runs_on(fingerprints: Mapping[str, str]) -> list[PublishedRun]:
    """Return the published runs that have any of these scenarios, given by name and fingerprint.

    Raises:
        InputError: If there are none, or they have different salts.
    """
    runs = [run for run in published_runs() if run.shared_scenarios(fingerprints)]
    if not runs:
        suites = ", ".join(run.suite for run in published_runs())
        raise InputError(
            f"No entries are published on {', '.join(fingerprints)} with these settings. The published "
            f"suites are: {suites}. Run an unchanged scenario of those, or leave out --published."
        )
    if len({run.salt for run in runs}) > 1:
        raise InputError(
            f"The leaderboards of {' and '.join(run.suite for run in runs)} have different salts, so one run "
            "cannot be set beside them all. Run each suite on its own."
        )
    return runs


def check_pairing(runs: list[PublishedRun], seeds: list[int], salt_digest: str) -> None:
    """Refuse seeds or a salt with which a run would share no episode with the published ones."""
    for run in runs:
        remedy = "Give --published to `bfc bench` with no --seeds and no --salt, and it takes the right ones."
        if salt_digest != run.manifest.salt_digest:
            salt = f"the salt {run.salt!r}" if run.salt else "no salt"
            raise InputError(f"The leaderboard of {run.suite} has {salt}, and this run differs. {remedy}")
        if not set(seeds) & set(run.manifest.seeds):
            raise InputError(
                f"The leaderboard of {run.suite} has {describe_seeds(set(run.manifest.seeds))}, and this run "
                f"has none of them. {remedy}"
            )


def published_beside(own: Results) -> list[Results]:
    """Return the published episodes on the scenarios and seeds of `own`, ready to be merged with it."""
    fingerprints = {name: record.fingerprint for name, record in own.manifest.scenarios.items()}
    runs = runs_on(fingerprints)
    check_pairing(runs, own.manifest.seeds, own.manifest.salt_digest)
    return [_excerpt(run, run.shared_scenarios(fingerprints), own.manifest) for run in runs]


def _excerpt(run: PublishedRun, scenarios: list[str], own: Manifest) -> Results:
    results = read_folder(run.folder)
    manifest = results.manifest
    seeds = set(own.seeds) & set(manifest.seeds)
    episodes = results.episodes
    episodes = episodes[episodes["scenario"].isin(scenarios) & episodes["seed"].isin(seeds)]
    trajectories = {
        key: results.load_trajectory(key)
        for key in results.traces
        if key.scenario in scenarios and key.seed in seeds
    }

    manifest.scenarios = {name: manifest.scenarios[name] for name in scenarios}
    manifest.seeds = sorted(seeds)
    manifest.warnings = []
    # The run's own references stand for the published ones, so that they are drawn on every seed.
    own_digests = {own.oracle: own.oracle_digest, own.optimum: own.optimum_digest}
    for name, record in manifest.controllers.items():
        record.is_published = True
        record.digest = own_digests.get(name) or f"published {name}"
    return Results(episodes, manifest, trajectories, run.folder)
