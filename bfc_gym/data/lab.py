"""The simulated lab in which a controller may train. It counts every step that is taken there."""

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

# Keeps a lab's random numbers apart from any others with the same seed.
_LAB_STREAM = 0x1AB


class Lab:
    """Training environments and a nominal model for one scenario. `Controller.train` is given one.

    Both follow the scenario's `[lab]`, if it has one. The environments never draw the cell of a scored
    episode, whatever seed their `reset` gets. If there is a plating limit, they also have a sensor for the
    anode potential.

    A lab is a context manager, and is closed at the end of the `with` block. A pickled copy is closed too,
    because steps in another process could not be counted.

    Args:
        scenario: The name of a built-in scenario, the path of a TOML file, or a `Scenario`.
        seed: Fixes the cells that the environments draw.

    Attributes:
        samples: The control steps taken so far, summed over all environments and their sub-environments.

    Raises:
        InputError: If the scenario cannot be loaded.
    """

    def __init__(self, scenario: StrPath | Scenario, seed: int = 0) -> None:
        self._scenario: Scenario | None = with_lab_sensors(load_scenario(scenario).in_lab)
        self._seed = seed
        self._rng = np.random.default_rng([seed, _LAB_STREAM])
        self._gave_model = False
        self.samples = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._scenario = None

    def __deepcopy__(self, memo: object) -> Self:
        return self  # so that the steps of a copied environment count too

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_scenario": None}

    @property
    def track(self) -> str:
        """What has been used so far: `"lab"` after any step, else `"model"` after a model, else `"data"`."""
        if self.samples:
            return "lab"
        return "model" if self._gave_model else "data"

    def make_env(self) -> gymnasium.Env:
        """Make a single environment.

        Returns:
            An environment with the spaces, reward and `info` of `BatteryCharge-v0`. It has `task` and
            `to_action`, and gives no access to the scenario or the plant.

        Raises:
            InputError: If the lab is closed.
        """
        return _LabEnv(self, BatteryChargeEnv(self._require_open()))

    def make_vec(
        self, num_envs: int, autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP
    ) -> VectorEnv:
        """Make a native vector environment.

        Args:
            num_envs: The number of sub-environments.
            autoreset_mode: Any of Gymnasium's three modes.

        Returns:
            The vector form of what `make_env` returns.

        Raises:
            InputError: If the lab is closed, or an argument is invalid.
        """
        envs = BatteryChargeVectorEnv(num_envs, self._require_open(), autoreset_mode=autoreset_mode)
        return _LabVectorEnv(self, envs)

    def nominal_model(self) -> NominalModel:
        """Make a reduced model (an SPMe) of the lab's mean cell.

        Returns:
            The model. Its steps are not counted as samples, and it stays usable after the lab has closed.

        Raises:
            InputError: If the lab is closed.
        """
        self._gave_model = True
        return NominalModel(self._require_open())

    def _require_open(self) -> Scenario:
        if self._scenario is None:
            raise InputError(
                "The lab is open only during `train`, and in its process. Use `lab.make_vec` there."
            )
        return self._scenario

    def _private_seed(self, seed: int | None) -> int:
        """Turn the seed of a reset into one of 128 bits, which no scored episode has."""
        rng = self._rng if seed is None else np.random.default_rng([self._seed, _LAB_STREAM, 1, seed])
        return int.from_bytes(rng.bytes(16))


def with_lab_sensors(scenario: Scenario) -> Scenario:
    """Return the scenario with the anode potential measured, if it has a plating limit."""
    return scenario.replace(sensors={"anode_potential": scenario.limits.min_anode_potential_v is not None})


class _LabEnv(gymnasium.Env):
    """A lab's single environment. It is no wrapper, so `unwrapped` leads to neither scenario nor plant."""

    def __init__(self, lab: Lab, env: BatteryChargeEnv) -> None:
        self._lab = lab
        self._env = env
        self._is_seeded = False
        self.task = env.task
        self.action_space = env.action_space
        self.observation_space = env.observation_space

    def to_action(self, c_rate: float, thermal_w: float | None = None) -> np.ndarray:
        return self._env.to_action(c_rate, thermal_w)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        super().reset(seed=seed)
        continues_stream = seed is None and self._is_seeded
        private_seed = None if continues_stream else self._lab._private_seed(seed)
        self._is_seeded = True
        return self._env.reset(seed=private_seed, options=options)

    def step(self, action: np.ndarray) -> Any:
        self._lab._require_open()
        result = self._env.step(action)
        self._lab.samples += 1
        return result


class _LabVectorEnv(VectorEnv):
    """A lab's vector environment. Like `_LabEnv`, it hides the scenario and the plant."""

    def __init__(self, lab: Lab, envs: BatteryChargeVectorEnv) -> None:
        self._lab = lab
        self._envs = envs
        self.task = envs.task
        self.num_envs = envs.num_envs
        self.metadata = envs.metadata
        self.action_space = envs.action_space
        self.observation_space = envs.observation_space
        self.single_action_space = envs.single_action_space
        self.single_observation_space = envs.single_observation_space

    def to_action(
        self, c_rate: float | np.ndarray, thermal_w: float | np.ndarray | None = None
    ) -> np.ndarray:
        return self._envs.to_action(c_rate, thermal_w)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        private_seeds = [self._lab._private_seed(each) for each in self._envs.seeds_from(seed)]
        return self._envs.reset(seed=private_seeds, options=options)

    def step(self, actions: np.ndarray) -> Any:
        self._lab._require_open()
        running_count = self._envs.running_count
        result = self._envs.step(actions)
        self._lab.samples += running_count
        return result
