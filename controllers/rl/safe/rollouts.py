"""Collects rollouts, with the true values that only the training may see."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from bfc_gym.problem.charger import ChargerLimiter
from bfc_gym.problem.limits import SOC_TOLERANCE
from controllers.rl.safe.agent import (
    ACTOR_INPUT_SIZE,
    MARGIN_COUNT,
    MARGIN_UNITS,
    PLATING_MARGIN,
    SOC_MARGIN,
    Agent,
    MarginEstimate,
    estimator_inputs,
    measured_margins,
)
from controllers.rl.safe.formulations import formulation_of
from controllers.rl.safe.history import MeasurementHistory
from controllers.toolkit.episode import (
    BatchController,
    BatchMeasurement,
    BatchStep,
    highest_of,
    lowest_of,
    play_batch,
)

#: There is a constraint for each margin, and one more for the lowest temperature. That of the SOC is to be
#: charged in time.
CONSTRAINT_COUNT = MARGIN_COUNT + 1
#: The critic sees what the actor does, each true margin and the error of its estimate, the SOC and the time.
CRITIC_INPUT_SIZE = ACTOR_INPUT_SIZE + 2 * MARGIN_COUNT + 2
# The plating margin saturates at this many of its units, since a larger one need not be estimated well.
_LARGEST_PLATING_MARGIN = 8.0


class Transitions(NamedTuple):
    """One step of each sub-environment or, with a further first axis, a whole rollout.

    Attributes:
        critic_inputs: The critic's observation before the step. It begins with the actor's. A rollout has one
            more of these, for the state after its last step.
        actions: The sampled action, before any clipping.
        estimator_inputs: The history before the step, and the step's inputs.
        estimator_targets: The true margins after the step, less the measured ones before it.
        objective: What the step added to the objective, in seconds or Ah.
        shaping: The rise of the shaping potential.
        slack: The margin of each constraint. It is negative for a violation.
        done: Whether the episode ended with this step.
        failed: Whether it ended in a trip or a solver failure.
    """

    critic_inputs: np.ndarray
    actions: np.ndarray
    estimator_inputs: np.ndarray
    estimator_targets: np.ndarray
    objective: np.ndarray
    shaping: np.ndarray
    slack: np.ndarray
    done: np.ndarray
    failed: np.ndarray


class RolloutCollector(BatchController):
    """Runs an agent on sub-environments that each charge one fresh cell after another."""

    _agent: Agent
    _noise: Iterator[np.ndarray]
    _steps: Iterator[BatchStep]

    def __init__(self, envs: Any) -> None:
        """`envs` is a lab's vector environment without autoreset, or `RandomisedEnvs`."""
        num_envs = envs.num_envs
        self._envs = envs
        self.task = envs.task
        self._formulation = formulation_of(self.task)
        self._history = MeasurementHistory(self.task, num_envs)
        self._charger = ChargerLimiter(self.task, num_envs)
        self._true_margins = np.zeros((num_envs, MARGIN_COUNT))
        self._least_slack = np.zeros((num_envs, CONSTRAINT_COUNT))
        self._accumulated_objective = np.zeros(num_envs)
        self._transitions: list[Transitions] = []
        self._episode_slack: list[np.ndarray] = []

    def restart(self, seed: int) -> None:
        """Drop the running episodes. All later ones follow from `seed`."""
        # Without seeds, the lab would draw from a generator that no checkpoint holds.
        rng = np.random.default_rng(seed)
        self._steps = play_batch(self, self._envs, seeds=lambda _: int(rng.integers(2**62)))

    def collect(self, agent: Agent, noise: np.ndarray) -> tuple[Transitions, np.ndarray]:
        """Take a step for each row of exploration noise.

        Returns:
            The rollout, and the least slack of each constraint in each episode that ended during it.
        """
        self._agent = agent
        self._noise = iter(noise)
        self._transitions = []
        self._episode_slack = []
        for _ in noise:
            next(self._steps)
        rollout = Transitions(*map(np.array, zip(*self._transitions, strict=True)))
        last_inputs = self._critic_inputs(agent.estimate(self._history))
        critic_inputs = np.concatenate([rollout.critic_inputs, last_inputs[None]])
        return rollout._replace(critic_inputs=critic_inputs), np.concatenate(self._episode_slack)

    def reset(self, starting: np.ndarray, measurement: BatchMeasurement, infos: dict[str, Any]) -> None:
        self._history.reset(starting, measurement)
        self._charger.reset(starting)
        self._true_margins[starting] = self._margins_of(infos)[starting]
        self._least_slack[starting] = np.inf
        self._accumulated_objective[starting] = 0.0

    def act(self, measurement: BatchMeasurement, episode: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self._estimate = self._agent.estimate(self._history)
        self._action = self._agent.act(self._history, self._estimate, next(self._noise))
        ceilings = self._charger.ceilings(measurement.voltage_v, measurement.c_rate)
        lowest_c_rate = measurement.c_rate - self.task.limits.max_slew_c_rate
        c_rate = np.minimum(self._action.c_rate, np.maximum(ceilings, lowest_c_rate))
        return c_rate, self.task.thermal.to_watts(self._action.heating)

    def observe(self, step: BatchStep) -> np.ndarray:
        infos = step.infos
        history = self._history
        formulation = self._formulation
        margins = self._margins_of(infos)
        missing_before = _missing_soc(self._true_margins)
        missing_after = _missing_soc(margins)
        just_charged = (missing_after == 0) & (missing_before > 0)
        done = step.ended | formulation.is_over(just_charged)
        outcome = infos.get("outcome", np.full(len(done), None))
        accumulated_objective = formulation.accumulated_objective(infos)
        work_before = formulation.remaining_work(missing_before, history.steps)
        work_after = formulation.remaining_work(missing_after, history.steps + 1)
        change = (infos["c_rate"] - step.before.c_rate) / self.task.limits.max_slew_c_rate
        before = step.before
        measured = measured_margins(self.task, before.voltage_v, before.temperature_c, before.soc)
        slack = self._slack(infos, margins, done, just_charged)
        self._transitions.append(
            Transitions(
                critic_inputs=self._critic_inputs(self._estimate),
                actions=self._action.sample,
                estimator_inputs=estimator_inputs(history, change, self._action.heating),
                estimator_targets=margins - measured,
                objective=accumulated_objective - self._accumulated_objective,
                shaping=work_before - work_after,
                slack=slack,
                done=done,
                failed=(outcome == "tripped") | (outcome == "solver_failure"),
            )
        )

        history.add(step.after, self._action.heating)
        self._true_margins = margins
        self._accumulated_objective = accumulated_objective
        self._least_slack = np.minimum(self._least_slack, slack)
        self._episode_slack.append(self._least_slack[done])
        return done

    def _margins_of(self, infos: dict[str, Any]) -> np.ndarray:
        """Return the true margins, at their least during the step."""
        voltage_v = highest_of(infos, "voltage_v")
        temperature_c = highest_of(infos, "temperature_c")
        limits = self.task.limits
        if limits.max_core_temperature_c is not None and "core_temperature_c" in infos:
            # One margin stands for both temperatures: that of whichever is nearer to its limit.
            core_margin_k = limits.max_core_temperature_c - highest_of(infos, "core_temperature_c")
            temperature_c = np.maximum(temperature_c, limits.max_temperature_c - core_margin_k)
        margins = measured_margins(self.task, voltage_v, temperature_c, infos["soc"])
        limit_v = limits.min_anode_potential_v
        if limit_v is None:
            margins[:, PLATING_MARGIN] = _LARGEST_PLATING_MARGIN
        else:
            margin = (lowest_of(infos, "anode_potential_v") - limit_v) / MARGIN_UNITS["plating"]
            margins[:, PLATING_MARGIN] = _LARGEST_PLATING_MARGIN * np.tanh(margin / _LARGEST_PLATING_MARGIN)
        return margins

    def _slack(
        self, infos: dict[str, Any], margins: np.ndarray, done: np.ndarray, just_charged: np.ndarray
    ) -> np.ndarray:
        """Return the margin of each constraint. It is infinite where a constraint does not apply."""
        limits = self.task.limits
        cold_margin_k = infos["temperature_c"] - limits.min_temperature_c
        if "temperature_low" in limits.advisory:
            cold_margin_k[:] = np.inf
        slack = np.column_stack([margins, cold_margin_k])

        # Being in time is judged once in an episode. The spare SOC tells a near miss from an easy success.
        unit = MARGIN_UNITS["soc"]
        missing_soc = _missing_soc(margins)
        early = self._formulation.spare_soc(infos) / unit - margins[:, SOC_MARGIN] + SOC_TOLERANCE / unit
        is_late = done & (missing_soc > 0)
        slack[:, SOC_MARGIN] = np.select([just_charged, is_late], [early, -missing_soc / unit], np.inf)
        return slack

    def _critic_inputs(self, estimate: MarginEstimate) -> np.ndarray:
        margins = self._true_margins
        return np.column_stack(
            [
                estimate.actor_inputs,
                2 * np.tanh(margins / 2),
                np.tanh(2 * (margins - estimate.margins)),
                margins[:, SOC_MARGIN] / 20 - 1,
                np.log1p(self._history.steps / 50),
            ]
        )


def _missing_soc(margins: np.ndarray) -> np.ndarray:
    return np.maximum(margins[:, SOC_MARGIN] * MARGIN_UNITS["soc"] - SOC_TOLERANCE, 0)
