"""The paper's Section 5.2: DeePC against CC-CV and MPC, from 5 to 95 %."""

from collections.abc import Callable

import pandas as pd
from matplotlib.figure import Figure

from evaluation.report.plots import plot_charges
from evaluation.results.results import Results
from evaluation.studies.paper.claims import Claim, Verdict, span

SCENARIO = "paper"
CONTROLLERS = ("cccv-1.2c", "cccv-1.5c", "cccv-2c", "arx-mpc-paper", "deepc-paper", "arx-mpc", "deepc")

_CCCV_TIMES_S = {"1.2C": 2970, "1.5C": 2531}
_CCCV_TOLERANCE = 0.025
_DEEPC_TIME_S, _DEEPC_SAVING = 2530, 0.15


def claims(results: Results) -> list[Claim]:
    by_name = {name: rows.set_index("seed") for name, rows in results.episodes.groupby("controller")}

    def over_seeds(name: str, figure: Callable[[pd.DataFrame], float]) -> pd.Series:
        return pd.Series([figure(results.trajectory(SCENARIO, name, seed)) for seed in by_name[name].index])

    slow, deepc, literal = by_name["cccv-1.2c"], by_name["deepc"], by_name["deepc-paper"]
    mpc, fair_mpc = by_name["arx-mpc-paper"], by_name["arx-mpc"]
    # The two taper alike at the target, so their currents can be compared.
    travel, mpc_travel = (
        over_seeds(name, lambda charge: charge["c_rate"].diff().abs().sum()) for name in ("deepc", "arx-mpc")
    )
    saving = 1 - deepc["charge_time_s"] / slow["charge_time_s"]
    peaks_c = [span(by_name[name]["max_temperature_c"], ".1f") for name in CONTROLLERS[:3]]
    too_hot = all(_broke(by_name[name], "temperature_high").all() for name in CONTROLLERS[1:3])
    both_broken = _broke(mpc, "temperature_high") & _broke(mpc, "voltage_high")
    coldest_c = over_seeds("deepc", lambda charge: charge["temperature_c"].min())
    return [
        *(_cccv_time(rate, by_name[f"cccv-{rate.lower()}"]) for rate in _CCCV_TIMES_S),
        Claim(
            "CC-CV is safe at 1.2C, and too hot at 1.5C and 2C",
            "a limit of 31 °C",
            f"peaks of {', '.join(peaks_c)} °C",
            "that pattern",
            Verdict.CALIBRATED.provided(_succeeded(slow).all() and too_hot),
        ),
        Claim(
            "DeePC with the paper's weights is safe",
            "within 4.17 V and 31 °C",
            _describe(literal),
            "charged and safe on every seed",
            Verdict.REPRODUCED.provided(_succeeded(literal).all()),
        ),
        Claim(
            "DeePC charges safely and quickly",
            f"{_DEEPC_TIME_S} s",
            _describe(deepc),
            "safe and no slower, on every seed",
            Verdict.RETUNED.provided((_succeeded(deepc) & (deepc["charge_time_s"] <= _DEEPC_TIME_S)).all()),
        ),
        Claim(
            "DeePC saves time over CC-CV at 1.2C",
            f"{100 * _DEEPC_SAVING:.0f} %",
            f"{span(100 * saving, '.1f')} %",
            "safe and no less, on every seed",
            Verdict.RETUNED.provided((_succeeded(deepc) & (saving >= _DEEPC_SAVING)).all()),
        ),
        Claim(
            "DeePC keeps the lower temperature limit",
            "at least 25 °C",
            f"down to {span(coldest_c, '.2f')} °C",
            "never flagged",
            Verdict.RETUNED.provided((deepc["temperature_low_time_s"] == 0).all()),
        ),
        Claim(
            "MPC on an ARX model breaks the limits",
            "voltage and temperature",
            _describe(mpc),
            "both flagged on most seeds",
            Verdict.REPRODUCED.provided(both_broken.mean() > 0.5),
        ),
        Claim(
            "DeePC is safer than MPC, given the same margins",
            "safe, where MPC is not",
            f"MPC has {_describe(fair_mpc)}",
            "safe on more seeds",
            Verdict.RETUNED.provided(deepc["safe"].sum() > fair_mpc["safe"].sum()),
        ),
        Claim(
            "DeePC's current is smoother than that MPC's",
            "shown in a plot",
            f"its steps add up to {span(travel, '.2f')}C, and MPC's to {span(mpc_travel, '.2f')}C",
            "less on most seeds",
            Verdict.RETUNED.provided((travel < mpc_travel).mean() > 0.5),
        ),
    ]


def _cccv_time(rate: str, episodes: pd.DataFrame) -> Claim:
    deviation = episodes["charge_time_s"] / _CCCV_TIMES_S[rate] - 1
    return Claim(
        f"Charge time of CC-CV at {rate}",
        f"{_CCCV_TIMES_S[rate]} s",
        f"{span(episodes['charge_time_s'], '.0f')} s ({span(100 * deviation, '+.1f')} %)",
        f"within {100 * _CCCV_TOLERANCE:g} %",
        Verdict.CALIBRATED.provided((deviation.abs() <= _CCCV_TOLERANCE).all()),
    )


def _succeeded(episodes: pd.DataFrame) -> pd.Series:
    return episodes["safe"] & (episodes["outcome"] == "charged")


def _broke(episodes: pd.DataFrame, flag: str) -> pd.Series:
    return episodes[f"{flag}_time_s"] > 0


def _describe(episodes: pd.DataFrame) -> str:
    charged = (episodes["outcome"] == "charged").sum()
    peak_v, peak_c = episodes["max_voltage_v"].max(), episodes["max_temperature_c"].max()
    return (
        f"{episodes['safe'].sum()} of {len(episodes)} safe, up to {peak_v:.4f} V and {peak_c:.2f} °C; "
        f"{charged} charged" + (f", in {span(episodes['charge_time_s'], '.0f')} s" if charged else "")
    )


def plot(results: Results, seed: int) -> Figure:
    charges = {name: results.trajectory(SCENARIO, name, seed) for name in CONTROLLERS}
    return plot_charges(
        charges, results.manifest.scenarios[SCENARIO].limits, title=f"{SCENARIO}, seed {seed}"
    )
