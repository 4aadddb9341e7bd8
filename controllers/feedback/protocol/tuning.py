"""How the lab makes a protocol: it maps the plating limit, tunes the knobs, and sets the last margin."""

from dataclasses import replace

import numpy as np

from bfc_gym.data.lab import Lab
from bfc_gym.problem.task import Task
from controllers.feedback.protocol.rules import FEATURES, KNOBS, SOC_KNOTS, Protocol
from controllers.feedback.protocol.trials import Trials, run_trials

# Near its limit, graphite falls by about this much when the current grows e-fold. It only sizes steps.
_VOLTS_PER_E_FOLD = 0.07
_MAPPING_CELLS = (32, 32, 64, 64, 128, 128)
# The share of the weight that a table gives to the cells that could take more than it allows.
_EXPECTILE = 0.002
_POOL, _HARD_CELLS, _TYPICAL_CELLS, _STAGES, _POPULATION = 192, 8, 4, 3, 10
_LEVEL = np.arange(FEATURES) < SOC_KNOTS


def tune(task: Task, lab: Lab, generations: int, risk: float) -> Protocol:
    level = np.log(2 * task.limits.max_c_rate) * _LEVEL
    knobs = {name: np.array(first) for name, (first, _) in KNOBS.items()}
    protocol = Protocol(task, level, level, np.zeros(FEATURES), (0.0, 0.0), knobs)
    if _plates(task):
        protocol = _mapped(lab, _derated(protocol, np.log(0.15)))
    if task.deadline_s is not None:
        protocol = replace(protocol, knobs=knobs | {"setpoint_below_k": np.linspace(30.0, 10.0, 5)})
    return _with_margin(lab, _optimised(lab, protocol, generations, risk), risk)


def _plates(task: Task) -> bool:
    return task.limits.min_anode_potential_v is not None


def _mapped(lab: Lab, protocol: Protocol) -> Protocol:
    """Fit the tables to the low edge of the currents that the cells could have taken, and charge again."""
    task = protocol.task
    for cells in _MAPPING_CELLS:
        # The map is of the quickest charge, whatever the objective, at any temperature that may be chosen.
        hurried = {"log_pace": np.full(5, 5.0), "start_share": np.zeros(1)}
        if task.deadline_s is not None:
            hurried["setpoint_below_k"] = np.linspace(3, 35, cells)[:, None]
        trials = run_trials(lab, replace(protocol, knobs=protocol.knobs | hurried), range(cells))
        limits, at = task.limits, trials.readings
        # The first ramp says little of the limit.
        steady = (trials.c_rate > 0.01 * limits.max_c_rate) & (trials.c_rate < 1.3 * at.c_rate)
        room = np.clip(trials.anode_room_v[steady] / _VOLTS_PER_E_FOLD, -1, 1)
        possible, voltage_v = np.log(trials.c_rate[steady]) + room, at.voltage_v[steady]
        protocol = replace(protocol, temperatures_c=tuple(np.quantile(at.temperature_c[steady], [0, 1])))
        features = protocol.features(at)[steady]
        voltage_table, mean_table = (_fit(features, values) for values in (voltage_v, possible))
        above_v, spare = voltage_v - features @ voltage_table, possible - features @ mean_table
        per_v = max(-(above_v @ spare) / (above_v @ above_v), 0.0)
        protocol = replace(
            protocol,
            current_table=mean_table + _edge(features, spare, 0.9),
            derated_table=mean_table + _edge(features, spare + per_v * above_v, _EXPECTILE),
            voltage_table=voltage_table,
            knobs=protocol.knobs | {"derating_per_v": np.full(2, per_v)},
        )
    return protocol


def _fit(features: np.ndarray, values: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
    weighted = features.T * weights
    return np.linalg.solve(weighted @ features + 1e-6 * np.eye(len(weighted)), weighted @ values)


def _edge(features: np.ndarray, values: np.ndarray, expectile: float) -> np.ndarray:
    """A table of an expectile of `values` by SOC alone, by reweighted least squares."""
    features, table = features * _LEVEL, np.zeros(FEATURES)
    for _ in range(20):
        table = _fit(features, values, np.where(values > features @ table, expectile, 1 - expectile))
    return table


def _optimised(lab: Lab, protocol: Protocol, generations: int, risk: float) -> Protocol:
    """CMA-ES on a few typical cells, and on those of a large pool that come nearest to failing."""
    from cmaes import CMA

    task = protocol.task
    sizes = _sizes(task)
    edges = np.cumsum([len(protocol.knobs[name]) for name in sizes])

    def moved(steps: np.ndarray) -> Protocol:
        parts = zip(sizes.items(), np.split(steps, edges[:-1], axis=-1), strict=True)
        return replace(
            protocol,
            knobs=protocol.knobs | {name: protocol.knobs[name] + size * part for (name, size), part in parts},
        )

    optimiser = CMA(np.zeros(edges[-1]), 1.0, seed=0, population_size=_POPULATION)
    for generation in range(generations):
        if generation % -(-generations // _STAGES) == 0:
            pool = run_trials(lab, moved(optimiser.mean), range(_POOL))
            cells = [*range(_TYPICAL_CELLS), *_hardest(pool, task, _HARD_CELLS)]
        candidates = np.array([optimiser.ask() for _ in range(_POPULATION)])
        trials = run_trials(lab, moved(candidates.repeat(len(cells), axis=0)), cells * _POPULATION)
        objective, plating_v, faults = (
            each.reshape(_POPULATION, -1)
            for each in (trials.objective, trials.plating_v, trials.other_faults)
        )
        # The last margin will trade plating for time at this rate, so room is worth as much as excess costs.
        edge = np.sort(plating_v)[:, -max(1, round(2 * risk * _POOL)) :].mean(axis=1) / _VOLTS_PER_E_FOLD
        plating = edge + 3 * edge**2 if task.deadline_s is None else np.maximum(edge + 0.02, 0)
        fitness = np.log(objective[:, :_TYPICAL_CELLS]).mean(axis=1) + 0.05 * np.sqrt(faults).sum(axis=1)
        fitness += plating * _plates(task)
        if task.deadline_s is not None:  # and it will buy what is missing, at about half a percent for each
            short_soc = trials.short_soc.reshape(_POPULATION, -1).max(axis=1)
            fitness += 0.5 * np.maximum(short_soc, -0.01) + 50 * np.maximum(short_soc, 0) ** 2
        optimiser.tell(list(zip(candidates, fitness.tolist(), strict=True)))
    return moved(optimiser.mean)


def _sizes(task: Task) -> dict[str, float]:
    """The knobs that matter to `task`, with the size of their first changes."""
    sizes = {name: size for name, (_, size) in KNOBS.items()}
    unused = ["setpoint_below_k", "log_band_k"] * (not task.thermal.exists)
    if task.deadline_s is None:
        unused += ["start_share", "log_pace", "soc_reserve"]
    else:
        sizes["setpoint_below_k"] = 3.0
        unused += ["current_trim", "trim_per_10_k", "log_volts_per_c", "log_c_per_k", "heat_margin_k"]
    return {name: size for name, size in sizes.items() if name not in unused}


def _hardest(pool: Trials, task: Task, count: int) -> list[int]:
    """The trials that came nearest to failing, mostly in the way that is likeliest."""
    rankings = [
        pool.other_faults + 1e-6 * pool.objective / pool.objective.max(),
        pool.plating_v,
        pool.short_soc,
    ]
    shares = [2, 6, 0] if task.deadline_s is None else [1, 2, 5]
    return [
        trial
        for ranking, share in zip(rankings, shares, strict=True)
        for trial in np.argsort(-ranking)[: count * share // 8].tolist()
    ]


def _with_margin(lab: Lab, protocol: Protocol, risk: float) -> Protocol:
    """Scale the ceilings, and any reserve for a deadline, until only `risk` of some fresh cells fail."""
    task, cells = protocol.task, np.arange(_POOL, 3 * _POOL)
    allowed = int(risk * len(cells))
    for _ in range(3):
        trials = run_trials(lab, protocol, cells.tolist())
        if task.deadline_s is None:
            room_v = -np.sort(trials.plating_v)[-allowed - 1]
            protocol = _derated(protocol, min(room_v / _VOLTS_PER_E_FOLD, 0.1) * _plates(task))
        else:
            protocol = _derated(protocol, min(-trials.plating_v.max() / _VOLTS_PER_E_FOLD, 0.0))
            reserve = protocol.knobs["soc_reserve"] + max(
                np.sort(trials.short_soc)[-allowed // 2 - 1] + 0.001, 0.0
            )
            protocol = replace(protocol, knobs=protocol.knobs | {"soc_reserve": reserve})
        hardest = _hardest(trials, task, max(40, 4 * allowed))
        if task.thermal.exists:  # the heater may overheat none of them
            hardest += np.argsort(trials.hot_k)[-8:].tolist()
            cooler = protocol.knobs["setpoint_below_k"] + max(trials.hot_k.max(), 0.0)
            protocol = replace(protocol, knobs=protocol.knobs | {"setpoint_below_k": cooler})
        cells = cells[np.unique(hardest)]
    return protocol


def _derated(protocol: Protocol, log_factor: float) -> Protocol:
    shift = log_factor * _LEVEL
    return replace(
        protocol, current_table=protocol.current_table + shift, derated_table=protocol.derated_table + shift
    )
