"""A run is set beside the published entries only on the very same episodes."""

import dataclasses
import runpy
from pathlib import Path

import pytest

import evaluation
from bfc_gym import SUITES, InputError, load_scenario
from evaluation.report.failures import repeat_command
from evaluation.report.page import choose_cases
from evaluation.results import published
from evaluation.results.trajectory_files import Key
from evaluation.running.request import new_request


def request(scenarios, seeds=None, salt=""):
    return new_request("cccv", scenarios, seeds, 1, None, 600, salt=salt, published=True)


@pytest.fixture
def leaderboards(monkeypatch):
    """Replaces the folders of the published runs."""

    def replace(**folders):
        monkeypatch.setattr(published, "FOLDERS", {**published.FOLDERS, **folders})
        published.published_runs.cache_clear()

    yield replace
    published.published_runs.cache_clear()


@pytest.mark.parametrize("run", published.published_runs(), ids=lambda run: run.suite)
def test_a_run_takes_the_published_seeds_and_salt_and_finds_the_leaders_charges(run):
    taken = request(SUITES[run.suite])
    assert (taken.seeds, taken.salt) == (run.manifest.seeds, run.salt)
    assert len(list(run.folder.glob("trajectories/*"))) == 4 * len(SUITES[run.suite])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scenarios": load_scenario("paper").replace(target_soc=0.9)}, "No entries are published on paper"),
        ({"scenarios": "winter", "seeds": "100-109"}, "has seeds 0-19, and this run has none"),
        ({"scenarios": "winter", "salt": "mine"}, "has no salt, and this run differs"),
    ],
)
def test_episodes_that_cannot_be_paired_are_refused_before_they_run(arguments, message):
    with pytest.raises(InputError, match=message):
        request(**arguments)


@pytest.mark.slow
def test_a_newcomer_is_ranked_and_drawn_beside_the_leaders_and_stored_alone(tmp_path):
    results = evaluation.run_benchmark(
        {"mcc": "cccv,c_rate=1"}, "paper-short", [0, 50], jobs=1, out=tmp_path, published=True
    )
    stored = evaluation.load_results(published.FOLDERS["full"]).episodes
    stored = stored.query("scenario == 'paper-short' and seed == 0").set_index("controller")
    board = results.leaderboard().set_index("controller")
    assert set(board.index) == {*stored.index, "mcc [published]"} and "except: mcc." in results.board().basis
    assert board.loc["mcc [published]", "mean_time_s"] == stored.loc["mcc", "charge_time_s"]
    assert board.loc["oracle", "score"] == 1
    assert board.loc["mcc", "rank"] > board.loc["cc-ct-cv", "rank"]

    [case] = choose_cases(results, results.board())
    assert len(case.trajectories) == 5 and {"mcc", "oracle"} < case.trajectories.keys()
    for name in case.trajectories.keys() - {"mcc"}:
        assert case.trajectories[name]["voltage_v"].max() == pytest.approx(
            stored.loc[name, "max_voltage_v"], abs=1e-3
        )
    assert "cc-ct-cv &" in (tmp_path / "leaderboard.tex").read_text()
    assert evaluation.load_results(tmp_path).episodes["controller"].tolist() == ["mcc"] * 2
    assert evaluation.load_results(tmp_path, published=True).leaderboard().equals(results.leaderboard())


def test_a_published_salt_is_taken_on(stored_results, leaderboards, tmp_path):
    publish = runpy.run_path(str(Path(__file__).parents[3] / "benchmarks/publish.py"))
    results = evaluation.load_results(stored_results)
    scenario = load_scenario("hot").replace(name="brief")
    traces = {key: results.load_trajectory(key) for key in results.traces}
    results.manifest.scenarios["brief"].fingerprint = scenario.fingerprint()
    results.manifest.salt_digest = publish["salt_digest"]("sea salt")
    publish["store"](dataclasses.replace(results, traces=traces), tmp_path, "sea salt")
    leaderboards(field=tmp_path)

    assert (request(scenario).seeds, request(scenario).salt) == ([0, 1], "sea salt")
    command = repeat_command(results.manifest, Key("brief", "cccv-2c", 1))
    assert command == "bfc episode -s brief -c cccv-2c --seed 1 --salt 'sea salt'"
    assert evaluation.load_results(tmp_path).leaderboard()["score"].tolist() == pytest.approx(
        results.leaderboard()["score"].tolist(), rel=1e-5
    )
    with pytest.raises(InputError, match="has the salt 'sea salt', and this run differs"):
        request(scenario, salt="other")
    with pytest.raises(InputError, match="different salts"):
        request([scenario, "paper"])
