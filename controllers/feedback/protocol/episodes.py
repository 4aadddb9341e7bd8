"""Runs a protocol on the lab's cells, and measures how near each episode came to each constraint."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bfc_gym.data.lab import Lab
from bfc_gym.problem.limits import SOC_TOLERANCE, Limits
from bfc_gym.problem.objective import OBJECTIVES
from controllers.feedback.protocol.field_lab import FieldLab
from controllers.feedback.protocol.rules import ChargingProtocol
from controllers.toolkit.episode import (
    BatchController,
    BatchMeasurement,
    BatchStep,
    highest_of,
    lowest_of,
    play_batch,
)

_MOST_SUB_ENVIRONMENTS = 32
# Where there is no plating limit, margins are measured from this anode potential, which no cell reaches.
_NO_PLATING_LIMIT_V = -1.0
# One unit of violation is 1 K, 10 mV or 1 % of SOC.
_VIOLATION_PER_V = 100
_VIOLATION_PER_SOC = 100
_LEAST_TIMEOUT_VIOLATION = 0.01


@dataclass(frozen=True)
class LabEpisodes:
    """The results of a protocol on some of the lab's cells.

    Attributes:
        objective: For each episode, its time in seconds or its loss of capacity in Ah.
        plating_excess_v: For each episode, how far it passed the plating limit. It is negative if it did not.
        temperature_excess_k: The same for the upper limits on the surface and the core, whichever is worse.
        voltage_excess_v: The same for the upper voltage limit.
        violation: For each episode, how far it broke a limit on the voltage or the temperature, or fell short
            of the target without a deadline.
        soc_shortfall: For each episode, the SOC that was missing at its end. For one that was charged early,
            it is negative by the SOC that the remaining time could have added.
        episode: For each step of every episode, the index of that episode.
        measurement: For each step, the measurement before it.
        cell: For each step, the `Estimates.cell` before it.
        c_rate: For each step, its current.
        anode_margin_v: For each step, how far the anode potential stayed above the plating limit.
    """

    objective: np.ndarray
    plating_excess_v: np.ndarray
    temperature_excess_k: np.ndarray
    voltage_excess_v: np.ndarray
    violation: np.ndarray
    soc_shortfall: np.ndarray
    episode: np.ndarray
    measurement: BatchMeasurement
    cell: np.ndarray
    c_rate: np.ndarray
    anode_margin_v: np.ndarray


class _BatchProtocol(BatchController):
    """A protocol whose parameters may have a row for each episode."""

    def __init__(self, protocol: ChargingProtocol, sub_environments: int) -> None:
        self._protocol = protocol
        self._estimator = protocol.estimator(sub_environments)

    def reset(self, starting: np.ndarray, measurement: BatchMeasurement, infos: dict[str, Any]) -> None:
        self._estimator.reset(starting)

    def act(self, measurement: BatchMeasurement, episode: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        parameters = {
            name: values.take(episode, axis=0, mode="wrap") if values.ndim > 1 else values
            for name, values in self._protocol.parameters.items()
        }
        self.estimates = self._estimator.update(measurement)
        return replace(self._protocol, parameters=parameters).inputs(measurement, self.estimates)

    def observe(self, step: BatchStep) -> np.ndarray:
        return step.ended


def run_episodes(lab: Lab | FieldLab, protocol: ChargingProtocol, seeds: Sequence[int]) -> LabEpisodes:
    """Run one episode for each of `seeds`. A parameter that has rows has one for each episode."""
    task = protocol.task
    limits = task.limits
    objective = OBJECTIVES[task.objective]
    count = len(seeds)
    envs = lab.make_vec(min(count, _MOST_SUB_ENVIRONMENTS), "Disabled")

    def seeds_of(episode: np.ndarray) -> list[int]:
        return np.take(seeds, episode, mode="wrap").tolist()

    values = np.zeros(count)
    plating_excess_v = np.full(count, -np.inf)
    temperature_excess_k = np.full(count, -np.inf)
    voltage_excess_v = np.full(count, -np.inf)
    violation = np.zeros(count)
    soc_shortfall = np.zeros(count)
    last_flow_s = np.zeros(count)
    last_c_rate = np.zeros(count)
    records = []
    cell_records = []
    controller = _BatchProtocol(protocol, envs.num_envs)
    for step in play_batch(controller, envs, seeds_of, count):
        infos = step.infos
        active = step.active
        episodes = step.episode[active]
        anode_margin_v = _anode_margin_v(step, limits)
        records.append(np.array([step.episode, *step.before, infos["c_rate"], anode_margin_v])[:, active])
        cell_records.append(controller.estimates.cell[active])
        np.maximum.at(plating_excess_v, episodes, -anode_margin_v[active])
        np.maximum.at(temperature_excess_k, episodes, _temperature_excess_k(infos, limits)[active])
        highest_v = highest_of(infos, "voltage_v")[active]
        np.maximum.at(voltage_excess_v, episodes, highest_v - limits.max_voltage_v)
        np.maximum.at(violation, episodes, _violation(infos["excess"], limits)[active])
        flowing = active & (infos["c_rate"] > 0)
        last_flow_s[step.episode[flowing]] = infos["time_s"][flowing]
        last_c_rate[step.episode[flowing]] = infos["c_rate"][flowing]

        for index in np.flatnonzero(active & step.ended):
            episode = step.episode[index]
            # A protocol that has to stop by itself can aim only at the measured SOC.
            soc = infos["soc"][index] if task.stop_at_target else step.after.soc[index]
            soc_shortfall[episode] = task.target_soc - SOC_TOLERANCE - soc
            if infos["outcome"][index] == "charged":
                values[episode] = infos[objective.info_key][index]
                spare_hours = (infos["time_s"][index] - last_flow_s[episode]) / 3600
                soc_shortfall[episode] -= spare_hours * last_c_rate[episode]
            elif objective.has_deadline:  # the tuning has a term of its own for lateness
                values[episode] = infos[objective.info_key][index]
            else:
                values[episode] = infos["time_s"][index]
                violation[episode] += max(
                    _VIOLATION_PER_SOC * soc_shortfall[episode], _LEAST_TIMEOUT_VIOLATION
                )

    episode_of_step, *measurement, c_rate, anode_margin_v = np.hstack(records)
    return LabEpisodes(
        objective=values,
        plating_excess_v=plating_excess_v,
        temperature_excess_k=temperature_excess_k,
        voltage_excess_v=voltage_excess_v,
        violation=violation,
        soc_shortfall=soc_shortfall,
        episode=episode_of_step.astype(int),
        measurement=BatchMeasurement(*measurement),
        cell=np.vstack(cell_records),
        c_rate=c_rate,
        anode_margin_v=anode_margin_v,
    )


def _anode_margin_v(step: BatchStep, limits: Limits) -> np.ndarray:
    limit_v = _NO_PLATING_LIMIT_V if limits.min_anode_potential_v is None else limits.min_anode_potential_v
    return lowest_of(step.infos, "anode_potential_v") - limit_v + limits.voltage_tolerance_v


def _temperature_excess_k(infos: dict[str, Any], limits: Limits) -> np.ndarray:
    excess_k = highest_of(infos, "temperature_c") - limits.max_temperature_c
    if limits.max_core_temperature_c is None:
        return excess_k
    return np.maximum(excess_k, highest_of(infos, "core_temperature_c") - limits.max_core_temperature_c)


def _violation(excess: dict[str, np.ndarray], limits: Limits) -> np.ndarray:
    violation = excess["temperature_high"] + _VIOLATION_PER_V * excess["voltage_high"]
    if "temperature_low" not in limits.advisory:
        violation += excess["temperature_low"]
    return violation + excess.get("core_temperature", 0.0)
