"""Gathers what the report shows, and fills in its template."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jinja2
import pandas as pd
from markupsafe import Markup

from bfc_gym.problem.limits import Limits
from bfc_gym.support.errors import InputError
from evaluation.ranking.leaderboard import Leaderboard
from evaluation.ranking.metrics import Trajectory
from evaluation.report import board_text
from evaluation.report.charts import sweep_chart, trade_off_chart, trajectory_charts
from evaluation.report.comparisons import comparable_rows, sweep_drawer
from evaluation.report.failures import describe_failures
from evaluation.report.lab_differences import lab_differences
from evaluation.report.plots import Style, styles_for
from evaluation.results.results import Results
from evaluation.results.trajectory_files import Key
from evaluation.support.text import name_parts

MAX_PLOTTED_SCENARIOS = 24
MAX_PLOTTED_CONTROLLERS = 40


@dataclass(frozen=True)
class PlottedCase:
    """The trajectories of one scenario and seed, by controller."""

    scenario: str
    title: str
    limits: Limits
    trajectories: dict[str, pd.DataFrame]
    #: Where the time axis ends, so that one timeout does not squash all the charges.
    until_s: float
    anode_is_hidden: bool

    def own_styles(self, styles: Mapping[str, Style]) -> dict[str, Style]:
        """Return the styles of the entries that are drawn."""
        return {name: styles[name] for name in self.trajectories}


def choose_cases(results: Results, board: Leaderboard) -> list[PlottedCase]:
    """Choose the seed to plot for each scenario: that with the most trajectories, then the most unsafe."""
    ranked_names = board.table["controller"].tolist()
    cases: list[PlottedCase] = []
    for scenario, episodes in results.episodes.groupby("scenario", sort=False):
        keys = zip(episodes["controller"], episodes["seed"], strict=True)
        stored = episodes[[Key(scenario, name, seed) in results.traces for name, seed in keys]]
        if stored.empty or len(cases) == MAX_PLOTTED_SCENARIOS:
            continue
        counts = (~stored["safe"]).groupby(stored["seed"]).agg(["size", "sum"])
        seed = int(counts.sort_values(["size", "sum"], ascending=False, kind="stable").index[0])
        trajectories: dict[str, pd.DataFrame] = {}
        for name in ranked_names:
            trajectory = _readable_trajectory(results, Key(scenario, name, seed))
            if trajectory and len(trajectories) < MAX_PLOTTED_CONTROLLERS:
                trajectories[name] = pd.DataFrame(trajectory)
        if trajectories:
            record = results.manifest.scenarios[scenario]
            until_s = _end_of_time_axis_s(trajectories, stored[stored["seed"] == seed])
            title = f"{scenario}, seed {seed}"
            if results.manifest.salt_digest:
                title += f", salted (digest {results.manifest.short_salt_digest})"
            cases.append(
                PlottedCase(scenario, title, record.limits, trajectories, until_s, record.anode_is_hidden)
            )
    return cases


def _readable_trajectory(results: Results, key: Key) -> Trajectory:
    """Return an episode's trajectory. A damaged one is only left out of the plots, with a warning."""
    try:
        return results.load_trajectory(key)
    except InputError:
        warning = (
            f"The trajectory of {key.controller} on {key.scenario} with seed {key.seed} is damaged, and is "
            "not plotted. The scores do not depend on it."
        )
        if warning not in results.manifest.warnings:
            results.manifest.warnings.append(warning)
        return {}


def _end_of_time_axis_s(trajectories: dict[str, pd.DataFrame], episodes: pd.DataFrame) -> float:
    """Return a time just after the last episode ends. If any charged, safe timeouts are cut off."""
    cut_off = set()
    if (episodes["outcome"] == "charged").any():
        cut_off = set(episodes.loc[episodes["safe"] & (episodes["outcome"] == "timeout"), "controller"])
    ends_s = [trajectory["time_s"].max() for name, trajectory in trajectories.items() if name not in cut_off]
    return 1.05 * max([1.0, *ends_s])


def entry_styles(results: Results, board: Leaderboard) -> dict[str, Style]:
    """Return each entry's style in all plots of a run. Its own entries get the first colours."""
    published = results.manifest.published
    names = sorted(board.table["controller"], key=published.__contains__)
    return styles_for(names, results.manifest.references)


def render_page(results: Results, board: Leaderboard, cases: list[PlottedCase]) -> str:
    """Return the text of `report.html`."""
    table = board.table
    styles = entry_styles(results, board)
    comparable = comparable_rows(table)
    draw_sweeps = sweep_drawer(board, results.manifest)
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters.update(
        number=board_text.number, duration=board_text.duration, log_width=_log_width, breakable=_breakable
    )
    scenarios = results.episodes["scenario"].unique()
    per_scenario = {name: results.board(name) if len(scenarios) > 1 else board for name in scenarios}
    return templates.get_template("page.html").render(
        basis=board.basis,
        caveats=board.caveats,
        has_heater=table["thermal_energy_wh"].notna().any(),
        problems=results.problems(),
        rows=[{**row, "style": styles[row["controller"]]} for row in _rows(board)],
        matrix={name: {row["controller"]: row for row in _rows(each)} for name, each in per_scenario.items()},
        trade_off=trade_off_chart(comparable, styles) if comparable else None,
        sweep=sweep_chart(draw_sweeps) if draw_sweeps else None,
        failures=describe_failures(results, board),
        labs=lab_differences(results.manifest),
        published=results.manifest.published,
        charges=[
            (case, trajectory_charts(case.trajectories, case.limits, styles, case.until_s)) for case in cases
        ],
        manifest=results.manifest,
    )


def _rows(board: Leaderboard) -> list[dict[str, Any]]:
    return [{**row, "text": board_text.cells(row)} for row in board.table.to_dict("records")]


def _breakable(name: str) -> Markup:
    """Escape a controller's name, and allow line breaks between its parts."""
    return Markup("<wbr>").join(name_parts(name, after="/:,="))


def _log_width(milliseconds: float) -> str:
    """Return a bar's length, on a logarithmic scale from 1 µs to 1 s."""
    share = (math.log10(milliseconds) + 3) / 6 if milliseconds > 0 else 0
    return f"{min(max(share, 0), 1):.1%}"
