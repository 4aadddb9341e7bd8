"""One episode: a fresh controller on a fresh environment, recorded step by step. Runs in a worker."""

import time
from typing import Any

import numpy as np

from bfc_gym.data.dataset import Dataset
from bfc_gym.problem.limits import FLAGS
from bfc_gym.problem.scenario import Scenario
from controllers.base import Controller
from controllers.plugins.loading import behind_filter, build, describe_error
from controllers.toolkit.episode import play, seed_globals
from evaluation.ranking.metrics import INFO_COLUMNS, TRACE_COLUMNS, measure
from evaluation.results.trajectory_files import Episode
from evaluation.running.entries import Entry, imported, is_oracle
from evaluation.support.text import printable

_warm_scenarios: set[str] = set()


def _new_env(scenario: Scenario) -> Any:
    from bfc_gym.env import BatteryChargeEnv

    return BatteryChargeEnv(scenario, engine="fast")


def warm_up(scenario: Scenario) -> None:
    """Load the cell and the engine, which raises `InputError` if the scenario is impossible."""
    if scenario.fingerprint() not in _warm_scenarios:
        env = _new_env(scenario)
        env.reset(seed=0)
        env.step(env.to_action(0.0))
        _warm_scenarios.add(scenario.fingerprint())


def offline_data(scenario: Scenario, seed: int) -> Dataset:
    from bfc_gym.data.excitation import collect_data

    return collect_data(scenario, seed)


def run_episode(entry: Entry, scenario: Scenario, seed: int, data: Dataset | None) -> Episode:
    started = time.perf_counter()
    env = _new_env(scenario)
    steps: list[dict[str, float]] = []
    row: dict[str, Any] = {}
    stage = "loading"
    try:
        seed_globals(seed)
        with imported(entry) as (thing, arguments):
            seed_globals(seed)  # again, because an import draws numbers only the first time
            inner = build(thing, arguments)
            controller = behind_filter(inner) if entry.has_filter else inner

            stage, fit_started = "fit", time.perf_counter()
            if data is not None:
                controller.fit(env.task, data)
            row["fit_s"] = 0.0 if data is None else time.perf_counter() - fit_started
            row |= _labels([controller, inner], data)

            stage = "reset"
            if entry.is_reference and is_oracle(inner):
                inner.attach(env)  # type: ignore[attr-defined]
            observation, info = env.reset(seed=seed)
            steps.append(_record(info, np.nan, np.nan))
            controller.reset(env.task, seed)

            stage = "act at 0 s"
            for step in play(controller, env, observation, info):
                info, stage = step.info, f"act at {step.info['time_s']:g} s"
                steps.append(_record(info, step.c_rate, 1e3 * step.act_s))

            stage = "fallback_steps"
            row["fallback_steps"] = int(controller.fallback_steps)
            row |= {"outcome": info["outcome"], "charge_time_s": info.get("charge_time_s", np.nan)}
    except BaseException as error:  # `sys.exit()` in a controller is a fault like any other
        row |= Episode.failed(f"{stage}: {describe_error(error)}").row
    trace = {name: np.array([step[name] for step in steps]) for name in TRACE_COLUMNS} if steps else {}
    metrics = measure(trace, scenario.limits) if steps else {}
    if row["outcome"] == "error":
        metrics.pop("stage_cost", None)  # the cost of half a charge would look good
    return Episode(metrics | row, trace, time.perf_counter() - started)


def _labels(layers: list[Controller], data: Dataset | None) -> dict[str, Any]:
    """The note and the sample count, from the outermost layer that states each."""
    notes = [getattr(layer, "note", None) for layer in layers]
    counts = [getattr(layer, "samples", None) for layer in layers]
    stated = (int(count) for count in counts if isinstance(count, int | np.integer))
    return {
        "note": next((printable(note)[:300] for note in notes if note and isinstance(note, str)), ""),
        "samples": next(stated, data.samples if data else 0),
    }


def _record(info: dict[str, Any], requested_c_rate: float, act_ms: float) -> dict[str, float]:
    return {
        **{name: float(info.get(name, np.nan)) for name in INFO_COLUMNS},
        "requested_c_rate": requested_c_rate,
        "act_ms": act_ms,
        **{f"{flag}_violated": bool(info["violations"][flag]) for flag in FLAGS},
        **{f"{flag}_excess": float(info["excess"][flag]) for flag in FLAGS},
    }
