"""The native vector environments, in which all cells of a scenario are stepped in one batch."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import gymnasium
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from bfc_gym.batch import CHARGED, MAX_CELLS_IN_BATCH, RUNNING, EpisodeBatch
from bfc_gym.learning.labels import BASE_ENV_ID, RL_ENV_ID
from bfc_gym.learning.pool import ResetOptions, ScenarioPool, Scenarios, load_scenarios
from bfc_gym.problem.actions import action_array
from bfc_gym.problem.scoring import OUTCOMES
from bfc_gym.support.errors import InputError, match_name

MAX_THREADS = 1024

# The name of each `Outcome` in `info`. A running episode has none.
_OUTCOME_NAMES = np.array([None, *OUTCOMES])


class _VectorEnv(VectorEnv):
    """Gymnasium's vector interface to a batch of episodes."""

    env_id: ClassVar[str]
    metadata = {"render_modes": ["rgb_array"], "render_fps": 10, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int = 1,
        scenario: Scenarios = "paper",
        engine: str = "fast",
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        threads: int = 1,
        **changes: Any,
    ) -> None:
        self.num_envs = _whole_number("num_envs", num_envs, MAX_CELLS_IN_BATCH)
        threads = _whole_number("threads", threads, MAX_THREADS)
        self._max_episode_steps = None
        if max_episode_steps not in (None, -1):  # Gymnasium's two ways to ask for no limit
            self._max_episode_steps = _whole_number("max_episode_steps", max_episode_steps)
        self._autoreset_mode = _autoreset_mode_named(autoreset_mode)
        self.metadata = {**self.metadata, "autoreset_mode": self._autoreset_mode}

        self.scenarios = load_scenarios(scenario, changes)
        self._pool = ScenarioPool(self.env_id, self.scenarios, engine, self.num_envs, threads)
        self._is_mixed = len(self.scenarios) > 1
        self._batch: ScenarioPool | EpisodeBatch = self._pool if self._is_mixed else self._pool.batches[0]
        self.scenario = self.scenarios[0]
        self.task = self._pool.batches[0].task
        self.single_action_space = self._pool.action_space
        self.single_observation_space = self._pool.observation_space
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)

        self._rngs: dict[int, np.random.Generator] = {}
        self._elapsed_steps = np.zeros(self.num_envs, dtype=int)
        self._needs_reset = np.zeros(self.num_envs, dtype=bool)
        self._renderers = []
        if render_mode is not None:
            from bfc_gym.rendering import Renderer

            self.render_mode = match_name("render_mode", render_mode, self.metadata["render_modes"])
            self._renderers = [Renderer(self.task) for _ in range(self.num_envs)]

    @property
    def setpoint_c_rate(self) -> np.ndarray:
        """The currents that the chargers have set, for the wrappers. It is not part of the interface."""
        return self._batch.setpoint_c_rate.copy()

    @property
    def running_count(self) -> int:
        """The number of sub-environments that the next `step` will simulate."""
        return self.num_envs - int(np.count_nonzero(self._needs_reset))

    def to_action(
        self, c_rate: float | np.ndarray, thermal_w: float | np.ndarray | None = None
    ) -> np.ndarray:
        """Convert physical inputs to the actions for the next step.

        Args:
            c_rate: The current as a C-rate, for all sub-environments or for each.
            thermal_w: The heat given to each cell in watts, for all sub-environments or for each. By default
                the scenario's thermostat sets it, if there is a heater or cooler.

        Returns:
            A float32 array of the action space's shape.
        """
        return self._batch.to_action(np.broadcast_to(c_rate, self.num_envs), thermal_w)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start an episode in all sub-environments, or in some of them.

        Args:
            seed: One seed, so that sub-environment i gets `seed + i`, or a list with a seed or None for each.
            options: `reset_mask` is a boolean array of the sub-environments to reset. The others are
                as in the single environment. Each is one value for all, or a list with one for each, in which
                None leaves it out. `health` may also be the dict of arrays that `infos["health"]` is.

        Returns:
            The observations of all sub-environments, and the `infos` of those that were reset.

        Raises:
            InputError: If an option is unknown or out of range, or a list has the wrong length.
        """
        if not isinstance(options, Mapping | None):
            raise InputError('The options of a reset are one dict, such as {"initial_soc": [0.1, 0.3]}.')
        options = dict(options or {})
        mask = np.asarray(options.pop("reset_mask", np.ones(self.num_envs, dtype=bool)))
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise InputError(f"reset_mask must be a boolean array of shape ({self.num_envs},).")
        options_by_env = self._parse_options(options, mask)
        seeds = self.seeds_from(seed)
        super().reset(seed=seeds[0])
        for env in np.flatnonzero(mask).tolist():
            if seeds[env] is not None or env not in self._rngs:
                self._rngs[env], _ = seeding.np_random(seeds[env])
        self._restart(mask, options_by_env)
        return self._batch.observe(), self._infos(mask)

    def step(
        self, actions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """Take one control step in every sub-environment.

        An episode that ends is followed by a new one as the `autoreset_mode` says: in the next call, whose
        action for it is ignored; in this call, with its end in `infos["final_obs"]` and
        `infos["final_info"]`; or only on `reset`.

        Args:
            actions: An array with one action of the single environment in each row.

        Returns:
            The tuple `(observations, rewards, terminated, truncated, infos)`, with one row for each
            sub-environment. `infos` has an array for each key of the single environment's `info`. Beside each
            key, `_key` is the mask of the sub-environments that have it.

        Raises:
            InputError: If the actions have the wrong shape or are not finite. Nothing is then changed.
            gymnasium.error.ResetNeeded: If a sub-environment was never reset, or has ended with autoreset
                disabled.
        """
        batch = self._batch
        any_needs_reset = np.count_nonzero(self._needs_reset) > 0  # on small arrays, quicker than `any`
        is_disabled = self._autoreset_mode == AutoresetMode.DISABLED
        if len(self._rngs) < self.num_envs or (is_disabled and any_needs_reset):
            raise gymnasium.error.ResetNeeded(
                "Some sub-environments have no running episode. Call `reset` before `step`."
            )
        actions = action_array(actions, (self.num_envs, self._pool.inputs))
        if any_needs_reset:
            batch.abandon(self._needs_reset)
        rewards = batch.step(actions)
        self._elapsed_steps += 1
        if any_needs_reset:
            self._restart(self._needs_reset)

        terminated, truncated = batch.ends()
        if self._max_episode_steps is not None:
            truncated |= self._elapsed_steps >= self._max_episode_steps
        self._needs_reset = terminated | truncated
        final_infos = {}
        if self._autoreset_mode == AutoresetMode.SAME_STEP and np.count_nonzero(self._needs_reset):
            final_infos = self._final_infos(self._needs_reset)
            self._restart(self._needs_reset)
        infos = self._infos(np.ones(self.num_envs, dtype=bool)) | final_infos
        return batch.observe(), rewards, terminated, truncated, infos

    def render(self) -> Any:
        """Plot the episode so far of each sub-environment.

        Returns:
            A tuple of uint8 images of shape (height, width, 3), or None without a `render_mode`.
        """
        return tuple(renderer.frame() for renderer in self._renderers) or None

    def seeds_from(self, seed: int | Sequence[int | None] | None) -> list[int | None]:
        """Return each sub-environment's seed, from the `seed` that `reset` takes."""
        if seed is None:
            return [None] * self.num_envs
        if isinstance(seed, int | np.integer):
            return [int(seed) + env for env in range(self.num_envs)]
        if len(seed) != self.num_envs:
            raise InputError(f"Give one seed, or {self.num_envs} of them, not {len(seed)}.")
        return [None if each is None else int(each) for each in seed]

    def _parse_options(self, options: dict[str, Any], mask: np.ndarray) -> dict[int, ResetOptions]:
        """Return the checked options of each sub-environment that is to be reset."""
        if not options:
            return {}
        columns = {}
        for key, value in options.items():
            if isinstance(value, Mapping):
                value = self._split(key, value, mask)
            columns[key] = self._one_for_each(key, value)
        return {
            env: self._pool.parse_options({key: column[env] for key, column in columns.items()})
            for env in np.flatnonzero(mask).tolist()
        }

    def _split(self, option: str, arrays: Mapping[Any, Any], mask: np.ndarray) -> list[dict[Any, Any]]:
        """Turn an option that is a dict in the form of `infos` into a dict for each sub-environment."""
        columns = {key: self._one_for_each(f"{key} in {option}", value) for key, value in arrays.items()}
        mask_keys = [key for key in columns if str(key).startswith("_")]
        for key in mask_keys:
            has_key = columns.pop(key)
            lacking = [env for env in np.flatnonzero(mask).tolist() if not has_key[env]]
            if lacking:
                raise InputError(
                    f"This {option} has no values for sub-environment {lacking[0]}, whose episode had not "
                    'ended. Reset only those that have, with the option "reset_mask": infos["_health"].'
                )
        return [{key: column[env] for key, column in columns.items()} for env in range(self.num_envs)]

    def _one_for_each(self, name: str, value: Any) -> Sequence[Any]:
        """Return a value for each sub-environment, from one for all or from a list or an array of them."""
        if isinstance(value, np.ndarray):
            value = value.tolist()
        if not isinstance(value, list | tuple):
            return [value] * self.num_envs
        if len(value) != self.num_envs:
            raise InputError(f"Give one {name}, or {self.num_envs} of them, not {len(value)}.")
        return value

    def _restart(self, mask: np.ndarray, options: Mapping[int, ResetOptions] | None = None) -> None:
        envs = np.flatnonzero(mask).tolist()
        self._pool.reset({env: self._rngs[env] for env in envs}, options or {})
        self._elapsed_steps[mask] = 0
        self._needs_reset = self._needs_reset & ~mask
        if self._is_mixed and self._renderers:
            from bfc_gym.rendering import Renderer

            for env in envs:
                self._renderers[env] = Renderer(self._pool.batch_of(env).task)

    def _final_infos(self, ended: np.ndarray) -> dict[str, Any]:
        observations = self._batch.observe()
        final_observations = np.full(self.num_envs, None, dtype=object)
        for env in np.flatnonzero(ended):
            final_observations[env] = observations[env]
        return _with_masks({"final_obs": final_observations, "final_info": self._infos(ended)}, ended)

    def _infos(self, mask: np.ndarray) -> dict[str, Any]:
        """Return the `infos` of the sub-environments in `mask`, and record them for rendering."""
        keys, values, flags, excess = self._batch.info_table()
        excess = excess.T.copy()
        if np.count_nonzero(mask) < len(mask):
            values[:, ~mask] = 0
            excess[:, ~mask] = 0
        entries: dict[str, Any] = dict(zip(keys, values, strict=True))
        entries["excess"] = _with_masks(dict(zip(flags, excess, strict=True)), mask)
        entries["violations"] = _with_masks(dict(zip(flags, excess > 0, strict=True)), mask)
        infos = _with_masks(entries, mask) | self._outcome_infos(mask)
        if self._is_mixed:
            names = self._pool.scenario_names()
            names[~mask] = None
            infos |= _with_masks({"scenario": names}, mask)
            for key, is_absent in zip(keys, np.isnan(values), strict=True):
                _mark_absent(infos, key, is_absent)
            for flag, is_absent in zip(flags, np.isnan(excess), strict=True):
                _mark_absent(infos["excess"], flag, is_absent)
                _mark_absent(infos["violations"], flag, is_absent)
        for env, renderer in enumerate(self._renderers):
            if mask[env]:
                renderer.record(dict(zip(keys, values[:, env], strict=True)))
        return infos

    def _outcome_infos(self, mask: np.ndarray) -> dict[str, Any]:
        """Return the keys that only the last step of an episode has."""
        outcome = np.where(mask, self._batch.outcome, RUNNING)
        if not np.count_nonzero(outcome):
            return {}
        ended = outcome != RUNNING
        health = {}
        for key, values in self._batch.health(np.flatnonzero(ended)).items():
            health[key] = np.zeros(self.num_envs)
            health[key][ended] = values
        infos = _with_masks({"outcome": _OUTCOME_NAMES[outcome], "health": _with_masks(health, ended)}, ended)
        charged = outcome == CHARGED
        if charged.any():
            charge_time_s = np.where(charged, self._batch.charge_time_s, 0.0)
            infos |= _with_masks({"charge_time_s": charge_time_s}, charged)
        return infos


class BatteryChargeVectorEnv(_VectorEnv):
    """The native vector form of `BatteryCharge-v0`, which `gym.make_vec` gives.

    After a reset with `seed`, sub-environment i gives exactly the numbers of a `BatteryChargeEnv` that was
    reset with `seed + i`. A cell whose solver fails does not affect the others.

    Args:
        num_envs: The number of sub-environments. Together they may have up to 65,536 cells.
        scenario: One scenario or several, as for `BatteryChargeEnv`. Each sub-environment draws its own.
        engine: `"fast"` or `"pybamm"`.
        render_mode: `"rgb_array"` or None.
        autoreset_mode: Any of Gymnasium's three modes, or its value, such as `"SameStep"`.
        max_episode_steps: Truncates an episode after this many steps, as Gymnasium's `TimeLimit` does. It
            does not change the scenario's own `max_time_s`. None and -1 add no limit.
        threads: The most threads among which the fast engine shares the cells. The results do not depend
            on it.
        **changes: Scenario keys to change.

    Attributes:
        scenario: The `Scenario`, or the first of several.
        task: Its `Task`.

    Raises:
        InputError: If an argument is out of range, and in the same cases as `BatteryChargeEnv`.
    """

    env_id = BASE_ENV_ID


class BatteryChargeRLVectorEnv(_VectorEnv):
    """The native vector form of `BatteryChargeRL-v0`, which `gym.make_vec` gives.

    It has the arguments and attributes of `BatteryChargeVectorEnv`, and the spaces and reward of
    `BatteryChargeRLEnv`.
    """

    env_id = RL_ENV_ID


def _whole_number(name: str, value: object, highest: int | None = None) -> int:
    if not isinstance(value, bool) and isinstance(value, int | np.integer):
        number = int(value)
        if number >= 1 and (highest is None or number <= highest):
            return number
    upper_end = "" if highest is None else f" to {highest:,}"
    raise InputError(f"{name} must be a whole number from 1{upper_end}, not {value!r}.")


def _autoreset_mode_named(mode: AutoresetMode | str) -> AutoresetMode:
    if isinstance(mode, AutoresetMode):
        return mode
    return AutoresetMode(match_name("autoreset_mode", str(mode), [each.value for each in AutoresetMode]))


def _mark_absent(infos: dict[str, Any], key: str, is_absent: np.ndarray) -> None:
    """Say in `infos` that these sub-environments do not have `key`."""
    infos[key][is_absent] = 0
    infos[f"_{key}"][is_absent] = False


def _with_masks(entries: Mapping[str, Any], mask: np.ndarray) -> dict[str, Any]:
    """Return `entries` in Gymnasium's vector form, in which `_key` says which sub-environments have `key`."""
    infos = {}
    for key, value in entries.items():
        infos[key] = value
        infos[f"_{key}"] = mask.copy()
    return infos
