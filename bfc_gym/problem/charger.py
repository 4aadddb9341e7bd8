"""The highest current that keeps a charger's limits on power and current, from the sensors alone.

The power at the end of a step depends on a voltage that is not known yet. `ChargerLimiter` bounds it by

    min(reading + 1.5 · drift + rise from a higher current, voltage limit) + accuracy + reserve.

The built-in controllers, the safety filter and the action of `BatteryChargeRL-v0` all keep the limits by it.
"""

import math

import numpy as np

from bfc_gym.problem.signals import AMPERES, POWER
from bfc_gym.problem.task import Measurement, Task

# The voltage's drift may grow by this factor from one step to the next.
_DRIFT_GROWTH = 1.5
# The reserve is a least value, plus a multiple of the most by which a reading has been above its prediction.
# A task does not state its sensors' noise, and the second part grows to cover it.
_LEAST_RESERVE_V = 0.006
_RESERVE_PER_MISS = 2.0
# A charge that needs more than this share of the assured current, to meet its deadline, has no time to lose.
_URGENT_SHARE = 0.8
# A C-rate or a drift in volts is kept above this where it is a divisor.
_TINY = 1e-9


def charger_c_rate(task: Task, voltage_v: float | np.ndarray) -> np.ndarray:
    """Return the highest C-rate that the charger allows at a voltage. Advisory limits do not count."""
    _, max_power_w = task.limits.bounds(POWER, advisory=False)
    _, max_current_a = task.limits.bounds(AMPERES, advisory=False)
    # More current may flow than the charger's sensor reads.
    amperes_per_c = task.capacity_ah * (1 + task.sensor_accuracy.current_gain)
    return np.minimum(max_power_w / np.maximum(voltage_v, _TINY), max_current_a) / amperes_per_c


def assured_c_rate(task: Task) -> float:
    """Return the C-rate that the charger allows at every voltage up to the limit. It may be infinite."""
    return float(charger_c_rate(task, task.limits.max_voltage_v))


def is_short_of_time(
    task: Task, missing_soc: float | np.ndarray, seconds_left: float | np.ndarray
) -> np.ndarray:
    """Return whether a charge should take all the current that it can, as the charger allows less later."""
    assured = assured_c_rate(task)
    if assured >= task.limits.max_c_rate:
        return np.zeros(np.shape(missing_soc), dtype=bool)
    return np.greater(missing_soc, _URGENT_SHARE * assured * np.maximum(seconds_left, 0.0) / 3600)


class ChargerLimiter:
    """Gives the ceiling on the next current. It has to see each measurement of an episode once, in order.

    Args:
        task: The limits, the capacity and the accuracy of the voltage sensor.
        count: The number of sub-environments.

    Attributes:
        is_active: Whether the task has a binding limit on the power or the amperes. If not, every ceiling is
            infinite.
    """

    def __init__(self, task: Task, count: int = 1) -> None:
        self._task = task
        self._assured_c_rate = assured_c_rate(task)
        self.is_active = math.isfinite(self._assured_c_rate)
        self._lowest_v = np.empty(count)
        self._previous_v = np.empty(count)
        self._previous_c_rate = np.empty(count)
        self._predicted_v = np.empty(count)
        self._largest_miss_v = np.empty(count)
        self.reset(slice(None))

    def reset(self, envs: slice | np.ndarray) -> None:
        """Start new episodes, from rest, in these sub-environments."""
        self._lowest_v[envs] = np.inf
        self._previous_v[envs] = np.nan
        self._previous_c_rate[envs] = 0.0
        self._predicted_v[envs] = np.inf
        self._largest_miss_v[envs] = 0.0

    def ceiling(self, measurement: Measurement) -> float:
        """Return the highest C-rate for the next step of a single environment."""
        if not self.is_active:
            return math.inf
        return self.ceilings(np.array([measurement.voltage_v]), np.array([measurement.c_rate])).item()

    def ceilings(self, voltage_v: np.ndarray, c_rate: np.ndarray) -> np.ndarray:
        """Return the highest C-rate for the next step of each sub-environment, from its latest readings."""
        if not self.is_active:
            return np.full(len(c_rate), np.inf)
        task = self._task
        voltage_v = voltage_v.astype(float)
        c_rate = c_rate.astype(float)
        self._largest_miss_v = np.fmax(self._largest_miss_v, voltage_v - self._predicted_v)
        self._lowest_v = np.fmin(self._lowest_v, voltage_v)
        drift_v = _DRIFT_GROWTH * self._drift_v(voltage_v, c_rate)
        self._previous_v = voltage_v
        self._previous_c_rate = c_rate

        # The overpotential is concave in the current, so it grows at most in proportion.
        growth = charger_c_rate(task, voltage_v + drift_v) / np.maximum(c_rate, _TINY) - 1
        rise_v = np.maximum(voltage_v - self._lowest_v, _TINY) * np.maximum(growth, 0.0)
        highest_v = np.fmax(task.limits.max_voltage_v, voltage_v)
        self._predicted_v = np.where(c_rate > 0, np.fmin(voltage_v + drift_v + rise_v, highest_v), highest_v)
        reserve_v = _LEAST_RESERVE_V + _RESERVE_PER_MISS * self._largest_miss_v
        ceilings = charger_c_rate(task, self._predicted_v + task.sensor_accuracy.voltage_v + reserve_v)

        # The slew limit has to let the current fall as fast as the drift will demand.
        steps_left = (highest_v - self._predicted_v) / np.fmax(drift_v, _TINY)
        return np.minimum(ceilings, self._assured_c_rate + steps_left * task.limits.max_slew_c_rate)

    def _drift_v(self, voltage_v: np.ndarray, c_rate: np.ndarray) -> np.ndarray:
        """Return a bound on the last step's rise of the voltage, had the current not fallen."""
        previous_c_rate = np.maximum(self._previous_c_rate, _TINY)
        fallen_share = np.clip(1 - c_rate / previous_c_rate, 0.0, 1.0)
        hidden_v = fallen_share * (self._previous_v - self._lowest_v)
        return np.fmax(voltage_v - self._previous_v + hidden_v, 0.0)
