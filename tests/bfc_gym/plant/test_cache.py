"""The disk cache, and what a new process does to its machine."""

import numpy as np
import pytest

from bfc_gym.plant.engine import cache
from bfc_gym.problem.cell_spec import Cell
from bfc_gym.support import code_digest, jit

CELL = Cell(model="SPM")
STEP = """
    import sys, gymnasium
    env = gymnasium.make("bfc_gym:BatteryCharge-v0", cell={"model": "SPM"})
    env.reset(seed=0)
    print(env.step([0.5])[4]["voltage_v"], "pybamm" in sys.modules)
"""


@pytest.fixture
def builds(tmp_path, monkeypatch):
    """The cells that had to be generated, under an empty cache."""
    cells, generate = [], cache._generate
    monkeypatch.setenv("BFC_GYM_CACHE", str(tmp_path))
    monkeypatch.setattr(cache, "_generate", lambda cell: cells.append(cell) or generate(cell))
    return cells


@pytest.mark.parametrize(
    "damage",
    [lambda old: b"", lambda old: old[: len(old) // 2], lambda old: old[:200] + bytes(8) + old[208:]],
    ids=["empty", "cut short", "overwritten"],
)
def test_a_damaged_file_is_replaced(builds, tmp_path, damage):
    program, equilibrium, summary = cache.cached_program(CELL)
    (file,) = tmp_path.glob("cells/*")
    file.write_bytes(damage(file.read_bytes()))
    for _ in range(2):
        again = cache.cached_program(CELL)
        np.testing.assert_equal((again.program, vars(again.equilibrium)), (program, vars(equilibrium)))
        assert again.summary == summary
    assert len(builds) == 2


def test_the_key_holds_all_that_shapes_a_program(monkeypatch, tmp_path):
    file, cells = tmp_path / "cell.json", [Cell(), CELL, Cell(source="Chen2020"), Cell(volumes=5)]
    cells += [Cell(heat_transfer_w_m2k=2), Cell(contact_resistance_ohm=0), Cell(electrolyte_heat="pybamm")]
    cells += [Cell(fill_from="Chen2020"), Cell(parameters={"Separator porosity": 0.5})]
    for text in "12":
        file.write_text(text)
        cells.append(Cell(source=file))
    paths = [cache.path_of(cell) for cell in cells]
    for package in ("pybamm", "casadi", "llvmlite", "bpx"):
        monkeypatch.setattr(cache, "version", lambda name, new=package: str(name == new))
        paths.append(cache.path_of(CELL))
    monkeypatch.setattr(cache, "source_digest", lambda *files: "edited")
    paths.append(cache.path_of(CELL))
    monkeypatch.setattr(cache, "processor", lambda: ("another", "processor", ""))
    paths.append(cache.path_of(CELL))
    assert len(set(paths)) == len(paths)


def test_another_packages_parameter_set_is_never_stored(builds, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_generate", builds.append)
    for cell in (Cell(source="Mine2031"), Cell(fill_from="Mine2031")):
        cache.cached_program(cell)
    assert len(builds) == 2
    assert not list(tmp_path.iterdir())


def test_the_digest_follows_imports_and_nothing_else(tmp_path, monkeypatch):
    sources = {
        "top": "import os, ours.direct\ndef f():\n    from ours.folder import lazy",
        "direct": "from ours import (\n  indirect,  # not: unused\n)\nfrom ours.exporting import name",
        "folder/lazy": "import ours.top",
        **dict.fromkeys(["indirect", "exporting/inner", "folder/unused", "unused"], ""),
    }
    files = {name: tmp_path / "ours" / f"{name}.py" for name in sources}
    for name, file in files.items():
        file.parent.mkdir(exist_ok=True)
        file.write_text(sources[name])
    monkeypatch.setattr(code_digest, "PACKAGE", tmp_path / "ours")
    digest = code_digest.source_digest.__wrapped__
    for name, file in files.items():
        before = digest(files["top"])
        file.write_text(f"{sources[name]}\n# edited")
        assert (digest(files["top"]) == before) == ("unused" in name), name


def double(x):
    return 2 * x


def test_compiled_code_is_not_reused_once_its_imports_change(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    for digest, hits in (("old", 0), ("old", 1), ("new", 0)):
        monkeypatch.setattr(jit, "source_digest", lambda file, digest=digest: digest)
        compiled = jit.cached_jit(double)
        assert (compiled(3), compiled.stats.cache_hits.total()) == (6, hits)


@pytest.mark.parametrize("name", ["FunctionCache", "Cache._index_key", "Cache._save_overload"])
def test_without_numbas_private_names_only_the_cache_is_lost(tmp_path, monkeypatch, name):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    monkeypatch.delattr(f"numba.core.caching.{name}")
    assert jit.cached_jit(double)(1) == 2
    assert not list(tmp_path.rglob("*.nb?"))


def test_damaged_machine_code_is_compiled_again(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    assert jit.cached_jit(double)(1) == 2
    for pattern in ("*.nbc", "*.nbi"):
        (file,) = tmp_path.rglob(pattern)
        file.write_bytes(b"damaged")
        assert jit.cached_jit(double)(2) == 4
    mended = jit.cached_jit(double)
    assert (mended(3), mended.stats.cache_hits.total()) == (6, 1)


@pytest.mark.slow
def test_concurrent_writers_leave_a_file_that_spares_pybamm(start_python, output_of, tmp_path):
    writers = [start_python(STEP, BFC_GYM_CACHE=tmp_path) for _ in range(2)]
    voltages = {output_of(writer).split()[0] for writer in writers}
    assert len(voltages) == len(list(tmp_path.glob("cells/*"))) == 1
    assert output_of(start_python(STEP, BFC_GYM_CACHE=tmp_path)).split() == [*voltages, "False"]


@pytest.mark.slow
def test_a_first_run_is_silent_and_needs_no_home_compiler_or_network(start_python, output_of, tmp_path):
    # Nothing can be made under a file, not even by root.
    home = tmp_path / "home"
    home.touch()
    code = """
        import os, sys

        for name in ("CI", "GITHUB_ACTIONS", "PYBAMM_DISABLE_TELEMETRY", "XDG_CACHE_HOME", "XDG_CONFIG_HOME"):
            os.environ.pop(name, None)

        def forbid(event, arguments):
            if event in ("socket.connect", "socket.getaddrinfo", "socket.sendto", "builtins.input"):
                print(event, arguments)
                raise PermissionError(event)

        sys.addaudithook(forbid)
        import gymnasium

        for engine in ("fast", "pybamm"):
            env = gymnasium.make("bfc_gym:BatteryCharge-v0", engine=engine)
            env.reset(seed=0)
            assert 3.5 < env.step([0.5])[4]["voltage_v"] < 3.8
        import pybamm

        assert pybamm.config.check_opt_out()
    """
    bare = {"HOME": home, "BFC_GYM_CACHE": "", "PATH": "", "CC": "", "NUMBA_CACHE_DIR": tmp_path / "numba"}
    assert output_of(start_python(code, tmp_path, **bare)) == ""
    assert {each.name for each in tmp_path.iterdir()} == {"home", "numba"}


def test_the_import_is_silent_and_light(start_python, output_of):
    code = "import sys, bfc_gym; assert not {'pybamm', 'numba', 'pandas', 'matplotlib'} & sys.modules.keys()"
    assert output_of(start_python(code)) == ""
