"""A study of lives from end to end: resume what is stored, run the rest in workers, and write it."""

import dataclasses
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from bfc_gym.data.dataset import Dataset
from bfc_gym.problem.ageing import MAX_CYCLES
from bfc_gym.problem.scenario import Scenario
from bfc_gym.support.errors import InputError
from evaluation.running.checks import check_scenarios, examine_entries
from evaluation.running.entries import Entry, inspect_entry
from evaluation.running.episodes import TrainedController, offline_data, train_for_block, warm_up
from evaluation.running.pools import WorkerPool, local_pool
from evaluation.running.progress import Progress
from evaluation.running.request import Request
from evaluation.running.seeds import RandomStreams
from evaluation.running.worker_process import Failure
from evaluation.running.workers import Call
from evaluation.studies.life.simulation import LifeSettings
from evaluation.studies.life.store import LifeFolder
from evaluation.studies.life.tables import LifeKey, Tables, tabulate
from evaluation.studies.life.worker import LifeRecord, run_lives
from evaluation.support.provenance import digest
from evaluation.support.text import count

MAX_LIVES = 10_000
MAX_PLATING_FACTORS = 6
_LARGEST_PLATING_FACTOR = 1000
_CAPACITY_STEP_RANGE = (0.001, 0.05)


class _Job(NamedTuple):
    """One call to a worker: it collects data, trains a controller or simulates lives.

    Attributes:
        call: The work.
        keys: The lives that are lost if the call fails.
        next_jobs: Maps the call's result to the jobs that waited for it. It is None for the lives themselves.
    """

    call: Call
    keys: list[LifeKey]
    next_jobs: Callable[[Any], list["_Job"]] | None = None


def life_settings(
    max_cycles: int, capacity_step: float, plating_factors: Sequence[float]
) -> list[LifeSettings]:
    """Return the settings of a life at each plating factor, and raise `InputError` if any is invalid."""
    if not 1 <= max_cycles <= MAX_CYCLES:
        raise InputError(f"The most cycles are {max_cycles:,}. Give a number from 1 to {MAX_CYCLES:,}.")
    shortest, longest = _CAPACITY_STEP_RANGE
    if capacity_step != 0 and not shortest <= capacity_step <= longest:
        raise InputError(
            f"The capacity step is {capacity_step:g}. Give a fraction from {shortest:g} to {longest:g}, or 0."
        )
    factors = list(dict.fromkeys(plating_factors))
    if len(factors) > MAX_PLATING_FACTORS:
        raise InputError(f"A run has at most {MAX_PLATING_FACTORS} plating factors. Give fewer.")
    for factor in factors:
        if not 0 <= factor <= _LARGEST_PLATING_FACTOR:
            raise InputError(
                f"A plating factor is {factor:g}. Give a number from 0 to {_LARGEST_PLATING_FACTOR:,}."
            )
    return [LifeSettings(max_cycles, capacity_step, factor) for factor in factors]


def run_study(request: Request, variants: list[LifeSettings], out: Path, overwrite: bool) -> Tables:
    """Run a life for each of the request's controllers and seeds under each variant, and write it to `out`.

    The request has one scenario, and its `time_limit_s` holds for each life.
    """
    lives = len(request.entries) * len(request.seeds) * len(variants)
    if lives > MAX_LIVES:
        raise InputError(f"That is {lives:,} lives, and a run has at most {MAX_LIVES:,}. Split it.")
    [(scenario_name, scenario)] = request.scenarios.items()
    with Progress(visible=True) as progress, local_pool(request.jobs) as pool:
        progress.begin("Checking the controllers, and loading the cell (slow only the first time)")
        inspected = examine_entries(pool, inspect_entry, request.entries, request)
        entries = {entry.name: entry for entry in inspected}
        for warning in check_scenarios(pool, request):
            progress.say(f"Warning: {warning}")

        digests = {
            LifeKey(name, seed, settings): digest(
                entry.digest, scenario.fingerprint(), seed, request.salt, dataclasses.asdict(settings)
            )
            for name, entry in entries.items()
            for settings in variants
            for seed in request.seeds
        }
        folder = LifeFolder(out, digests, overwrite)
        records = folder.finished_lives()
        if records:
            progress.say(f"Resuming in {out}: {len(records):,} of {lives:,} lives are done.")
        progress.begin("Lives", total=lives, done=len(records))
        pending = [key for key in digests if key not in records]
        jobs = _JobFactory(entries, scenario, request, progress.say).jobs(pending)
        for key, record in _run(pool, jobs):
            records[key] = record
            folder.save(key, record)
            progress.advance()

        progress.begin(f"Writing the report of {count(len(entries), 'controller')}")
        references = [name for name, entry in entries.items() if entry.is_reference]
        tables = tabulate(scenario_name, {key: records[key] for key in digests}, references)
        folder.finish(tables)
    return tables


def _run(pool: WorkerPool, jobs: list[_Job]) -> Iterator[tuple[LifeKey, LifeRecord]]:
    """Run the jobs and all that follow from them, and yield each life as it finishes."""
    ready = deque(jobs)
    running: dict[Future[Any], _Job] = {}
    while ready or running:
        while ready and len(running) < pool.size():
            job = ready.popleft()
            running[pool.submit(job.call)] = job
        for future in wait(running, return_when=FIRST_COMPLETED).done:
            job = running.pop(future)
            result = pool.result(future)
            if problem := _problem_with(result):
                for key in job.keys:
                    yield key, LifeRecord.failed(problem)
            elif job.next_jobs is None:
                yield from zip(job.keys, result, strict=True)
            else:
                # These go first, so that a stopped run loses as little training as possible.
                ready.extendleft(reversed(job.next_jobs(result)))


def _problem_with(result: Any) -> str:
    """Return why no life can follow from a job's result, or else an empty string."""
    if isinstance(result, Failure):
        return result.reason
    if not isinstance(result, TrainedController):
        return ""
    if "error" in result.row:
        return result.row["error"]
    if result.pickled is None:
        return (
            "Each charge gets a copy of the controller, and it cannot be pickled. Build its solver in reset."
        )
    return ""


@dataclasses.dataclass(frozen=True)
class _JobFactory:
    """Makes the jobs: the data of each block of seeds, each entry's training on it, and then the lives."""

    entries: dict[str, Entry]
    scenario: Scenario
    request: Request
    say: Callable[[str], None]

    def jobs(self, keys: list[LifeKey]) -> list[_Job]:
        jobs = []
        for block in _grouped(keys, lambda key: self._streams(key).data):
            with_data = [key for key in block if self.entries[key.controller].needs_data]
            if with_data:
                call = Call(partial(offline_data, self.scenario, self._streams(block[0]).data))
                jobs.append(_Job(call, with_data, partial(self._training_jobs, with_data)))
            jobs += self._training_jobs([key for key in block if not self.entries[key.controller].needs_data])
        return jobs

    def _training_jobs(self, keys: list[LifeKey], data: Dataset | None = None) -> list[_Job]:
        limit_s = self.request.train_time_limit_s
        return [
            _Job(self._call(train_for_block, group[0], limit_s, data), group, partial(self._life_jobs, group))
            for group in _grouped(keys, lambda key: key.controller)
        ]

    def _life_jobs(self, keys: list[LifeKey], trained: TrainedController) -> list[_Job]:
        if trained.row["fit_s"]:
            self.say(f"Trained {keys[0].controller} in {trained.row['fit_s']:.0f} s")
        jobs = []
        for group in _grouped(keys, lambda key: key.seed):
            variants = [key.settings for key in group]
            limit_s = self.request.time_limit_s * len(group)
            jobs.append(_Job(self._call(run_lives, group[0], limit_s, trained.pickled, variants), group))
        return jobs

    def _call(self, work: Callable[..., Any], key: LifeKey, limit_s: float, *arguments: Any) -> Call:
        entry = self.entries[key.controller]
        return Call(
            partial(work, entry, self.scenario, self._streams(key), *arguments),
            warm_up=partial(warm_up, self.scenario),
            isolated=not entry.is_built_in,
            time_limit_s=limit_s,
        )

    def _streams(self, key: LifeKey) -> RandomStreams:
        [scenario_name] = self.request.scenarios
        return self.request.streams(scenario_name, key.seed)


def _grouped(keys: list[LifeKey], label_of: Callable[[LifeKey], Any]) -> list[list[LifeKey]]:
    groups = defaultdict(list)
    for key in keys:
        groups[label_of(key)].append(key)
    return list(groups.values())
