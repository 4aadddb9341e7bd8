"""A charging protocol's tables and knobs, and what they ask of a batch of cells."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bfc_gym.problem.task import Task

SOC_KNOTS, _SLOPE_KNOTS = 9, 3
#: The columns of `features`. Those for SOC come first.
FEATURES = SOC_KNOTS + _SLOPE_KNOTS + 1

#: What the optimiser tunes: each knob's first values, and the size of its first changes. Several values are
#: knots over SOC.
KNOBS = {
    # Added to the logarithms of the two ceilings on the current.
    "current_trim": ([0.0] * 2, 0.05),
    "voltage_trim": ([0.0] * 4, 0.015),
    "trim_per_10_k": ([0.0], 0.015),
    # How steeply the second of them falls as the voltage passes its table.
    "derating_per_v": ([0.0] * 2, 0.7),
    "voltage_margin_v": ([0.007], 0.001),
    "log_volts_per_c": ([np.log(0.15)], 0.15),
    # The current is cut back as the temperature, some steps ahead, comes within this of its limit.
    "heat_margin_k": ([0.8], 0.2),
    "log_c_per_k": ([np.log(0.05)], 0.3),
    # The thermostat's setpoint, below the limit.
    "setpoint_below_k": ([1.0] * 5, 0.4),
    "log_band_k": ([np.log(3.0)], 0.2),
    # Against a deadline: when to start, how to pace what is missing, and how much more SOC to allow for.
    "start_share": ([0.0], 0.05),
    "log_pace": ([-0.3, -0.3, -0.2, 0.0, 0.0], 0.12),
    "soc_reserve": ([0.035], 0.005),
}
_LEAD_STEPS, _DEADLINE_ROOM_K, _FLOOR_MARGIN = 4, 4.0, 0.3
# The voltage answers the current at once, so a full step towards its ceiling would ring.
_APPROACH = 0.55


class Readings(NamedTuple):
    """One value for each cell."""

    time_s: np.ndarray
    voltage_v: np.ndarray
    temperature_c: np.ndarray
    soc: np.ndarray
    c_rate: np.ndarray
    #: Since the last step.
    warming_k: np.ndarray


@dataclass(frozen=True)
class Protocol:
    task: Task
    #: By `features`: the logarithm of the highest current for any cell, and for one at the tabled voltage.
    current_table: np.ndarray
    derated_table: np.ndarray
    voltage_table: np.ndarray
    #: The readings that the tables were made from. Beyond them, the tables are held.
    temperatures_c: tuple[float, float]
    #: Each has its knots in the last axis, and may have a row for each cell.
    knobs: dict[str, np.ndarray]

    def features(self, at: Readings) -> np.ndarray:
        warmth = self._warmth(at)[:, None]
        by_soc, slopes = self._hats(at, SOC_KNOTS), self._hats(at, _SLOPE_KNOTS) * warmth
        return np.column_stack([by_soc, slopes, warmth**2])

    def inputs(self, at: Readings) -> tuple[np.ndarray, np.ndarray]:
        """The current and the power."""
        task, limits, features = self.task, self.task.limits, self.features(at)

        def knob(name: str) -> np.ndarray:
            values = self.knobs[name]
            return (
                values[..., 0]
                if values.shape[-1] == 1
                else (self._hats(at, values.shape[-1]) * values).sum(-1)
            )

        by_current = features @ self.current_table + knob("current_trim")
        by_voltage = (
            features @ self.derated_table + knob("voltage_trim") + knob("trim_per_10_k") * self._warmth(at)
        )
        by_voltage -= knob("derating_per_v") * (at.voltage_v - features @ self.voltage_table)
        if task.deadline_s is not None:
            # The tables are of quick charges, which soon leave a low SOC. There they can choke a slow one.
            # The anode has less room at a higher SOC, so what is allowed there is allowed here.
            later = self.features(
                at._replace(soc=np.maximum(at.soc, (task.initial_soc + task.target_soc) / 2))
            )
            floor = np.where(
                at.soc < (2 * task.initial_soc + task.target_soc) / 3, later @ self.derated_table, -np.inf
            )
            by_current, by_voltage = (
                np.maximum(each, floor - _FLOOR_MARGIN) for each in (by_current, by_voltage)
            )
        room_v = limits.max_voltage_v - knob("voltage_margin_v") - at.voltage_v
        room_k = (
            limits.max_temperature_c - knob("heat_margin_k") - at.temperature_c - _LEAD_STEPS * at.warming_k
        )
        ceilings = [
            np.exp(by_current),
            at.c_rate + _APPROACH * (np.exp(by_voltage) - at.c_rate),
            at.c_rate + room_v / np.exp(knob("log_volts_per_c")),
            at.c_rate + room_k * np.exp(knob("log_c_per_k")) * limits.max_c_rate,
        ]
        if task.deadline_s is not None:
            hours_left = np.maximum(task.deadline_s - at.time_s, task.step_s) / 3600
            pace = (task.target_soc + knob("soc_reserve") - at.soc) / hours_left * np.exp(knob("log_pace"))
            ceilings.append(pace * (at.time_s >= knob("start_share") * task.deadline_s))
        wanted = np.maximum(np.min(ceilings, axis=0), 0.0)
        c_rate = np.clip(wanted, at.c_rate - limits.max_slew_c_rate, at.c_rate + limits.max_slew_c_rate)
        # A cell that is held at its limit could take no current, and would miss a deadline.
        setpoint_below_k = np.maximum(
            knob("setpoint_below_k"), _DEADLINE_ROOM_K if task.deadline_s else -np.inf
        )
        below_k = limits.max_temperature_c - setpoint_below_k - at.temperature_c
        return np.minimum(c_rate, limits.max_c_rate), task.thermal.to_watts(
            below_k / np.exp(knob("log_band_k"))
        )

    def _warmth(self, at: Readings) -> np.ndarray:
        return (np.clip(at.temperature_c, *self.temperatures_c) - np.mean(self.temperatures_c)) / 10

    def _hats(self, at: Readings, knots: int) -> np.ndarray:
        """The weights of linear interpolation between knots from the start to the target."""
        done = np.clip(
            (at.soc - self.task.initial_soc) / (self.task.target_soc - self.task.initial_soc), 0, 1
        )
        return np.maximum(1 - np.abs(done[:, None] * (knots - 1) - np.arange(knots)), 0)
