"""Publishes a run of the full suite: its results, the tables of the docs and the README, and the picture.

Usage: python benchmarks/publish.py RESULTS_FOLDER
"""

import re
import shutil
import sys
from pathlib import Path

import pandas as pd

import evaluation
from bfc_gym import load_scenario

ROOT = Path(__file__).parents[1]
STORED = ROOT / "docs" / "leaderboard"
PAGES = (ROOT / "README.md", ROOT / "docs" / "leaderboard.md")
HEADLINERS = (
    "oracle",
    "cc-ct-cv",
    "adaptive-deepc",
    "deepc",
    "pca-deepc",
    "arx-mpc",
    "rl",
    "cccv-1.2c",
    "deepc-paper",
)
PICTURED = ("cccv-1.2c", "cccv-2c", "deepc", "adaptive-deepc")


def markdown(header: list[str], rows: list[list[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])


def tables(results: evaluation.Results) -> dict[str, str]:
    board = results.leaderboard().set_index("controller")
    episodes = results.episodes.assign(good=lambda each: each.safe & (each.outcome == "charged"))
    scenarios = list(episodes.scenario.unique())

    def cell(name: str, scenario: str) -> str:
        own = episodes[(episodes.controller == name) & (episodes.scenario == scenario)]
        time_s = f"{own.charge_time_s[own.good].mean():.0f}"
        return (
            time_s if own.good.all() else f"{time_s} ({own.good.sum()}/{len(own)})" if own.good.any() else "✗"
        )

    def overall(name: str) -> list[str]:
        return [f"{100 * board.success_share[name]:.0f} %", f"{board.score[name]:.3f}"]

    ranks = {
        name: "ref" if pd.isna(rank) else f"{rank}{'=' * int(board.tied[name])}"
        for name, rank in board["rank"].items()
    }
    return {
        "ranking": markdown(
            ["Rank", "Controller", "Charged and safe", "Score", "Samples", "Why not"],
            [
                [ranks[name], f"`{name}`", *overall(name), f"{board.samples[name]:,}", board.remark[name]]
                for name in ranks
            ],
        ),
        "matrix": markdown(
            ["Controller", *scenarios],
            [[f"`{name}`", *(cell(name, each) for each in scenarios)] for name in ranks],
        ),
        "headline": markdown(
            [
                "Controller",
                "Charge time on `paper` (s)",
                "All ten scenarios: charged and safe",
                "Score",
            ],
            [[f"`{name}`", cell(name, "paper"), *overall(name)] for name in ranks if name in HEADLINERS],
        ),
    }


def with_tables(text: str, results: evaluation.Results) -> str:
    """`text`, with each table between its pair of comments made anew."""
    made = tables(results)
    pattern = r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)"
    return re.sub(pattern, lambda found: f"{found[1]}\n{made[found[2]]}\n{found[3]}", text, flags=re.DOTALL)


def main(folder: Path) -> None:
    results = evaluation.load_results(folder)
    for name in ("episodes.csv", "run.json"):
        shutil.copy(folder / name, STORED)
    for page in PAGES:
        page.write_text(with_tables(page.read_text(encoding="utf-8"), results), encoding="utf-8")
    charges = {name: results.trajectory("paper", name, 0) for name in PICTURED}
    evaluation.plot_charges(charges, load_scenario("paper").limits).savefig(
        ROOT / "docs/img/charges.png", dpi=90
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
