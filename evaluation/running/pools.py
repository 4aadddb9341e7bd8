"""Where calls run: on this machine's cores, or on a Dask cluster."""

import os
import pickle
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import cloudpickle

from bfc_gym.support.errors import InputError
from evaluation.running.worker_process import Failure
from evaluation.running.workers import Call, Workers
from evaluation.support.provenance import product_digest

CONNECT_TIMEOUT_S = 10
WORKER_TIMEOUT_S = 300

# On a Dask worker: its subprocesses, kept warm from one task to the next.
_cluster_workers = Workers()


@dataclass(frozen=True)
class Pool:
    submit: Callable[[Call], Future[Any]]
    #: The result of a finished future, or a `Failure`.
    result: Callable[[Future[Any]], Any]
    #: How many calls can run at once just now.
    width: Callable[[], int]


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def local_pool(jobs: int) -> Iterator[Pool]:
    workers, threads = Workers(), ThreadPoolExecutor(jobs)
    try:
        yield Pool(lambda call: threads.submit(workers.run, call), Future.result, lambda: jobs)
    finally:
        workers.close()
        threads.shutdown(cancel_futures=True)


@contextmanager
def cluster_pool(address: str) -> Iterator[Pool]:
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError('A scheduler needs Dask. In the checkout, run: pip install ".[cluster]"') from None
    try:
        client = Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address!r} ({error}). "
            "Give the address that `dask scheduler` prints."
        ) from None

    def lost(error: BaseException) -> InputError:
        return InputError(
            f"The cluster at {address} failed ({type(error).__name__}: {error}). Check that it is up, with "
            "bfc-gym installed on the scheduler and every worker. The same command then resumes the run."
        )

    def submit(call: Call) -> Future[Any]:
        try:
            return executor.submit(_run_on_cluster, cloudpickle.dumps(call), product_digest())
        except Exception as error:
            raise lost(error) from error

    def result(future: Future[Any]) -> Any:
        try:
            return pickle.loads(future.result())
        except KilledWorker:
            return Failure("every Dask worker that tried it died")
        except InputError:
            raise
        except Exception as error:
            raise lost(error) from error

    def width() -> int:
        try:
            return max(1, sum(client.nthreads().values()))
        except Exception as error:
            raise lost(error) from error

    with client:
        try:
            client.wait_for_workers(1, timeout=WORKER_TIMEOUT_S)
        except TimeoutError:
            raise InputError(f"The scheduler has no workers. Start some: dask worker {address}") from None
        executor = client.get_executor(pure=False)
        try:
            yield Pool(submit, result, width)
        finally:
            with suppress(Exception):  # the cluster may be gone
                executor.shutdown(wait=False)
                if client.status == "running":
                    client.run(_release_cluster_workers, on_error="ignore")


def _run_on_cluster(call: bytes, expected_digest: str) -> bytes:
    if product_digest() != expected_digest:
        raise InputError(
            "A Dask worker has another bfc-gym, or other versions of its numerical packages, than this "
            "machine. Install the same ones everywhere, and restart the workers."
        )
    return pickle.dumps(_cluster_workers.run(pickle.loads(call)))


def _release_cluster_workers() -> None:
    _cluster_workers.release_idle()
