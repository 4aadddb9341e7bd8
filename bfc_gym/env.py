"""The single environments `BatteryCharge-v0` and `BatteryChargeRL-v0`."""

import dataclasses
from typing import TYPE_CHECKING, Any, ClassVar

import gymnasium
import numpy as np

from bfc_gym.batch import CHARGED, RUNNING, EpisodeBatch
from bfc_gym.learning.labels import BASE_ENV_ID, RL_ENV_ID
from bfc_gym.learning.pool import ScenarioPool, Scenarios, load_scenarios
from bfc_gym.plant.plant import Plant
from bfc_gym.problem.actions import action_array
from bfc_gym.problem.scoring import Outcome
from bfc_gym.problem.sensors import SensorBank
from bfc_gym.support.errors import match_name

if TYPE_CHECKING:
    from bfc_gym.rendering import Renderer


class _SingleEnv(gymnasium.Env[np.ndarray, np.ndarray]):
    """Gymnasium's interface to a batch of one episode."""

    env_id: ClassVar[str]
    metadata = {"render_modes": ["human", "rgb_array"], "render_fps": 10}  # noqa: RUF012

    def __init__(
        self,
        scenario: Scenarios = "paper",
        engine: str = "fast",
        render_mode: str | None = None,
        **changes: Any,
    ) -> None:
        self.scenarios = load_scenarios(scenario, changes)
        self._pool = ScenarioPool(self.env_id, self.scenarios, engine, count=1)
        self._is_mixed = len(self.scenarios) > 1
        self._switch_to(self._pool.batches[0])
        self.action_space = self._pool.action_space
        self.observation_space = self._pool.observation_space
        self._action_shape = (self._pool.inputs,)
        self.is_running = False

        arguments = {
            "scenario": self.scenarios if self._is_mixed else self.scenario,
            "engine": engine,
            "render_mode": render_mode,
        }
        self.spec = dataclasses.replace(gymnasium.spec(self.env_id), kwargs=arguments)
        self._renderer: Renderer | None = None
        if render_mode is not None:
            self.render_mode = match_name("render_mode", render_mode, self.metadata["render_modes"])
            self._replace_renderer()

    def __setattr__(self, name: str, value: Any) -> None:
        # `gym.make` sets a spec with no time limit, and `TimeAwareObservation` looks for the limit there.
        if name == "spec" and value is not None and value.max_episode_steps is None:
            longest = max(scenario.max_steps for scenario in self.scenarios)
            value = dataclasses.replace(value, max_episode_steps=longest)
        super().__setattr__(name, value)

    @property
    def plant(self) -> Plant:
        """The true cell, for the reference controllers. It is not part of the public interface."""
        return self._batch.plant

    @property
    def sensors(self) -> SensorBank:
        """The sensors and their faults, for the references and the harness. It is not public either."""
        return self._batch.sensors

    @property
    def setpoint_c_rate(self) -> float:
        """The current that the charger has set, for the wrappers. It is not public either."""
        return self._batch.setpoint_c_rate.item()

    def to_action(self, c_rate: float, thermal_w: float | None = None) -> np.ndarray:
        """Convert physical inputs to an action for the next step.

        Args:
            c_rate: The current, as a C-rate. In `BatteryChargeRL-v0`, the action is the allowed change that
                comes nearest to it.
            thermal_w: The heat given to each cell, in watts, if there is a heater or cooler. By default the
                scenario's thermostat sets it from the latest reading.

        Returns:
            A float32 array of the action space's shape.
        """
        batch = self._pool if self._is_mixed else self._batch
        return batch.to_action(np.asarray(c_rate, dtype=float)[None], thermal_w)[0]

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start an episode, with the cell at rest at its initial temperature.

        Args:
            seed: Fixes the drawn cell and the sensors' errors, in this episode and in those that follow it
                without a seed.
            options: Settings for this episode alone. `initial_soc` is a fraction from 0 to below the target.
                `scenario` chooses one of the environment's scenarios, by its name or its index.
                `health` is a last step's `info["health"]`, whose losses replace the drawn ones, or `{}` for a
                new cell. `cycles` is the number of cycles for which the episode stands, which is otherwise 1.

        Returns:
            The first observation, and an `info` with the keys that `step` describes.

        Raises:
            InputError: If an option is unknown or out of range.
        """
        start = self._pool.parse_options(options)
        super().reset(seed=seed)
        self._pool.reset({0: self.np_random}, {0: start})
        batch = self._pool.batch_of(0)
        if batch is not self._batch:
            self._switch_to(batch)
            if self._renderer is not None:
                self._replace_renderer()
        self.is_running = True
        return batch.observe()[0], self._info()

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """Hold the action's inputs for one control step of `task.step_s` seconds.

        `info` holds true values at the end of the step, whatever the sensors read:

        - `time_s`, `c_rate`, `voltage_v`, `temperature_c`, `soc` and `anode_potential_v`;
        - `energy_in_wh`, `energy_stored_wh`, `plating_loss_ah` and, if the cell has SEI, `sei_loss_ah`, all
          since the reset;
        - `stage_cost`, which is the paper's, and `cost`, which is the constraint cost;
        - `violations` and `excess`, which say for each limit whether it is passed and by how much;
        - with a heater or cooler, `thermal_w` and `thermal_energy_wh`;
        - `core_temperature_c` if the cell has a core, and `power_w` and `current_a` if they are limited;
        - with several cells or checks, the step's `highest_voltage_v`, `highest_temperature_c` and
          `lowest_anode_potential_v`, and any `highest_core_temperature_c` and `highest_power_w`;
        - with several scenarios, the name of this episode's `scenario`;
        - on the last step, the `outcome`: `"charged"`, `"timeout"`, `"tripped"` or `"solver_failure"`. A
          charged episode also has `charge_time_s`;
        - on the last step, the cell's `health` after this charge and the rest of its cycle, for `reset`.

        Args:
            action: An array of the action space's shape, as the class describes it. Values outside the space
                are clipped. If the heater's number is left out, the thermostat sets the power.

        Returns:
            The tuple `(observation, reward, terminated, truncated, info)`.

        Raises:
            InputError: If the action has the wrong shape or is not finite. The episode is then unchanged.
            gymnasium.error.ResetNeeded: If no episode is running.
        """
        if not self.is_running:
            raise gymnasium.error.ResetNeeded("No episode is running. Call `reset` before `step`.")
        batch = self._batch
        reward = batch.step(action_array(action, self._action_shape)[None]).item()
        observation = batch.observe()[0]
        info = self._info()
        outcome = batch.outcome.item()
        if outcome == RUNNING:
            return observation, reward, False, False, info

        self.is_running = False
        info["outcome"] = Outcome(outcome).name.lower()
        info["health"] = {key: value.item() for key, value in batch.health(np.array([0])).items()}
        if outcome == CHARGED:
            info["charge_time_s"] = batch.charge_time_s.item()
        terminated, truncated = batch.ends()
        return observation, reward, terminated.item(), truncated.item(), info

    def render(self) -> Any:
        """Plot the true signals of the episode so far against their limits.

        Returns:
            With the `render_mode` `"rgb_array"`, a uint8 image of shape (height, width, 3). With `"human"`,
            the plot is shown in a window and the result is None.
        """
        if self._renderer is None:
            gymnasium.logger.warn('Nothing to render: pass render_mode="rgb_array" or "human" to `gym.make`.')
            return None
        return self._renderer.frame() if self.render_mode == "rgb_array" else self._renderer.show()

    def close(self) -> None:
        """Close the window of the `render_mode` `"human"`, if one is open."""
        if self._renderer is not None:
            self._renderer.close()

    def _switch_to(self, batch: EpisodeBatch) -> None:
        """Take the scenario of `batch` as the present one."""
        self._batch = batch
        self.scenario = batch.scenario
        self.task = batch.task
        # Most steps violate nothing, and copying these is quicker than building them.
        flags = [rule.flag for rule in batch.task.limits.rules()]
        self._no_excess = dict.fromkeys(flags, 0.0)
        self._no_violations = dict.fromkeys(flags, False)

    def _replace_renderer(self) -> None:
        from bfc_gym.rendering import Renderer

        self.close()
        self._renderer = Renderer(self.task)

    def _info(self) -> dict[str, Any]:
        keys, values, flags, excess = self._batch.info_table()
        info: dict[str, Any] = dict(zip(keys, values.ravel().tolist(), strict=True))
        info["excess"] = self._no_excess.copy()
        info["violations"] = self._no_violations.copy()
        for index in excess.ravel().nonzero()[0].tolist():
            info["excess"][flags[index]] = excess.item(index)
            info["violations"][flags[index]] = True
        if self._is_mixed:
            info["scenario"] = self.scenario.name
        if self._renderer is not None:
            self._renderer.record(info)
            if self.render_mode == "human":
                self.render()
        return info


class BatteryChargeEnv(_SingleEnv):
    """`BatteryCharge-v0`: charge a PyBaMM cell to a target SOC, quickly and within its limits.

    The **action** is a float32 number from -1 to 1, which maps linearly from the lowest to the highest
    C-rate. If there is a heater or cooler, a second number runs from full cooling to full heating.

    The **observation** is the float32 array `[voltage_v, temperature_c, soc, c_rate]` of sensor readings, in
    volts, °C, a fraction and a C-rate. If the anode potential is measured, it comes fifth, in volts.

    The **reward** is minus the weighted sum of the paper's stage cost and the constraint cost. A scenario
    with `reward = "objective"` has the increase of its objective in place of the stage cost. Limits are not
    enforced: a violation is flagged in `info` and penalised.

    An episode **terminates** at the target SOC, at the hard cut-off, on a solver failure or at a deadline.
    It is **truncated** at any other time limit.

    Args:
        scenario: The name of a built-in scenario, the path of a TOML file, or a `Scenario`. Given the name
            of a suite or a list of scenarios, the environment draws one of them at each reset.
        engine: `"fast"`, or `"pybamm"` for PyBaMM's IDAKLU solver at tight tolerances.
        render_mode: `"rgb_array"`, `"human"` or None.
        **changes: Scenario keys to change, such as `target_soc=0.8` or `weights={"violation": 0}`.

    Attributes:
        scenario: The `Scenario` of the present episode.
        task: Its `Task`, which is all that a controller may know of it.

    Raises:
        InputError: If a scenario or a key is invalid, the cell cannot be built, or it cannot reach the
            target within the limits.
    """

    env_id = BASE_ENV_ID


class BatteryChargeRLEnv(_SingleEnv):
    """`BatteryChargeRL-v0`: the same problem, with spaces and a reward that suit reinforcement learning.

    The **action** is a float32 number from -1 to 1, which is the change of the current as a multiple of the
    slew limit. The current is then held within any limit on the power or the amperes, as a charger would hold
    it. If there is a heater or cooler, a second number runs from full cooling to full heating.

    The **observation** has the same 22 float32 numbers for every scenario: the scaled readings, the margins
    to the limits, the time left, and a description of the task.

    The **reward** is bounded, and its sum puts safe charges first, in the leaderboard's order.

    Every end of an episode **terminates** it, the time limit included, because the time left is observed.

    Args:
        scenario: One scenario or several, as for `BatteryChargeEnv`.
        engine: `"fast"` or `"pybamm"`.
        render_mode: `"rgb_array"`, `"human"` or None.
        **changes: Scenario keys to change.

    Attributes:
        scenario: The `Scenario` of the present episode.
        task: Its `Task`.

    Raises:
        InputError: In the same cases as `BatteryChargeEnv`.
    """

    env_id = RL_ENV_ID
