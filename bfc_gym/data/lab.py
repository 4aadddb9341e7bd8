"""The lab in which a controller may train: fresh draws of a scenario's cells, with every step counted."""

from typing import Any, Self

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from bfc_gym.env import BatteryChargeEnv
from bfc_gym.plant.nominal import NominalModel
from bfc_gym.problem.scenario import Scenario
from bfc_gym.problem.scenario_files import load_scenario
from bfc_gym.support.errors import InputError
from bfc_gym.support.files import StrPath
from bfc_gym.vector_env import BatteryChargeVectorEnv


class Lab:
    """What `Controller.train` gets. Its cells are no scored episode's, whatever seed `reset` is given.

    Its environments have the scenario's sensors and, where there is a plating limit, the anode potential too.
    """

    def __init__(self, scenario: StrPath | Scenario, seed: int = 0) -> None:
        self._scenario: Scenario | None = with_lab_sensors(load_scenario(scenario))
        self._seed, self._rng = seed, np.random.default_rng([seed, 0x1AB])
        self._gave_model = False
        #: The steps taken so far, in all lanes of all environments.
        self.samples = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._scenario = None

    def __deepcopy__(self, memo: object) -> Self:
        return self  # the steps of a copied environment count too

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_scenario": None}  # in another process, they could not be counted

    @property
    def track(self) -> str:
        return "lab" if self.samples else "model" if self._gave_model else "data"

    def make_env(self) -> gymnasium.Env:
        return _LabEnv(self, BatteryChargeEnv(self._open()))

    def make_vec(
        self, num_envs: int, autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP
    ) -> VectorEnv:
        return _LabVectorEnv(
            self, BatteryChargeVectorEnv(num_envs, self._open(), autoreset_mode=autoreset_mode)
        )

    def nominal_model(self) -> NominalModel:
        """An SPMe of the mean cell. It stays usable after the training, and its steps are free."""
        self._gave_model = True
        return NominalModel(self._open())

    def _open(self) -> Scenario:
        if self._scenario is None:
            raise InputError(
                "The lab is open only during `train`, and in its process. Use `lab.make_vec` there."
            )
        return self._scenario

    def _private(self, seed: int | None) -> int:
        """A seed of 128 bits, which is far from any that an episode has."""
        rng = self._rng if seed is None else np.random.default_rng([self._seed, 0x1AB, 1, seed])
        return int.from_bytes(rng.bytes(16))


def with_lab_sensors(scenario: Scenario) -> Scenario:
    return scenario.replace(sensors={"anode_potential": scenario.limits.min_anode_potential_v is not None})


class _LabEnv(gymnasium.Env):
    """Not a wrapper, so that `unwrapped` leads to neither the scenario nor the plant."""

    def __init__(self, lab: Lab, env: BatteryChargeEnv) -> None:
        self._lab, self._env, self._is_seeded = lab, env, False
        self.task, self.action_space, self.observation_space = (
            env.task,
            env.action_space,
            env.observation_space,
        )

    def to_action(self, c_rate: float, thermal_w: float | None = None) -> np.ndarray:
        return self._env.to_action(c_rate, thermal_w)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        super().reset(seed=seed)
        private = None if seed is None and self._is_seeded else self._lab._private(seed)
        self._is_seeded = True
        return self._env.reset(seed=private, options=options)

    def step(self, action: np.ndarray) -> Any:
        self._lab._open()
        result = self._env.step(action)
        self._lab.samples += 1
        return result


class _LabVectorEnv(VectorEnv):
    def __init__(self, lab: Lab, envs: BatteryChargeVectorEnv) -> None:
        self._lab, self._envs = lab, envs
        for name in ("task", "num_envs", "metadata", "action_space", "observation_space"):
            setattr(self, name, getattr(envs, name))
        self.single_action_space = envs.single_action_space
        self.single_observation_space = envs.single_observation_space

    def to_action(
        self, c_rate: float | np.ndarray, thermal_w: float | np.ndarray | None = None
    ) -> np.ndarray:
        return self._envs.to_action(c_rate, thermal_w)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        private = [self._lab._private(each) for each in self._envs.seeds_from(seed)]
        return self._envs.reset(seed=private, options=options)

    def step(self, actions: np.ndarray) -> Any:
        self._lab._open()
        running = self._envs.running_lanes
        result = self._envs.step(actions)
        self._lab.samples += running
        return result
