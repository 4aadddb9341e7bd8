"""Runs the lives of docs/life.md, and rewrites its table and its two figures.

    python benchmarks/publish_life.py FOLDER [JOBS]

Read the page's text against the new table afterwards.
"""

import re
import shutil
import sys
from pathlib import Path

from evaluation.running.request import new_request
from evaluation.studies.life.run import life_settings, run_study
from evaluation.studies.life.store import CAPACITY_PLOT, LIFE_PLOT
from evaluation.studies.life.tables import Tables
from evaluation.support import defaults

DOCS = Path(__file__).parents[1] / "docs"
SCENARIO = "aged-fleet"
SEEDS = "0-2"
CC_CV = [f"cccv,c_rate={rate}" for rate in (0.4, 0.6, 0.8, 1.2)]
CONTROLLERS = [*CC_CV, "protocol", "gp-mpc", "nmpc", "safe-rl", "oracle"]
PLATING_FACTORS = {"Cycles": 1.0, "At a third of the plating rate": 1 / 3, "At three times": 3.0}


def table_of(tables: Tables) -> str:
    summary = tables.summary().set_index(["controller", "plating_factor"])
    headers = ["Controller", "Charge (min)", "Unsafe charges", *PLATING_FACTORS]
    lines = ["| " + " | ".join(headers) + " |", "|" + "---|" * len(headers)]
    for name in CONTROLLERS:
        rows = [summary.loc[(name, factor), :] for factor in PLATING_FACTORS.values()]
        cells = [
            f"`{name}`",
            f"{rows[0]['mean_charge_time_s'] / 60:.1f}",
            f"{100 * rows[0]['unsafe_share']:.0f} %",
            *(f"{row['cycles']:,.0f}" + (" (cut short)" if row["cut_short"] else "") for row in rows),
        ]
        lines.append("| " + " | ".join(cells) + " |")
    return "\n".join(lines) + "\n"


def main(folder: str, jobs: str | None = None) -> None:
    limit_s = defaults.TRAIN_TIME_LIMIT_S
    request = new_request(CONTROLLERS, SCENARIO, SEEDS, int(jobs) if jobs else None, None, limit_s, limit_s)
    variants = life_settings(defaults.MAX_CYCLES, defaults.CAPACITY_STEP, list(PLATING_FACTORS.values()))
    tables = run_study(request, variants, Path(folder), overwrite=False)
    if errors := set(tables.lives["error"]) - {""}:
        sys.exit(f"Nothing is published, because some lives failed: {errors}")
    table = table_of(tables)
    print(table)
    page = DOCS / "life.md"
    text = re.sub(r"(?m)^\| Controller \|.*\n(\|.*\n)+", table, page.read_text(encoding="utf-8"), count=1)
    page.write_text(text, encoding="utf-8")
    shutil.copyfile(Path(folder, LIFE_PLOT), DOCS / "img/life.png")
    shutil.copyfile(Path(folder, CAPACITY_PLOT), DOCS / "img/life-capacity.png")


if __name__ == "__main__":
    main(*sys.argv[1:])
