"""A benchmark run from end to end: check the request, resume what is stored, run the rest, and write it."""

import dataclasses
import sys
import warnings
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from bfc_gym.support.files import StrPath
from evaluation.results.manifest import ControllerRecord, Manifest, ScenarioRecord
from evaluation.results.merging import with_published
from evaluation.results.results import Results, assemble
from evaluation.results.spool import TrajectorySpool
from evaluation.results.store import Destination, Store
from evaluation.results.trajectory_files import EpisodeRecord, Rows
from evaluation.running.checks import check_scenarios, examine_entries
from evaluation.running.entries import Entry, inspect_entry, new_entry
from evaluation.running.pools import WorkerPool, cluster_pool, local_pool
from evaluation.running.progress import Progress
from evaluation.running.request import OPTIMUM, ORACLE, Request, new_request
from evaluation.running.scheduling import run_episodes
from evaluation.running.seeds import salt_digest
from evaluation.running.sweeps import options_taken, swept_entries
from evaluation.support import defaults
from evaluation.support.provenance import describe_machine, package_versions, product_digest
from evaluation.support.text import count


def evaluate(
    controllers: Any = None,
    scenarios: Any = defaults.SCENARIO,
    seeds: str | int | Iterable[int] | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Run controllers on scenarios, and return the metrics of every episode.

    Args:
        controllers: The controllers, as `run_benchmark` takes them.
        scenarios: The scenarios, as `run_benchmark` takes them.
        seeds: The seeds, as `run_benchmark` takes them.
        **options: Any keyword argument of `run_benchmark`.

    Returns:
        A table with one row for each scenario, controller and seed, and the columns of `episodes.csv`.

    Raises:
        InputError: For the same reasons as `run_benchmark`.
    """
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
    sweep: Mapping[str, Iterable[Any]] | None = None,
    published: bool = False,
) -> Results:
    """Run every controller on every scenario and seed.

    Each episode runs in a worker process, on a fresh copy of the controller. An episode in which the
    controller raises an exception, hangs or crashes gets the outcome `error`, and the run goes on. Such
    errors, and anything else that a reader of the leaderboard must know, are issued as warnings at the end.

    Args:
        controllers: One controller, a list of them, or a dict of them by name. Each is a name that
            `controllers.make` accepts, a controller class or instance, or a policy. None means the
            built-in controllers.
        scenarios: One scenario or a list of them. Each is a built-in name, a TOML file or a `Scenario`.
        seeds: One seed, several seeds, or text such as `"0-4"`. None means the scenarios' own seeds,
            which are 0-4, 0-19 in the challenge, and 0-99 in the field suite.
        jobs: The number of local worker processes. The default is one for each core.
        scheduler: The address of a Dask scheduler on which to run the episodes.
        time_limit_s: The wall-clock time, in seconds, after which an episode is stopped as an `error`.
        out: A folder to write the results to, and to resume from. Without it, no results are written.
        overwrite: Whether results in `out` that are not part of this run may be deleted at its end.
        progress: Whether to show progress on standard error.
        salt: Text that is mixed into every random draw, and is kept from the controllers.
        train_time_limit_s: The wall-clock limit, in seconds, of `train`, and of a `fit` that serves
            several episodes.
        sweep: The values of options, such as `{"margin_v": [0.01, 0.02]}`. Each controller that is given by
            its name or its class, and takes these options, gets an entry for each combination.
        published: Whether to add the published entries to the results and their report. The seeds and the
            salt are then the published ones, unless they are given. Only the run's own episodes are stored.

    Returns:
        The episodes, with their trajectories and their leaderboard.

    Raises:
        InputError: If an argument is invalid, a controller cannot be loaded, a scenario cannot be
            simulated, `out` holds results that the run would lose, or the cluster fails.
    """
    request = new_request(
        controllers,
        scenarios,
        seeds,
        jobs,
        scheduler,
        time_limit_s,
        train_time_limit_s,
        salt,
        sweep,
        published,
    )
    destination = None if out is None else Destination(Path(out).expanduser(), overwrite)
    results = run_request(request, destination, progress)
    for line in results.problems():
        warnings.warn(line, stacklevel=2)
    return results


def run_request(
    request: Request, destination: Destination | None, show_progress: bool, pdf_width_mm: float | None = None
) -> Results:
    """Run a checked request. With a `destination`, resume from it and write the results to it."""
    # The workers import bfc-gym from the disk, where it may have changed since this process imported it.
    product_digest.cache_clear()
    with ExitStack() as stack:
        progress = stack.enter_context(Progress(show_progress))
        local_workers = stack.enter_context(local_pool(request.jobs))
        progress.begin("Checking the controllers")
        if request.sweep:
            request = _expand_sweep(local_workers, request)
        entries, references = _inspect_entries(local_workers, request)
        manifest = _new_manifest(request, entries, references)

        pool = local_workers
        runnable = {entry.name: entry for entry in (*references.values(), *entries)}
        if request.scheduler is not None:
            progress.begin("Waiting for the cluster")
            pool = stack.enter_context(cluster_pool(request.scheduler))
            runnable = {name: entry.packed_for_cluster() for name, entry in runnable.items()}
        progress.begin("Loading the cells (slow only the first time)")
        manifest.warnings += check_scenarios(local_workers, request)

        store = None
        if destination is not None:
            store = stack.enter_context(destination.open(manifest, manifest.planned()))
        results = _collect_episodes(pool, request, runnable, manifest, store, progress)
        for entry in entries:
            if entry.current_files_digest() != entry.files_digest:
                manifest.warnings.append(
                    f"A file named in {entry.name} changed during the run, "
                    "so its episodes may mix two versions."
                )
        if store is not None:
            progress.begin("Writing the report")
            store.finish(results)
            results = store.move_into_place(results)
        if request.published:
            results = with_published(results)
        if results.folder is not None:
            from evaluation.report.views import write_views  # Only a report needs Matplotlib.

            write_views(results.folder, results, pdf_width_mm)
        return results


def _collect_episodes(
    pool: WorkerPool,
    request: Request,
    entries: dict[str, Entry],
    manifest: Manifest,
    store: Store | None,
    progress: Progress,
) -> Results:
    """Take the finished episodes from the store, and run the others."""
    keys = manifest.required()
    rows: Rows = {}
    if store is not None:
        rows = store.reusable_rows(keys)
        if rows:
            progress.say(
                f"Resuming in {store.folder}: {len(rows):,} of {count(len(keys), 'episode')} are done."
            )

    progress.begin("Episodes", total=len(keys), done=len(rows))
    spool = TrajectorySpool()
    pending = [key for key in keys if key not in rows]
    for key, episode in run_episodes(pool, pending, entries, request, progress.say):
        if store is not None and key in store.earlier_rows and episode.row["outcome"] == "error":
            episode = EpisodeRecord(store.earlier_rows[key])
            scenario, controller, seed = key
            manifest.warnings.append(
                f"On {scenario}, {controller} failed to repeat seed {seed}, whose trajectory was missing. "
                "Its earlier result is kept."
            )
        # Every unpickled row has its own copies of the columns' names, which would triple its size.
        rows[key] = {sys.intern(name): value for name, value in episode.row.items()}
        if store is None:
            spool.add(key, episode.trajectory)
        else:
            store.save(key, episode)
        progress.advance()
    if store is None:
        return assemble(manifest, rows, spool)
    return assemble(manifest, rows, {key: store.trajectory_file(key) for key in rows})


def _expand_sweep(pool: WorkerPool, request: Request) -> Request:
    """Return the request with an entry for each combination of the swept options."""
    taken = examine_entries(pool, partial(options_taken, names=list(request.sweep)), request.entries, request)
    request = dataclasses.replace(request, entries=swept_entries(request.entries, taken, request.sweep))
    request.check_size()
    return request


def _inspect_entries(pool: WorkerPool, request: Request) -> tuple[list[Entry], dict[str, Entry]]:
    """Return the inspected entries, and the references by kind. A requested reference is among both."""
    kinds = sorted({ORACLE, *(scenario.judging.reference for scenario in request.scenarios.values())})
    uninspected = [*request.entries, *(new_entry(kind, kind) for kind in kinds)]
    inspected = examine_entries(pool, inspect_entry, uninspected, request)
    entries = inspected[: len(request.entries)]
    references = {}
    for kind, reference in zip(kinds, inspected[len(entries) :], strict=True):
        # A reference that was requested runs once, under the name that it was given.
        references[kind] = next(entry for entry in inspected if entry.digest == reference.digest)
    return entries, references


def _controller_record(entry: Entry) -> ControllerRecord:
    swept_option = next(reversed(list(entry.swept)), "")
    return ControllerRecord(
        digest=entry.digest,
        is_reference=entry.is_reference,
        options=dict(entry.options),
        settings=dict(entry.settings),
        inner_settings=dict(entry.inner_settings),
        source=entry.source,
        family=entry.family,
        swept_option=swept_option,
        swept_value=entry.swept.get(swept_option, ""),
    )


def _new_manifest(request: Request, entries: list[Entry], references: dict[str, Entry]) -> Manifest:
    oracle = references[ORACLE]
    optimum = references.get(OPTIMUM)
    return Manifest(
        packages=package_versions(),
        product_digest=product_digest(),
        machine=describe_machine() if request.scheduler is None else "a Dask cluster",
        time_limit_s=request.time_limit_s,
        seeds=request.seeds,
        scenarios={
            name: ScenarioRecord(
                version=scenario.version,
                fingerprint=scenario.fingerprint(),
                settings=scenario.settings(),
                source=request.scenario_sources[name],
            )
            for name, scenario in request.scenarios.items()
        },
        controllers={entry.name: _controller_record(entry) for entry in entries},
        oracle=oracle.name,
        oracle_digest=oracle.digest,
        optimum=optimum.name if optimum else OPTIMUM,
        optimum_digest=optimum.digest if optimum else "",
        salt_digest=salt_digest(request.salt),
    )
