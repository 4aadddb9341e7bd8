"""Loads a request's controllers and cells in workers, to refuse a faulty one before any episode runs."""

from collections.abc import Callable
from functools import partial
from typing import Any

from bfc_gym.support.errors import InputError
from evaluation.running.entries import Entry
from evaluation.running.episodes import warm_up
from evaluation.running.pools import WorkerPool
from evaluation.running.request import Request
from evaluation.running.worker_process import Failure
from evaluation.running.workers import Call

# A short time limit is meant for episodes, and should not refuse a controller with slow imports.
_MIN_LOADING_LIMIT_S = 60.0


def examine_entries(
    pool: WorkerPool, examine: Callable[[Entry], Any], entries: list[Entry], request: Request
) -> list[Any]:
    """Call `examine` on each entry in a worker. An entry that cannot be loaded raises `InputError`."""
    futures = []
    for entry in entries:
        call = Call(
            partial(examine, entry),
            isolated=not entry.is_built_in,
            time_limit_s=max(request.time_limit_s, _MIN_LOADING_LIMIT_S),
            preloads=entry.is_built_in,
        )
        futures.append(pool.submit(call))
    results = []
    for entry, future in zip(entries, futures, strict=True):
        result = pool.result(future)
        if isinstance(result, Failure):
            cause = "" if result.is_bad_input else f"Controller {entry.name!r} cannot be loaded: "
            raise InputError(cause + result.reason)
        results.append(result)
    return results


def check_scenarios(pool: WorkerPool, request: Request) -> list[str]:
    """Load each scenario's cell, and return the warnings about them."""
    futures = {
        name: pool.submit(Call(partial(warm_up, scenario), preloads=True))
        for name, scenario in request.scenarios.items()
    }
    messages = []
    for name, future in futures.items():
        result = pool.result(future)
        if isinstance(result, Failure):
            raise InputError(f"Scenario {name!r} cannot be run: {result.reason}")
        messages += [f"In scenario {name}, {message}" for message in result]
    return messages
