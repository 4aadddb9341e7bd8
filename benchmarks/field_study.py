"""Studies of the field suite, on seeds from 500 and the offline data of seed 500, which no tuning used.

Usage: python benchmarks/field_study.py [mismatch] [unseen] [ablation] [filter]
By default it runs them all.
"""

import functools
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from gp_mpc_study import Random
from matplotlib.figure import Figure

import controllers
from bfc_gym import SUITES, Dataset, Lab, Scenario, collect_data, load_scenario
from bfc_gym.cell import lg_m50
from bfc_gym.env import BatteryChargeEnv
from controllers.toolkit.episode import play

IMAGE = Path(__file__).parents[1] / "docs" / "img" / "field-mismatch.png"
FIRST_SEED = 500
ESTIMATORS = ("gp-mpc", "nmpc")
DIFFUSIVITY_FACTORS = (1.0, 0.85, 0.7, 0.55, 0.4)
NO_FAIL_SAFE = {
    "monitor": None,
    "unexplained_share": 0.0,
    "usual_variance_ratio": np.inf,
    "use_wide_prior": False,
    "opening_margin_v": 0.0,
    "guard_core": False,
}


def tuned(name: str, factor: float) -> dict[str, Any]:
    return {"cell": {"tuning": {name: factor * lg_m50.TUNING[name]}}}


def with_parameters(factors: dict[str, float]) -> dict[str, Any]:
    values = lg_m50.parameters()
    return {"cell": {"parameters": {name: factor * values[name] for name, factor in factors.items()}}}


def unseen_changes() -> dict[str, dict[str, Any]]:
    """Return kinds of change that no scenario draws, and that no controller was tuned on."""
    return {
        "Electrolyte conductivity x 0.7": tuned("electrolyte_conductivity", 0.7),
        "Thermodynamic factor x 1.3": tuned("thermodynamic_factor", 1.3),
        "Anode particle radius x 1.2": with_parameters({"Negative particle radius [m]": 1.2}),
        "Anode porosity x 0.85": with_parameters({"Negative electrode porosity": 0.85}),
        "Cathode porosity x 0.85": with_parameters({"Positive electrode porosity": 0.85}),
        "Air and cell at 10 to 14 °C": {
            "ambient_c": 12.0,
            "initial_temperature_c": 12.0,
            "conditions": {"ambient_spread_k": 2.0, "initial_temperature_spread_k": 2.0},
        },
        "The thermistor reads 3 K high": {"sensors": {"temperature_bias_k": 3.0}},
    }


#: Larger changes of the kinds that the scenario draws. `gp-mpc` was tuned on these, on other seeds.
LARGER_CHANGES: dict[str, dict[str, Any]] = {
    "Electrolyte diffusivity x 0.7": {"conditions": {"electrolyte_diffusivity_factor": 0.7}},
    "Anode diffusivity x 0.6": {"conditions": {"anode_diffusivity_factor": 0.6}},
    "Cathode kinetics x 2": {"conditions": {"cathode_kinetics_factor": 2.0}},
    "Anode material lost x 1.8": {"conditions": {"anode_loss": 0.11}},
}


class Result(NamedTuple):
    """The episodes that were charged and safe, and the geometric mean of the time over the oracle's."""

    good: int
    episodes: int
    time_ratio: float
    lowest_anode_v: float

    def __str__(self) -> str:
        return f"{self.good}/{self.episodes}, {self.time_ratio:.2f}, {1e3 * self.lowest_anode_v:+.0f} mV"


@functools.cache
def offline_data(scenario: str) -> Dataset:
    return collect_data(scenario, FIRST_SEED)


@functools.cache
def trained(name: str, scenario: str, **changes: Any) -> controllers.Controller:
    """Return a controller that has learned from a built-in scenario, with some of its settings changed."""
    controller: Any = controllers.SafetyFilter(Random()) if name == "filter" else controllers.make(name)
    controller.settings = replace(controller.settings, **changes)
    task = BatteryChargeEnv(scenario).task
    controller.fit(task, offline_data(scenario))
    with Lab(scenario, FIRST_SEED) as lab:
        controller.train(task, lab)
    return controller


def with_fail_safe(name: str, scenario: str, changes: dict[str, Any]) -> controllers.Controller:
    """Return a trained estimator with some settings of its fail-safe changed."""
    if not changes:
        return trained(name, scenario)
    untrained: Any = controllers.make(name)
    return trained(name, scenario, fail_safe=replace(untrained.settings.fail_safe, **changes))


def charge(controller: Any, env: BatteryChargeEnv, seed: int) -> list[dict[str, Any]]:
    start = env.reset(seed=seed)
    controller.reset(env.task, seed)
    return [step.info for step in play(controller, env, *start)]


@functools.cache
def oracle_time_s(scenario: Scenario, seed: int) -> float:
    env = BatteryChargeEnv(scenario)
    oracle: Any = controllers.make("oracle")
    oracle.attach(env)
    return charge(oracle, env, seed)[-1].get("charge_time_s", np.nan)


def result_of(controller: controllers.Controller, scenario: Scenario, episodes: int) -> Result:
    env = BatteryChargeEnv(scenario)
    good = 0
    ratios = []
    lowest_v = np.inf
    for seed in range(FIRST_SEED, FIRST_SEED + episodes):
        infos = charge(controller, env, seed)
        if infos[-1]["outcome"] == "charged":
            ratios.append(infos[-1]["charge_time_s"] / oracle_time_s(scenario, seed))
            if not any(info["cost"] for info in infos):
                good += 1
        lowest_v = min(lowest_v, *(info["lowest_anode_potential_v"] for info in infos))
    return Result(good, episodes, float(np.exp(np.nanmean(np.log(ratios)))), lowest_v)


def mismatch() -> None:
    """Plot safety and time on the lab's new cells with less and less electrolyte diffusivity."""
    entries = {name: trained(name, "aged-fleet") for name in (*ESTIMATORS, "safe-rl", "protocol")}
    entries["gp-mpc without its fail-safe"] = with_fail_safe("gp-mpc", "aged-fleet", NO_FAIL_SAFE)
    new_cells = load_scenario("aged-fleet").in_lab
    scenarios = [
        new_cells.replace(conditions={"electrolyte_diffusivity_factor": each}) for each in DIFFUSIVITY_FACTORS
    ]
    figure = Figure(figsize=(9, 3.3), layout="constrained")
    safety, speed = figure.subplots(1, 2, sharex=True)
    for (name, controller), marker in zip(entries.items(), "os^Dx", strict=True):
        results = [result_of(controller, scenario, episodes=10) for scenario in scenarios]
        print(f"| {name} | {' | '.join(map(str, results))} |", flush=True)
        style = {"marker": marker, "fillstyle": "none", "linestyle": "--" if "without" in name else "-"}
        safety.plot(
            DIFFUSIVITY_FACTORS, [100 * each.good / each.episodes for each in results], label=name, **style
        )
        speed.plot(DIFFUSIVITY_FACTORS, [each.time_ratio for each in results], **style)
    safety.set(ylabel="Charged and safe (%)", ylim=(-5, 105))
    speed.set(ylabel="Time over the oracle's")
    speed.axhline(1.0, color="grey", linewidth=0.8)
    for axes in (safety, speed):
        axes.set(xlabel="Electrolyte diffusivity, relative to the lab's", xticks=DIFFUSIVITY_FACTORS)
    safety.invert_xaxis()
    figure.legend(loc="outside upper center", ncols=len(entries), frameon=False)
    figure.savefig(IMAGE, dpi=100)


def unseen() -> None:
    """Print how the estimators do on the aged fleet with one more change, which its logs do not have."""
    for title, changes in (unseen_changes() | LARGER_CHANGES).items():
        scenario = load_scenario("aged-fleet").replace(**changes)
        results = [result_of(trained(name, "aged-fleet"), scenario, episodes=10) for name in ESTIMATORS]
        print(f"| {title} | {' | '.join(map(str, results))} |", flush=True)


def ablation() -> None:
    """Print what each part is worth, on the cells for which it is there."""
    # Nothing in this task says that the cell is not the lab's, so the innovations alone have to show it.
    unannounced = load_scenario("blind-plating").replace(conditions={"electrolyte_diffusivity_factor": 0.8})
    # With their margins on the anode, the estimators seldom reach the scenario's own limit on the core.
    cooler_core = load_scenario("ten-minute").replace(limits={"max_core_temperature_c": 45.0})
    changed = {"blind-plating": unannounced, "ten-minute": cooler_core}
    parts: dict[str, dict[str, dict[str, Any]]] = {
        "aged-fleet": {"the wide prior": {"use_wide_prior": False}},
        "faulty-sensors": {"the plausibility monitor": {"monitor": None}},
        "ten-minute": {"the core's observer": {"guard_core": False}},
        "blind-plating": {
            "the unexplained voltage": {"unexplained_share": 0.0},
            "the wider interval": {"usual_variance_ratio": np.inf},
            "the wide prior": {"use_wide_prior": False},
            "the opening's margin": {"opening_margin_v": 0.0},
            "the test for polarisation": {"alarm_polarisation_score": np.inf},
            "the whole fail-safe": NO_FAIL_SAFE,
        },
    }
    for lab, variants in parts.items():
        scenario = changed.get(lab, load_scenario(lab))
        episodes = 10 if lab == "blind-plating" else 20
        for title, changes in {"nothing": {}, **variants}.items():
            results = [
                result_of(with_fail_safe(name, lab, changes), scenario, episodes) for name in ESTIMATORS
            ]
            print(f"| `{lab}` | {title} | {' | '.join(map(str, results))} |", flush=True)

    gp_mpc: Any = controllers.make("gp-mpc")
    without_logs = {"discrepancy": replace(gp_mpc.settings.discrepancy, learn_from_fleet=False)}
    gp_variants: dict[str, dict[str, Any]] = {
        "the fleet logs": without_logs,
        "nothing, with the probe": {"probe": True},
    }
    for title, changes in gp_variants.items():
        result = result_of(
            trained("gp-mpc", "aged-fleet", **changes), load_scenario("aged-fleet"), episodes=20
        )
        print(f"| `aged-fleet` | {title} | {result} | |", flush=True)


def random_policy() -> None:
    """Print how a random policy does behind the safety filter."""
    for name in SUITES["field"]:
        print(
            f"| `{name}` | {result_of(trained('filter', name), load_scenario(name), episodes=34)} |",
            flush=True,
        )


STUDIES = {"mismatch": mismatch, "unseen": unseen, "ablation": ablation, "filter": random_policy}

if __name__ == "__main__":
    for study in sys.argv[1:] or STUDIES:
        STUDIES[study]()
