"""The outcome of a run: its episodes, their trajectories, and what they were run with."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from bfc_gym.support.errors import InputError, match_name
from evaluation.ranking.leaderboard import Leaderboard, rank
from evaluation.ranking.metrics import Trajectory
from evaluation.ranking.scores import beats_reference
from evaluation.results.manifest import Manifest
from evaluation.results.table import draw_columns, is_blank, migrated, to_frame
from evaluation.results.trajectory_files import Key, read_trajectory
from evaluation.support.text import count


@dataclass(frozen=True, eq=False)
class Results:
    """The results of a benchmark run, as `run_benchmark` and `load_results` return them.

    The public members are `episodes`, `folder`, `trajectory` and `leaderboard`.

    Attributes:
        episodes: One row for each scenario, controller and seed, with the columns of `episodes.csv`.
        manifest: What the episodes were run with, as `run.json` records it.
        traces: Each episode's trajectory, or its file. Read them through `trajectory`.
        folder: The folder in which the results are stored, or None if they are not stored in one.
    """

    episodes: pd.DataFrame
    manifest: Manifest = field(repr=False)
    traces: Mapping[Key, Trajectory | Path] = field(repr=False)
    folder: Path | None = None

    def trajectory(self, scenario: str, controller: str, seed: int) -> pd.DataFrame:
        """Return the true states of one episode, with the readings and the controller's diagnostics.

        Args:
            scenario: The scenario's name, as in `episodes`.
            controller: The controller's name, as in `episodes`. The scenario's reference, `oracle` or
                `optimum`, can be named even if it was not requested.
            seed: The episode's seed.

        Returns:
            A table in which row 0 is the state at reset, and row k is the state at the end of step k. The
            name of a column ends in its unit, as in `time_s`, `voltage_v` and `temperature_c`. The
            readings are in columns such as `measured_voltage_v`, and the diagnostics in `diagnostic_KEY`.

        Raises:
            InputError: If a name is unknown, or the episode's trajectory is absent or damaged.
        """
        scenario = match_name("scenario", scenario, self.manifest.scenarios)
        names = [*self.manifest.controllers, self.manifest.reference(scenario), self.manifest.oracle]
        controller = match_name("controller", controller, dict.fromkeys(names))
        trajectory = self.load_trajectory(Key(scenario, controller, seed))
        if not trajectory:
            raise InputError(
                f"There is no trajectory of {controller!r} on {scenario!r} with seed {seed}: that episode "
                "was not run, failed before it began, or is stored without one. Run it to get one."
            )
        return pd.DataFrame(trajectory)

    def leaderboard(self) -> pd.DataFrame:
        """Rank the controllers.

        Returns:
            One row for each controller, with the columns of `leaderboard.csv`. The references come
            first, then the ranked controllers from the best, and then any that could not be ranked. The
            column `beat_reference` counts the safe episodes that were better than the reference.
        """
        return self.board().table

    def board(self, scenario: str | None = None) -> Leaderboard:
        """Return the leaderboard with its description, over all scenarios or over one."""
        episodes = self.episodes
        if scenario is not None:
            episodes = episodes[episodes["scenario"] == scenario]
        rules = {name: record.ranking_rules for name, record in self.manifest.scenarios.items()}
        board = rank(episodes, self.manifest.references, rules)
        published = self.manifest.published
        if not published:
            return board
        own = ", ".join(name for name in self.manifest.controllers if name not in published)
        return replace(board, basis=f"{board.basis} All entries are the published ones, except: {own}.")

    def load_trajectory(self, key: Key) -> Trajectory:
        """Return an episode's trajectory, which is empty if there is none."""
        stored = self.traces.get(key, {})
        if not isinstance(stored, Path):
            return stored
        episode_digest, episode = read_trajectory(stored)
        return episode.trajectory if episode_digest == self.manifest.episode_digest(key) else {}

    def problems(self) -> list[str]:
        """Return the warnings that belong with the leaderboard."""
        return [
            *self.manifest.warnings,
            *self._errors(),
            *self._missing_references(),
            *self._beaten_references(),
        ]

    def _errors(self) -> Iterator[str]:
        errors = self.episodes[self.episodes["outcome"] == "error"]
        for name, episodes in errors.groupby("controller", sort=False):
            first = episodes.iloc[0]
            yield (
                f"{name} ended in an error in {count(len(episodes), 'episode')}. "
                f"The first, on {first['scenario']} with seed {first['seed']}: {first['error']}"
            )

    def _missing_references(self) -> Iterator[str]:
        without_reference = self.episodes[self.episodes["reference_objective"].isna()]
        for scenario, episodes in without_reference.groupby("scenario", sort=False):
            reference = self.manifest.reference(scenario)
            seeds = set(episodes["seed"])
            pending = seeds.intersection(self.manifest.pending_references.get(scenario, []))
            for event, affected in (("failed", seeds - pending), ("has not run yet", pending)):
                if affected:
                    yield (
                        f"The {reference} {event} on {count(len(affected), 'seed')} of {scenario}. "
                        "There, the best safe entry is the reference."
                    )

    def _beaten_references(self) -> Iterator[str]:
        better = self.episodes[beats_reference(self.episodes)]
        for scenario, episodes in better.groupby("scenario", sort=False):
            gains = 1 - episodes["objective"] / episodes["reference_objective"]
            best = episodes.iloc[gains.argmax()]
            yield (
                f"A safe entry beat the {self.manifest.reference(scenario)} on "
                f"{count(episodes['seed'].nunique(), 'seed')} of {scenario}, so that reference is not the "
                f"best possible charge there. The largest gain was {100 * gains.max():.1f} %, by "
                f"{best['controller']} on seed {best['seed']}."
            )


def assemble(
    manifest: Manifest, rows: Mapping[Key, dict[str, Any]], trajectories: Mapping[Key, Trajectory | Path]
) -> Results:
    """Return the requested episodes among `rows` in the planned order, each with its reference's figures."""
    keys = [key for key in manifest.planned() if key in rows]
    reference_of = {scenario: manifest.reference(scenario) for scenario in manifest.scenarios}
    requested_references = manifest.references
    draws = _draws_by_case(rows)

    def completed_row(key: Key) -> dict[str, Any]:
        row = {**rows[key], **key._asdict(), "salt_digest": manifest.short_salt_digest}
        row |= draws.get((key.scenario, key.seed), {})
        # Where the reference's own row is not at hand, `row` was read from a table that has these figures.
        reference_row = rows.get(key._replace(controller=reference_of[key.scenario]))
        if reference_row is not None:
            row["reference_objective"] = _figure_if_successful(reference_row, "objective")
            # The optimum starts from the oracle's plan and records its time, so the oracle need not run too.
            row["oracle_time_s"] = reference_row.get("oracle_time_s", math.nan)
        oracle_row = rows.get(key._replace(controller=manifest.oracle))
        if oracle_row is not None:
            row["oracle_time_s"] = _figure_if_successful(oracle_row, "charge_time_s")
        if row["outcome"] == "timeout" and math.isnan(row.get("end_time_s", math.nan)):
            # Version 1 did not store when an episode ended.
            row["end_time_s"] = manifest.scenarios[key.scenario].settings["max_time_s"]
        if key.controller in requested_references:
            row["track"] = ""
        return row

    episodes = to_frame(map(completed_row, keys))
    return Results(episodes, manifest, trajectories)


def _draws_by_case(rows: Mapping[Key, dict[str, Any]]) -> dict[tuple[str, int], dict[str, Any]]:
    """Return the drawn cell and the sensor fault of each scenario and seed, from any row that has them.

    They are the same for every controller. Rows of earlier releases lack them, and so do those of crashes.
    """
    draws: dict[tuple[str, int], dict[str, Any]] = {}
    for key, row in rows.items():
        case = key.scenario, key.seed
        if not draws.get(case):
            draws[case] = {name: row[name] for name in draw_columns(row) if not is_blank(row[name])}
    return draws


def _figure_if_successful(row: Mapping[str, Any], column: str) -> float:
    if row["outcome"] == "charged" and row["safe"]:
        return migrated(row)[column]
    return math.nan
