"""Feeds episodes to a pool. The data is collected, and each entry taught, once for each block of seeds."""

from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass
from functools import partial
from typing import Any

from bfc_gym.data.dataset import Dataset
from evaluation.ranking.leaderboard import describe_seeds
from evaluation.results.table import Key
from evaluation.results.trajectory_files import Episode
from evaluation.running.entries import Entry
from evaluation.running.episodes import Taught, offline_data, run_episode, teach, warm_up
from evaluation.running.pools import Pool
from evaluation.running.request import Request
from evaluation.running.seeds import Seeds, seeds_of
from evaluation.running.worker_process import Failure
from evaluation.running.workers import Call
from evaluation.support import defaults


@dataclass(frozen=True)
class _Job:
    call: Call
    #: The episodes that are lost if it fails, and what that is then blamed on.
    keys: list[Key]
    blame: str = ""
    #: From its result to the jobs that follow. None for an episode.
    then: Callable[[Any], list["_Job"]] | None = None
    announcement: str = ""


def run_episodes(
    pool: Pool, keys: list[Key], entries: Mapping[str, Entry], request: Request, say: Callable[[str], None]
) -> Iterator[tuple[Key, Episode]]:
    """Yield each episode as it finishes."""
    jobs, by_block = _Jobs(entries, request, say), defaultdict(list)
    for key in keys:
        by_block[key[0], jobs.seeds(key).data].append(key)
    blocks, ready = deque(by_block.values()), deque[_Job]()
    running: dict[Future[Any], _Job] = {}

    while blocks or ready or running:
        # Few calls are out at a time, so that few datasets are in memory.
        while len(running) < 2 * pool.width() and (ready or blocks):
            if not ready:
                ready.extend(jobs.of_block(blocks.popleft()))
            job = ready.popleft()
            if job.announcement:
                say(job.announcement)
            running[pool.submit(job.call)] = job

        for future in wait(running, timeout=5, return_when=FIRST_COMPLETED).done:
            job, result = running.pop(future), pool.result(future)
            if isinstance(result, Failure):
                yield from ((key, Episode.failed(job.blame + result.reason)) for key in job.keys)
            elif isinstance(result, Taught) and "error" in result.row:
                yield from ((key, Episode(result.row)) for key in job.keys)
            elif job.then:  # these go first, so that a stopped run loses the least training
                ready.extendleft(reversed(job.then(result)))
            else:
                yield job.keys[0], result


@dataclass(frozen=True)
class _Jobs:
    entries: Mapping[str, Entry]
    request: Request
    say: Callable[[str], None]

    def seeds(self, key: Key) -> Seeds:
        return seeds_of(key[2], self.request.scenarios[key[0]].judging.seeds_per_fit, self.request.salt)

    def of_block(self, keys: list[Key]) -> list[_Job]:
        learners = [key for key in keys if self.entries[key[1]].needs_data]
        others = self._given(None, [key for key in keys if not self.entries[key[1]].needs_data])
        if not learners:
            return others
        call = Call(partial(offline_data, self.request.scenarios[keys[0][0]], self.seeds(keys[0]).data))
        return [_Job(call, learners, "offline data: ", lambda data: self._given(data, learners)), *others]

    def _given(self, data: Dataset | None, keys: list[Key]) -> list[_Job]:
        by_entry, jobs = defaultdict(list), []
        for key in keys:
            by_entry[key[1]].append(key)
        for name, own in by_entry.items():
            entry, scenario = self.entries[name], self.request.scenarios[own[0][0]]
            if entry.needs_lab or (entry.needs_data and scenario.judging.seeds_per_fit > 1):
                jobs.append(self._lesson(own, data))
            else:
                jobs += [self._episode(key, data) for key in own]
        return jobs

    def _lesson(self, keys: list[Key], data: Dataset | None) -> _Job:
        scenario, name, _ = keys[0]
        label = f"{name} on {scenario}, {describe_seeds({key[2] for key in keys})}"
        trains, limit_s = self.entries[name].needs_lab, self.request.train_time_limit_s

        def episodes(taught: Taught) -> list[_Job]:
            if trains:
                self.say(f"Trained {label}: {taught.row['samples']:,} samples, {taught.row['fit_s']:.0f} s")
            return [
                self._episode(key, taught) if taught.pickled else self._episode(key, data, limit_s)
                for key in keys
            ]

        call = self._call(teach, keys[0], data, limit_s)
        return _Job(call, keys, "fit and train: ", episodes, f"Training {label}" if trains else "")

    def _episode(self, key: Key, lesson: Dataset | Taught | None, extra_s: float = 0.0) -> _Job:
        entry = self.entries[key[1]]
        # Every ratio needs a reference, so a short limit is not held against one.
        shortest_s = defaults.TIME_LIMIT_S if entry.is_reference and entry.is_built_in else 0
        return _Job(
            self._call(run_episode, key, lesson, max(self.request.time_limit_s + extra_s, shortest_s)), [key]
        )

    def _call(self, work: Callable[..., Any], key: Key, lesson: Any, time_limit_s: float) -> Call:
        scenario, entry = self.request.scenarios[key[0]], self.entries[key[1]]
        function = partial(work, entry, scenario, self.seeds(key), lesson)
        return Call(function, partial(warm_up, scenario), not entry.is_built_in, time_limit_s)
