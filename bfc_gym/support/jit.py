"""Numba compilation whose disk cache may be unwritable or damaged without harm."""

import contextlib
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

from bfc_gym.support.code_digest import source_digest

# Without fast-math, a lane of a batch gets the same bits as a single cell.
_OPTIONS = {"error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}

#: For functions that only compiled code calls. Leaving out their Python wrappers shortens the compilation.
jit = numba.njit(no_cpython_wrapper=True, **_OPTIONS)


def cached_jit(function: Callable[..., Any]) -> Any:
    """Compiled on its first call, and kept on disk until its module, or one that this imports, changes."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    # Numba's public `cache=True` raises on a damaged file, and misses changes to the modules that a function
    # calls. Mending that takes private names. Without them, or a writable folder, each process compiles anew.
    with contextlib.suppress(Exception):
        dispatcher._cache = _forgiving_cache(function)
    return dispatcher


def _forgiving_cache(function: Callable[..., Any]) -> Any:
    from numba.core.caching import FunctionCache

    digest, numbas_key = source_digest(Path(inspect.getfile(function))), FunctionCache._index_key

    class ForgivingCache(FunctionCache):
        def load_overload(self, *arguments: Any, **keywords: Any) -> Any:
            try:
                return super().load_overload(*arguments, **keywords)
            except Exception:  # a damaged file can fail in any way
                with contextlib.suppress(Exception):
                    self.flush()
                return None

        def save_overload(self, *arguments: Any, **keywords: Any) -> None:
            with contextlib.suppress(Exception):
                super().save_overload(*arguments, **keywords)

        def _index_key(self, *arguments: Any, **keywords: Any) -> Any:
            return (numbas_key(self, *arguments, **keywords), digest)

    return ForgivingCache(function)
