"""Worker processes that can be killed, so that a hang or a crash costs only one call.

Starting Python and loading a cell takes seconds. So on Linux one template process does that, and every worker
is forked from it. The template, and on other systems each worker, is a plain subprocess. Unlike those of
`multiprocessing`, these can be started from Dask's daemonic workers, and do not import the user's script.
"""

import json
import math
import os
import pickle
import select
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import IO, Any

import cloudpickle

from evaluation.running.worker_process import Failure, describe_exit, fork_worker, wait_for_exit
from evaluation.support.provenance import PRODUCT_ROOT

# On other systems, `fork` is missing or unsafe, so the worker is replaced after each isolated call.
CAN_FORK = sys.platform == "linux"
# Windows can wait for only 49 days.
_LONGEST_WAIT_S = min(threading.TIMEOUT_MAX, 1e9)
_STOPPED = Failure("the run was stopped")

# Our packages are imported before the parent's search path, which may hold a user's of the same names.
_PROGRAM = """\
import json, sys
sys.path.insert(0, sys.argv[1])
import controllers, evaluation
sys.path[:] = json.loads(sys.argv[2])
del sys.argv[1:]
from evaluation.running.worker_process import serve
serve(preload="evaluation.running.episodes")
"""
_THREAD_POOLS = ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA", "NUMEXPR")
# With these environment variables, a worker computes the same numbers on any number of cores.
_REPEATABLE_ENVIRONMENT = {
    **{f"{pool}_NUM_THREADS": "1" for pool in _THREAD_POOLS},
    "VECLIB_MAXIMUM_THREADS": "1",
    "NUMBA_THREADING_LAYER": "forksafe",
    "PYTHONHASHSEED": "0",
}


@dataclass(frozen=True)
class Call:
    """A function to run in a worker.

    Attributes:
        function: The work. It and its result are pickled.
        warm_up: Runs first, outside the time limit. What it loads stays in the worker.
        isolated: Whether later calls must be protected from what `function` does to its process.
        time_limit_s: The wall-clock time after which the worker is killed.
        preloads: Whether `function` loads something that all later calls can use. It then runs in the
            template process, if there is one. It is for our own code only.
    """

    function: Callable[[], Any]
    warm_up: Callable[[], Any] | None = None
    isolated: bool = False
    time_limit_s: float | None = None
    preloads: bool = False


def _start_subprocess(*inherited_descriptors: int) -> subprocess.Popen[bytes]:
    search_path = json.dumps([str(entry) for entry in sys.path])
    return subprocess.Popen(
        [sys.executable, "-P", "-c", _PROGRAM, str(PRODUCT_ROOT), search_path],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        pass_fds=inherited_descriptors,
        env={**os.environ, **_REPEATABLE_ENVIRONMENT},
        # Ctrl-C is for the parent. On POSIX, one signal also ends all that this starts.
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )


@dataclass
class _ForkedProcess:
    """A child of the template, with the part of `subprocess.Popen`'s interface that `_Worker` uses."""

    pid: int
    stdin: IO[bytes]
    stdout: IO[bytes]
    template: "_Template"
    returncode: int | None = None

    def poll(self) -> int | None:
        # An idle worker writes nothing, so its pipe has an event only once the process has ended.
        poller = select.poll()
        poller.register(self.stdout, select.POLLIN)
        return self.wait() if poller.poll(0) else None

    def wait(self) -> int:
        if self.returncode is None:
            exit_code = self.template.run(Call(partial(wait_for_exit, self.pid)))
            self.returncode = -signal.SIGKILL if isinstance(exit_code, Failure) else exit_code
        return self.returncode


class _Worker:
    """The parent's handle on one worker process."""

    def __init__(self, process: subprocess.Popen[bytes] | _ForkedProcess) -> None:
        self._process = process
        self._killed = False

    @property
    def is_usable(self) -> bool:
        if not self._killed and self._process.poll() is not None:
            self._killed = True  # Its process id is free for reuse, so it must get no signal.
        return not self._killed

    def run(self, call: Call) -> Any:
        if call.warm_up is not None:
            result = self._ask(call.warm_up, in_fork=False)
            if isinstance(result, Failure):
                return result
        overdue = threading.Event()

        def stop() -> None:
            overdue.set()
            self.kill()

        timer = threading.Timer(min(call.time_limit_s or math.inf, _LONGEST_WAIT_S), stop)
        timer.daemon = True
        timer.start()
        try:
            result = self._ask(call.function, in_fork=call.isolated and CAN_FORK)
        finally:
            timer.cancel()
            timer.join()
        if call.isolated and not CAN_FORK:
            self.kill()
        if overdue.is_set():
            return Failure(f"it ran past the time limit of {call.time_limit_s:g} s")
        return result

    def _ask(self, function: Callable[[], Any], in_fork: bool) -> Any:
        assert self._process.stdin and self._process.stdout
        request = (cloudpickle.dumps(function), in_fork)
        try:
            pickle.dump(request, self._process.stdin)
            self._process.stdin.flush()
            return pickle.loads(pickle.load(self._process.stdout))
        except (EOFError, OSError, pickle.UnpicklingError):
            self.kill()
            return Failure(describe_exit(self._process.wait()))

    def kill(self) -> None:
        if not self._killed:
            self._killed = True
            with suppress(OSError):
                if sys.platform == "win32":
                    os.kill(self._process.pid, signal.SIGTERM)
                else:
                    os.killpg(self._process.pid, signal.SIGKILL)

    def close(self) -> None:
        self.kill()
        for pipe in filter(None, (self._process.stdin, self._process.stdout)):
            with suppress(OSError):
                pipe.close()
        self._process.wait()


class _Template:
    """The process from which workers are forked. Any thread may use it, one call at a time."""

    def __init__(self) -> None:
        # The pipes of each new worker are sent to the template through this pair of sockets.
        self._socket, remote_socket = socket.socketpair()
        with remote_socket:
            self._remote_descriptor = remote_socket.fileno()
            self._worker = _Worker(_start_subprocess(self._remote_descriptor))
        self._lock = threading.RLock()

    @property
    def is_usable(self) -> bool:
        return self._worker.is_usable

    def run(self, call: Call) -> Any:
        with self._lock:
            return self._worker.run(call) if self.is_usable else _STOPPED

    def fork(self) -> _Worker | Failure:
        request_reader, request_writer = os.pipe()
        reply_reader, reply_writer = os.pipe()
        with self._lock:
            with suppress(OSError):  # If the template has ended, the call below says so.
                socket.send_fds(self._socket, [b"."], [request_reader, reply_writer])
            os.close(request_reader)
            os.close(reply_writer)
            pid = self.run(Call(partial(fork_worker, self._remote_descriptor)))
        if isinstance(pid, Failure):
            os.close(request_writer)
            os.close(reply_reader)
            return pid
        return _Worker(
            _ForkedProcess(pid, os.fdopen(request_writer, "wb"), os.fdopen(reply_reader, "rb"), self)
        )

    def interrupt(self) -> None:
        """Kill the template if it is running a call, which may be a long compilation."""
        if self._lock.acquire(blocking=False):
            self._lock.release()
        else:
            self._worker.kill()

    def close(self) -> None:
        self._worker.kill()
        with self._lock:
            self._worker.close()
            self._socket.close()


class Workers:
    """Gives each calling thread a worker: an idle one, or else a new one."""

    def __init__(self) -> None:
        # This lock is never held while a call runs, so that `close` does not have to wait for one.
        self._lock = threading.Lock()
        self._template: _Template | None = None
        self._idle: list[_Worker] = []
        self._busy: set[_Worker] = set()
        self._closed = False

    def run(self, call: Call) -> Any:
        """Return the result of `call`, or a `Failure`."""
        if call.preloads and CAN_FORK:
            template = self._usable_template()
            result = _STOPPED if template is None else template.run(call)
            self._close_idle()  # They lack what it has loaded.
            return result
        worker = self._idle_worker() or self._new_worker()
        if isinstance(worker, Failure):
            return worker
        with self._lock:
            self._busy.add(worker)
            if self._closed:
                worker.kill()
        try:
            return worker.run(call)
        except BaseException:
            worker.kill()
            raise
        finally:
            is_reusable = worker.is_usable
            if not is_reusable:
                worker.close()
            with self._lock:
                self._busy.remove(worker)
                if is_reusable:
                    self._idle.append(worker)
            if self._closed:
                self._close_idle()

    def release_idle(self) -> None:
        """End the workers that are not running a call, and the template too if none is."""
        self._close_idle()
        with self._lock:
            template = None if self._busy else self._template
            if template is not None:
                self._template = None
        if template is not None:
            template.close()

    def close(self) -> None:
        """End every process now. Calls under way return a `Failure`."""
        with self._lock:
            self._closed = True
            for worker in self._busy:
                worker.kill()
            template = self._template
        if template is not None:
            template.interrupt()
        self._close_idle()
        if template is not None:
            template.close()

    def _idle_worker(self) -> _Worker | None:
        while True:
            with self._lock:
                if not self._idle:
                    return None
                worker = self._idle.pop()
            if worker.is_usable:
                return worker
            worker.close()

    def _new_worker(self) -> _Worker | Failure:
        if not CAN_FORK:
            return _STOPPED if self._closed else _Worker(_start_subprocess())
        template = self._usable_template()
        if template is None:
            return _STOPPED
        forked = template.fork()
        if isinstance(forked, Failure) and not self._closed:
            # The template has just ended, which is not this call's fault.
            return _Worker(_start_subprocess())
        return forked

    def _usable_template(self) -> _Template | None:
        """Return the template, which is started anew if it has ended. After `close`, return None."""
        with self._lock:
            if self._closed:
                return None
            if self._template is not None and not self._template.is_usable:
                self._template.close()
                self._template = None
            if self._template is None:
                self._template = _Template()
            return self._template

    def _close_idle(self) -> None:
        with self._lock:
            idle = self._idle
            self._idle = []
        for worker in idle:
            worker.close()
