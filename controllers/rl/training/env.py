"""The batched environment as the learner sees it: wrapped, with a shaped reward and exploring starts."""

from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env import VecEnv

from bfc_gym.problem.limits import SOC_TOLERANCE
from bfc_gym.problem.scenario import Scenario
from bfc_gym.vector_env import BatteryChargeVectorEnv
from bfc_gym.wrappers import VectorDeltaAction, VectorScaledObservation
from controllers.rl.network import network_inputs

DISCOUNT = 0.95
EXPLORING_SHARE = 0.5
# The bound on a step's penalty keeps early blunders from swamping the rest.
PENALTY_PER_COST, LARGEST_PENALTY = 4.0, 4.0


def shaped_reward(c_rate_share: np.ndarray, cost: np.ndarray, broke_off: np.ndarray) -> np.ndarray:
    """0 for a step at full current and -1 for one at rest, less the penalty; all times 1 − `DISCOUNT`.

    Breaking off earns as much as the worst step repeated for ever, so it never pays.
    """
    step = c_rate_share - 1 - np.minimum(PENALTY_PER_COST * cost, LARGEST_PENALTY)
    return np.where(broke_off, -1 - LARGEST_PENALTY, (1 - DISCOUNT) * step)


class TrainingEnv(VecEnv):
    """stable-baselines3 has a vector interface of its own, with one `info` per lane."""

    render_mode = None

    def __init__(self, scenario: Scenario, lanes: int, reward_scale: float = 1.0) -> None:
        # The controller itself stops at the target where the scenario does not.
        plain = BatteryChargeVectorEnv(
            lanes, scenario, autoreset_mode=AutoresetMode.DISABLED, stop_at_target=True
        )
        self._env, self._task = VectorDeltaAction(VectorScaledObservation(plain)), plain.task
        self._rng, self._reward_scale = np.random.default_rng(0), reward_scale
        self._reward_sum, self._reward_count = 0.0, 0
        width = len(network_inputs(np.zeros(plain.single_observation_space.shape or ())))
        super().__init__(lanes, spaces.Box(-np.inf, np.inf, (width,)), plain.single_action_space)

    def mean_reward(self) -> float:
        """The mean since the last `reset`, before `reward_scale`."""
        return self._reward_sum / self._reward_count

    def reset(self) -> np.ndarray:
        self._rng = np.random.default_rng(self._seeds[0])
        self._reward_sum, self._reward_count = 0.0, 0
        return self._restart(np.arange(self.num_envs))

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[dict[str, Any]]]:
        scaled, _, terminated, truncated, info = self._env.step(self._actions)
        inputs, ended = network_inputs(scaled), terminated | truncated
        c_rate_share = np.maximum(info["c_rate"], 0) / self._task.limits.max_c_rate
        broke_off = terminated & (info.get("outcome") != "charged")
        rewards = shaped_reward(c_rate_share, info["cost"], broke_off)
        self._reward_sum += float(rewards.sum())
        self._reward_count += self.num_envs

        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        for lane in np.flatnonzero(ended):
            infos[lane] = {"terminal_observation": inputs[lane], "TimeLimit.truncated": truncated[lane]}
        if ended.any():
            inputs = self._restart(np.flatnonzero(ended))
        return inputs, (self._reward_scale * rewards).astype(np.float32), ended, infos

    def _restart(self, lanes: np.ndarray) -> np.ndarray:
        """Start `lanes` anew, some part of the way to the target. Returns the inputs of all lanes."""
        for lane in lanes:
            options: dict[str, Any] = {"reset_mask": np.arange(self.num_envs) == lane}
            if self._rng.random() < EXPLORING_SHARE:
                goal = self._task.target_soc - SOC_TOLERANCE
                options["initial_soc"] = self._rng.uniform(self._task.initial_soc, goal)
            # From far above the seeds of any leaderboard, and of the trials.
            scaled, _ = self._env.reset(seed=int(self._rng.integers(2**32, 2**62)), options=options)
        return network_inputs(scaled)

    def close(self) -> None:
        self._env.close()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self._env.unwrapped, attr_name) for _ in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        raise TypeError("The lanes are one environment, with no attributes of their own.")

    def env_method(
        self, method_name: str, *arguments: Any, indices: Any = None, **keywords: Any
    ) -> list[Any]:
        raise TypeError("The lanes are one environment, with no methods of their own.")
