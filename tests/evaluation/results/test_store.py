"""Nothing stale is reused, and nothing is lost unasked."""

import shutil

import pytest

import evaluation
from bfc_gym import InputError
from evaluation.results.results import assemble
from evaluation.results.store import Destination, read_folder
from evaluation.results.table import rows_of
from evaluation.results.trajectory_files import EpisodeRecord

COUNTING = """
    class Mine:
        def reset(self, task, seed):
            with open("started", "a") as log:
                print("once", file=log)

        def act(self, measurement):
            return min(measurement.c_rate + 0.1, {})
"""


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("[!.]*") if file.is_file()}


@pytest.mark.slow
def test_results_are_reused_until_the_source_changes(folder, write, assert_same_episodes):
    def run(seeds, **options):
        return evaluation.evaluate("my.py:Mine", "brief.toml", seeds, jobs=1, out="out", **options)

    write(folder / "my.py", COUNTING.format("1.0"))
    first = run("0-1")
    next((folder / "out/trajectories").glob("*mine_1_*")).write_bytes(b"cut short")
    extended = run("0-2")
    assert (folder / "started").read_text().split() == ["once"] * 4
    assert_same_episodes(extended[:2], first)
    assert evaluation.load_results("out").episodes.equals(extended)

    write(folder / "my.py", COUNTING.format("0.9"))
    before = contents(folder / "out")
    with pytest.raises(
        InputError, match=r"3 results that this run would lose: the code or files of my\.py:Mine"
    ):
        run("0-2")
    assert contents(folder / "out") == before
    assert run(0, overwrite=True)["charge_time_s"][0] > first["charge_time_s"][0]
    assert len(list((folder / "out/trajectories").iterdir())) == 2  # with the oracle's


@pytest.fixture
def run_1(stored_results, tmp_path):
    return shutil.copytree(stored_results, tmp_path / "run-1")


def claim(destination, manifest):
    with destination.open(manifest, manifest.planned()) as store:
        return store.folder.name, list(store.reusable_rows(manifest.planned()))


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda run: run.seeds.pop(), "does not include oracle on brief with seed 1"),
        (lambda run: setattr(run.scenarios["brief"], "fingerprint", "0"), "scenario brief has changed"),
        (lambda run: setattr(run.controllers["cccv-2c"], "digest", "0"), "files of cccv-2c have changed"),
    ],
)
def test_another_run_is_refused_or_gets_another_folder(run_1, change, reason):
    manifest, before = read_folder(run_1).manifest, contents(run_1)
    change(manifest)
    with pytest.raises(InputError, match=reason):
        claim(Destination(run_1), manifest)
    assert claim(Destination(run_1.parent, series="run"), manifest) == ("run-2", [])
    assert contents(run_1) == before


def test_the_same_run_finds_its_folder_and_tries_only_the_errors_again(run_1):
    manifest = read_folder(run_1).manifest
    name, reused = claim(Destination(run_1.parent, series="run"), manifest)
    assert name == "run-1" and {key[1] for key in set(manifest.planned()) - set(reused)} == {"=broken"}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*earlier result is kept")
@pytest.mark.parametrize("lose_trajectory", [False, True])
def test_a_shorter_time_limit_replaces_no_result(folder, write, assert_same_episodes, lose_trajectory):
    write(folder / "my.py", "import time\n\ndef slow(observation):\n    time.sleep(0.01)\n    return [-0.85]")
    first = evaluation.evaluate("my.py:slow", "brief.toml", 0, jobs=1, out="out")
    if lose_trajectory:
        next((folder / "out/trajectories").glob("*slow*")).unlink()
    again = evaluation.evaluate("my.py:slow", "brief.toml", 0, jobs=1, out="out", time_limit_s=0.1)
    assert first["outcome"].item() != "error"
    assert_same_episodes(again, first)
    assert_same_episodes(evaluation.load_results("out").episodes, first)


@pytest.mark.parametrize("end", ["stopped", "errors", "finished"])
def test_results_are_overwritten_only_by_a_run_that_has_finished(run_1, end):
    old, before = read_folder(run_1), contents(run_1)
    manifest = old.manifest.model_copy(deep=True)
    manifest.controllers["cccv-2c"].digest = "edited"
    edited = [key for key in manifest.planned() if key.controller == "cccv-2c"]
    rows = rows_of(old.episodes)
    for key in edited:
        rows[key] = EpisodeRecord.failed("a typo").row if end == "errors" else rows[key] | {"note": "new"}

    with Destination(run_1, overwrite=True).open(manifest, manifest.planned()) as store:
        store.save(edited[0], EpisodeRecord(rows[edited[0]]))
    with Destination(run_1, overwrite=True).open(manifest, manifest.planned()) as store:
        assert len(store.reusable_rows(manifest.planned())) == (4 if end == "errors" else 5)
        if end != "stopped":
            results = assemble(manifest, rows, {})
            store.finish(results)
            results = store.move_into_place(results)

    if end == "finished":
        stored = read_folder(run_1)
        assert results.folder == run_1 and stored.episodes["note"].tolist().count("new") == 2
        assert (
            stored.trajectory("brief", "oracle", 1)["soc"].size > 5 and not (run_1 / ".replacement").exists()
        )
    else:
        assert contents(run_1).items() >= before.items() and read_folder(run_1).episodes.equals(old.episodes)
    if end == "errors":
        assert "have not been overwritten" in results.problems()[0]


def test_a_users_own_files_are_not_overwritten(stored_results, tmp_path):
    manifest = read_folder(stored_results).manifest
    for name in ("report.html", "notes.txt"):
        (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match="--overwrite"):
        claim(Destination(tmp_path), manifest)
    assert (tmp_path / "report.html").read_text() == "mine"
    with pytest.raises(InputError, match="is a file"):
        claim(Destination(tmp_path / "notes.txt", overwrite=True), manifest)
    claim(Destination(tmp_path, overwrite=True), manifest)
    assert (tmp_path / "notes.txt").read_text() == "mine"
