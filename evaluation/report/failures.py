"""Failed episodes in words: what went wrong, on which cell, and the command that repeats it."""

import math
import shlex
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bfc_gym.problem.limits import RULES
from bfc_gym.problem.signals import CELL_PARAMETERS, Input
from controllers.registry import BUILT_IN
from evaluation.ranking.failure_analysis import Group, failures_by_fault, failures_by_property
from evaluation.ranking.leaderboard import Leaderboard, failure_reasons
from evaluation.ranking.metrics import DRAWN_PREFIX, FAULT_COLUMN, limit_columns
from evaluation.ranking.scores import charged_safely
from evaluation.results.manifest import Manifest
from evaluation.results.published import published_salt
from evaluation.results.results import Results
from evaluation.results.table import is_blank
from evaluation.results.trajectory_files import Key

#: The report lists this many of an entry's failures on each scenario.
MAX_LISTED = 3
#: It does so for this many entries, and as many scenarios.
MAX_DESCRIBED = 40

# A property of the drawn cell is not printed if it has the value that changes nothing.
_NEUTRAL = {each.key: each.neutral for each in CELL_PARAMETERS if each != Input.AMBIENT_C}


@dataclass(frozen=True)
class FailedEpisode:
    """One failure, as the report lists it."""

    seed: int
    reason: str
    command: str


@dataclass(frozen=True)
class ScenarioFailures:
    """The failures of one entry on one scenario."""

    total: Group
    worst: list[FailedEpisode]
    by_property: dict[str, list[Group]]
    by_fault: list[Group]


def describe_outcome(row: Mapping[str, Any]) -> str:
    """Return a sentence on how an episode ended, given its row of `episodes.csv`."""
    if row["outcome"] == "error":
        return f"Ended in an error: {row['error']}"
    reasons = "; ".join(failure_reasons(pd.DataFrame([row])))
    if row["outcome"] != "charged":
        return f"Not charged, at an SOC of {row['final_soc']:.3f} after {row['end_time_s']:.0f} s: {reasons}."
    verdict = "and safe" if row["safe"] else f"but not safe: {reasons}"
    return f"Charged in {row['charge_time_s']:.0f} s, {verdict}."


def describe_draws(row: Mapping[str, Any]) -> list[str]:
    """Return a line on the episode's drawn cell and one on each sensor fault, as far as the row has them."""
    drawn = {name.removeprefix(DRAWN_PREFIX): row[name] for name in row if name.startswith(DRAWN_PREFIX)}
    values = [
        f"{name}={value:.3g}"
        for name, value in drawn.items()
        if not is_blank(value) and value != _NEUTRAL.get(name)
    ]
    cell = [f"Drawn cell: {', '.join(values)}."] if values else []
    return cell + _describe_faults(row)


def _describe_faults(row: Mapping[str, Any]) -> list[str]:
    lines = []
    for name in filter(FAULT_COLUMN.fullmatch, row):
        start_s = row.get(f"{name}_start_s", math.nan)
        size = row.get(f"{name}_size", math.nan)
        details = "" if math.isnan(start_s) else f" from {start_s:.0f} s"
        if size and not math.isnan(size):
            details += f", of size {float(f'{size:.3g}'):g}"
        if row[name]:
            lines.append(f"Sensors: {row[name]}{details}.")
    return lines


def repeat_command(manifest: Manifest, key: Key) -> str:
    """Return the command that repeats an episode. Words in capitals stand for what the run does not store."""
    # Earlier releases stored no sources, but named most things as they were typed.
    scenario = manifest.scenarios[key.scenario].source
    scenario = key.scenario if scenario is None else scenario
    controller = manifest.controllers[key.controller].source
    controller = key.controller if controller is None else controller
    salt = (published_salt(manifest.salt_digest) or "SALT") if manifest.salt_digest else ""

    if scenario and controller:
        words = ["bfc", "episode", "-s", scenario, "-c", controller, "--seed", str(key.seed)]
        return shlex.join([*words, "--salt", salt] if salt else words)
    arguments = [repr(controller) if controller else "CONTROLLER", repr(scenario) if scenario else "SCENARIO"]
    arguments.append(f"seed={key.seed}")
    if salt:
        arguments.append(f"salt={salt!r}")
    return f"evaluation.run_episode({', '.join(arguments)})"


def worst_failure_commands(results: Results, board: Leaderboard) -> list[str]:
    """Return the command of each entry's worst failure, by rank. Built-in entries yield to a user's own."""
    failures = _worst_first(results.episodes).drop_duplicates("controller").set_index("controller")
    names = [name for name in _own_entries(results, board) if name in failures.index]
    names = [name for name in names if name not in BUILT_IN] or names
    keys = [Key(failures.at[name, "scenario"], name, failures.at[name, "seed"]) for name in names]
    return [repeat_command(results.manifest, key) for key in keys]


def describe_failures(results: Results, board: Leaderboard) -> dict[str, list[ScenarioFailures]]:
    """Return the failures of each entry that has any, by rank. The published entries are left out."""
    failing = set(results.episodes.loc[~charged_safely(results.episodes), "controller"])
    names = [name for name in _own_entries(results, board) if name in failing]
    described = {}
    for name in names[:MAX_DESCRIBED]:
        by_scenario = results.episodes[results.episodes["controller"] == name].groupby("scenario", sort=False)
        failed = [episodes for _, episodes in by_scenario if not charged_safely(episodes).all()]
        described[name] = [_scenario_failures(results.manifest, each) for each in failed[:MAX_DESCRIBED]]
    return described


def _own_entries(results: Results, board: Leaderboard) -> list[str]:
    published = results.manifest.published
    return [name for name in board.table["controller"] if name not in published]


def _scenario_failures(manifest: Manifest, episodes: pd.DataFrame) -> ScenarioFailures:
    failures = _worst_first(episodes)
    worst = []
    for row in failures[:MAX_LISTED].to_dict("records"):
        reason = " ".join([describe_outcome(row), *_describe_faults(row)])
        command = repeat_command(manifest, Key(row["scenario"], row["controller"], row["seed"]))
        worst.append(FailedEpisode(row["seed"], reason, command))
    total = Group(episodes["scenario"].iloc[0], len(failures), len(episodes))
    return ScenarioFailures(total, worst, failures_by_property(episodes), failures_by_fault(episodes))


def _worst_first(episodes: pd.DataFrame) -> pd.DataFrame:
    """Return the failed episodes: the errors, and then the others from the largest excess as it is shown."""
    failures = episodes[~charged_safely(episodes)]
    severity = np.where(failures["outcome"] == "error", np.inf, 0.0)
    broken_limits = [flags.split() for flags in failures["broken_limits"]]
    for rule in RULES:
        broke = [rule.flag in flags for flags in broken_limits]
        if any(broke):
            excess = failures[limit_columns(rule).peak].to_numpy() * rule.scale.shown_per_unit
            severity = np.fmax(severity, np.where(broke, excess, 0.0))
    return failures.iloc[np.argsort(-severity, kind="stable")]
