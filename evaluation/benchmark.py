"""A run from end to end: check the request, resume what is stored, run the rest, and write it all."""

import dataclasses
import warnings
from collections.abc import Iterable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from bfc_gym.support.errors import InputError
from bfc_gym.support.files import StrPath
from evaluation.report.views import write_views
from evaluation.results.manifest import ControllerRecord, Manifest, ScenarioRecord
from evaluation.results.results import Results, assemble
from evaluation.results.store import Destination
from evaluation.results.table import Key
from evaluation.results.trajectory_files import Episode
from evaluation.running.entries import Entry, examine, new_entry
from evaluation.running.episodes import warm_up
from evaluation.running.pools import Pool, cluster_pool, local_pool
from evaluation.running.progress import Progress
from evaluation.running.request import OPTIMUM, ORACLE, Request, new_request
from evaluation.running.scheduling import run_episodes
from evaluation.running.seeds import salt_digest
from evaluation.running.worker_process import Failure
from evaluation.running.workers import Call
from evaluation.support import defaults
from evaluation.support.provenance import describe_machine, package_versions, product_digest
from evaluation.support.text import count

# A short time limit is meant for episodes, and should not refuse a controller with slow imports.
_SHORTEST_LOADING_LIMIT_S = 60.0
_KEPT = "On {}, {} failed to repeat seed {}, whose trajectory was missing. Its earlier result is kept."


def evaluate(
    controllers: Any = None,
    scenarios: Any = defaults.SCENARIO,
    seeds: str | int | Iterable[int] | None = None,
    **options: Any,
) -> pd.DataFrame:
    """One row for each scenario, controller and seed. It takes the same arguments as `run_benchmark`."""
    return run_benchmark(controllers, scenarios, seeds, **options).episodes


def run_benchmark(
    controllers: Any = None,
    scenarios: Any = defaults.SCENARIO,
    seeds: str | int | Iterable[int] | None = None,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    time_limit_s: float = defaults.TIME_LIMIT_S,
    out: StrPath | None = None,
    overwrite: bool = False,
    progress: bool = False,
    salt: str = "",
    train_time_limit_s: float = defaults.TRAIN_TIME_LIMIT_S,
) -> Results:
    """Run every controller on every scenario and seed, each episode on a fresh copy in a worker process.

    Args:
        controllers: One, a list, or a dict by name, of: names as `controllers.make` takes them, controller
            classes and instances, and policies. None means the built-in controllers.
        scenarios: One or a list of: names, TOML files and `Scenario` values.
        seeds: One seed, several, or text such as "0-4". None means the scenarios' own: 0-4, or 0-19.
        jobs: The number of local worker processes; by default, one for each core.
        scheduler: The address of a Dask scheduler on which to run the episodes.
        time_limit_s: The wall-clock time after which an episode is stopped, and recorded as `error`.
        out: A folder to write the results to, and to resume from. Without it, nothing is written.
        overwrite: Whether results in `out` that are not part of this run may be deleted.
        progress: Whether to show progress on standard error.
        salt: Text that is mixed into every draw, and kept from the controllers.
        train_time_limit_s: The time limit of `fit` and `train`, where one of them serves several episodes.
    """
    request = new_request(
        controllers, scenarios, seeds, jobs, scheduler, time_limit_s, train_time_limit_s, salt
    )
    destination = None if out is None else Destination(Path(out).expanduser(), overwrite)
    results = fulfil(request, destination, progress)
    for line in results.problems():
        warnings.warn(line, stacklevel=2)
    return results


def fulfil(request: Request, destination: Destination | None, show_progress: bool) -> Results:
    product_digest.cache_clear()  # the workers import bfc-gym as it is now, not as this process once did
    with ExitStack() as stack:
        progress = stack.enter_context(Progress(show_progress))
        pool = stack.enter_context(local_pool(request.jobs))
        progress.begin("Checking the controllers")
        entries, references = _examine_all(pool, request)
        manifest = _new_manifest(request, entries, references)
        if request.scheduler is not None:
            progress.begin("Waiting for the cluster")
        cluster = None if request.scheduler is None else stack.enter_context(cluster_pool(request.scheduler))
        progress.begin("Loading the cells (slow only the first time)")
        manifest.warnings += _check_scenarios(pool, request)

        store = stack.enter_context(destination.open(manifest, manifest.planned())) if destination else None
        rows: dict[Key, dict[str, Any]] = {}
        traces: dict[Key, Any] = {}
        keys = manifest.planned(with_references=True)
        for key in keys:
            if store and (row := store.reusable_row(key)):
                rows[key], traces[key] = row, store.trajectory_file(key)
        if store and rows:
            progress.say(
                f"Resuming in {store.folder}: {len(rows):,} of {count(len(keys), 'episode')} are done."
            )

        progress.begin("Episodes", total=len(keys), done=len(rows))
        by_name = {
            entry.name: entry.packed_for_cluster() if cluster else entry
            for entry in (*references.values(), *entries)
        }
        pending = [key for key in keys if key not in rows]
        for key, episode in run_episodes(cluster or pool, pending, by_name, request, progress.say):
            if store and key in store.earlier and episode.row["outcome"] == "error":
                episode = Episode(store.earlier[key])
                manifest.warnings.append(_KEPT.format(*key))
            rows[key], traces[key] = episode.row, store.save(key, episode) if store else episode.trace
            progress.advance()

        manifest.warnings += [
            f"A file named in {entry.name} changed during the run, so its episodes may mix two versions."
            for entry in entries
            if entry.current_files_digest() != entry.files_digest
        ]
        results = assemble(manifest, rows, traces)
        if store:
            progress.begin("Writing the report")
            store.finish(results)
            write_views(store.folder, results)
        return dataclasses.replace(results, folder=store.folder if store else None)


def _examine_all(pool: Pool, request: Request) -> tuple[list[Entry], dict[str, Entry]]:
    """The entries, and the references by kind. One that was asked for is among both."""
    kinds = sorted({ORACLE, *(each.judging.reference for each in request.scenarios.values())})
    limit_s = max(request.time_limit_s, _SHORTEST_LOADING_LIMIT_S)
    unexamined = [*request.entries, *(new_entry(kind, kind) for kind in kinds)]
    futures = [
        pool.submit(Call(partial(examine, entry), isolated=not entry.is_built_in, time_limit_s=limit_s))
        for entry in unexamined
    ]
    examined = []
    for entry, future in zip(unexamined, futures, strict=True):
        if isinstance(result := pool.result(future), Failure):
            cause = "" if result.is_bad_input else f"Controller {entry.name!r} cannot be loaded: "
            raise InputError(cause + result.reason)
        examined.append(result)
    first_of = {entry.digest: entry for entry in reversed(examined)}
    references = {
        kind: first_of[entry.digest] for kind, entry in zip(kinds, examined[-len(kinds) :], strict=True)
    }
    return examined[: -len(kinds)], references


def _check_scenarios(pool: Pool, request: Request) -> list[str]:
    """The warnings about their cells."""
    found = []
    futures = {name: pool.submit(Call(partial(warm_up, each))) for name, each in request.scenarios.items()}
    for name, future in futures.items():
        if isinstance(result := pool.result(future), Failure):
            raise InputError(f"Scenario {name!r} cannot be run: {result.reason}")
        found += [f"In scenario {name}, {caution}" for caution in result]
    return found


def _new_manifest(request: Request, entries: list[Entry], references: dict[str, Entry]) -> Manifest:
    oracle, optimum = references[ORACLE], references.get(OPTIMUM)
    return Manifest(
        packages=package_versions(),
        product_digest=product_digest(),
        machine=describe_machine() if request.scheduler is None else "a Dask cluster",
        time_limit_s=request.time_limit_s,
        seeds=request.seeds,
        scenarios={
            name: ScenarioRecord(
                version=each.version, fingerprint=each.fingerprint(), settings=each.settings()
            )
            for name, each in request.scenarios.items()
        },
        controllers={
            each.name: ControllerRecord(
                digest=each.digest, is_reference=each.is_reference, options=dict(each.options)
            )
            for each in entries
        },
        oracle=oracle.name,
        oracle_digest=oracle.digest,
        optimum=optimum.name if optimum else OPTIMUM,
        optimum_digest=optimum.digest if optimum else "",
        salt_digest=salt_digest(request.salt),
    )
