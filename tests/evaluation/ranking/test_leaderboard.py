import math
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import evaluation
from evaluation.ranking.leaderboard import rank
from evaluation.ranking.scores import RankingRules
from evaluation.report.board_text import markdown, print_leaderboard
from evaluation.results.table import to_frame

ROOT = Path(__file__).parents[3]
HOT = {"safe": False, "broken_limits": "temperature_high", "temperature_high_peak_k": 1.23}
TIMEOUT = {"outcome": "timeout", "charge_time_s": math.nan}
ERROR = {"outcome": "error", "safe": False, "charge_time_s": math.nan}


def episode(controller, time_s=1000.0, seed=0, scenario="a", **changes):
    usual = {"outcome": "charged", "safe": True, "charge_time_s": time_s, "oracle_time_s": 1000.0}
    return {"scenario": scenario, "controller": controller, "seed": seed, **usual, **changes}


def board_of(*episodes, **rules):
    return rank(to_frame(episodes), {"oracle"}, {"a": RankingRules(**rules)})


def series(controller, times_s, **changes):
    return [episode(controller, time_s, seed, **changes) for seed, time_s in enumerate(times_s)]


def ranks(board):
    return dict(zip(board.table["controller"], board.table["rank"].fillna(0), strict=True))


def test_safety_comes_before_speed_and_the_oracle_is_not_ranked():
    board = board_of(
        episode("crashing", **ERROR),
        episode("reckless", 500, **HOT),
        episode("idle", **TIMEOUT),
        episode("slow", 3000),
        episode("quick", 1100),
        episode("twin", 1100),
        episode("oracle", 1000),
    )
    expected = {"oracle": 0, "quick": 1, "twin": 1, "slow": 3, "idle": 4, "reckless": 4, "crashing": 4}
    assert list(ranks(board).items()) == list(expected.items())
    assert board.table["passes_gate"].tolist() == [True] * 4 + [False] * 3


def test_a_note_names_its_scenarios_unless_it_holds_for_all():
    notes = {"a": "trained on a", "b": "", "c": "trained on c", "d": "trained on a"}
    board = board_of(*(episode("x", scenario=name, note=note) for name, note in notes.items()))
    assert board.table["note"].tolist() == ["trained on a (a, d); trained on c"]
    everywhere = board_of(*(episode("x", scenario=name, note="the same") for name in notes))
    assert everywhere.table["note"].tolist() == ["the same"]


def test_scenarios_count_alike_whatever_their_length():
    short, long = {"scenario": "short", "oracle_time_s": 100}, {"scenario": "long", "oracle_time_s": 10_000}
    board = board_of(
        *(episode("x", 150, **short), episode("x", 10_000, **long)),
        *(episode("y", 100, **short), episode("y", 11_000, **long)),
    )
    assert board.table[["controller", "time_ratio"]].to_numpy().tolist() == [["y", 1.05], ["x", 1.25]]


def test_an_unsafe_charge_does_not_shorten_the_time_and_is_explained():
    row = board_of(
        episode("x", 1200, 0), episode("x", 400, 1, **HOT), episode("x", seed=2, **ERROR)
    ).table.iloc[0]
    assert (row["time_ratio"], row["success_share"]) == (1.2, 1 / 3)
    assert row["remark"] == "too hot by 1.2 K in 1/3; error in 1/3"


def test_running_only_the_easy_scenario_gains_nothing():
    board = board_of(
        episode("stored", 1050), episode("stored", scenario="hard", **HOT), episode("newcomer", 1100)
    )
    assert ranks(board) == {"stored": 1, "newcomer": 2}
    assert "a; seed 0" in board.basis and "not every entry ran them: 1 episode" in board.basis


def test_an_entry_with_nothing_in_common_is_not_ranked():
    board = board_of(episode("x", 1200), episode("y", 1100), episode("elsewhere", 1000, seed=9))
    assert ranks(board) == {"y": 1, "x": 2, "elsewhere": 0}
    assert board.table.iloc[-1]["remark"] == "ran other episodes"


@pytest.mark.parametrize("successes", [0, 3, 7])
def test_the_share_has_wilsons_interval(successes):
    row = board_of(
        *(episode("x", 1000 + seed, seed, **(HOT if seed >= successes else {})) for seed in range(7))
    ).table.iloc[0]
    expected = stats.binomtest(successes, 7).proportion_ci(method="wilson")
    assert (row["success_share_low"], row["success_share_high"]) == pytest.approx(tuple(expected))


def test_an_interval_is_students_over_the_seeds_that_scenarios_share():
    rng = np.random.default_rng(0)
    times_s = rng.normal([[1100], [1900]], 10, (2, 12)) + rng.normal(0, 30, 12)
    row = board_of(*series("x", times_s[0]), *series("x", times_s[1], scenario="b")).table.iloc[0]
    expected = stats.ttest_1samp(times_s.mean(axis=0) / 1000, 0).confidence_interval()
    assert (row["time_ratio_low"], row["time_ratio_high"]) == pytest.approx(tuple(expected))
    assert (row["score_low"], row["score_high"]) == pytest.approx(tuple(expected))
    wilson = stats.binomtest(12, 12).proportion_ci(method="wilson")
    assert row["success_share_low"] == pytest.approx(wilson.low)


@pytest.mark.parametrize(("fit_s", "seeds", "cluster_size"), [(1.0, 20, 4), (1.0, 16, 1), (0.0, 20, 1)])
def test_seeds_that_share_a_fit_are_one_cluster_given_five_fits(fit_s, seeds, cluster_size):
    times_s = np.random.default_rng(0).normal(1500, 50, seeds)
    board = board_of(*series("x", times_s, fit_s=fit_s), seeds_per_fit=4)
    cluster_means = times_s.reshape(-1, cluster_size).mean(axis=1) / 1000
    expected = stats.ttest_1samp(cluster_means, 0).confidence_interval()
    assert board.table.loc[0, ["score_low", "score_high"]].tolist() == pytest.approx(list(expected))
    assert any("only 4 fits" in caveat for caveat in board.caveats) == (seeds == 16)


@pytest.mark.parametrize("design", ["20 seeds, 30 % failures", "20 seeds, 2 fits", "50 seeds, 5 fits"])
def test_intervals_cover_the_true_mean_in_95_percent_of_simulated_runs(design):
    simulation = runpy.run_path(str(ROOT / "benchmarks/interval_coverage.py"))
    coverage = simulation["coverage"](simulation["DESIGNS"][design], runs=400, seed=1)
    assert coverage["score"] >= 0.92 and coverage["safe share"] >= 0.92  # 95 % less three standard errors
    assert coverage["score, by episode"] < 0.85


def test_one_safe_episode_has_no_interval():
    failures = [episode("x", 900 + seed, seed, **HOT) for seed in range(1, 5)]
    board = board_of(episode("x", 1100), *failures, *series("y", range(900, 905), **HOT))
    table = board.table.set_index("controller")
    assert math.isnan(table.loc["x", "time_ratio_low"]) and math.isnan(table.loc["y", "score_low"])
    assert "±0.000" not in markdown(board, [])


def test_ranks_never_run_against_the_scores_and_ties_are_competition_ranks():
    rng = np.random.default_rng(2)
    for _ in range(6):
        episodes = []
        for name in "abcdefg":
            times_s = rng.normal(rng.uniform(1100, 1400), rng.choice([5, 150]), 5)
            for seed, time_s in enumerate(times_s):
                episodes.append(episode(name, time_s, seed, **(HOT if rng.random() < 0.08 else {})))
        table = board_of(*episodes).table
        assert table["passes_gate"].is_monotonic_decreasing
        assert all(side["score"].is_monotonic_increasing for _, side in table.groupby("passes_gate"))
        assert table["rank"].tolist() == stats.rankdata(table["rank"].astype(int), method="min").tolist()
        assert table["rank"].is_monotonic_increasing


def test_an_erratic_entry_does_not_tie_two_that_clearly_differ():
    cells_s = np.linspace(1000, 1100, 6)
    erratic_s = cells_s * 1.05 + 400 * (-1) ** np.arange(6)
    board = board_of(*series("erratic", erratic_s), *series("x", cells_s * 1.1), *series("y", cells_s * 1.2))
    assert ranks(board) == {"erratic": 1, "x": 1, "y": 3}


def test_a_few_published_episodes_keep_the_order_of_their_scores():
    published = evaluation.load_results(ROOT / "docs/leaderboard/challenge")
    few = published.episodes.query("scenario == 'winter' and seed < 5")
    table = rank(few, published.manifest.references).table.query("role == 'ranked' and passes_gate")
    assert (
        len(table) >= 3 and table["score"].is_monotonic_increasing and table["rank"].is_monotonic_increasing
    )


def test_a_riskier_setting_does_not_read_as_slower():
    """The quick setting is safe only on the good cell, where the reference is far quicker still."""
    good, poor = {"seed": 0, "oracle_time_s": 500}, {"seed": 1, "oracle_time_s": 1400}
    board = board_of(
        *(episode("gentle", 1500, **good), episode("gentle", 1500, **poor)),
        *(episode("quick", 1200, **good), episode("quick", 1200, **poor, **HOT)),
        *(episode("stalls", 1000, **good), episode("stalls", **poor, **TIMEOUT, end_time_s=7000)),
    )
    table = board.table.set_index("controller")
    assert table.loc["quick", "time_ratio"] > table.loc["gentle", "time_ratio"]
    assert table["mean_time_s"].to_dict() == {"gentle": 1500, "quick": 1200, "stalls": 4000}
    assert "| 1200 |" in markdown(board, []) and "2.400" not in markdown(board, [])


def test_a_gap_must_be_both_clear_and_over_half_a_percent():
    cells_s, jitter_s = np.linspace(1000, 1600, 10), 150 * (-1) ** np.arange(10)
    assert ranks(board_of(episode("x", 1004.8), episode("y", 1005))) == {"x": 1, "y": 1}
    assert ranks(board_of(*series("x", cells_s), *series("y", cells_s * 1.004))) == {"x": 1, "y": 1}
    # Unpaired, the cells' spread would hide this gap.
    assert ranks(board_of(*series("x", cells_s), *series("y", cells_s * 1.01))) == {"x": 1, "y": 2}
    noisy = board_of(*series("x", cells_s), *series("y", cells_s * 1.02 + jitter_s))
    assert ranks(noisy) == {"x": 1, "y": 1} and noisy.table["tied"].all()


def test_equal_entries_are_seldom_told_apart():
    rng = np.random.default_rng(1)
    boards = (
        board_of(*series("x", rng.normal(1500, 150, 4)), *series("y", rng.normal(1500, 150, 4)))
        for _ in range(40)
    )
    assert sum(not board.table["tied"].all() for board in boards) <= 4


def test_repeats_are_no_evidence():
    intervals = [
        f"{name}_{end}" for name in ("success_share", "time_ratio", "score") for end in ("low", "high")
    ]
    once, often = (board_of(*series("x", [1100] * seeds)).table for seeds in (1, 10))
    assert once[intervals].equals(often[intervals]) and often["distinct_episodes"].item() == 1
    few, repeated = (board_of(*series("x", [1100, 1200, 1400] * copies)).table.iloc[0] for copies in (1, 8))
    assert repeated["success_share_low"] == pytest.approx(few["success_share_low"])
    assert repeated["score_high"] - repeated["score_low"] > 0.9 * (few["score_high"] - few["score_low"])


@pytest.mark.parametrize(
    ("failure", "score"),
    [(HOT, 2), (ERROR, 2), ({**HOT, "charge_time_s": 2600}, 2.6), ({**TIMEOUT, "end_time_s": 7200}, 7.2)],
)
def test_a_failure_counts_as_twice_the_reference_or_as_its_own_time(failure, score):
    row = board_of(episode("x", 1100), episode("x", 900, 1, **failure)).table.iloc[0]
    assert (row["score"], row["time_ratio"]) == pytest.approx(((1.1 + score) / 2, 1.1))


def test_failing_the_hard_episode_gains_nothing():
    easy, hard = {"scenario": "easy"}, {"scenario": "hard"}
    board = board_of(
        *(episode("shirker", 1050, **easy), episode("shirker", **hard, **HOT)),
        *(episode("trier", **easy, **HOT), episode("trier", 1060, **hard)),
        *(episode("slow", 1500, **easy), episode("slow", **hard, **TIMEOUT, end_time_s=3000)),
    )
    assert ranks(board) == {"shirker": 1, "trier": 1, "slow": 3}
    assert board.table["score"].tolist() == pytest.approx([1.525, 1.53, 2.25])


def test_the_gate_comes_first_and_on_each_side_of_it_the_score_decides():
    def entry(name, time_s, failures):
        return [episode(name, time_s + seed, seed, **(HOT if seed < failures else {})) for seed in range(40)]

    episodes = [
        *entry("careful", 1500, 0),
        *entry("bold", 1100, 2),
        *entry("rash", 1000, 3),
        *entry("wild", 900, 9),
    ]
    assert list(ranks(board_of(*episodes, pass_share=0.95))) == ["bold", "careful", "rash", "wild"]
    assert list(ranks(board_of(*episodes))) == ["careful", "rash", "bold", "wild"]
    one_more_safe = board_of(*entry("slow", 1800, 12), *entry("quick", 1100, 13))
    assert ranks(one_more_safe) == {"quick": 1, "slow": 2}


def test_a_deadline_is_scored_by_its_loss_and_kept_out_of_the_times():
    losses = {"objective": 5e-4, "reference_objective": 4e-4}
    board = board_of(
        episode("x", 7000, **losses), episode("x", 1100, scenario="b"), objective="capacity_loss"
    )
    assert board.table.loc[0, ["score", "time_ratio", "charge_time_s"]].tolist() == pytest.approx(
        [1.175, 1.1, 1100]
    )


def test_the_best_safe_entry_stands_in_for_a_reference_that_failed():
    blank = {"oracle_time_s": math.nan}
    board = board_of(
        episode("x", 1500, **blank), episode("y", 1200, **blank), episode("z", 900, **blank, **HOT)
    )
    assert board.table[["controller", "score"]].to_numpy().tolist() == [["y", 1], ["x", 1.25], ["z", 2]]


def test_the_terminal_table_fits_80_columns_and_keeps_text_as_text(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    board = board_of(
        episode("[red]x[/b]", 1234, note="trained :smile:", samples=12_000_000, **HOT),
        episode("experiments/" * 9 + "my.py:Mine", 2345),
    )
    print_leaderboard(board, [])
    output = capsys.readouterr().out
    assert max(map(len, output.splitlines())) <= 80
    for text in ("[red]x[/b]", "trained :smile:", "12,000,000", "too hot by 1.2 K", "1234", "2345"):
        assert text in output


def test_the_terminal_table_breaks_a_name_only_between_its_parts(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    name = "my.py:Mine,lambda_g=12345,lambda_projection=67890,horizon=678"
    print_leaderboard(board_of(episode(name, **HOT)), [])
    assert {"my.py:Mine,lambda_g=12345,", f"{name}:"} <= set(capsys.readouterr().out.split())


def test_markdown_keeps_text_as_text():
    from markdown_it import MarkdownIt

    name = "a|b *c* <i>d</i> [e](f) `g`"
    tokens = MarkdownIt("js-default", {"html": True}).parse(markdown(board_of(episode(name)), []))
    texts = [[(part.type, part.content) for part in token.children] for token in tokens if token.children]
    assert [("text", name)] in texts


def test_a_scenario_with_its_own_gate_is_not_rescued_by_the_others():
    def entry(name, time_s, failures):
        return [
            episode(name, time_s + seed, seed, scenario, **(HOT if seed < failures[scenario] else {}))
            for scenario in "abc"
            for seed in range(20)
        ]

    episodes = to_frame(
        entry("uneven", 1000, {"a": 0, "b": 2, "c": 0}) + entry("even", 1300, dict.fromkeys("abc", 1))
    )
    pooled = RankingRules(pass_share=0.95)
    own = RankingRules(pass_share=0.95, has_own_gate=True)
    assert rank(episodes, (), dict.fromkeys("abc", pooled)).table["passes_gate"].all()
    assert rank(episodes, (), {"a": own, "b": pooled, "c": pooled}).table["passes_gate"].all()
    board = rank(episodes, (), dict.fromkeys("abc", own))
    assert board.table[["controller", "passes_gate"]].to_numpy().tolist() == [
        ["even", True],
        ["uneven", False],
    ]
    assert board.table["remark"][1].endswith("; below the gate on b") and "each scenario apart" in board.basis
    never_safe = rank(episodes.assign(safe=False), (), dict.fromkeys("abc", own))
    assert not never_safe.table["remark"].str.contains("gate").any()


def test_independent_streams_have_welchs_interval():
    rng = np.random.default_rng(0)
    times_s = {"a": rng.normal(1500, 20, 6), "b": rng.normal(1200, 90, 6)}
    episodes = to_frame(row for name, each in times_s.items() for row in series("x", each, scenario=name))
    row = rank(episodes, (), {"a": RankingRules(stream=1), "b": RankingRules(stream=2)}).table.iloc[0]
    welch = stats.ttest_ind(times_s["a"] / 2000, -times_s["b"] / 2000, equal_var=False).confidence_interval()
    assert (row["score_low"], row["score_high"]) == pytest.approx(tuple(welch))
    assert row["success_share_low"] == pytest.approx(
        stats.binomtest(12, 12).proportion_ci(method="wilson").low
    )
