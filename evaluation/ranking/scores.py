"""What each episode counts for in the ranking."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

#: A failed episode counts as this many times the reference, or as its own objective if that is more.
FAILURE_SCORE = 2.0

# Two episodes that agree in these are one episode.
_TELLTALES = [
    *("scenario", "outcome", "safe", "charge_time_s", "end_time_s", "stage_cost", "final_soc"),
    *("max_voltage_v", "max_temperature_c", "sei_loss_ah"),
]


@dataclass(frozen=True)
class Terms:
    """What the ranking has to know of a scenario."""

    objective: str = "time"
    pass_share: float = 1.0
    is_replayable: bool = False


def scored(episodes: pd.DataFrame, terms: Mapping[str, Terms]) -> pd.DataFrame:
    """The episodes in the order of their cases, with `succeeded`, `is_timed`, `score` and `identity`."""
    succeeded = (episodes["outcome"] == "charged") & episodes["safe"]
    # Where the reference failed, the best safe entry stands in for it.
    best = (
        episodes["objective"]
        .where(succeeded)
        .groupby([episodes["scenario"], episodes["seed"]])
        .transform("min")
    )
    is_timed = episodes["scenario"].map(lambda name: terms.get(name, Terms()).objective == "time")
    spent = episodes["objective"].fillna(episodes["end_time_s"].where(is_timed, episodes["sei_loss_ah"]))
    ratio = spent / episodes["reference_objective"].fillna(best)
    return episodes.assign(
        succeeded=succeeded,
        is_timed=is_timed,
        score=ratio.fillna(1.0).where(succeeded, np.fmax(ratio, FAILURE_SCORE)),
        identity=pd.util.hash_pandas_object(episodes[_TELLTALES], index=False),
    ).sort_values(["scenario", "seed"], kind="stable")
