"""The score of each episode: its objective divided by the reference's."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bfc_gym.problem.objective import OBJECTIVES, MinimumTime

#: A failed episode counts as this many times the reference, or as its own objective if that is more.
FAILURE_SCORE = 2.0
#: The references are computed to this relative accuracy. An entry beats one only by more than that.
REFERENCE_TOLERANCE = 1e-3

# An episode that agrees with another in all these columns is a repeat of it.
_IDENTIFYING_COLUMNS = [
    "scenario",
    "outcome",
    "safe",
    "charge_time_s",
    "end_time_s",
    "stage_cost",
    "final_soc",
    "max_voltage_v",
    "max_temperature_c",
    "sei_loss_ah",
]


@dataclass(frozen=True)
class RankingRules:
    """What the ranking has to know about a scenario.

    Attributes:
        objective: The name of the objective.
        pass_share: The share of episodes that must be charged and safe to pass the gate.
        has_fixed_cell: Whether every seed has the same cell, so that one open-loop profile suits them all.
        seeds_per_fit: How many consecutive seeds share their offline data, and so one fit.
        has_own_gate: Whether `pass_share` holds for this scenario alone, and not for all together.
        stream: The random stream. Scenarios of different streams are independent.
    """

    objective: str = MinimumTime.name
    pass_share: float = 1.0
    has_fixed_cell: bool = False
    seeds_per_fit: int = 1
    has_own_gate: bool = False
    stream: int = 0


def charged_safely(episodes: pd.DataFrame) -> pd.Series:
    """Return whether each episode was both charged and safe."""
    return (episodes["outcome"] == "charged") & episodes["safe"]


def beats_reference(episodes: pd.DataFrame) -> pd.Series:
    """Return whether each episode was charged and safe, with a better objective than the reference."""
    threshold = (1 - REFERENCE_TOLERANCE) * episodes["reference_objective"]
    return charged_safely(episodes) & (episodes["objective"] < threshold)


def with_scores(episodes: pd.DataFrame, rules: Mapping[str, RankingRules]) -> pd.DataFrame:
    """Return the episodes sorted by scenario and seed, with six more columns.

    These are `succeeded` (charged and safe), `is_minimum_time`, `seeds_per_fit`, `stream`, `score`, and
    `identity`, which is a hash that is equal for repeats of one episode.
    """
    succeeded = charged_safely(episodes)
    is_minimum_time = episodes["scenario"].isin(
        [name for name, rule in rules.items() if isinstance(OBJECTIVES[rule.objective], MinimumTime)]
    )
    # Where the reference failed, the best safe entry takes its place.
    by_case = episodes["objective"].where(succeeded).groupby([episodes["scenario"], episodes["seed"]])
    reference = episodes["reference_objective"].fillna(by_case.transform("min"))
    # An episode that did not charge has no objective, so it counts with what it had used when it ended.
    used = episodes["end_time_s"].where(is_minimum_time, episodes["sei_loss_ah"])
    ratio = episodes["objective"].fillna(used) / reference
    return episodes.assign(
        succeeded=succeeded,
        is_minimum_time=is_minimum_time,
        seeds_per_fit=episodes["scenario"].map({name: rule.seeds_per_fit for name, rule in rules.items()}),
        stream=episodes["scenario"].map({name: rule.stream for name, rule in rules.items()}),
        score=ratio.fillna(1.0).where(succeeded, np.fmax(ratio, FAILURE_SCORE)),
        identity=pd.util.hash_pandas_object(episodes[_IDENTIFYING_COLUMNS], index=False),
    ).sort_values(["scenario", "seed"], kind="stable")
