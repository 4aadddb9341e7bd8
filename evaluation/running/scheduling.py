"""Feeds episodes to a pool of workers.

A block is the seeds of one scenario that share their offline data. For each block, the data is collected
once, and each entry is fitted and trained once.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass
from functools import partial
from typing import Any

from bfc_gym.data.dataset import Dataset
from evaluation.results.trajectory_files import EpisodeRecord, Key
from evaluation.running.entries import Entry
from evaluation.running.episodes import (
    TrainedController,
    offline_data,
    record_episode,
    train_for_block,
    warm_up,
)
from evaluation.running.pools import WorkerPool
from evaluation.running.request import Request
from evaluation.running.seeds import RandomStreams
from evaluation.running.worker_process import Failure
from evaluation.running.workers import Call
from evaluation.support import defaults
from evaluation.support.text import describe_seeds

# Few calls are submitted at a time, so that few datasets and trained controllers are in memory.
_CALLS_PER_WORKER = 2
# How often to look whether a cluster has gained workers.
_POLL_INTERVAL_S = 5.0


@dataclass(frozen=True)
class _Job:
    """One call to a worker: it collects data, trains a controller or runs an episode.

    Attributes:
        call: The work.
        keys: The episodes that are lost if the call fails.
        error_prefix: What the error message of those episodes then starts with.
        next_jobs: Maps the call's result to the jobs that waited for it. It is None for an episode.
        announcement: A line of progress to print when the job is submitted.
    """

    call: Call
    keys: list[Key]
    error_prefix: str = ""
    next_jobs: Callable[[Any], list["_Job"]] | None = None
    announcement: str = ""


def run_episodes(
    pool: WorkerPool,
    keys: list[Key],
    entries: Mapping[str, Entry],
    request: Request,
    say: Callable[[str], None],
) -> Iterator[tuple[Key, EpisodeRecord]]:
    """Run the episodes `keys`, and yield each as it finishes."""
    factory = _JobFactory(entries, request, say)
    keys_by_block = defaultdict(list)
    for key in keys:
        keys_by_block[key.scenario, factory.streams(key).data].append(key)
    blocks = deque(keys_by_block.values())
    ready: deque[_Job] = deque()
    running: dict[Future[Any], _Job] = {}

    while blocks or ready or running:
        while len(running) < _CALLS_PER_WORKER * pool.size() and (ready or blocks):
            if not ready:
                ready.extend(factory.block_jobs(blocks.popleft()))
            job = ready.popleft()
            if job.announcement:
                say(job.announcement)
            running[pool.submit(job.call)] = job

        for future in wait(running, timeout=_POLL_INTERVAL_S, return_when=FIRST_COMPLETED).done:
            job = running.pop(future)
            result = pool.result(future)
            if isinstance(result, Failure):
                for key in job.keys:
                    yield key, EpisodeRecord.failed(job.error_prefix + result.reason)
            elif isinstance(result, TrainedController) and "error" in result.row:
                for key in job.keys:
                    yield key, EpisodeRecord(result.row)
            elif job.next_jobs:
                # These go first, so that a stopped run loses as little training as possible.
                ready.extendleft(reversed(job.next_jobs(result)))
            else:
                [key] = job.keys
                yield key, result


@dataclass(frozen=True)
class _JobFactory:
    entries: Mapping[str, Entry]
    request: Request
    say: Callable[[str], None]

    def streams(self, key: Key) -> RandomStreams:
        return self.request.streams(key.scenario, key.seed)

    def block_jobs(self, keys: list[Key]) -> list[_Job]:
        """Return the jobs of a block that can start at once. Data is collected only if an entry needs it."""
        with_data = [key for key in keys if self.entries[key.controller].needs_data]
        without_data = [key for key in keys if not self.entries[key.controller].needs_data]
        jobs = self._entry_jobs(without_data, data=None)
        if with_data:
            first = with_data[0]
            call = Call(
                partial(offline_data, self.request.scenarios[first.scenario], self.streams(first).data)
            )
            jobs.insert(0, _Job(call, with_data, "offline data: ", partial(self._entry_jobs, with_data)))
        return jobs

    def _entry_jobs(self, keys: list[Key], data: Dataset | None) -> list[_Job]:
        """Return, for each entry, its training for the block or else its episodes."""
        keys_by_entry = defaultdict(list)
        for key in keys:
            keys_by_entry[key.controller].append(key)
        jobs = []
        for name, entry_keys in keys_by_entry.items():
            if self.entries[name].is_trained_once(self.request.scenarios[entry_keys[0].scenario]):
                jobs.append(self._training_job(entry_keys, data))
            else:
                jobs += [self._episode_job(key, data) for key in entry_keys]
        return jobs

    def _training_job(self, keys: list[Key], data: Dataset | None) -> _Job:
        first = keys[0]
        label = f"{first.controller} on {first.scenario}, {describe_seeds({key.seed for key in keys})}"
        uses_lab = self.entries[first.controller].needs_lab
        limit_s = self.request.train_time_limit_s

        def episode_jobs(trained: TrainedController) -> list[_Job]:
            if uses_lab:
                self.say(f"Trained {label}: {trained.row['samples']:,} samples, {trained.row['fit_s']:.0f} s")
            if trained.pickled is None:
                return [self._episode_job(key, data, training_limit_s=limit_s) for key in keys]
            return [self._episode_job(key, trained) for key in keys]

        call = self._call(train_for_block, first, data, limit_s)
        return _Job(call, keys, "fit and train: ", episode_jobs, f"Training {label}" if uses_lab else "")

    def _episode_job(
        self, key: Key, prepared: Dataset | TrainedController | None, training_limit_s: float = 0.0
    ) -> _Job:
        entry = self.entries[key.controller]
        limit_s = self.request.time_limit_s + training_limit_s
        if entry.is_reference and entry.is_built_in:
            # Every score needs the reference, so a short time limit does not apply to it.
            limit_s = max(limit_s, defaults.TIME_LIMIT_S)
        return _Job(self._call(record_episode, key, prepared, limit_s), [key])

    def _call(self, work: Callable[..., Any], key: Key, prepared: Any, time_limit_s: float) -> Call:
        scenario = self.request.scenarios[key.scenario]
        entry = self.entries[key.controller]
        return Call(
            partial(work, entry, scenario, self.streams(key), prepared),
            warm_up=partial(warm_up, scenario),
            isolated=not entry.is_built_in,
            time_limit_s=time_limit_s,
        )
