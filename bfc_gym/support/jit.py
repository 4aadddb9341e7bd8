"""Numba compilation whose disk cache may be unwritable or damaged without harm."""

import contextlib
from collections.abc import Callable
from typing import Any

import numba
from numba.core.caching import FunctionCache

from bfc_gym.support.code_digest import source_digest

# Without fast-math, a lane of a batch gets the same bits as a single cell.
_OPTIONS = {"error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}

#: For functions that only compiled code calls. Leaving out their Python wrappers shortens the compilation.
jit = numba.njit(no_cpython_wrapper=True, **_OPTIONS)


class _ForgivingCache(FunctionCache):
    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # a damaged file can fail in any way
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(*arguments)

    def _index_key(self, *arguments: Any) -> Any:
        # Numba's own key misses changes to the modules that a function calls.
        return (*super()._index_key(*arguments), source_digest())


def cached_jit(function: Callable[..., Any]) -> Any:
    dispatcher = numba.njit(**_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):  # raised where no folder is writable
        dispatcher._cache = _ForgivingCache(function)
    return dispatcher
