"""Whole charges of protocols on the lab's cells."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bfc_gym.data.lab import Lab
from bfc_gym.problem.limits import SOC_TOLERANCE
from bfc_gym.problem.signals import OBSERVED
from controllers.feedback.protocol.rules import Protocol, Readings

_LANES = 32


@dataclass(frozen=True)
class Trials:
    #: Seconds or Ah, by trial.
    objective: np.ndarray
    #: How far each went past the plating limit. Negative is within.
    plating_v: np.ndarray
    #: How badly each failed otherwise: 0 if it did not, and about 1 for a kelvin, 10 mV or 1 % of SOC.
    other_faults: np.ndarray
    #: How far each went past the temperature limit. Negative is within.
    hot_k: np.ndarray
    #: The SOC that was missing at the time limit. If none was, less what the time left could have added.
    short_soc: np.ndarray
    #: Every step: the readings before it, and its current and the anode's room.
    readings: Readings
    c_rate: np.ndarray
    anode_room_v: np.ndarray


def run_trials(lab: Lab, protocol: Protocol, cells: Sequence[int]) -> Trials:
    """A trial for each seed of `cells`. Knobs that have rows have one for each trial.

    A lane that ends takes the next trial, so that few of the lab's steps are wasted.
    """
    task, count = protocol.task, len(cells)
    limits, lanes = task.limits, min(count, _LANES)
    floor_v = -1.0 if limits.min_anode_potential_v is None else limits.min_anode_potential_v
    envs: Any = lab.make_vec(lanes, "Disabled")
    trial, begun = np.arange(lanes), lanes
    observations, infos = envs.reset(seed=cells[:lanes])
    time_s, last_c = np.zeros(lanes), np.full(lanes, np.nan)
    # The last entries are for lanes that have run out of trials.
    objective, plating_v, faults = np.zeros(count + 1), np.full(count + 1, -np.inf), np.zeros(count + 1)
    short_soc, steps = np.zeros(count + 1), []
    hot_k = np.full(count + 1, -np.inf)
    finish_s, last_c_rate = np.zeros((2, count + 1))
    while (live := trial < count).any():
        seen = {
            signal.name: column
            for signal, column in zip(OBSERVED[:4], observations.T.astype(float), strict=False)
        }
        at = Readings(time_s, **seen, warming_k=np.nan_to_num(seen["temperature_c"] - last_c))
        knobs = {
            name: each[trial % count] if each.ndim > 1 else each for name, each in protocol.knobs.items()
        }
        c_rate, thermal_w = replace(protocol, knobs=knobs).inputs(at)
        observations, _, terminated, truncated, infos = envs.step(
            task.to_action(c_rate * live, thermal_w * live)
        )
        time_s, last_c, excess = infos["time_s"], seen["temperature_c"], infos["excess"]

        room_v = (
            infos.get("lowest_anode_potential_v", infos["anode_potential_v"])
            - floor_v
            + limits.voltage_tolerance_v
        )
        plating_v[trial] = np.maximum(plating_v[trial], -room_v)
        hottest_c = infos.get("highest_temperature_c", infos["temperature_c"])
        hot_k[trial] = np.maximum(hot_k[trial], hottest_c - limits.max_temperature_c)
        fault = excess["temperature_high"] + 100 * (excess["voltage_high"] + excess["soc"])
        fault += excess["temperature_low"] * ("temperature_low" not in limits.advisory)
        faults[trial] = np.maximum(faults[trial], fault)
        flowing = infos["c_rate"] > 0
        finish_s[trial[flowing]], last_c_rate[trial[flowing]] = time_s[flowing], infos["c_rate"][flowing]
        steps.append(np.array([*at, infos["c_rate"], room_v])[:, live])
        for lane in np.flatnonzero(ended := terminated | truncated):
            is_charged = infos["outcome"][lane] == "charged"
            spent = (
                infos["sei_loss_ah"] if task.deadline_s else infos["charge_time_s"] if is_charged else time_s
            )
            objective[trial[lane]] = spent[lane]
            missing_soc = task.target_soc - SOC_TOLERANCE - infos["soc"][lane]
            faults[trial[lane]] += 0 if is_charged or task.deadline_s else max(100 * missing_soc, 0.01)
            spare_soc = (time_s[lane] - finish_s[trial[lane]]) / 3600 * last_c_rate[trial[lane]]
            short_soc[trial[lane]] = missing_soc - spare_soc * is_charged
            trial[lane], begun = min(begun, count), begun + 1
        if ended.any():
            seeds = [cells[each % count] for each in trial.tolist()]
            observations, _ = envs.reset(seed=seeds, options={"reset_mask": ended})
            time_s, last_c = np.where(ended, 0.0, time_s), np.where(ended, np.nan, last_c)
    *readings, c_rate, room_v = np.hstack(steps)
    return Trials(
        objective[:-1],
        plating_v[:-1],
        faults[:-1],
        hot_k[:-1],
        short_soc[:-1],
        Readings(*readings),
        c_rate,
        room_v,
    )
