"""A batch of episodes with the observation, action and reward of `BatteryChargeRL-v0`."""

from collections.abc import Mapping

import numpy as np
from gymnasium import spaces

from bfc_gym.batch import RUNNING, EpisodeBatch
from bfc_gym.learning.action import absolute_action
from bfc_gym.learning.observation import BOUND, COLUMNS, ObservationEncoder
from bfc_gym.learning.reward import ShapedReward
from bfc_gym.problem.ageing import LifeOptions
from bfc_gym.problem.charger import ChargerLimiter
from bfc_gym.problem.scenario import Scenario
from bfc_gym.problem.signals import CURRENT, OBSERVED, VOLTAGE, Output

_CURRENT_READING = OBSERVED.index(CURRENT)
_VOLTAGE_READING = OBSERVED.index(VOLTAGE)


class LearningBatch(EpisodeBatch):
    """An `EpisodeBatch` whose plant and rules are unchanged, as a learning agent sees it."""

    def __init__(self, scenario: Scenario, engine: str, count: int, threads: int = 1) -> None:
        super().__init__(scenario, engine, count, threads)
        self.observation_space = spaces.Box(-BOUND, BOUND, (len(COLUMNS),), np.float32)
        self._encoder = ObservationEncoder(self.task)
        self._reward = ShapedReward(self.task, count)
        self._charger = ChargerLimiter(self.task, count)

    def observe(self) -> np.ndarray:
        return self._encoder(self.readings, self.plant.time_s)

    def to_action(self, c_rate: np.ndarray, thermal_w: float | np.ndarray | None) -> np.ndarray:
        """Return the actions whose change of current comes nearest to `c_rate`."""
        actions = super().to_action(c_rate, thermal_w)
        change = (c_rate - self.readings[:, _CURRENT_READING]) / self.task.limits.max_slew_c_rate
        actions[:, 0] = np.clip(change, -1, 1)
        return actions

    def reset(
        self,
        rngs: Mapping[int, np.random.Generator],
        initial_soc: float | None = None,
        lives: Mapping[int, LifeOptions] | None = None,
    ) -> None:
        super().reset(rngs, initial_soc, lives)
        envs = np.array(list(rngs), dtype=int)
        self._reward.reset(envs, self.plant.outputs[envs, Output.SOC])
        if self._charger.is_active:
            self._charger.reset(envs)

    def step(self, actions: np.ndarray) -> np.ndarray:
        was_running = self.outcome == RUNNING
        # The change is added to the float32 reading, exactly as a controller outside the environment adds it.
        c_rate = self.readings[:, _CURRENT_READING]
        ceilings = None
        if self._charger.is_active:
            ceilings = self._charger.ceilings(self.readings[:, _VOLTAGE_READING], c_rate)
        super().step(absolute_action(self.task, c_rate, actions, ceilings))
        soc = self.plant.outputs[:, Output.SOC]
        rewards = self._reward.step(soc, self.objective_so_far(), self._scorer.cost, self.outcome)
        return np.where(was_running, rewards, 0.0)

    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """Report every end as a termination: the return is final, so nothing is left to bootstrap."""
        return self.outcome != RUNNING, np.zeros(self.count, dtype=bool)
