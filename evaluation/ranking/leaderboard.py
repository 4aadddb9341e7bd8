"""The ranking: entries that pass a gate on safety come first, and otherwise the score decides."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bfc_gym.problem.limits import RULES
from evaluation.ranking.gates import Gate, gates_for
from evaluation.ranking.intervals import (
    Sample,
    cluster_labels,
    has_enough_fits,
    mean_interval,
    share_interval,
)
from evaluation.ranking.metrics import EPISODE_OUTCOMES, TRACKS, limit_columns
from evaluation.ranking.scores import RankingRules, beats_reference, with_scores
from evaluation.support.text import count, describe_seeds, two_digits

#: A scenario and a seed. It is the same test for every controller.
Case = tuple[str, int]

#: An entry is ahead of another only if the other's score is higher by more than this fraction.
MIN_RELATIVE_GAP = 0.005

_ROLES = ("reference", "ranked", "unranked")
_MAX_NOTES = 4
_MAX_LISTED_NAMES = 10


@dataclass(frozen=True)
class Leaderboard:
    """A ranking, with what it rests on.

    Attributes:
        table: One row for each controller: the references, the ranked ones from the best, then the others.
        basis: Says which episodes the ranks rest on.
        caveats: Say what the intervals cover, and what the harness could not check.
        gate_share: The share of charged and safe episodes that the strictest gate asks for.
    """

    table: pd.DataFrame
    basis: str
    caveats: list[str]
    gate_share: float


def rank(
    episodes: pd.DataFrame, references: Collection[str], rules: Mapping[str, RankingRules] | None = None
) -> Leaderboard:
    """Rank the entries on the cases that all of them ran, so that none gains by running only easy ones.

    Args:
        episodes: The rows of `episodes.csv`.
        references: The controllers that are listed but not ranked.
        rules: The rules of each scenario. One that is left out has the default rules.
    """
    rules = {name: (rules or {}).get(name, RankingRules()) for name in episodes["scenario"].unique()}
    by_controller = with_scores(episodes, rules).groupby("controller")
    entries = {name: by_controller.get_group(name) for name in episodes["controller"].unique()}
    cases_run = {name: frozenset(_cases(entry)) for name, entry in entries.items()}
    competitors = {name: cases for name, cases in cases_run.items() if name not in references}
    common_cases = _common_cases(competitors or cases_run)
    gates = gates_for([scenario for scenario, _ in common_cases], rules)

    rows = []
    for name, cases in cases_run.items():
        is_comparable = common_cases <= cases
        if is_comparable:
            entries[name] = entries[name][[case in common_cases for case in _cases(entries[name])]]
        role = "ranked" if is_comparable else "unranked"
        row = {"rank": None, "controller": name, "role": "reference" if name in references else role}
        row |= _summarise(entries[name], gates if is_comparable else _own_gates(entries[name], rules))
        if not is_comparable:
            row["remark"] = "; ".join(filter(None, ["ran other episodes", row["remark"]]))
        rows.append(row)
    rows.sort(key=_sort_key)

    ranked = [row for row in rows if row["role"] == "ranked"]
    _assign_ranks(ranked, entries)
    table = pd.DataFrame(rows).astype({"rank": "Int64"})
    table["tied"] = table["rank"].notna() & table["rank"].duplicated(keep=False)
    left_out = sum(len(cases_run[row["controller"]] - common_cases) for row in ranked)
    basis = _describe_basis(common_cases, rules, left_out, gates, salt_digest=table["salt_digest"].iloc[0])
    caveats = _caveats(table, [entries[row["controller"]] for row in ranked])
    return Leaderboard(table, basis, caveats, max(gate.share for gate in gates))


def _cases(episodes: pd.DataFrame) -> list[Case]:
    return list(zip(episodes["scenario"].tolist(), episodes["seed"].tolist(), strict=True))


def _own_gates(episodes: pd.DataFrame, rules: Mapping[str, RankingRules]) -> list[Gate]:
    return gates_for(episodes["scenario"].tolist(), rules)


def _common_cases(cases_run: Mapping[str, frozenset[Case]]) -> frozenset[Case]:
    """Return the cases that all entries ran or, if there are none, those that the most entries share."""
    distinct = list(dict.fromkeys(cases_run.values()))
    common = frozenset.intersection(*distinct)
    if common:
        return common

    def entries_and_cases(overlap: frozenset[Case]) -> tuple[int, int]:
        return sum(overlap <= cases for cases in cases_run.values()), len(overlap)

    overlaps = [first & second for first in distinct for second in distinct if first & second]
    return max(overlaps, key=entries_and_cases)


def _sort_key(row: Mapping[str, Any]) -> tuple[int, bool, float, float, float]:
    """Order by the role, the gate and the score. The last two keys only order entries of equal score."""
    time_s = math.inf if math.isnan(row["mean_time_s"]) else row["mean_time_s"]
    return _ROLES.index(row["role"]), not row["passes_gate"], row["score"], -row["safe_share"], time_s


def _assign_ranks(rows: list[dict[str, Any]], entries: Mapping[str, pd.DataFrame]) -> None:
    """Give the sorted `rows` competition ranks, such as 1, 2, 2, 4.

    An entry shares the rank of the entries just above it, unless one of them is ahead of it. So ranks never
    run against the order, and no entry in a tie is ahead of another.
    """
    tie: list[dict[str, Any]] = []
    tie_rank = 1
    for position, row in enumerate(rows, start=1):
        if any(_is_ahead(other, row, entries) for other in tie):
            tie = []
            tie_rank = position
        tie.append(row)
        row["rank"] = tie_rank


def _is_ahead(
    better: Mapping[str, Any], worse: Mapping[str, Any], entries: Mapping[str, pd.DataFrame]
) -> bool:
    """Return whether `better` alone passes the gate, or its lead is both large and significant."""
    if better["passes_gate"] != worse["passes_gate"]:
        return True
    if worse["score"] <= (1 + MIN_RELATIVE_GAP) * better["score"]:
        return False
    first = entries[better["controller"]]
    second = entries[worse["controller"]]
    identity_pairs = pd.DataFrame({"first": first["identity"].array, "second": second["identity"].array})
    paired_gaps = Sample(
        values=second["score"].to_numpy() - first["score"].to_numpy(),
        scenarios=first["scenario"].to_numpy(),
        clusters=_clusters(first, learns=_learns(first) or _learns(second)),
        identities=pd.util.hash_pandas_object(identity_pairs, index=False).to_numpy(),
        streams=first["stream"].to_numpy(),
    )
    smallest_gap, _ = mean_interval(paired_gaps)
    # Without an interval, the gap was the same on every seed, or there is only one seed.
    return math.isnan(smallest_gap) or smallest_gap > 0


def _learns(episodes: pd.DataFrame) -> bool:
    """Return whether an entry was fitted or trained in the run."""
    return bool((episodes["fit_s"] > 0).any())


def _seeds_per_fit(episodes: pd.DataFrame) -> int:
    """Return the size of the smallest blocks of seeds that share no fit in any of the scenarios."""
    size = math.lcm(*episodes["seeds_per_fit"].unique().tolist())
    return min(size, int(episodes["seed"].max()) + 1)


def _clusters(episodes: pd.DataFrame, learns: bool) -> np.ndarray:
    """Label the independent clusters. Only an entry that learns shares anything between seeds."""
    return cluster_labels(episodes["seed"].to_numpy(), _seeds_per_fit(episodes) if learns else 1)


def _summarise(episodes: pd.DataFrame, gates: list[Gate]) -> dict[str, Any]:
    """Return one entry's columns of the leaderboard."""
    clusters = _clusters(episodes, _learns(episodes))

    def with_interval(name: str, values: pd.Series, interval: Any = mean_interval) -> dict[str, float]:
        sample = Sample(
            values=values.to_numpy(float),
            scenarios=episodes["scenario"].to_numpy(),
            clusters=clusters,
            identities=episodes["identity"].to_numpy(),
            streams=episodes["stream"].to_numpy(),
        )
        low, high = interval(sample)
        return {name: values.mean(), f"{name}_low": low, f"{name}_high": high}

    charged = episodes["outcome"] == "charged"
    succeeded = episodes["succeeded"]
    # These are the safe charges or, for an entry that has none, all its charges.
    is_safe_charge = succeeded if succeeded.any() else charged
    safe_charges = episodes[is_safe_charge]
    # A charge to a deadline is meant to be slow, so its time counts only if there are no others.
    time_counts = episodes["is_minimum_time"] | (not episodes["is_minimum_time"].any())
    safe_time_s = episodes["charge_time_s"].where(is_safe_charge & time_counts)
    timeout_s = episodes["end_time_s"].where(episodes["outcome"] == "timeout")
    missed_gates = [gate for gate in gates if gate.is_missed_by(episodes)]
    remarks = failure_reasons(episodes)
    if 0 < len(missed_gates) < len(gates):
        names = [name for gate in missed_gates for name in gate.scenarios]
        remarks.append(f"below the gate on {_listed(names, 'scenario')}")
    return {
        "episodes": len(episodes),
        **with_interval("success_share", succeeded, share_interval),
        "safe_share": episodes["safe"].mean(),
        "charge_time_s": safe_time_s.mean(),
        **with_interval("time_ratio", safe_time_s / episodes["oracle_time_s"]),
        "stage_cost": safe_charges["stage_cost"].mean(),
        "energy_efficiency": safe_charges["energy_efficiency"].mean(),
        "sei_loss_ah": safe_charges["sei_loss_ah"].mean(),
        "plating_margin_v": episodes["plating_margin_v"].min() if charged.any() else math.nan,
        "violation_time_s": episodes["violation_time_s"].mean(),
        "fallback_steps": episodes["fallback_steps"].mean(),
        "fit_s": episodes["fit_s"].mean(),
        "act_ms_median": episodes["act_ms_median"].dropna().median(),
        "act_ms_p99": episodes["act_ms_p99"].max(),
        "samples": round(episodes["samples"].max()),
        "note": _note(episodes),
        "remark": "; ".join(remarks),
        **with_interval("score", episodes["score"]),
        "thermal_energy_wh": safe_charges["thermal_energy_wh"].mean(),
        "distinct_episodes": episodes["identity"].nunique(),
        "track": max(set(episodes["track"]) & set(TRACKS), key=TRACKS.index, default=""),
        "passes_gate": not missed_gates,
        "mean_time_s": episodes["charge_time_s"].fillna(timeout_s).where(time_counts).mean(),
        "safe_score": episodes["score"].where(succeeded).mean(),
        "beat_reference": int(beats_reference(episodes).sum()),
        "self_reported": bool(episodes["self_reported"].any()),
        "salt_digest": episodes["salt_digest"].iloc[0],
    }


def _note(episodes: pd.DataFrame) -> str:
    """Return the controller's first note on each scenario. One that is not on all says which it is on."""
    first_notes = episodes[episodes["note"] != ""].drop_duplicates("scenario")
    notes = []
    for note, noted in first_notes.groupby("note", sort=False):
        scenarios = noted["scenario"].tolist()
        names_them_itself = set(scenarios) <= set(note.split())
        if len(scenarios) < episodes["scenario"].nunique() and not names_them_itself:
            note = f"{note} ({_listed(scenarios, 'scenario')})"
        notes.append(note)
    if len(notes) > _MAX_NOTES:
        notes[_MAX_NOTES:] = ["..."]
    return "; ".join(notes)


def failure_reasons(episodes: pd.DataFrame) -> list[str]:
    """Return why episodes failed, such as "too hot by 1.2 K in 3/5"."""

    def how_often(number: int) -> str:
        return "" if number == len(episodes) else f" in {number}/{len(episodes)}"

    reasons = []
    broken_limits = episodes["broken_limits"].tolist()
    for rule in RULES:
        broke = [rule.flag in flags.split() for flags in broken_limits]
        if any(broke):
            peak = episodes.loc[broke, limit_columns(rule).peak].max() * rule.scale.shown_per_unit
            reasons.append(
                f"{rule.words} by {two_digits(peak)}{rule.scale.shown_unit}{how_often(sum(broke))}"
            )
    outcomes = episodes["outcome"].value_counts()
    for outcome in EPISODE_OUTCOMES:
        if outcome != "charged" and outcome in outcomes:
            reasons.append(outcome.replace("_", " ") + how_often(outcomes[outcome]))
    return reasons


def _describe_basis(
    cases: frozenset[Case],
    rules: Mapping[str, RankingRules],
    left_out: int,
    gates: list[Gate],
    salt_digest: str,
) -> str:
    present = {scenario for scenario, _ in cases}
    scenarios = [name for name in rules if name in present]
    seeds = {seed for _, seed in cases}
    sentences = [
        f"Ranked on {count(len(cases), 'episode')} each: "
        f"{_listed(scenarios, 'scenario')}; {describe_seeds(seeds)}."
    ]
    if salt_digest:
        sentences.append(
            f"The seeds are salted (digest {salt_digest}), so they pair only with runs of that salt."
        )
    if left_out:
        sentences.append(f"Left out, because not every entry ran them: {count(left_out, 'episode')}.")
    sentences.append(f"{_describe_gates(gates)} Entries below it are ranked last.")
    fixed = [name for name in scenarios if rules[name].has_fixed_cell]
    if fixed:
        sentences.append(f"One fixed profile, replayed, can win every seed of: {_listed(fixed, 'scenario')}.")
    if len(cases) == len(scenarios) and len(fixed) < len(scenarios):
        sentences.append("One seed gives no interval, so the ranks rest on the gaps alone.")
    return " ".join(sentences)


def _describe_gates(gates: list[Gate]) -> str:
    first = f"The gate is {100 * gates[0].share:.3g} % charged and safe"
    if len(gates) == 1:
        return f"{first}."
    if all(len(gate.scenarios) == 1 and gate.share == gates[0].share for gate in gates):
        return f"{first}, on each scenario apart."
    others = [
        f"{100 * gate.share:.3g} % on {_listed(list(gate.scenarios), 'scenario')}" for gate in gates[1:]
    ]
    return "; ".join([f"{first} on {gates[0].scenarios[0]}", *others]) + "."


def _caveats(table: pd.DataFrame, ranked_entries: list[pd.DataFrame]) -> list[str]:
    caveats = []
    learner = next(filter(_learns, ranked_entries), None)
    if learner is not None:
        seeds = learner["seed"].to_numpy()
        seeds_per_fit = _seeds_per_fit(learner)
        fits = len(set(seeds // seeds_per_fit))
        if fits < len(set(seeds)) and not has_enough_fits(seeds, seeds_per_fit):
            caveats.append(
                f"Entries that learn have only {count(fits, 'fit')} for each scenario. Their intervals and "
                "ranks hold for new cells with these fits, and leave out how much another fit would differ."
            )
    never_failed = table[table["success_share"] == 1]
    if never_failed["score_low"].notna().any():
        caveats.append("The interval of a score does not allow for failures that were too rare to be seen.")
    if ranked_entries:
        trust = (
            "Tracks and samples are counted in each entry's own process. What an entry learned before the "
            "run, or in another process, rests on its word."
        )
        self_reported = table.loc[table["self_reported"], "controller"].tolist()
        if self_reported:
            trust += f" Self-reported: {_listed(self_reported, 'controller')}."
        caveats.append(trust)
    return caveats


def _listed(names: list[str], noun: str) -> str:
    return ", ".join(names) if len(names) <= _MAX_LISTED_NAMES else count(len(names), noun)
