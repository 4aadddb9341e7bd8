"""`BatteryCharge-v0`."""

import dataclasses
from typing import TYPE_CHECKING, Any

import gymnasium
import numpy as np

from bfc_gym.batch import CHARGED, RUNNING, EpisodeBatch
from bfc_gym.plant.plant import Plant
from bfc_gym.problem.actions import action_array
from bfc_gym.problem.limits import FLAGS
from bfc_gym.problem.scenario import Scenario
from bfc_gym.problem.scenario_files import load_scenario
from bfc_gym.problem.scoring import Outcome
from bfc_gym.support.errors import match_name
from bfc_gym.support.files import StrPath

if TYPE_CHECKING:
    from bfc_gym.rendering import Renderer


class BatteryChargeEnv(gymnasium.Env[np.ndarray, np.ndarray]):
    """Charge a PyBaMM cell to a target SOC, quickly and within its limits.

    | Action | float32 in [-1, 1]: linear from the lowest to the highest C-rate, held for one step |
    |---|---|
    | Observation | float32 `[voltage_v, temperature_c, soc, c_rate]` as sensed; then any anode potential |
    | Reward | −`reward_scale` · the paper's stage cost − `violation` · the limits' normalised excess |
    | Terminated | `charged` at the target; `tripped` at the hard cut-off; `solver_failure` |
    | Truncated | `timeout` at `max_time_s` |

    Where there is a heater or cooler, a second number runs from full cooling to full heating.
    Limits are flagged in `info["violations"]`, not enforced. `info` always holds the true values.

    Args:
        scenario: The name of a built-in scenario, a TOML file, or a `Scenario`.
        engine: `"fast"`, or `"pybamm"` for IDAKLU.
        render_mode: `"rgb_array"` or `"human"`.
        **changes: Scenario keys to change, such as `target_soc=0.8` or `weights={"violation": 0}`.
    """

    metadata = {"render_modes": ["human", "rgb_array"], "render_fps": 10}  # noqa: RUF012

    def __init__(
        self,
        scenario: StrPath | Scenario = "paper",
        engine: str = "fast",
        render_mode: str | None = None,
        **changes: Any,
    ) -> None:
        self.scenario = load_scenario(scenario).replace(**changes) if changes else load_scenario(scenario)
        self._batch = EpisodeBatch(self.scenario, engine, count=1)
        self.task = self._batch.task
        self.action_space, self.observation_space = self._batch.action_space, self._batch.observation_space
        arguments = {"scenario": self.scenario, "engine": engine, "render_mode": render_mode}
        self.spec = dataclasses.replace(gymnasium.spec("BatteryCharge-v0"), kwargs=arguments)
        self.is_running = False
        self._renderer: Renderer | None = None
        if render_mode is not None:
            from bfc_gym import rendering

            self.render_mode = match_name("render_mode", render_mode, self.metadata["render_modes"])
            self._renderer = rendering.Renderer(self.task)

    def __setattr__(self, name: str, value: Any) -> None:
        # `gym.make` sets a spec with no time limit, and `TimeAwareObservation` looks for the limit there.
        if name == "spec" and value is not None and value.max_episode_steps is None:
            value = dataclasses.replace(value, max_episode_steps=self.scenario.max_steps)
        super().__setattr__(name, value)

    @property
    def plant(self) -> Plant:
        """The true cell, for the oracle. Not part of the public interface."""
        return self._batch.plant

    def to_action(self, c_rate: float, thermal_w: float | None = None) -> np.ndarray:
        """The action that asks for these. Without `thermal_w`, the thermostat works any heater or cooler."""
        if thermal_w is None:
            thermal_w = self._batch.thermostat_w().item() if self.task.thermal.exists else 0.0
        return self.task.to_action(c_rate, thermal_w)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start at rest. `options={"initial_soc": 0.49}` sets the SOC of this one episode."""
        initial_soc = self._batch.initial_soc_from(options)
        super().reset(seed=seed)
        self._batch.reset({0: self.np_random}, initial_soc)
        self.is_running = True
        return self._batch.observations[0].copy(), self._info()

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        if not self.is_running:
            raise gymnasium.error.ResetNeeded("No episode is running. Call `reset` before `step`.")
        batch = self._batch
        reward = batch.step(action_array(action, self.action_space.shape or ())[None]).item()
        info, outcome = self._info(), batch.outcome.item()
        terminated = truncated = False
        if outcome != RUNNING:
            self.is_running = False
            terminated, truncated = (end.item() for end in batch.ends())
            info["outcome"] = Outcome(outcome).name.lower()
            if outcome == CHARGED:
                info["charge_time_s"] = batch.charge_time_s.item()
        return batch.observations[0].copy(), reward, terminated, truncated, info

    def render(self) -> Any:
        """The episode so far against its limits: as an RGB array, or in a window."""
        if self._renderer is None:
            gymnasium.logger.warn('Nothing to render: pass render_mode="rgb_array" or "human" to `gym.make`.')
            return None
        return self._renderer.frame() if self.render_mode == "rgb_array" else self._renderer.show()

    def close(self) -> None:
        if self._renderer is not None:
            self._renderer.close()

    def _info(self) -> dict[str, Any]:
        names, values, excess = self._batch.truth()
        info: dict[str, Any] = dict(zip(names, values[:, 0].tolist(), strict=True))
        info["excess"] = dict(zip(FLAGS, excess[:, 0].tolist(), strict=True))
        info["violations"] = {flag: amount > 0 for flag, amount in info["excess"].items()}
        if self._renderer is not None:
            self._renderer.record(info)
            if self.render_mode == "human":
                self.render()
        return info
