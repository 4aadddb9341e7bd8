"""The ranking: by the share of episodes both charged and safe, then by charge time over the oracle's."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from bfc_gym.problem.limits import RULES
from evaluation.ranking.intervals import mean_interval, share_interval
from evaluation.ranking.metrics import EPISODE_OUTCOMES, limit_columns
from evaluation.support.text import count, two_digits

#: A scenario and a seed: the same test for every controller.
Case = tuple[str, int]


@dataclass(frozen=True)
class Leaderboard:
    #: One row for each controller: the references, the ranked ones from the best, then any unranked.
    table: pd.DataFrame
    #: Says which episodes the ranks rest on.
    basis: str


def rank(episodes: pd.DataFrame, references: Collection[str]) -> Leaderboard:
    """Rank on the cases that all entries ran, so that nobody gains by running only the easy ones."""
    groups = dict(iter(episodes.groupby("controller", sort=False)))
    covered = {name: frozenset(_cases(group)) for name, group in groups.items()}
    basis = _common_cases({name: each for name, each in covered.items() if name not in references} or covered)

    rows = []
    for name, group in groups.items():
        in_basis = [case in basis for case in _cases(group)]
        is_comparable = basis <= covered[name]
        row = _summarise(group[in_basis] if is_comparable else group)
        if not is_comparable:
            row["remark"] = "; ".join(filter(None, ["ran other episodes", row["remark"]]))
        role = "reference" if name in references else "ranked" if is_comparable else "unranked"
        rows.append({"controller": name, "role": role, **row})

    merits = [_merit(row) for row in rows if row["role"] == "ranked"]
    for row in rows:
        row["rank"] = 1 + sum(other < _merit(row) for other in merits) if row["role"] == "ranked" else None
    rows.sort(key=lambda row: (["reference", "ranked", "unranked"].index(row["role"]), _merit(row)))
    table = pd.DataFrame(rows)
    table.insert(0, "rank", table.pop("rank").astype("Int64"))
    left_out = sum(len(covered[row["controller"]] - basis) for row in rows if row["role"] == "ranked")
    return Leaderboard(table, _describe(basis, list(episodes["scenario"].unique()), left_out))


def _cases(episodes: pd.DataFrame) -> list[Case]:
    return list(zip(episodes["scenario"].tolist(), episodes["seed"].tolist(), strict=True))


def _common_cases(covered: Mapping[str, frozenset[Case]]) -> frozenset[Case]:
    """The cases that all entries ran. If there are none, those that let the most entries be compared."""
    distinct = list(dict.fromkeys(covered.values()))
    if common := frozenset.intersection(*distinct):
        return common
    overlaps = [first & second for first in distinct for second in distinct if first & second]
    return max(overlaps, key=lambda cases: (sum(cases <= each for each in covered.values()), len(cases)))


def _merit(row: Mapping[str, Any]) -> tuple[float, ...]:
    """Lower is better. At an equal share, an entry that was never unsafe comes first, however slow."""
    times = (row["time_ratio"], row["charge_time_s"])
    slowness = [math.inf if math.isnan(each) else round(each, 9) for each in times]
    return -row["success_share"], row["safe_share"] < 1, *slowness


def _summarise(episodes: pd.DataFrame) -> dict[str, Any]:
    charged = episodes["outcome"] == "charged"
    succeeded = charged & episodes["safe"]
    # An unsafe charge must not shorten the time of an entry that also has safe ones.
    timed = episodes[succeeded if succeeded.any() else charged]
    ratios = timed["charge_time_s"] / timed["oracle_time_s"]
    success_low, success_high = share_interval(succeeded.mean(), episodes["seed"].nunique())
    ratio_low, ratio_high = mean_interval(ratios, timed["seed"])
    return {
        "episodes": len(episodes),
        "success_share": succeeded.mean(),
        "success_share_low": success_low,
        "success_share_high": success_high,
        "safe_share": episodes["safe"].mean(),
        "charge_time_s": timed["charge_time_s"].mean(),
        "time_ratio": ratios.mean(),
        "time_ratio_low": ratio_low,
        "time_ratio_high": ratio_high,
        **{name: timed[name].mean() for name in ("stage_cost", "energy_efficiency", "sei_loss_ah")},
        "plating_margin_v": episodes["plating_margin_v"].min() if charged.any() else math.nan,
        **{name: episodes[name].mean() for name in ("violation_time_s", "fallback_steps", "fit_s")},
        "act_ms_median": episodes["act_ms_median"].dropna().median(),
        "act_ms_p99": episodes["act_ms_p99"].max(),
        "samples": round(episodes["samples"].max()),
        "note": next(filter(None, episodes["note"]), ""),
        "remark": _remark(episodes),
    }


def _remark(episodes: pd.DataFrame) -> str:
    """Why episodes failed, such as "too hot by 1.2 K in 3/5"."""

    def among_all(number: int) -> str:
        return "" if number == len(episodes) else f" in {number}/{len(episodes)}"

    reasons = []
    for rule in RULES:
        broke = episodes["broken_limits"].map(lambda flags, flag=rule.flag: flag in flags.split())
        if broke.any():
            peak = episodes.loc[broke, limit_columns(rule).peak].max() * rule.scale.shown_per_unit
            reasons.append(
                f"{rule.words} by {two_digits(peak)}{rule.scale.shown_unit}{among_all(broke.sum())}"
            )
    outcomes = episodes["outcome"].value_counts()
    failures = [name for name in EPISODE_OUTCOMES if name != "charged" and name in outcomes]
    reasons += [name.replace("_", " ") + among_all(outcomes[name]) for name in failures]
    return "; ".join(reasons)


def _describe(basis: frozenset[Case], scenario_order: list[str], left_out: int) -> str:
    present = {scenario for scenario, _ in basis}
    scenarios = [name for name in scenario_order if name in present]
    where = ", ".join(scenarios) if len(scenarios) <= 10 else count(len(scenarios), "scenario")
    seeds = describe_seeds({seed for _, seed in basis})
    text = f"Ranked on {count(len(basis), 'episode')} each: {where}; {seeds}."
    if left_out:
        text += f" Left out, because not every entry ran them: {count(left_out, 'episode')}."
    return text


def describe_seeds(seeds: Collection[int]) -> str:
    starts = sorted(seed for seed in seeds if seed - 1 not in seeds)
    ends = sorted(seed for seed in seeds if seed + 1 not in seeds)
    if len(starts) > 5:
        return count(len(seeds), "seed")
    ranges = [
        str(start) if start == end else f"{start}-{end}" for start, end in zip(starts, ends, strict=True)
    ]
    return f"seed{'s' if len(seeds) > 1 else ''} {','.join(ranges)}"
