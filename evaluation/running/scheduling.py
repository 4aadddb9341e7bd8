"""Feeds episodes to a pool, collecting the offline data once for each scenario and seed."""

from collections import defaultdict, deque
from collections.abc import Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from functools import partial
from typing import Any

from bfc_gym.data.dataset import Dataset
from evaluation.results.table import Key
from evaluation.results.trajectory_files import Episode
from evaluation.running.entries import Entry
from evaluation.running.episodes import offline_data, run_episode, warm_up
from evaluation.running.pools import Pool
from evaluation.running.request import Request
from evaluation.running.worker_process import Failure
from evaluation.running.workers import Call
from evaluation.support import defaults


def run_episodes(
    pool: Pool, keys: list[Key], entries: Mapping[str, Entry], request: Request
) -> Iterator[tuple[Key, Episode]]:
    """Yield each episode as it finishes."""

    def episode_call(key: Key, data: Dataset | None) -> Call:
        scenario, entry = request.scenarios[key[0]], entries[key[1]]
        # Every ratio needs the oracle's time, so a short limit is not held against it.
        shortest_limit_s = defaults.TIME_LIMIT_S if entry.is_reference and entry.is_built_in else 0
        return Call(
            partial(run_episode, entry, scenario, key[2], data),
            warm_up=partial(warm_up, scenario),
            isolated=not entry.is_built_in,
            time_limit_s=max(request.time_limit_s, shortest_limit_s),
        )

    by_data: dict[tuple[str, int], list[Key]] = defaultdict(list)
    for key in keys:
        by_data[key[0], key[2]].append(key)
    groups = deque(by_data.items())
    # A call goes with its episode's key, or with the keys of the episodes that wait for its data.
    ready: deque[tuple[Call, Key | list[Key]]] = deque()
    running: dict[Future[Any], Key | list[Key]] = {}

    while groups or ready or running:
        # Few calls are out at a time, so that few datasets are in memory.
        window = 2 * pool.width()
        while len(running) < window and (ready or groups):
            if not ready:
                (scenario_name, seed), group = groups.popleft()
                if learners := [key for key in group if entries[key[1]].needs_data]:
                    ready.append(
                        (Call(partial(offline_data, request.scenarios[scenario_name], seed)), learners)
                    )
                ready.extend((episode_call(key, None), key) for key in group if key not in learners)
            call, purpose = ready.popleft()
            running[pool.submit(call)] = purpose

        for future in wait(running, timeout=5, return_when=FIRST_COMPLETED).done:
            purpose, result = running.pop(future), pool.result(future)
            if not isinstance(purpose, list):
                yield purpose, Episode.failed(result.reason) if isinstance(result, Failure) else result
            elif isinstance(result, Failure):
                yield from ((key, Episode.failed(f"offline data: {result.reason}")) for key in purpose)
            else:
                ready.extend((episode_call(key, result), key) for key in purpose)
