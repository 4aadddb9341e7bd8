"""Stored results open in every later release, merge fairly, and are refused clearly when damaged."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import evaluation
from bfc_gym import InputError
from evaluation.cli.report import report


@pytest.fixture
def copy(stored_results, tmp_path):
    def copy(name, *replacements, trajectories=False):
        left_out = shutil.ignore_patterns(*([] if trajectories else ["trajectories"]))
        folder = shutil.copytree(stored_results, tmp_path / name, ignore=left_out)
        for old, new in replacements:
            for file in (folder / "run.json", folder / "episodes.csv"):
                file.write_text(file.read_text().replace(old, new))
        return folder

    return copy


def edit_manifest(folder, change):
    manifest = json.loads((folder / "run.json").read_text())
    change(manifest)
    (folder / "run.json").write_text(json.dumps(manifest))


def read_exactly(file):
    """Before release 3, pandas may be out in a number's last digit."""
    decimals = pd.read_csv(file).select_dtypes(float).columns
    return pd.read_csv(file, dtype=dict.fromkeys(decimals, object)).astype(dict.fromkeys(decimals, float))


def test_the_stored_sample_opens_whole(stored_results):
    results = evaluation.load_results(stored_results)
    plain = read_exactly(stored_results / "episodes.csv")
    numbers = plain.select_dtypes(["number", "bool"]).dropna(axis=1, how="all")
    pd.testing.assert_frame_equal(results.episodes[numbers.columns], numbers, check_exact=True)
    assert results.leaderboard()["controller"].tolist() == ["oracle", "cccv-1.2c", "cccv-2c", "=broken"]
    assert plain["controller"].iloc[-1] == "'=broken"
    for row in results.episodes.itertuples():
        for seed in (row.seed, np.int64(row.seed)):  # as `iloc` gives it
            charge = results.trajectory(row.scenario, row.controller, seed)
            assert charge["voltage_v"].max() == row.max_voltage_v


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        (
            "run.json",
            lambda text: text.replace('"format_version": 1', '"format_version": 99'),
            "Upgrade bfc-gym",
        ),
        ("run.json", lambda text: text[:200], "run.json is damaged"),
        ("run.json", lambda text: text.replace('"seeds"', '"sedes"'), "seeds: Field required"),
        ("run.json", lambda text: text.replace('"limits"', '"l"'), "limits cannot be read"),
        ("episodes.csv", lambda text: "", "has no header"),
        ("episodes.csv", lambda text: text[:-300], "damaged at line 9"),
        ("episodes.csv", lambda text: "".join(text.splitlines(True)[:-1]), "7 rows .* the run had 8"),
        ("episodes.csv", lambda text: text + text.splitlines(True)[1], "9 rows for 8 episodes"),
        ("episodes.csv", lambda text: text.replace(",True,", ",Perhaps,"), "line 2: safe is 'Perhaps'"),
        ("episodes.csv", lambda text: text.replace(",False,", ",True,"), "marked safe, but"),
        ("episodes.csv", lambda text: text.replace("cccv-2c", "other"), "no part of that run"),
        ("episodes.csv", lambda text: text.replace("fit_s", "fit"), "column named fit_s"),
    ],
)
def test_a_newer_or_damaged_file_gets_a_clear_error(copy, name, damage, message):
    file = copy("run") / name
    file.write_text(damage(file.read_text()))
    with pytest.raises(InputError, match=message):
        evaluation.load_results(file.parent)


def test_a_damaged_or_absent_trajectory_gets_a_clear_error(copy):
    folder = copy("run", trajectories=True)
    np.savez(next(folder.glob("trajectories/*oracle_0_*")), time_s=np.array([object()]))
    with pytest.raises(InputError, match="is damaged"):
        evaluation.load_results(folder).trajectory("brief", "oracle", 0)
    with pytest.raises(InputError, match="stored without one"):
        evaluation.load_results(copy("bare")).trajectory("brief", "oracle", 0)


def test_a_table_saved_by_a_spreadsheet_reads_the_same(copy, stored_results):
    file = copy("run") / "episodes.csv"
    table = read_exactly(file)[::-1]
    table["safe"] = table["safe"].map({True: "TRUE", False: "FALSE"})
    file.write_text(
        "My results\n" + table.to_csv(sep=";", decimal=",", index=False) + ";;;\n", "utf-16", newline="\r\n"
    )
    assert evaluation.load_results(file.parent).episodes.equals(
        evaluation.load_results(stored_results).episodes
    )


@pytest.mark.parametrize("name", ["episodes.csv", "run.json"])
def test_a_code_page_is_not_guessed(copy, name):
    file = copy("run") / name
    file.write_text(file.read_text().replace("brief", "быстро"), "cp1251")
    with pytest.raises(InputError, match=f"{name} has been saved in a legacy code page"):
        evaluation.load_results(file.parent)


def test_a_newcomer_is_ranked_beside_results_without_trajectories(copy, folder, bfc):
    published = copy("published", ("cccv-2c", "theirs"))
    newcomer = copy("newcomer", trajectories=True)
    table = pd.read_csv(newcomer / "episodes.csv").query("seed == 0 and controller == 'cccv-2c'")
    table.assign(oracle_time_s=1e6).to_csv(newcomer / "episodes.csv", index=False)
    edit_manifest(newcomer, lambda run: run.update(episodes=1, machine="another"))

    output = " ".join(bfc("report", published, newcomer).split())
    assert (
        "1 episode each: brief; seed 0" in output
        and "oracle's times differ" in output
        and "machines" in output
    )
    merged = evaluation.load_results("results/merged-1")
    board = merged.leaderboard().set_index("controller")
    assert (
        board.loc["cccv-2c", ["rank", "time_ratio"]].tolist()
        == board.loc["theirs", ["rank", "time_ratio"]].tolist()
    )
    assert len(merged.episodes) == 9 and len(merged.trajectory("brief", "cccv-2c", 0)) > 5


def test_two_versions_of_a_controller_stay_apart_and_equal_ones_join(copy):
    edited = copy("edited")
    edit_manifest(edited, lambda run: run["controllers"]["cccv-2c"].update(digest="0"))
    counts = evaluation.load_results(copy("first"), edited).episodes["controller"].value_counts()
    assert counts.to_dict() == dict.fromkeys(
        ["oracle", "cccv-1.2c", "cccv-2c", "=broken", "cccv-2c [edited]"], 2
    )


def test_a_merge_gives_older_rows_the_drawn_cell_and_the_fault_of_their_seed(copy, tmp_path, monkeypatch):
    newer = copy("newer", ("cccv-2c", "newcomer"))
    table = pd.read_csv(newer / "episodes.csv").query("seed == 1 and controller == 'newcomer'")
    draws = {"drawn_lithium_loss": 0.125, "fault": "voltage_drift", "fault_start_s": 60.0}
    table.assign(**draws).to_csv(newer / "episodes.csv", index=False)
    edit_manifest(newer, lambda run: run.update(episodes=1))
    monkeypatch.setattr("evaluation.report.views.write_views", lambda *_: None)  # only to save time
    report([copy("older"), newer], out=tmp_path / "merged")
    episodes = evaluation.load_results(tmp_path / "merged").episodes.set_index("seed")[list(draws)]
    assert episodes.loc[1].to_dict("records") == [draws] * 5
    assert set(episodes.loc[0, "fault"]) == {""} and episodes.loc[0, "drawn_lithium_loss"].isna().all()


def test_the_sample_of_version_3_opens_whole(stored_results):
    folder = stored_results.with_name("results-v3")
    results = evaluation.load_results(folder)
    [row] = results.episodes.to_dict("records")
    assert (row["track"], row["samples"], row["self_reported"]) == ("lab", 2_000_000, True)
    assert row["salt_digest"] == json.loads((folder / "run.json").read_text())["salt_digest"][:8] != ""
    assert results.manifest.controllers["my.py:Mine"].settings == {"c_rate": 1.0}
    assert results.trajectory("brief", "my.py:Mine", 0)["voltage_v"].max() == row["max_voltage_v"]
    assert results.trajectory("brief", "oracle", 0)["time_s"].max() >= row["reference_objective"]


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file() and file.name != ".lock"}


@pytest.fixture
def new_and_old(copy):
    """Two runs, in the first of which a controller has been edited."""
    new = copy("new")
    edit_manifest(new, lambda run: run["controllers"]["cccv-2c"].update(digest="0"))
    return new, copy("old", trajectories=True)


def test_a_merge_into_one_of_its_sources_keeps_every_result(new_and_old):
    new, old = new_and_old
    (old / "notes.txt").write_text("mine")
    expected = evaluation.load_results(new, old)
    charge = expected.trajectory("brief", "cccv-2c [old]", 1)
    report([new, old], out=old, overwrite=True)
    merged = evaluation.load_results(old)
    assert merged.episodes.equals(expected.episodes) and len(merged.episodes) == 10
    assert merged.trajectory("brief", "cccv-2c [old]", 1).equals(charge)
    assert (old / "notes.txt").read_text() == "mine" and not list(old.glob(".merging*"))


@pytest.mark.parametrize("moment", ["writing", "moving out", "moving in"])
def test_a_merge_that_is_interrupted_changes_nothing(new_and_old, monkeypatch, moment):
    new, old = new_and_old
    before = contents(old)
    move = Path.replace

    def interrupted_move(source, target):
        place = {"writing": "new", "moving out": "old", "moving in": None}[moment]
        is_staged = target.parent.parent.name.startswith(".merging")
        is_there = (is_staged and target.parent.name == place) if place else target.parent == old
        if is_there and target.name == "episodes.csv":
            monkeypatch.setattr(Path, "replace", move)
            raise KeyboardInterrupt
        return move(source, target)

    monkeypatch.setattr(Path, "replace", interrupted_move)
    monkeypatch.setattr("evaluation.report.views.write_views", lambda *_: None)  # only to save time
    with pytest.raises(KeyboardInterrupt):
        report([new, old], out=old, overwrite=True)
    assert contents(old) == before


@pytest.mark.parametrize("out", [None, "copy"])
def test_a_truncated_trajectory_does_not_block_the_report(copy, tmp_path, capsys, out):
    folder = copy("run", trajectories=True)
    for file in folder.glob("trajectories/*_0_*"):
        file.write_bytes(file.read_bytes()[:500])
    report([folder], out=out and tmp_path / out, overwrite=False)
    assert "The scores do not depend on" in " ".join(capsys.readouterr().out.split())
    written = tmp_path / (out or "run")
    assert "cccv-1.2c" in (written / "report.html").read_text(encoding="utf-8")
    assert len(evaluation.load_results(written).trajectory("brief", "oracle", 1)) > 5


@pytest.mark.parametrize("change", [{"version": 2}, {"fingerprint": "0"}])
def test_two_versions_of_a_scenario_are_not_mixed(copy, change):
    other = copy("other")
    edit_manifest(other, lambda run: run["scenarios"]["brief"].update(change))
    with pytest.raises(InputError, match="'brief' is not the same in"):
        evaluation.load_results(copy("first"), other)
