"""The paper's Section 5.3: DeePC against PCA-DeePC from 49 to 80 %, and the cost against l."""

import pandas as pd
from matplotlib.figure import Figure

from controllers.registry import PAPER_DEEPC
from evaluation.report.plots import COLOURS, Style, draw_charges, tidy
from evaluation.results.results import Results
from evaluation.studies.paper.claims import Claim, Verdict, span
from evaluation.support.text import two_digits

SCENARIO = "paper-short"
FULL_L, PAPER_L = PAPER_DEEPC["columns"], 700
SIZES = (240, 300, 400, PAPER_L, 1200)

#: Each weighting's full problem, and its reduction to the paper's l.
PAIRS = {
    "the paper's weights": ("deepc-paper", f"pca-{PAPER_L}-paper"),
    "our weights": (f"first-{FULL_L}", f"pca-{PAPER_L}"),
}
_METHODS = {"pca": "PCA", "first": "The first l columns"}
_PAIR_COLOURS = ((COLOURS[1], "#000000"), (COLOURS[4], COLOURS[5]))

_PAPER_COST = 261813.25
_COST_TOLERANCE, _SAME_COST, _STEADY_COST = 0.025, 1e-6, 1e-3


def controllers() -> dict[str, str]:
    # Thinning the constraints is no part of the paper's reduction, so it is turned off.
    pca = "pca-deepc,dense_steps=none"
    paper_options = ",".join(f"{name}={value}" for name, value in PAPER_DEEPC.items())
    return {
        "deepc-paper": "deepc-paper",
        f"pca-{PAPER_L}-paper": f"{pca},l={PAPER_L},{paper_options}",
        **{f"pca-{size}": f"{pca},l={size},columns={FULL_L}" for size in (*SIZES, FULL_L)},
        **{f"first-{size}": f"deepc,columns={size}" for size in (*SIZES, FULL_L)},
    }


def sweep(episodes: pd.DataFrame) -> pd.DataFrame:
    """A row for each method, l and seed, with the cost relative to that seed's full problem."""
    rows = episodes[episodes["controller"].str.fullmatch(r"(pca|first)-\d+")]
    parts = rows["controller"].str.split("-")
    full = rows[rows["controller"] == f"first-{FULL_L}"].set_index("seed")["stage_cost"]
    rows = rows.assign(
        method=parts.str[0],
        l=parts.str[1].astype(int),
        cost_change=rows["stage_cost"] / rows["seed"].map(full) - 1,
    )
    return rows[["method", "l", "seed", "outcome", "safe", "charge_time_s", "stage_cost", "cost_change"]]


def claims(episodes: pd.DataFrame) -> list[Claim]:
    costs = episodes.pivot(index="seed", columns="controller", values="stage_cost")
    deviation = costs["deepc-paper"] / _PAPER_COST - 1
    gap = max((costs[reduced] / costs[full] - 1).abs().max() for full, reduced in PAIRS.values())
    by_method = dict(iter(sweep(episodes).groupby("method")))
    pca, first = (by_method[method]["cost_change"].abs().max() for method in _METHODS)
    return [
        Claim(
            "Cost of the full problem, with the paper's weights",
            f"{_PAPER_COST:.0f}",
            f"{span(costs['deepc-paper'], '.0f')} ({span(100 * deviation, '+.0f')} %)",
            f"within {100 * _COST_TOLERANCE:g} %",
            Verdict.REPRODUCED.provided((deviation.abs() <= _COST_TOLERANCE).all()),
        ),
        Claim(
            f"PCA with l = {PAPER_L} keeps that cost",
            "to 4e-08 of it",
            f"to {gap:.0e} of it, with the paper's weights and with ours",
            f"to {_SAME_COST:.0e} on every seed",
            Verdict.REPRODUCED.provided(gap <= _SAME_COST),
        ),
        Claim(
            f"With PCA the cost is steady for l from {SIZES[0]} to {FULL_L}",
            "shown in a plot",
            _describe(by_method["pca"]),
            f"within {100 * _STEADY_COST:g} % on every seed",
            Verdict.RETUNED.provided(pca <= _STEADY_COST),
        ),
        Claim(
            "With plain truncation it is not",
            "shown in a plot",
            _describe(by_method["first"]),
            f"past {100 * _STEADY_COST:g} %, and farther than with PCA",
            Verdict.RETUNED.provided(first > max(pca, _STEADY_COST)),
        ),
    ]


def _describe(rows: pd.DataFrame) -> str:
    succeeded = (rows["safe"] & (rows["outcome"] == "charged")).sum()
    return (
        f"within {two_digits(100 * rows['cost_change'].abs().max())} % of the full problem's; "
        f"{succeeded} of {len(rows)} charged and safe"
    )


def plot_pairs(results: Results, seed: int) -> Figure:
    """Each reduced problem is dotted over its full one, which it would otherwise hide."""
    charges, styles = {}, {}
    for (weights, pair), colours in zip(PAIRS.items(), _PAIR_COLOURS, strict=True):
        for method, name, colour, dashes in zip(("DeePC", "PCA"), pair, colours, ((), (2, 2)), strict=True):
            label = f"{method}, {weights}"
            charges[label], styles[label] = (
                results.trajectory(SCENARIO, name, seed),
                Style(colour, dashes, name),
            )
    limits = results.manifest.scenarios[SCENARIO].limits
    return draw_charges(
        charges, limits, styles, f"{SCENARIO}, seed {seed}: all columns against l = {PAPER_L}"
    )


def plot_sweep(rows: pd.DataFrame, title: str) -> Figure:
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots()
    for (method, label), colour, shift in zip(_METHODS.items(), COLOURS, (0.99, 1.01), strict=False):
        own = rows[rows["method"] == method]
        size, change = own["l"] * shift, 100 * own["cost_change"]
        axes.plot(change.groupby(size).median(), color=colour, label=f"{label}: each seed, and the median")
        axes.plot(size, change, "o", color=colour, ms=4, alpha=0.6, mew=0)
    # Linear near 0, so that PCA's small changes show beside truncation's large ones.
    axes.set_yscale("symlog", linthresh=0.01)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set_xscale("log")
    axes.set_xticks(sizes := sorted(set(rows["l"])), map(str, sizes))
    axes.minorticks_off()
    axes.set(xlabel="Columns l", ylabel="Cost over the full problem's (%)", title=title)
    axes.legend(frameon=False)
    tidy(axes)
    return figure
