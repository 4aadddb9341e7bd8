"""The published leaderboard is that of the stored episodes, and those are what today's code gives."""

import runpy
from pathlib import Path

import pandas as pd
import pytest

import evaluation
from bfc_gym import SUITES, load_scenario
from controllers.registry import BUILT_IN

publish = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/publish.py"))


@pytest.fixture(scope="module")
def stored():
    return evaluation.load_results(publish["STORED"])


@pytest.mark.parametrize("page", publish["PAGES"], ids=lambda page: page.name)
def test_the_tables_are_those_of_the_stored_episodes(stored, page):
    text = page.read_text(encoding="utf-8")
    assert "<!-- table: " in text
    assert publish["with_tables"](text, stored) == text


def test_it_has_every_controller_on_todays_scenarios(stored):
    assert set(stored.episodes.controller) >= {name for name, each in BUILT_IN.items() if each.default}
    fingerprints = {name: each.fingerprint for name, each in stored.manifest.scenarios.items()}
    assert fingerprints == {name: load_scenario(name).fingerprint() for name in SUITES["full"]}


@pytest.mark.slow
def test_a_sample_of_it_repeats_and_merges_with_a_newcomer(stored, tmp_path):
    again = evaluation.evaluate(None, ["paper", "lgm50-plating"], seeds=7, jobs=1)
    again = again.set_index(["scenario", "controller", "seed"])[["outcome", "safe", "charge_time_s"]]
    published = stored.episodes.set_index(again.index.names).loc[again.index, again.columns]
    pd.testing.assert_frame_equal(again, published, rtol=2e-3)

    evaluation.evaluate("cccv,c_rate=1", "paper", seeds=0, jobs=1, out=tmp_path)
    ranks = evaluation.load_results(publish["STORED"], tmp_path).leaderboard().set_index("controller")["rank"]
    assert ranks["cccv-1.2c"] < ranks["cccv,c_rate=1"] < ranks["cccv-2c"]
