import math

import numpy as np
import pytest
from scipy import stats

from evaluation.ranking.leaderboard import rank
from evaluation.report.board_text import markdown, print_leaderboard
from evaluation.results.table import to_frame

HOT = {"safe": False, "broken_limits": "temperature_high", "temperature_high_peak_k": 1.23}
TIMEOUT = {"outcome": "timeout", "charge_time_s": math.nan}
ERROR = {"outcome": "error", "safe": False, "charge_time_s": math.nan}


def episode(controller, time_s=1000.0, seed=0, scenario="a", **changes):
    usual = {"outcome": "charged", "safe": True, "charge_time_s": time_s, "oracle_time_s": 1000.0}
    return {"scenario": scenario, "controller": controller, "seed": seed, **usual, **changes}


def board_of(*episodes):
    return rank(to_frame(episodes), references={"oracle"})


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
    expected = {"oracle": 0, "quick": 1, "twin": 1, "slow": 3, "idle": 4, "reckless": 5, "crashing": 6}
    assert list(ranks(board).items()) == list(expected.items())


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
        *(episode("x", seed=seed, **(HOT if seed >= successes else {})) for seed in range(7))
    ).table.iloc[0]
    expected = stats.binomtest(successes, 7).proportion_ci(method="wilson")
    assert (row["success_share_low"], row["success_share_high"]) == pytest.approx(tuple(expected))


def test_the_ratio_has_students_interval_over_the_seeds_means():
    times_s = np.random.default_rng(0).uniform(1000, 1500, (6, 3))
    rows = (episode("x", time_s, seed, str(scenario)) for (seed, scenario), time_s in np.ndenumerate(times_s))
    row = board_of(*rows).table.iloc[0]
    expected = stats.ttest_1samp(times_s.mean(axis=1) / 1000, 0).confidence_interval()
    assert (row["time_ratio_low"], row["time_ratio_high"]) == pytest.approx(tuple(expected))


def test_the_terminal_table_fits_80_columns_and_keeps_text_as_text(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    board = board_of(
        episode("[red]x[/b]", 1234, note="trained :smile:", samples=12_000_000, **HOT),
        episode("experiments/" * 9 + "my.py:Mine", 2345),
    )
    print_leaderboard(board, [])
    output = capsys.readouterr().out
    assert max(map(len, output.splitlines())) <= 80
    for text in ("[red]x[/b]", "trained :smile:", "12,000,000", "too hot by 1.2 K", "1.234", "2345"):
        assert text in output


def test_the_terminal_table_breaks_a_name_only_between_its_parts(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    broken = HOT | {"broken_limits": "slew temperature_high", "slew_peak_c_rate": 1.8}
    print_leaderboard(board_of(episode("my.py:Mine,lambda_g=12345,horizon=678", **broken)), [])
    assert {"my.py:Mine,", "lambda_g=12345,", "horizon=678"} <= set(capsys.readouterr().out.split())


def test_a_name_has_more_room_where_nothing_needs_a_remark(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    print_leaderboard(board_of(episode("my.py:Mine,c_rate=2,safety_filter=true"), episode("oracle")), [])
    assert {"my.py:Mine,c_rate=2,", "safety_filter=true"} <= set(capsys.readouterr().out.split())


def test_markdown_keeps_text_as_text():
    from markdown_it import MarkdownIt

    name = "a|b *c* <i>d</i> [e](f) `g`"
    tokens = MarkdownIt("js-default", {"html": True}).parse(markdown(board_of(episode(name)), []))
    texts = [[(part.type, part.content) for part in token.children] for token in tokens if token.children]
    assert [("text", name)] in texts
