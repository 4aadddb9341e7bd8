"""The program that a worker process runs: it answers pickled calls until its parent goes away."""

import os
import pickle
import queue
import signal
import sys
import tempfile
import threading
import traceback
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import IO, Any, NoReturn

from bfc_gym.support.errors import CellWarning, InputError


@dataclass(frozen=True)
class Failure:
    """Stands for the result of a call that gave none."""

    reason: str
    is_bad_input: bool = False


def describe_exit(code: int) -> str:
    if code < 0:
        return f"its process was killed by signal {-code} ({signal.strsignal(-code)})"
    return f"its process exited with code {code}"


def serve() -> None:
    # The pipes move to new descriptors, so that a controller's `print` and `input` cannot reach them.
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    nothing = os.open(os.devnull, os.O_RDWR)
    os.dup2(nothing, 0)
    os.dup2(2, 1)
    warnings.simplefilter("ignore", CellWarning)  # `warm_up` hands these to the parent, which tells each once
    inbox: queue.SimpleQueue[tuple[bytes, bool]] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests, inbox), daemon=True).start()
    while True:
        payload, in_fork = inbox.get()
        reply = _answer_in_fork(payload, nothing, [requests, replies]) if in_fork else _answer(payload)
        try:
            pickle.dump(reply, replies)
            replies.flush()
        except OSError:
            _vanish()


def _listen(requests: IO[bytes], inbox: queue.SimpleQueue[tuple[bytes, bool]]) -> None:
    """The pipe closes however the parent ends, even by `kill -9`."""
    try:
        while True:
            inbox.put(pickle.load(requests))
    finally:
        _vanish()


def _vanish() -> NoReturn:
    if sys.platform != "win32":
        os.killpg(os.getpid(), signal.SIGKILL)  # this process leads a group of its own
    os._exit(0)


def _answer(payload: bytes) -> bytes:
    try:
        function: Callable[[], Any] = pickle.loads(payload)
        return pickle.dumps(function())
    except InputError as error:
        return pickle.dumps(Failure(str(error), is_bad_input=True))
    except Exception as error:
        return pickle.dumps(Failure(traceback.format_exception_only(error)[-1].strip()))
    finally:
        for stream in (sys.stdout, sys.stderr):
            with suppress(Exception):  # a controller may have closed or replaced it
                stream.flush()


def _answer_in_fork(payload: bytes, nothing: int, pipes: list[IO[bytes]]) -> bytes:
    """Answer in a copy of this warm process, which takes with it whatever the call leaves behind."""
    with tempfile.TemporaryFile() as reply:
        with warnings.catch_warnings(action="ignore"):  # the only other thread waits on a pipe
            child = os.fork()
        if child == 0:
            try:
                for pipe in pipes:
                    os.dup2(nothing, pipe.fileno(), inheritable=False)
                reply.write(_answer(payload))
                reply.flush()
                os._exit(0)
            finally:
                os._exit(1)
        code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        reply.seek(0)
        return (code == 0 and reply.read()) or pickle.dumps(Failure(describe_exit(code)))
