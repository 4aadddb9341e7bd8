"""The outcome of a run: its episodes, their trajectories, and what they were run with."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from bfc_gym.support.errors import InputError, match_name
from evaluation.ranking.leaderboard import Leaderboard, rank
from evaluation.ranking.metrics import Trace
from evaluation.results.manifest import Manifest
from evaluation.results.table import Key, migrated, to_frame
from evaluation.results.trajectory_files import read_trajectory
from evaluation.support.text import count


@dataclass(frozen=True, eq=False)
class Results:
    """Get one from `run_benchmark` or `load_results`. Its public parts are `episodes`, `folder`,
    `trajectory` and `leaderboard`.
    """

    #: The rows of `episodes.csv`.
    episodes: pd.DataFrame
    manifest: Manifest = field(repr=False)
    traces: Mapping[Key, Trace | Path] = field(repr=False)
    #: Where the results are stored, if they are.
    folder: Path | None = None

    def trajectory(self, scenario: str, controller: str, seed: int) -> pd.DataFrame:
        """The true states of one episode. Row 0 is at reset, and row k at the end of step k."""
        scenario = match_name("scenario", scenario, self.manifest.scenarios)
        controller = match_name("controller", controller, self.manifest.controllers)
        if not (trace := self.trace((scenario, controller, seed))):
            raise InputError(
                f"There is no trajectory of {controller!r} on {scenario!r} with seed {seed}: that episode "
                "was not run, failed before it began, or is stored without one. Run it to get one."
            )
        return pd.DataFrame(trace)

    def leaderboard(self) -> pd.DataFrame:
        """The rows of `leaderboard.csv`."""
        return self.board().table

    def board(self, scenario: str | None = None) -> Leaderboard:
        episodes = self.episodes if scenario is None else self.episodes[self.episodes["scenario"] == scenario]
        terms = {name: each.terms for name, each in self.manifest.scenarios.items()}
        return rank(episodes, self.manifest.references, terms)

    def trace(self, key: Key) -> Trace:
        """Empty if there is none."""
        trace = self.traces.get(key, {})
        if not isinstance(trace, Path):
            return trace
        stamp, episode = read_trajectory(trace)
        return episode.trace if stamp == self.manifest.stamp(key) else {}

    def problems(self) -> list[str]:
        """What a reader of the leaderboard has to know, a sentence each."""
        lines = list(self.manifest.warnings)
        for name, failed in self.episodes[self.episodes["outcome"] == "error"].groupby(
            "controller", sort=False
        ):
            first = failed.iloc[0]
            lines.append(
                f"{name} ended in an error in {count(len(failed), 'episode')}. "
                f"The first, on {first['scenario']} with seed {first['seed']}: {first['error']}"
            )
        unreferenced = self.episodes[self.episodes["reference_objective"].isna()].drop_duplicates(
            ["scenario", "seed"]
        )
        for scenario, cases in unreferenced.groupby("scenario", sort=False):
            lines.append(
                f"The {self.manifest.reference(scenario)} failed on {count(len(cases), 'seed')} of "
                f"{scenario}. There, the best safe entry is the reference."
            )
        return lines


def assemble(
    manifest: Manifest, rows: Mapping[Key, dict[str, Any]], traces: Mapping[Key, Trace | Path]
) -> Results:
    """The planned episodes among `rows`, in the planned order, each with its references' figures."""
    keys = [key for key in manifest.planned() if key in rows]
    references = manifest.references
    yardsticks = {
        name: {
            "oracle_time_s": (manifest.oracle, "charge_time_s"),
            "reference_objective": (manifest.reference(name), "objective"),
        }
        for name in manifest.scenarios
    }

    def completed(scenario: str, controller: str, seed: int) -> dict[str, Any]:
        row = {
            **rows[scenario, controller, seed],
            "scenario": scenario,
            "controller": controller,
            "seed": seed,
        }
        for column, (name, figure) in yardsticks[scenario].items():
            if reference := rows.get((scenario, name, seed)):
                succeeded = reference["outcome"] == "charged" and reference["safe"]
                row[column] = migrated(reference)[figure] if succeeded else math.nan
        if row["outcome"] == "timeout" and math.isnan(row.get("end_time_s", math.nan)):  # of version 1
            row["end_time_s"] = manifest.scenarios[scenario].settings["max_time_s"]
        return row | ({"track": ""} if controller in references else {})

    episodes = to_frame(completed(*key) for key in keys)
    return Results(episodes, manifest, {key: traces[key] for key in keys if key in traces})
