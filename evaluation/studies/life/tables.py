"""The tables of a study: a row for each life, for each simulated charge, and for each controller."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bfc_gym.problem.ageing import RETENTION
from bfc_gym.problem.signals import LOSSES
from evaluation.studies.life.simulation import WORN_OUT, LifeSettings
from evaluation.studies.life.worker import ERROR, LifeRecord

_LABELS = ("scenario", "controller", "seed", "plating_factor")
_AT_THE_END = (RETENTION, *(loss.key for loss in LOSSES), "plated_lithium")
_LIFE_COLUMNS = (
    *_LABELS,
    "cycles",
    "ended_by",
    "mean_charge_time_s",
    "first_charge_time_s",
    "last_charge_time_s",
    "unsafe_share",
    *_AT_THE_END,
    "charges_simulated",
    "error",
)


class LifeKey(NamedTuple):
    """Identifies one life of a run."""

    controller: str
    seed: int
    settings: LifeSettings


@dataclass(frozen=True)
class Tables:
    """The results of a run.

    Attributes:
        lives: `lives.csv`, with a row for each life.
        histories: `histories.csv`, with a row for each simulated charge of each life.
        references: The controllers that see the true plant.
    """

    lives: pd.DataFrame
    histories: pd.DataFrame
    references: Collection[str]

    def summary(self) -> pd.DataFrame:
        """Return the means over the seeds, for each plating factor and controller. Errors are left out.

        `cut_short` counts the lives that ended before the cell was worn out.
        """
        lives = self.lives[self.lives["ended_by"] != ERROR]
        lives = lives.assign(cut_short=lives["ended_by"] != WORN_OUT)
        by_entry = lives.groupby(["plating_factor", "controller"], sort=False)
        return by_entry.agg(
            cycles=("cycles", "mean"),
            fewest_cycles=("cycles", "min"),
            most_cycles=("cycles", "max"),
            mean_charge_time_s=("mean_charge_time_s", "mean"),
            unsafe_share=("unsafe_share", "mean"),
            plated_lithium=("plated_lithium", "mean"),
            cut_short=("cut_short", "sum"),
        ).reset_index()


def tabulate(scenario: str, records: Mapping[LifeKey, LifeRecord], references: Collection[str]) -> Tables:
    """Return the tables of these lives."""
    rows = []
    histories = []
    for (controller, seed, settings), record in records.items():
        labels = dict(zip(_LABELS, (scenario, controller, seed, settings.plating_factor), strict=True))
        row = {**labels, "ended_by": record.ended_by, "charges_simulated": record.charges_simulated}
        rows.append(row | _measure(record.history) | {"error": record.error})
        if record.history:
            histories.append(pd.DataFrame(labels | record.history))
    lives = pd.DataFrame(rows, columns=list(_LIFE_COLUMNS)).astype({"cycles": "Int64"})
    steps = pd.concat(histories, ignore_index=True) if histories else pd.DataFrame(columns=list(_LABELS))
    return Tables(lives, steps, references)


def _measure(history: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """Return the columns of `lives.csv` that follow from a life's history."""
    if not history:
        return {}
    row = {"cycles": history["cycles"][-1], **{name: history[name][-1] for name in _AT_THE_END}}
    is_charged = np.isfinite(history["charge_time_s"])
    if not is_charged.any():
        return row
    # Each cycle that was not simulated lies on the line between its two neighbours that were.
    simulated = history["cycles"][is_charged]
    every_cycle = np.arange(max(row["cycles"], 1))
    times_s = np.interp(every_cycle, simulated, history["charge_time_s"][is_charged])
    return row | {
        "mean_charge_time_s": times_s.mean(),
        "first_charge_time_s": times_s[0],
        "last_charge_time_s": times_s[-1],
        "unsafe_share": 1 - np.interp(every_cycle, simulated, history["safe"][is_charged]).mean(),
    }
