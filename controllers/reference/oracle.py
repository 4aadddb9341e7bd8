"""The reference: the highest current that a look-ahead on the true plant allows."""

from typing import Any

import numpy as np
from scipy.optimize import brentq

from bfc_gym.problem.task import Measurement
from bfc_gym.support.errors import InputError
from controllers.base import Controller

# Limits are compared in volts, with a kelvin or a unit of SOC as this many.
_VOLTS_PER_K, _VOLTS_PER_SOC = 0.1, 1.0
_C_RATE_RESOLUTION = 2e-5


class Oracle(Controller):
    """Takes the highest current from which a ramp down at the slew limit still keeps every upper limit.

    It sees the true state and any coming change of conditions. It is greedy, so it is a reference and not
    a proven optimum. It rides the limits themselves, and does not use their tolerances.
    """

    def __init__(self) -> None:
        self._env: Any = None

    def attach(self, env: Any) -> None:
        """Give the oracle the environment that it is going to drive."""
        self._env = env.unwrapped

    def act(self, measurement: Measurement) -> float:
        if self._env is None:
            raise InputError("The oracle needs the plant. Call `attach(env)` before `act`.")
        limits, present = self._env.task.limits, self._env.plant.c_rate.item()
        high, low = limits.reachable(np.inf, present), limits.reachable(0.0, present)
        excesses: dict[float, float] = {}

        def excess(c_rate: float) -> float:
            if c_rate not in excesses:
                excesses[c_rate] = self._worst_excess(c_rate)
            return excesses[c_rate]

        if excess(high) <= 0:
            return high
        if excess(low) >= 0:
            return low
        return max(low, brentq(excess, low, high, xtol=_C_RATE_RESOLUTION) - _C_RATE_RESOLUTION)

    def _worst_excess(self, c_rate: float) -> float:
        """The highest excess while `c_rate` is held for one step and then ramped down."""
        task, plant = self._env.task, self._env.plant
        worst = previous = np.full(4, -np.inf)
        while True:
            plant = plant.preview(c_rate)
            outputs = plant.outputs[0]
            if not np.isfinite(outputs).all():
                return 1.0
            excess = self._excess(*outputs[:4])
            worst = np.maximum(worst, excess)
            finished = task.stop_at_target and outputs[2] >= task.target_soc
            # In steady conditions, what falls under a falling current has peaked.
            ramp_s = task.step_s * c_rate / task.limits.max_slew_c_rate
            peaked = (excess <= previous).all() and not plant.changes_within(ramp_s)
            if finished or peaked or c_rate <= 0:
                return float(worst.max())
            previous, c_rate = excess, task.limits.reachable(0.0, c_rate)

    def _excess(self, voltage_v: float, temperature_c: float, soc: float, anode_v: float) -> np.ndarray:
        task, limits = self._env.task, self._env.task.limits
        return np.array(
            [
                voltage_v - limits.max_voltage_v,
                (temperature_c - limits.max_temperature_c) * _VOLTS_PER_K,
                -np.inf if task.stop_at_target else (soc - task.target_soc) * _VOLTS_PER_SOC,
                -np.inf if limits.min_anode_potential_v is None else limits.min_anode_potential_v - anode_v,
            ]
        )
