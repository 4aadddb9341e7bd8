"""No controller learns its cell from its seed, and no reference is trusted blindly."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import evaluation
from bfc_gym import SUITES, InputError, load_scenario
from bfc_gym.env import BatteryChargeEnv
from controllers import Controller
from evaluation.cli.report import show
from evaluation.report.views import save_copy, write_views
from evaluation.results.results import assemble
from evaluation.results.store import Destination
from evaluation.results.table import rows_of


class Spy(Controller):
    """Plays the first draw of its seed and of the global generator, and reports what it could see."""

    def fit(self, task, data):
        import os
        import sys

        self.note = f"{data.runs[0].voltage_v[0]} {'pepper' in repr([sys.argv, os.environ, task])}"

    def reset(self, task, seed):
        self.guesses = [np.random.default_rng(seed).random(), np.random.random(), seed / 2**31]  # noqa: NPY002

    def act(self, measurement):
        return self.guesses.pop(0) if self.guesses else 0.0


@pytest.fixture(scope="module")
def drawn():
    scenario = load_scenario("spread").replace(max_time_s=30, initial_soc=0.5, target_soc=0.62)
    return scenario.replace(name="drawn")


@pytest.fixture(scope="module")
def runs(drawn, tmp_path_factory):
    def run(salt):
        with pytest.warns(UserWarning, match="oracle failed on 2 seeds"):
            return evaluation.run_benchmark(
                Spy, drawn, [0, 1], jobs=1, salt=salt, out=tmp_path_factory.mktemp("run")
            )

    return {salt: run(salt) for salt in ("", "pepper")}


def test_the_seed_that_a_controller_gets_is_not_the_cells(runs, drawn):
    guesses = []
    for seed in (0, 1):
        trajectory = runs[""].trajectory("drawn", "Spy", seed)
        assert trajectory["soc"][0] == BatteryChargeEnv(drawn).reset(seed=seed)[1]["soc"]
        guesses += trajectory["requested_c_rate"][1:].tolist()
        revealing = [np.random.default_rng(seed).random(), np.random.RandomState(seed).rand(), seed / 2**31]
        assert not np.isclose(guesses[-3:], revealing).any()
    assert len(set(guesses)) == 6


def test_a_salt_changes_every_draw_and_stays_secret(runs):
    plain, salted = (runs[salt].trajectory("drawn", "Spy", 0) for salt in runs)
    assert plain["soc"][0] != salted["soc"][0]
    assert (plain["requested_c_rate"][1:] != salted["requested_c_rate"][1:]).all()
    (plain_v, _), (salted_v, saw_salt) = (run.episodes["note"][0].split() for run in runs.values())
    assert plain_v != salted_v and saw_salt == "False"
    assert not any(b"pepper" in file.read_bytes() for file in runs["pepper"].folder.glob("*.*"))


def test_a_salted_episode_repeats_in_this_process(runs, drawn):
    episode = evaluation.run_episode(Spy, drawn, 1, salt="pepper")
    stored = runs["pepper"].trajectory("drawn", "Spy", 1)
    assert episode.trajectory.drop(columns="act_ms").equals(
        stored.drop(columns="act_ms")[episode.trajectory.columns.drop("act_ms")]
    )


def test_a_salted_run_says_so_in_every_view(runs):
    for salt, run in runs.items():
        texts = {file.name: file.read_text(encoding="utf-8") for file in run.folder.glob("[!.]*.*")}
        assert len(texts) == 6
        assert ("salted" in texts["report.html"]) == ("salted" in texts["leaderboard.md"]) == bool(salt)
        assert ("salted" in run.board().basis) == bool(salt)
    assert "evaluation.run_episode(CONTROLLER, SCENARIO, seed=0, salt=&#39;SALT&#39;)" in texts["report.html"]
    salted = runs["pepper"]
    digest = salted.manifest.salt_digest[:8]
    assert digest and all(digest in text for text in texts.values())
    assert set(salted.episodes["salt_digest"]) == set(salted.leaderboard()["salt_digest"]) == {digest}


def test_the_trajectory_of_a_reference_that_was_not_requested_opens(runs, tmp_path):
    run = runs[""]
    copied = save_copy(evaluation.load_results(run.folder, run.folder), Destination(tmp_path))
    for results in (run, evaluation.load_results(run.folder), evaluation.load_results(copied)):
        oracle = results.trajectory("drawn", "oracle", 1)
        assert oracle["soc"][0] == run.trajectory("drawn", "Spy", 1)["soc"][0] < oracle["soc"].iloc[-1]


def test_a_reference_that_has_not_run_yet_has_not_failed(runs, tmp_path):
    stopped = shutil.copytree(runs[""].folder, tmp_path / "stopped")
    manifest = json.loads((stopped / "run.json").read_text())
    (stopped / "run.json").write_text(json.dumps(manifest | {"episodes": None}))
    (stopped / "episodes.csv").unlink()
    next(stopped.glob("trajectories/*oracle_1_*")).unlink()
    copied = save_copy(evaluation.load_results(stopped), Destination(tmp_path / "copy"))
    for folder in (stopped, copied):
        problems = " ".join(evaluation.load_results(folder).problems())
        assert "oracle failed on 1 seed " in problems and "oracle has not run yet on 1 seed " in problems
    assert "has not run yet" not in " ".join(evaluation.load_results(stopped, runs[""].folder).problems())


def test_a_safe_entry_that_beats_the_reference_is_announced(stored_results, tmp_path, capsys):
    stored = evaluation.load_results(stored_results)
    assert not any("beat" in line for line in stored.problems())
    rows = rows_of(stored.episodes)
    for name in ("cccv-1.2c", "cccv-2c"):  # The second is unsafe, so its gain does not count.
        rows["brief", name, 1]["objective"] = 0.88 * rows["brief", "oracle", 1]["objective"]
    results = assemble(stored.manifest, rows, {})
    beaten = results.leaderboard().set_index("controller")["beat_reference"]
    assert beaten[beaten > 0].to_dict() == {"cccv-1.2c": 1}
    write_views(tmp_path, results)
    show(results, tmp_path)
    views = [(tmp_path / name).read_text(encoding="utf-8") for name in ("report.html", "leaderboard.md")]
    for text in (*views, capsys.readouterr().out, " ".join(results.problems())):
        text = " ".join(text.split())
        assert "A safe entry beat the oracle on 1 seed of brief" in text and "12.0 %, by cccv-1.2c" in text


def test_runs_with_different_salts_are_neither_paired_nor_resumed(runs, drawn):
    with pytest.raises(InputError, match="different salts"):
        evaluation.load_results(*(run.folder for run in runs.values()))
    with pytest.raises(InputError, match="the salt has changed"):
        evaluation.evaluate(Spy, drawn, [0, 1], jobs=1, salt="other", out=runs["pepper"].folder)


def test_an_unsafe_oracle_is_no_reference(stored_results):
    stored = evaluation.load_results(stored_results)
    rows = rows_of(stored.episodes)
    rows["brief", "oracle", 0]["safe"] = False
    results = assemble(stored.manifest, rows, {})
    blank = results.episodes[["oracle_time_s", "reference_objective"]].isna()
    assert blank.eq(results.episodes["seed"] == 0, axis=0).all(axis=None)
    assert any("oracle failed on 1 seed" in line for line in results.problems())


def test_the_report_names_what_a_fixed_profile_can_win(runs):
    published = evaluation.load_results(Path(__file__).parents[3] / "docs/leaderboard")
    named = published.board().basis.partition("can win every seed of: ")[2].partition(".")[0].split(", ")
    assert set(named) == set(SUITES["full"]) - {"spread", "cooling-loss"}
    assert "fixed profile" not in runs[""].board().basis
