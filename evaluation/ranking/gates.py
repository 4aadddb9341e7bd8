"""The gates on safety: the shares of charged and safe episodes that an entry has to reach."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean

import pandas as pd

from evaluation.ranking.scores import RankingRules

_SHARE_ROUNDING = 1e-9


@dataclass(frozen=True)
class Gate:
    """A `share` of the episodes of some `scenarios`, taken together, must be charged and safe."""

    scenarios: tuple[str, ...]
    share: float

    def is_missed_by(self, episodes: pd.DataFrame) -> bool:
        """Return whether an entry's episodes, as `with_scores` gives them, fall short of this gate."""
        succeeded = episodes["succeeded"][episodes["scenario"].isin(self.scenarios)]
        return bool(succeeded.mean() < self.share - _SHARE_ROUNDING)


def gates_for(scenarios: Sequence[str], rules: Mapping[str, RankingRules]) -> list[Gate]:
    """Return a gate for each scenario that has its own, and one for all others together.

    Args:
        scenarios: The scenario of each episode that the ranks rest on.
        rules: The rules of each scenario.
    """
    gates = [
        Gate((name,), rule.pass_share)
        for name, rule in rules.items()
        if rule.has_own_gate and name in scenarios
    ]
    pooled = [name for name in scenarios if not rules[name].has_own_gate]
    if pooled:
        names = tuple(name for name in rules if name in pooled)
        gates.append(Gate(names, fmean(rules[name].pass_share for name in pooled)))
    return gates
