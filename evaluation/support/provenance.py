"""Digests and versions: what a result was computed with, so that a stale one is never reused."""

import functools
import hashlib
import json
import os
import platform
import re
import sys
from contextlib import suppress
from importlib import metadata
from pathlib import Path

from bfc_gym.support.code_digest import content_digest
from bfc_gym.support.errors import InputError
from bfc_gym.support.files import cache_folder, write_atomically

PRODUCT_ROOT = Path(__file__).resolve().parents[2]
PRODUCT_FOLDERS = tuple(PRODUCT_ROOT / name for name in ("bfc_gym", "controllers", "evaluation"))
#: The published results, where a wheel has them. No episode depends on them.
PUBLISHED_IN_WHEEL = PRODUCT_ROOT / "evaluation" / "leaderboards"

_NUMERICAL_PACKAGES = ("casadi", "cvxpy", "daqp", "gymnasium", "numba", "numpy", "osqp", "pybamm", "scipy")


def digest(*values: object) -> str:
    """Return a short hash of JSON values."""
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:16]


def file_digest(file: Path) -> str:
    """Return a short hash of a file's bytes."""
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()[:16]


@functools.cache
def package_versions() -> dict[str, str]:
    """Return the installed version of bfc-gym, and of each package that it computes with."""
    versions = {}
    for name in ("bfc-gym", *_NUMERICAL_PACKAGES):
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            versions[name] = "not installed"
    return versions


@functools.cache
def product_digest() -> str:
    """Return a hash of bfc-gym's code and data, and of the versions of its numerical packages."""
    files = {
        file.relative_to(PRODUCT_ROOT).as_posix(): file
        for folder in PRODUCT_FOLDERS
        for file in folder.rglob("[!.]*")
        if "__pycache__" not in file.parts and not file.is_relative_to(PUBLISHED_IN_WHEEL) and file.is_file()
    }
    return digest(_code_digest(files), package_versions())


def _code_digest(files: dict[str, Path]) -> str:
    """Return a hash of the files that ignores the comments, docstrings and layout of Python code.

    That takes over a second of parsing, so it is cached on disk under a hash of the files' exact bytes.
    """
    exact = {name: file_digest(file) for name, file in files.items()}
    cache_file = cache_folder() / "digests" / digest(exact, sys.version)
    with suppress(OSError, ValueError):
        cached = cache_file.read_text(encoding="ascii")
        if re.fullmatch("[0-9a-f]{16}", cached):
            return cached
    modules = {name: content_digest(file) for name, file in files.items() if file.suffix == ".py"}
    result = digest(exact | modules)
    with suppress(InputError):  # A read-only cache only costs time.
        write_atomically(cache_file, result)
    return result


def describe_machine() -> str:
    """Return the operating system, the number of cores and the version of Python."""
    system = f"{platform.system()} {platform.machine()}"
    return f"{system}, {os.cpu_count()} cores, Python {platform.python_version()}"
