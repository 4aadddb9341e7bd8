"""Publishes a run of one suite: its episodes, its leaders' charges, the tables of the docs, and the picture.

Usage: python benchmarks/publish.py RESULTS_FOLDER [SALT]

The suite is `full`, `challenge` or `field`. The salt of a salted run is published with it, because
`bfc bench --published` has to draw the same episodes.
"""

import dataclasses
import re
import shutil
import sys
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import evaluation
from bfc_gym import SUITES, load_scenario
from bfc_gym.problem.signals import ANODE, CURRENT
from evaluation.ranking.metrics import DIAGNOSTIC_PREFIX, READING_PREFIX
from evaluation.report.board_text import cells
from evaluation.report.plots import draw_panel, panels_for, styles_for
from evaluation.results.published import FOLDERS, SALT_FILE
from evaluation.results.store import Store
from evaluation.results.table import rows_of
from evaluation.results.trajectory_files import EpisodeRecord, Key
from evaluation.running.seeds import salt_digest

ROOT = Path(__file__).parents[1]
PAGES = (ROOT / "README.md", ROOT / "docs" / "leaderboard.md")
HEADLINERS = {
    "gp-mpc": "MPC on a Gaussian process, learned from 64 lab charges",
    "nmpc": "MPC on a reduced physical model",
    "safe-rl": "Constrained RL on a history of readings",
    "protocol": "Tuned and derated tables, as in industry",
    "deepc": "The paper's linear DeePC",
    "cc-ct-cv": "Plain feedback",
}
PICTURED = ("cc-ct-cv", "protocol", "gp-mpc", "oracle")
PICTURED_SCENARIO = "aged-fleet"
#: The charges of the reference and of this many leaders are stored, on the first seed of each scenario.
LEADERS = 3
#: Numbers are stored to this many significant digits, which halves the files.
DIGITS = 6

Row = dict[str, str]


def markdown(header: list[str], rows: Iterable[list[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])


def formatted_rows(results: evaluation.Results) -> dict[str, Row]:
    """Return the text of each entry's row of the leaderboard, in the order of their ranks."""
    rows = {}
    for record in results.leaderboard().to_dict("records"):
        row = cells(record)
        row["score"] = f"{row['score']} {row['score_interval']}".strip()
        if record["self_reported"]:
            row["track"] += " (self-reported)"
        rows[row["controller"]] = row
    return rows


def ranking_table(rows: Mapping[str, Row]) -> str:
    columns = {
        "Score": "score",
        "Charged and safe": "success",
        "Time (s)": "time",
        "Gate": "gate",
        "Track": "track",
        "Samples": "samples",
    }
    return markdown(
        ["Rank", "Controller", *columns],
        ([row["rank"], f"`{name}`", *(row[key] for key in columns.values())] for name, row in rows.items()),
    )


def failure_table(rows: Mapping[str, Row]) -> str:
    failures = ([f"`{name}`", row["remark"]] for name, row in rows.items() if row["remark"])
    return markdown(["Controller", "How it failed"], failures)


def headline_table(lab: Mapping[str, Row], field: Mapping[str, Row]) -> str:
    """Return the README's table, with each headliner's result on the lab's cells and in the field."""
    keys = ("rank", "score", "success")
    return markdown(
        ["Controller", "What it is", "Lab rank", "Score", "Safe", "Field rank", "Score", "Safe"],
        (
            [f"`{name}`", HEADLINERS[name], *(rows[name][key] for rows in (lab, field) for key in keys)]
            for name in field
            if name in HEADLINERS
        ),
    )


def scenario_table(
    suite: str, episodes: pd.DataFrame, names: list[str], figure: Callable[[pd.DataFrame], str]
) -> str:
    """Return a table of one `figure` of each controller's charged and safe episodes, by scenario."""
    groups = episodes.groupby(["controller", "scenario"])

    def cell(name: str, scenario: str) -> str:
        group = groups.get_group((name, scenario))
        succeeded = group[group["safe"] & (group["outcome"] == "charged")]
        if succeeded.empty:
            return "✗"
        if len(succeeded) == len(group):
            return figure(succeeded)
        return f"{figure(succeeded)} ({len(succeeded)}/{len(group)})"

    return markdown(
        ["Controller", *SUITES[suite]],
        ([f"`{name}`", *(cell(name, scenario) for scenario in SUITES[suite])] for name in names),
    )


def mean_time(episodes: pd.DataFrame) -> str:
    return f"{episodes['charge_time_s'].mean():.0f}"


def mean_score(episodes: pd.DataFrame) -> str:
    return f"{(episodes['objective'] / episodes['reference_objective']).mean():.3f}"


def tables(stored: Mapping[str, evaluation.Results]) -> dict[str, str]:
    """Return the tables of all suites, by the names that their comments in the pages have."""
    rows = {suite: formatted_rows(results) for suite, results in stored.items()}
    made = {"headline": headline_table(rows["challenge"], rows["field"])}
    for suite, results in stored.items():
        figure = mean_time if suite == "full" else mean_score
        made[f"{suite}_ranking"] = ranking_table(rows[suite])
        made[f"{suite}_failures"] = failure_table(rows[suite])
        made[f"{suite}_matrix"] = scenario_table(suite, results.episodes, list(rows[suite]), figure)
    return made


def with_tables(text: str, made: Mapping[str, str]) -> str:
    """Return `text` with each table written again between its pair of comments."""
    pattern = r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)"
    return re.sub(pattern, lambda found: f"{found[1]}\n{made[found[2]]}\n{found[3]}", text, flags=re.DOTALL)


def picture(results: evaluation.Results) -> Figure:
    """Draw the README's picture: the current and the anode potential of four controllers on one cell."""
    charges = {name: results.trajectory(PICTURED_SCENARIO, name, 0) for name in PICTURED}
    limits = load_scenario(PICTURED_SCENARIO).limits
    styles = styles_for(PICTURED, references=["oracle"])
    panels = {panel.column: panel for panel in panels_for(limits, charges)}
    figure = Figure(figsize=(10, 3.1), layout="constrained")
    current, anode = figure.subplots(1, 2)
    draw_panel(current, panels[CURRENT.name], charges, limits, styles)
    draw_panel(anode, panels[ANODE.name], charges, limits, styles)
    figure.legend(
        current.lines[: len(PICTURED)], PICTURED, loc="outside upper center", ncols=4, frameon=False
    )
    return figure


def leading_charges(results: evaluation.Results) -> dict[Key, EpisodeRecord]:
    """Return the true states of each scenario's reference and of the leaders, on the first seed."""
    board = results.leaderboard()
    leaders = board.loc[board["role"] == "ranked", "controller"][:LEADERS]
    rows = rows_of(results.episodes)
    charges = {}
    for scenario in results.manifest.scenarios:
        for name in (results.manifest.reference(scenario), *leaders):
            key = Key(scenario, name, results.manifest.seeds[0])
            trajectory = results.trajectory(*key)
            names = [each for each in trajectory if not each.startswith((READING_PREFIX, DIAGNOSTIC_PREFIX))]
            true_states = trajectory[names].astype(
                dict.fromkeys(trajectory[names].select_dtypes(float), "float32")
            )
            charges[key] = EpisodeRecord(rows[key], {each: true_states[each].to_numpy() for each in names})
    return charges


def store(results: evaluation.Results, folder: Path, salt: str) -> None:
    """Replace the published results in `folder`, and leave any other suite's folder inside it."""
    rounded = results.episodes.select_dtypes(float).map(lambda value: float(f"{value:.{DIGITS}g}"))
    results = dataclasses.replace(results, episodes=results.episodes.assign(**rounded))
    charges = leading_charges(results)
    shutil.rmtree(folder / "trajectories", ignore_errors=True)
    published = Store(folder, results.manifest, earlier_rows={})
    for key, charge in charges.items():
        published.save(key, charge)
    published.finish(results)
    (folder / SALT_FILE).unlink(missing_ok=True)
    if salt:
        (folder / SALT_FILE).write_text(salt + "\n", encoding="utf-8")


def main(folder: Path, salt: str = "") -> None:
    results = evaluation.load_results(folder)
    suite = next((name for name in FOLDERS if set(SUITES[name]) == set(results.episodes.scenario)), None)
    if suite is None:
        raise SystemExit(f"{folder} is not a run of one whole suite. Run one of: {', '.join(FOLDERS)}.")
    if results.manifest.salt_digest != salt_digest(salt):
        raise SystemExit(f"{folder} was not run with the salt {salt!r}. Give its salt after the folder.")
    references = {results.manifest.reference(scenario) for scenario in results.manifest.scenarios}
    if not references <= results.manifest.references:
        raise SystemExit(f"{folder} does not list its reference. Add -c {min(references)} to the run.")
    charges = picture(results) if suite == "field" else None

    store(results, FOLDERS[suite], salt)
    made = tables({name: evaluation.load_results(each) for name, each in FOLDERS.items()})
    for page in PAGES:
        page.write_text(with_tables(page.read_text(encoding="utf-8"), made), encoding="utf-8")
    if charges:
        charges.savefig(ROOT / "docs/img/charges.png", dpi=100)


if __name__ == "__main__":
    main(Path(sys.argv[1]), *sys.argv[2:3])
