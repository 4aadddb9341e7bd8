"""Where a controller fails: the properties of the drawn cells that go with its failures."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr

from evaluation.ranking.metrics import DRAWN_PREFIX, FAULT_COLUMN
from evaluation.ranking.scores import charged_safely

#: The chance of naming any property at all, if the failures are independent of them all.
FALSE_ALARM_RATE = 0.05
MAX_PROPERTIES = 3


@dataclass(frozen=True)
class Group:
    """Some episodes of one entry on one scenario, and how many of them failed."""

    description: str
    failures: int
    episodes: int


def failures_by_property(episodes: pd.DataFrame) -> dict[str, list[Group]]:
    """Return the failures in each third of the cells, for the drawn properties that go with failing.

    A property is named if Wilcoxon's rank-sum test tells the failed cells from the others by it, after
    Bonferroni's correction for the number of properties that vary. The clearest comes first.
    """
    failed = ~charged_safely(episodes)
    drawn = episodes[[name for name in episodes if name.startswith(DRAWN_PREFIX)]].dropna(axis=1, how="all")
    drawn = drawn.dropna()
    drawn = drawn.loc[:, drawn.max() > drawn.min()]
    drawn = drawn.loc[:, ~drawn.rank().T.duplicated()]  # The capacity and the state of health may be one.
    failed = failed[drawn.index]
    if drawn.empty or failed.all() or not failed.any():
        return {}
    p_values = _rank_sum_p_values(drawn, failed).sort_values(kind="stable")
    names = p_values.index[p_values < FALSE_ALARM_RATE / len(p_values)][:MAX_PROPERTIES]
    return {name: _thirds(drawn[name], failed) for name in names}


def failures_by_fault(episodes: pd.DataFrame) -> list[Group]:
    """Return the failures under each sensor fault, from the highest share. It is empty without faults."""
    kinds = episodes[list(filter(FAULT_COLUMN.fullmatch, episodes))].to_numpy()
    faults = pd.Series([" and ".join(filter(None, row)) for row in kinds], episodes.index)
    is_known = faults != ""
    by_fault = (~charged_safely(episodes))[is_known].groupby(faults[is_known])
    groups = [Group(str(fault), int(failed.sum()), len(failed)) for fault, failed in by_fault]
    return sorted(groups, key=lambda group: -group.failures / group.episodes)


def _rank_sum_p_values(drawn: pd.DataFrame, failed: pd.Series) -> pd.Series:
    """Return each column's two-sided p-value, in the normal approximation that allows for ties."""
    ranks = drawn.rank()
    failures = failed.sum()
    excess = (ranks[failed] - ranks.mean()).sum()
    deviation = np.sqrt(failures * (1 - failures / len(ranks)) * ranks.var())
    return 2 * ndtr(-excess.abs() / deviation)


def _thirds(values: pd.Series, failed: pd.Series) -> list[Group]:
    groups = []
    for rows in np.array_split(values.sort_values(kind="stable").index.to_numpy(), 3):
        span = f"{values[rows].min():.3g} to {values[rows].max():.3g}"
        groups.append(Group(span, int(failed[rows].sum()), len(rows)))
    return groups
