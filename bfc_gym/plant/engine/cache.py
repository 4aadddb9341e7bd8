"""The disk cache of compiled cells, with which a new process steps a known cell without importing PyBaMM."""

import contextlib
import hashlib
from importlib.metadata import distribution, version
from pathlib import Path
from typing import NamedTuple

from bfc_gym.cell.equilibrium import Equilibrium
from bfc_gym.cell.summary import ModelSummary
from bfc_gym.plant.engine.machine_code import processor
from bfc_gym.plant.engine.program import Program
from bfc_gym.problem.cell_spec import OWN_SOURCES, Cell
from bfc_gym.support.archive import open_archive, save_archive
from bfc_gym.support.code_digest import PACKAGE, source_digest
from bfc_gym.support.errors import InputError
from bfc_gym.support.files import cache_folder

_KIND = "cached cell"
# A file's name depends on the code that wrote it, so no other code ever reads it.
_FORMAT_VERSION = 1
# The libraries whose release can change a compiled cell.
_LIBRARIES = ("pybamm", "casadi", "llvmlite", "numpy", "scipy")


class CompiledCell(NamedTuple):
    """All that the fast engine needs of a cell model."""

    program: Program
    equilibrium: Equilibrium
    summary: ModelSummary


def cached_program(cell: Cell) -> CompiledCell:
    """Load a compiled cell from the cache. If it is missing or damaged there, generate it and store it."""
    if comes_from_a_plug_in(cell):
        return _generate(cell)
    path = path_of(cell)
    with contextlib.suppress(InputError):
        return _load(path)
    compiled = _generate(cell)
    with contextlib.suppress(InputError):  # a read-only home only costs time
        _save(path, compiled)
    return compiled


def _load(path: Path) -> CompiledCell:
    with open_archive(path, _KIND, _FORMAT_VERSION) as (header, arrays):
        program = Program(*(arrays.pop(name) for name in Program._fields))
        equilibrium = Equilibrium(header["capacity_ah"], **arrays)
        return CompiledCell(program, equilibrium, ModelSummary.from_json(header["summary"]))


def _save(path: Path, compiled: CompiledCell) -> None:
    tables = dict(vars(compiled.equilibrium))
    header = {"capacity_ah": tables.pop("capacity_ah"), "summary": compiled.summary.to_json()}
    save_archive(path, _KIND, _FORMAT_VERSION, header, compiled.program._asdict() | tables)


def _generate(cell: Cell) -> CompiledCell:
    from bfc_gym.cell.model import build_model
    from bfc_gym.plant.engine.compiler.generate import generate_program

    built = build_model(cell)
    return CompiledCell(generate_program(built), built.equilibrium, built.summary)


def comes_from_a_plug_in(cell: Cell) -> bool:
    """Return whether the cell uses another package's parameter set, which could change unnoticed."""
    shipped = distribution("pybamm").entry_points.select(group="pybamm_parameter_sets").names
    known = {name.lower() for name in (*shipped, *OWN_SOURCES)}
    return any(isinstance(name, str) and name.lower() not in known for name in (cell.source, cell.fill_from))


def path_of(cell: Cell) -> Path:
    """Return the cell's file, which is named by a digest of all that shapes its machine code."""
    cell_files = [
        file for file in (PACKAGE / "cell").rglob("*.*") if file.suffix != ".pyc" and file.is_file()
    ]
    key = [
        cell.fingerprint(),
        source_digest(Path(__file__), *cell_files),
        processor(),
        *map(version, _LIBRARIES),
    ]
    with contextlib.suppress(ImportError):
        key.append(version("bpx"))
    return cache_folder() / "cells" / f"{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}.npz"
