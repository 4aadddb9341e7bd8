"""What makes a stored result stale, and what travels with a controller."""

import pickle
import shutil
import subprocess
import sys
from functools import partial

import pytest

from evaluation.running import workers
from evaluation.running.entries import inspect_entry, new_entry
from evaluation.running.episodes import record_episode, warm_up
from evaluation.running.seeds import random_streams
from evaluation.running.workers import Call, Workers
from evaluation.support import provenance

FILES = {
    "lab/my.py": """
        from pathlib import Path
        import near

        class Mine:
            def __init__(self, path):
                self.gain = float(Path(path, "gain.txt").read_text())

            def act(self, measurement):
                from .deep import late
                return self.gain + near.far.VALUE + late.VALUE
    """,
    "lab/near.py": "import importlib\nfar = importlib.import_module('far')",
    "lab/far.py": "VALUE = 0.02",
    "lab/deep/__init__.py": "",
    "lab/deep/late.py": "VALUE = 0.03",
    "gains/gain.txt": "0.1",
}


@pytest.fixture(scope="module")
def run_isolated():
    pool = Workers()
    yield lambda function, *arguments, **call: pool.run(
        Call(partial(function, *arguments), isolated=True, **call)
    )
    pool.close()


@pytest.fixture
def examined(tmp_path, write, run_isolated):
    for name, text in FILES.items():
        write(tmp_path / name, text)
    name = f"{tmp_path}/lab/my.py:Mine,path={tmp_path}/gains"
    return lambda: run_isolated(inspect_entry, new_entry(name, name))


def test_the_digest_follows_every_file_of_the_controller_and_no_other(examined, tmp_path, write):
    digests = [examined().digest]
    write(tmp_path / "lab/unrelated.py", "VALUE = 1")
    assert examined().digest == digests[0]
    for name in FILES:
        with (tmp_path / name).open("a") as file:
            file.write("\n")
        digests.append(examined().digest)
    assert len(set(digests)) == len(FILES) + 1


@pytest.mark.parametrize("on_another_machine", [False, True])
def test_an_episode_runs_the_code_as_it_was_examined(
    examined, run_isolated, tmp_path, brief, on_another_machine
):
    entry = examined()
    if on_another_machine:
        entry = entry.packed_for_cluster()
        shutil.rmtree(tmp_path)
    else:
        (tmp_path / "lab/far.py").write_text("VALUE = 1.02")
    episode = run_isolated(
        record_episode, entry, brief, random_streams(0), None, warm_up=partial(warm_up, brief)
    )
    assert episode.trajectory["requested_c_rate"][1] == pytest.approx(0.15)


def test_a_class_in_a_script_keeps_its_digest_until_it_is_edited():
    script = """
import pickle, sys
from evaluation.running.entries import new_entry
class Mine:
    def act(self, measurement): return {}
sys.stdout.buffer.write(pickle.dumps(new_entry("Mine", Mine()).origin_digest))
"""
    first, again, edited = (
        pickle.loads(subprocess.check_output([sys.executable, "-c", script.format(c_rate)]))
        for c_rate in (1, 1, 2)
    )
    assert first == again != edited


def test_the_product_digest_follows_the_products_files(tmp_path, monkeypatch, write):
    monkeypatch.setattr(provenance, "PRODUCT_ROOT", tmp_path)
    monkeypatch.setattr(provenance, "PRODUCT_FOLDERS", [tmp_path / "controllers"])
    digests = []
    for name in ("a.py", "__pycache__/a.pyc", "rl/weights.npz"):
        write(tmp_path / "controllers" / name, "1")
        digests.append(provenance.product_digest.__wrapped__())
    assert digests[0] == digests[1] != digests[2]


def test_the_product_digest_ignores_comments_and_docstrings(tmp_path, monkeypatch, write):
    monkeypatch.setattr(provenance, "PRODUCT_ROOT", tmp_path)
    monkeypatch.setattr(provenance, "PRODUCT_FOLDERS", [tmp_path])
    digests = []
    for body in ("return 1", '"""Why."""\n        return (1)  # one', "return 2"):
        write(tmp_path / "a.py", f"class A:\n    def b():\n        {body}\n")
        digests.append(provenance.product_digest.__wrapped__())
    assert digests[0] == digests[1] != digests[2]


def test_a_damaged_or_unwritable_cache_does_not_change_the_product_digest(tmp_path, monkeypatch, write):
    monkeypatch.setattr(provenance, "PRODUCT_ROOT", tmp_path)
    monkeypatch.setattr(provenance, "PRODUCT_FOLDERS", [write(tmp_path / "code/a.py", "a = 1").parent])
    monkeypatch.setenv("BFC_GYM_CACHE", str(tmp_path / "cache"))
    expected = provenance.product_digest.__wrapped__()
    [cached] = (tmp_path / "cache/digests").iterdir()
    for content in (cached.read_bytes(), b"", b"\xff" * 16):
        cached.write_bytes(content)
        assert provenance.product_digest.__wrapped__() == expected
    monkeypatch.setenv("BFC_GYM_CACHE", str(cached))  # It is a file, so nothing can be written under it.
    assert provenance.product_digest.__wrapped__() == expected


def test_calls_are_isolated_also_where_there_is_no_fork(monkeypatch):
    def count_calls():
        sys.calls = getattr(sys, "calls", 0) + 1
        return sys.calls

    monkeypatch.setattr(workers, "CAN_FORK", False)
    pool = Workers()
    try:
        assert [pool.run(Call(count_calls, isolated=True)) for _ in range(2)] == [1, 1]
    finally:
        pool.close()
