import numpy as np
import pandas as pd
import pytest
from scipy import stats

from evaluation.ranking.failure_analysis import (
    Group,
    _rank_sum_p_values,
    failures_by_fault,
    failures_by_property,
)


def cells(rng, count=90):
    drawn = pd.DataFrame(rng.random((count, 12))).add_prefix("drawn_")
    return drawn.assign(outcome="charged", drawn_fixed=1.0, drawn_absent=np.nan)


def test_the_property_behind_the_failures_is_found():
    episodes = cells(np.random.default_rng(0)).assign(drawn_loss=np.arange(90.0))
    episodes = episodes.assign(
        drawn_health=1 - episodes["drawn_loss"] / 500, drawn_twice=2 * episodes["drawn_loss"]
    )
    found = failures_by_property(episodes.assign(safe=episodes["drawn_loss"] < 75))
    assert list(found) == ["drawn_loss", "drawn_health"]
    assert found["drawn_loss"] == [
        Group("0 to 29", 0, 30),
        Group("30 to 59", 0, 30),
        Group("60 to 89", 15, 30),
    ]
    assert not failures_by_property(episodes.assign(safe=False))


def test_failures_by_chance_seldom_name_a_property():
    rng = np.random.default_rng(1)
    assert (
        sum(bool(failures_by_property(cells(rng).assign(safe=rng.random(90) > 0.2))) for _ in range(40)) <= 4
    )


def test_the_p_value_is_that_of_the_rank_sum_test():
    rng = np.random.default_rng(2)
    values, failed = pd.Series(rng.integers(9, size=40)), pd.Series(rng.random(40) < 0.3)
    expected = stats.mannwhitneyu(values[failed], values[~failed], use_continuity=False, method="asymptotic")
    assert _rank_sum_p_values(values.to_frame(), failed).item() == pytest.approx(expected.pvalue)


def test_failures_are_counted_by_fault():
    episodes = pd.DataFrame(
        {
            "outcome": ["charged", "charged", "timeout", "charged", "charged"],
            "safe": [True, True, True, False, False],
            "fault": ["healthy", "drift", "drift", "drift", ""],
            "fault_2": ["", "", "", "gain", ""],
        }
    )
    assert failures_by_fault(episodes) == [
        Group("drift and gain", 1, 1),
        Group("drift", 1, 2),
        Group("healthy", 0, 1),
    ]
    assert failures_by_fault(episodes[["outcome", "safe"]]) == []
