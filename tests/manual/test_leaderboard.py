"""The published leaderboard is that of the stored episodes, and those are what today's code gives."""

import re
import runpy
from pathlib import Path

import pandas as pd
import pytest

import evaluation
from bfc_gym import SUITES, load_scenario
from controllers.registry import BUILT_IN
from evaluation.results.published import FOLDERS, SALT_FILE

publish = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/publish.py"))


@pytest.fixture(scope="module")
def stored():
    return {suite: evaluation.load_results(folder) for suite, folder in FOLDERS.items()}


def assert_repeats(results, controllers, scenarios, seed, salt=""):
    again = evaluation.evaluate(controllers, scenarios, seeds=seed, jobs=1, salt=salt)
    again = again.set_index(["scenario", "controller", "seed"])
    again = again[["outcome", "safe", "objective", "reference_objective"]]
    published = results.episodes.set_index(again.index.names).loc[again.index, again.columns]
    pd.testing.assert_frame_equal(again, published, rtol=2e-3, atol=0)


def test_the_tables_are_those_of_the_stored_episodes(stored):
    tables = publish["tables"](stored)
    for page in publish["PAGES"]:
        text = page.read_text(encoding="utf-8")
        emptied = re.sub(r"(?s)(<!-- table: \w+ -->\n).*?(<!-- end -->)", r"\1\2", text)
        assert emptied != text
        assert publish["with_tables"](emptied, tables) == text


@pytest.mark.parametrize("suite", FOLDERS)
def test_it_has_every_controller_on_todays_scenarios(stored, suite):
    episodes, scenarios = stored[suite].episodes, stored[suite].manifest.scenarios
    expected = {
        name for name, each in BUILT_IN.items() if each.default or (each.for_challenge and suite != "full")
    }
    if suite == "field":
        expected.remove("optimum")
    assert set(episodes.controller) >= expected and (episodes.outcome != "error").all()
    fingerprints = {name: each.fingerprint for name, each in scenarios.items()}
    assert fingerprints == {name: load_scenario(name).fingerprint() for name in SUITES[suite]}


@pytest.mark.slow
def test_a_sample_of_full_repeats_and_merges_with_a_newcomer(stored, tmp_path):
    assert_repeats(stored["full"], None, ["paper", "lgm50-plating"], 7)
    evaluation.evaluate("cccv,c_rate=1", "paper", seeds=0, jobs=1, out=tmp_path)
    merged = evaluation.load_results(FOLDERS["full"], tmp_path)
    ranks = merged.leaderboard().set_index("controller")["rank"]
    assert ranks["cccv-1.2c"] < ranks["cccv,c_rate=1"] < ranks["cccv-2c"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "scenario"), [("gp-mpc", "blind-plating"), ("nmpc", "winter"), ("protocol", "deadline")]
)
def test_a_published_episode_of_each_leading_method_repeats(stored, method, scenario):
    assert_repeats(stored["challenge"], method, scenario, 7)


@pytest.mark.slow
def test_a_sample_of_the_challenge_repeats_and_merges_with_a_newcomer(stored, tmp_path):
    assert_repeats(stored["challenge"], ["safe-rl", "cccv"], ["winter", "deadline"], 7)
    evaluation.evaluate("cccv,c_rate=0.35", "winter", seeds=0, jobs=1, out=tmp_path)
    merged = evaluation.load_results(FOLDERS["challenge"], tmp_path)
    ranks = merged.leaderboard().set_index("controller")["rank"]
    assert ranks["protocol"] < ranks["cccv,c_rate=0.35"] < ranks["cccv"]
    assert not [each for each in merged.manifest.warnings if "differ by" in each]


@pytest.mark.slow
def test_a_sample_of_the_field_repeats_with_its_published_salt(stored):
    salt = (FOLDERS["field"] / SALT_FILE).read_text(encoding="utf-8").strip()
    assert_repeats(stored["field"], ["gp-mpc", "safe-rl"], "ten-minute", 7, salt)
