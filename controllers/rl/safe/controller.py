"""A policy of `safe-rl` as a controller, and the choice of the shipped policy that fits a task."""

import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bfc_gym.data.dataset import Dataset
from bfc_gym.learning.sb3 import needs_the_extra
from bfc_gym.problem.actions import Action
from bfc_gym.problem.charger import ChargerLimiter
from bfc_gym.problem.task import Measurement, Task
from bfc_gym.support.errors import InputError
from controllers.base import Controller, fitted
from controllers.feedback.loops import admissible_c_rate
from controllers.rl.policy_file import PolicyFile
from controllers.rl.safe.agent import MARGIN_UNITS, Agent, needs_randomisation
from controllers.rl.safe.history import MeasurementHistory
from controllers.rl.safe.settings import PPOLagrangianSettings, SafeRLSettings
from controllers.toolkit.episode import BatchMeasurement
from controllers.toolkit.options import SettingsField, whole_number
from controllers.toolkit.plausibility import PlausibilityMonitor
from controllers.toolkit.sensor_trends import SensorTrends

if TYPE_CHECKING:
    from bfc_gym.data.lab import Lab

SHIPPED_POLICIES = Path(__file__).with_name("policies")
_MOST_STEPS = 10**10
_HOW_TO_TRAIN = (
    "Train one with `bfc train --algo ppo-lag --scenario S --out DIR`, and name it as safe-rl,path=DIR. "
    "Or let safe-rl,steps=1000000 train in the lab."
)
# The fields of a task that a policy does not depend on.
_IGNORED_FIELDS: dict[str, Any] = {
    "weights": True,
    "anode_is_hidden": True,
    "max_time_s": True,
    "sensor_accuracy": True,
    "min_health": True,
    "limits": {"voltage_tolerance_v", "temperature_tolerance_k", "c_rate_tolerance"},
    "thermal": {"setpoint_c", "band_k"},
}
# A randomised policy has met a range of these.
_START_FIELDS = ("initial_soc", "initial_temperature_offset_k")
# A policy from the lab's own cells is taken to have met starts this far from its task's mean SOC.
_START_SOC_REACH = 0.1
# A policy is taken to cope with a first reading this far beyond the starts that it has met.
_START_SOC_TOLERANCE = 0.03
_CHARGER_LIMITS = ("max_power_w", "max_current_a")
# Numbers this close count as equal. The capacity comes from PyBaMM, and may move a little with its release.
_RELATIVE_TOLERANCE = 1e-3


class AgentController(Controller):
    """Runs an agent without exploration. It never reads the anode potential, even where that is measured."""

    def __init__(self, agent: Agent | None) -> None:
        self._agent = agent
        self._history: MeasurementHistory | None = None
        self._heating = np.zeros(1)

    def reset(self, task: Task, seed: int) -> None:
        self._history = None
        self._charger = ChargerLimiter(task)

    def act(self, measurement: Measurement) -> float | Action:
        agent = self._agent
        if agent is None:
            raise InputError("The policy depends on the task. Call `reset(task, seed)` before `act`.")
        # By way of an observation, the readings are rounded to float32 as they were in the training.
        observations = measurement.to_observation()[None]
        batch = BatchMeasurement.from_observations(observations, np.array([measurement.time_s]))
        if self._history is None:
            self._history = MeasurementHistory(agent.task, num_envs=1)
            self._history.reset(np.array([True]), batch)
        else:
            self._history.add(batch, self._heating)
        action = agent.act(self._history, agent.estimate(self._history))
        self._heating = action.heating
        wanted = min(action.c_rate.item(), self._charger.ceiling(measurement))
        c_rate = admissible_c_rate(wanted, measurement, agent.task)
        if agent.task.thermal.exists:
            return Action(c_rate, agent.task.thermal.to_watts(action.heating).item())
        return c_rate


class SafeRL(AgentController):
    """A PPO-Lagrangian policy that acts on estimated constraint margins.

    By default, it is the shipped policy that was trained for the task. Any other task is refused. A charge
    that starts at an SOC which the policy has not met goes to a shipped policy that has, or gives a warning.
    After `fit`, a policy from randomised cells also has a plausibility monitor on its readings.

    Args:
        path: The `--out` folder of `bfc train --algo ppo-lag`, or its policy file.
        steps: Train a new policy in the lab instead, for this many steps. That needs the `rl` extra.

    Attributes:
        settings: Its `SafeRLSettings`.
        samples: The steps of real cells behind the policy. It is set by `train` or `reset`.
        note: What the policy was trained on, for the leaderboard. It is set at the same time.

    Raises:
        InputError: If both options are given, or if `path` holds no policy of `safe-rl`.
    """

    track = "lab"
    steps = SettingsField()

    def __init__(self, path: str | Path | None = None, steps: int | None = None) -> None:
        super().__init__(None)
        if path is not None and steps is not None:
            raise InputError(
                "Give safe-rl a `path` to a trained policy or the `steps` to train one, not both."
            )
        self._file = None if path is None else PolicyFile.load(path, Agent)
        self._data: Dataset | None = None
        self._trends: SensorTrends | None = None
        self._policy: Agent | None = None
        if steps is None:
            self.settings = SafeRLSettings(path=None if path is None else str(path))
        else:
            steps = whole_number("steps", steps, 1, _MOST_STEPS)
            self.settings = SafeRLSettings(steps=steps, training=PPOLagrangianSettings())

    def fit(self, task: Task, data: Dataset) -> None:
        if needs_randomisation(task):
            self._data = data
            self._trends = SensorTrends(data)

    def train(self, task: Task, lab: "Lab") -> None:
        steps = self.settings.steps
        if steps is None:
            self._load_policy(task)
            return
        try:
            from controllers.rl.safe.ppo_lagrangian import PPOLagrangianLearner
        except ImportError as error:
            raise needs_the_extra("Training", error) from error
        from controllers.rl.safe.randomised import RandomisedCells

        cells: Lab | RandomisedCells = lab
        self.note = "trained in the lab"
        if needs_randomisation(task):
            cells = RandomisedCells(lab.nominal_model(), task, fitted(self._data))
            self.note = "trained on the randomised nominal model"
        learner = PPOLagrangianLearner(cells, seed=0, settings=self.settings.training)
        while learner.steps < steps:
            learner.learn_round(steps)
        self._policy = learner.policy()
        self.samples = learner.samples
        self.track = lab.track

    def reset(self, task: Task, seed: int) -> None:
        if self._policy is None or _differences(self._policy, task):
            if self.settings.steps is not None:
                raise InputError(
                    "With `steps`, safe-rl learns the task in the lab. Call `train(task, lab)` first."
                )
            self._load_policy(task)
        self._task = task
        self._agent = self._policy
        self._monitor = None if self._trends is None else PlausibilityMonitor(task, self._trends)
        super().reset(task, seed)

    def act(self, measurement: Measurement) -> float | Action:
        if self._agent is None:
            return super().act(measurement)  # which says what is missing
        if self._history is None:
            self._episode_policy = self._policy_for_start(self._agent, measurement.soc)
        self._agent = agent = self._episode_policy
        if self._monitor is not None:
            thermal_w = agent.task.thermal.to_watts(self._heating).item()
            assessment = self._monitor.assess(measurement, 0.0 if self._history is None else thermal_w)
            measurement = assessment.measurement
            if not assessment.is_sound:
                self._agent = self._backed_off(
                    agent, assessment.highest_temperature_c - measurement.temperature_c
                )
        return super().act(measurement)

    def _backed_off(self, agent: Agent, hotter_k: float) -> Agent:
        """Return the agent with the further margins that it needs while it acts on stand-ins."""
        margin_v = self.settings.suspect_margin_v
        further = {"plating": margin_v, "voltage": margin_v, "temperature": hotter_k, "soc": 0.0}
        back_offs = agent.back_offs + [further[name] / unit for name, unit in MARGIN_UNITS.items()]
        return replace(agent, back_offs=back_offs)

    def _policy_for_start(self, policy: Agent, soc: float) -> Agent:
        """Return `policy`, or a shipped one that has met this start where it has not."""
        candidates = [policy]
        if not _has_met_start(policy, soc) and self._file is None and self.settings.steps is None:
            candidates += [
                file.policy for file in _shipped_for(self._task) if not _differences(file.policy, self._task)
            ]
        for candidate in candidates:
            if _has_met_start(candidate, soc):
                return candidate
        lowest, highest = _start_socs(policy)
        warnings.warn(
            f"This policy of safe-rl was trained on charges that start at an SOC of {lowest:.2f} to "
            f"{highest:.2f}, and may plate a cell that starts elsewhere. "
            "Train one on such starts, or use gp-mpc.",
            stacklevel=3,
        )
        return policy

    def _load_policy(self, task: Task) -> None:
        """Take the user's policy or the nearest shipped one, provided that it was trained for `task`."""
        file = self._file or _shipped_for(task)[0]
        differences = _differences(file.policy, task)
        if differences:
            subject = "This policy" if self._file else "The nearest shipped policy"
            raise InputError(
                f"{subject} was trained for another task, with {differences[0]}. {_HOW_TO_TRAIN}"
            )
        self._policy = file.policy
        self.samples = file.origin.samples
        self.note = file.origin.note


def _shipped_for(task: Task) -> list[PolicyFile[Agent]]:
    """Return the shipped policies, from the one that suits `task` best."""

    def distance(file: PolicyFile[Agent]) -> tuple[int, bool, bool]:
        policy = file.policy
        is_randomised = policy.start_socs is not None
        return (
            len(_differences(policy, task)),
            is_randomised != needs_randomisation(task),
            policy.task.min_health != task.min_health,
        )

    return sorted(
        (PolicyFile.load(path, Agent) for path in sorted(SHIPPED_POLICIES.glob("*.npz"))), key=distance
    )


def _start_socs(policy: Agent) -> tuple[float, float]:
    mean_soc = policy.task.initial_soc
    return policy.start_socs or (max(mean_soc - _START_SOC_REACH, 0.0), mean_soc + _START_SOC_REACH)


def _has_met_start(policy: Agent, soc: float) -> bool:
    lowest, highest = _start_socs(policy)
    return lowest - _START_SOC_TOLERANCE <= soc <= highest + _START_SOC_TOLERANCE


def _differences(policy: Agent, given: Task) -> list[str]:
    """Describe each field that matters to a policy, and in which a task differs from its own."""
    trained = policy.task
    trained_fields = _relevant_fields(trained)
    given_fields = _relevant_fields(given)
    if given.deadline_s is None:
        # A charger's limit that the training lacked only holds the policy back. It could miss a deadline.
        given_fields |= {name: None for name in _CHARGER_LIMITS if getattr(trained.limits, name) is None}
    if policy.start_socs is not None and _has_met_start(policy, given.initial_soc):
        given_fields |= {name: trained_fields[name] for name in _START_FIELDS}
    return [
        f"{name} = {value}, not {given_fields[name]}"
        for name, value in trained_fields.items()
        if not _is_same(value, given_fields[name])
    ]


def _relevant_fields(task: Task) -> dict[str, Any]:
    fields = task.model_dump(exclude=_IGNORED_FIELDS)
    limits = fields.pop("limits")
    thermal = fields.pop("thermal")
    return limits | thermal | fields


def _is_same(first: Any, second: Any) -> bool:
    if isinstance(first, float) and isinstance(second, float):
        return math.isclose(first, second, rel_tol=_RELATIVE_TOLERANCE)
    return first == second
