"""A trained policy as a controller."""

import math
from pathlib import Path

import numpy as np

from bfc_gym.errors import InputError
from bfc_gym.task import Measurement, Task
from bfc_gym.wrappers import change_c_rate, scale_observation
from controllers.base import Controller
from controllers.rl.network import Network
from controllers.rl.policy import Policy

SHIPPED_POLICY = Path(__file__).with_name("paper.npz")

_SECONDS_PER_HOUR = 3600.0
# The rest of the slew limit is in reserve, for a cell that fills sooner than its nominal capacity says.
_LANDING_SHARE_OF_SLEW = 0.5


class NetworkController(Controller):
    """Runs a network as the wrappers did in its training, but scaled by the limits of the present task."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._task: Task | None = None

    def reset(self, task: Task, seed: int) -> None:
        self._task = task

    def act(self, measurement: Measurement) -> float:
        task = self._task
        if task is None:
            raise InputError("The policy needs the task's limits. Call `reset(task, seed)` before `act`.")
        scaled = scale_observation(measurement.to_observation(), task.limits)
        # An anode potential is dropped if the network knows none, and far from its limit if there is none.
        action = self._network(np.append(scaled, 1.0)[: self._network.readings])
        c_rate = float(change_c_rate(measurement.c_rate, action, task.limits))
        if not task.stop_at_target:
            highest = _landing_c_rate(task, measurement.soc)
            c_rate = task.limits.reachable(min(max(c_rate, 0.0), highest), measurement.c_rate)
        return c_rate


class RL(NetworkController):
    """A policy from `bfc train`. It does not use the offline data, and does not learn during an episode.

    Args:
        path: The `--out` folder of `bfc train`, or its policy file. By default, the shipped policy.
    """

    def __init__(self, path: str | Path | None = None) -> None:
        policy = Policy.load(SHIPPED_POLICY if path is None else path)
        super().__init__(policy.network)
        self.origin = policy.origin
        self.samples = self.origin.samples
        self.note = f"trained on {self.origin.scenario}" + ("" if self.origin.finished else " (unfinished)")


def _landing_c_rate(task: Task, soc: float) -> float:
    """The highest current from which an even ramp down to rest delivers just the missing charge."""
    missing_c_steps = (task.target_soc - soc) * _SECONDS_PER_HOUR / task.step_s
    if missing_c_steps <= 0:
        return 0.0
    drop = _LANDING_SHARE_OF_SLEW * task.limits.max_slew_c_rate
    steps = max(1, math.ceil((math.sqrt(1 + 8 * missing_c_steps / drop) - 1) / 2))
    return missing_c_steps / steps + drop * (steps - 1) / 2
