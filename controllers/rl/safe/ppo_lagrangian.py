"""PPO-Lagrangian with a supervised estimator of the constraint margins, and a conformal calibration.

`PPOLagrangianLearner` is the training loop, and the parts that it calls follow in their order. The numbers in
brackets are those of the equations in docs/safe-rl.md.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import torch

from bfc_gym.data.lab import Lab
from bfc_gym.problem.task import Task
from controllers.rl.learner import Learner, linear_layers
from controllers.rl.mlp import MLP, LinearLayer, silu
from controllers.rl.safe.agent import (
    ACTION_SIZE,
    ACTOR_INPUT_SIZE,
    ESTIMATOR_INPUT_SIZE,
    LOG_STD_BOUNDS,
    MARGIN_COUNT,
    MARGIN_UNITS,
    Agent,
)
from controllers.rl.safe.randomised import RandomisedCells, RandomisedEnvs
from controllers.rl.safe.rollouts import CRITIC_INPUT_SIZE, RolloutCollector, Transitions
from controllers.rl.safe.settings import PPOLagrangianSettings

# A cautious policy takes each limit to be nearer than estimated, and the target SOC to be further away.
_BACK_OFF_SIGNS = np.array([-1 if name == "soc" else 1 for name in MARGIN_UNITS])
# Keeps the probability ratio of an outlier from overflowing.
_LARGEST_LOG_RATIO = 5


class PPOLagrangianLearner(Learner):
    """Trains an `Agent` on the lab's cells, or on randomised cells of its nominal model."""

    _back_offs: np.ndarray
    _scores: np.ndarray

    def __init__(
        self, cells: Lab | RandomisedCells, seed: int, settings: PPOLagrangianSettings | None = None
    ) -> None:
        super().__init__(seed)
        torch.manual_seed(seed)
        self.settings = settings or PPOLagrangianSettings()
        self._randomised = None
        if isinstance(cells, Lab):
            self._collector = RolloutCollector(cells.make_vec(self.settings.num_envs, "Disabled"))
        else:
            self._randomised = cells
            self.settings = replace(self.settings, calibration_risk=self.settings.randomised_calibration_risk)
            self._collector = RolloutCollector(RandomisedEnvs(cells, self.settings.num_envs))
        self._lagrangian = Lagrangian(self._collector.task, self.settings)
        self._ppo = ActorCritic(self._collector.task, self.settings)
        self._estimator = MarginEstimator(self.settings)
        self._noise_shape = (self.settings.num_steps, self.settings.num_envs, ACTION_SIZE)
        self._clear_calibration()

    @property
    def samples(self) -> int:
        return self.steps if self._randomised is None else self._randomised.samples

    def policy(self) -> Agent:
        start_socs = None if self._randomised is None else self._randomised.start_socs
        actor = MLP(linear_layers(self._ppo.actor), silu)
        return Agent(
            self._collector.task, self._estimator.to_numpy(), actor, self._back_offs.copy(), start_socs
        )

    def _learn_round(self, total_steps: int, rng: np.random.Generator) -> float:
        settings = self.settings
        torch.manual_seed(int(rng.integers(2**31)))
        self._collector.restart(int(rng.integers(2**31)))
        batch_size = settings.num_envs * settings.num_steps
        done = self.steps // batch_size
        total = math.ceil(total_steps / batch_size)
        calibrating = int(settings.calibration_fraction * total)
        learning = total - calibrating
        if done < learning:
            self._clear_calibration()
            iterations = range(done, min(done + settings.iterations_per_round, learning))
            rewards = [
                self._learn_iteration(iteration, iteration / learning, rng) for iteration in iterations
            ]
        else:
            per_round = min(
                math.ceil(calibrating / settings.calibration_rounds), settings.iterations_per_round
            )
            rewards = self._calibrate(min(per_round, total - done))
        self.steps += len(rewards) * batch_size
        return float(np.mean(rewards))

    def _learn_iteration(self, iteration: int, progress: float, rng: np.random.Generator) -> float:
        """Collect one rollout, and update everything on it. `progress` goes from 0 to 1 over the training."""
        settings = self.settings
        action_std = _geometric_schedule(settings.initial_action_std, settings.final_action_std, progress)
        risk = _geometric_schedule(settings.initial_risk, settings.final_risk, progress)
        noise = action_std * rng.standard_normal(self._noise_shape)
        rollout, episode_slack = self._collector.collect(self.policy(), noise)

        self._lagrangian.update_multipliers(episode_slack, risk)
        rewards = self._lagrangian.rewards(rollout)
        # PPO is annealed over the second half of the training, and the estimator over all of it.
        self._ppo.update(rollout, rewards, action_std, anneal=min(2 * (1 - progress), 1) + 0.02)

        self._estimator.store(rollout)
        if iteration % settings.whitening_interval == 0:
            self._estimator.whiten(preserve_outputs=iteration > 0)
        self._estimator.update(settings.estimator_updates, anneal=1.01 - progress)
        return rewards.mean()

    def _calibrate(self, iterations: int) -> list[float]:
        """Run the deterministic policy on fresh cells, set the back-offs, and return the mean rewards."""
        agent = self.policy()
        rewards = []
        for _ in range(iterations):
            rollout, episode_slack = self._collector.collect(agent, np.zeros(self._noise_shape))
            new_scores = conformal_scores(episode_slack, self._back_offs)
            self._scores = np.concatenate([self._scores, new_scores])
            rewards.append(self._lagrangian.rewards(rollout).mean())
        if len(self._scores):
            self._back_offs = calibrated_back_offs(self._scores, self.settings)
        return rewards

    def _clear_calibration(self) -> None:
        self._back_offs = np.zeros(MARGIN_COUNT)
        self._scores = np.zeros((0, MARGIN_COUNT))

    # The checkpoint. Its keys are part of the stored format.

    def state(self) -> dict[str, np.ndarray]:
        return super().state() | {"replay": self._estimator.replay.numpy(), "needed": self._scores}

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        super().restore(arrays)
        replay = arrays["replay"].reshape(-1, ESTIMATOR_INPUT_SIZE + MARGIN_COUNT)
        self._estimator.replay = torch.tensor(replay, dtype=torch.float32)
        self._scores = arrays["needed"].reshape(-1, MARGIN_COUNT)

    def _arrays(self) -> dict[str, np.ndarray]:
        arrays = {
            "centre": self._estimator.input_mean.numpy(),
            "whitening": self._estimator.whitening.numpy(),
            "prices": self._lagrangian.multipliers,
            "usual": self._lagrangian.reward_scales,
            "actor_rate": self._ppo.actor_learning_rate,
            "margins": self._back_offs,
        }
        for name, optimiser in self._optimisers().items():
            for index, parameter in enumerate(optimiser.param_groups[0]["params"]):
                arrays[f"{name}.{index}.weights"] = parameter.detach().numpy()
        return arrays

    def _optimisers(self) -> dict[str, Any]:
        return {
            "actor": self._ppo.actor_optimiser,
            "critic": self._ppo.critic_optimiser,
            "estimator": self._estimator.optimiser,
        }


class Lagrangian:
    """The reward with the constraints' costs in it, and the dual ascent on their multipliers.

    Attributes:
        multipliers: The Lagrange multiplier of each constraint.
        reward_scales: The running means of a step's objective, and of the size of its shaping reward.
    """

    def __init__(self, task: Task, settings: PPOLagrangianSettings) -> None:
        self._settings = settings
        self._shaping_weight = settings.returns[task.objective].shaping_weight
        self.multipliers = np.array(settings.initial_multipliers)
        self.reward_scales = np.zeros(2)

    def update_multipliers(self, episode_slack: np.ndarray, risk: float | np.ndarray) -> None:
        """Raise each multiplier while too many episodes break its constraint, and else lower it (5)."""
        if len(episode_slack) == 0:
            return
        settings = self._settings
        failure_rates = np.mean(episode_slack < 0, axis=0)
        targets = risk * np.array(settings.risk_weights)
        gradient = np.minimum(failure_rates / targets - 1, settings.max_dual_gradient)
        multipliers = self.multipliers * np.exp(settings.multiplier_learning_rate * gradient)
        self.multipliers = np.clip(multipliers, settings.min_multipliers, settings.max_multipliers)

    def rewards(self, rollout: Transitions) -> np.ndarray:
        """Update the running scales, and return the reward of each step (3, 4)."""
        settings = self._settings
        means = np.array([rollout.objective.mean(), max(np.abs(rollout.shaping).mean(), 1e-12)])
        rate = settings.reward_scale_rate if self.reward_scales.any() else 1.0
        self.reward_scales += rate * (means - self.reward_scales)
        objective_scale, shaping_scale = self.reward_scales

        softplus = np.logaddexp(0, -rollout.slack / settings.cost_widths)
        costs = settings.cost_knee * np.arcsinh(softplus / settings.cost_knee)
        return (
            rollout.shaping / shaping_scale * self._shaping_weight
            - rollout.objective / objective_scale
            - costs @ self.multipliers
            - np.where(rollout.failed, settings.failure_penalty, 0.0)
        )


class ActorCritic:
    """PPO, for a Gaussian policy whose standard deviation follows a schedule. The critic sees true values."""

    def __init__(self, task: Task, settings: PPOLagrangianSettings) -> None:
        self._settings = settings
        self._returns = settings.returns[task.objective]
        # Without a heater, the second action has no effect, and is left out of the probabilities.
        self._used_actions = task.inputs
        self.actor = _torch_mlp(ACTOR_INPUT_SIZE, settings.actor_hidden_sizes, ACTION_SIZE, output_gain=0.01)
        self.critic = _torch_mlp(CRITIC_INPUT_SIZE, settings.critic_hidden_sizes, 1, output_gain=0.1)
        self.actor_optimiser = _adam(self.actor, settings)
        self.critic_optimiser = _adam(self.critic, settings)
        self.actor_learning_rate = np.array(settings.actor_learning_rate)

    def update(
        self, rollout: Transitions, rewards: np.ndarray, action_std: np.ndarray, anneal: float
    ) -> None:
        """Update both networks on one rollout. `anneal` scales the target KL and the critic's rate."""
        settings = self._settings
        observations = _flat_tensor(rollout.critic_inputs)
        actions = _flat_tensor(rollout.actions)[:, : self._used_actions]
        std = torch.tensor(action_std[: self._used_actions], dtype=torch.float32)
        with torch.no_grad():
            values = settings.value_scale * self.critic(observations).numpy().reshape(len(rewards) + 1, -1)
            observations = observations[: len(actions)]  # the last ones only bootstrap the values
            old_means = self._action_means(observations)
        old_log_probs = _log_prob(actions, old_means, std)
        gae = self._advantages(rewards, values, rollout.done)
        value_targets = _flat_tensor(gae + values[:-1]) / settings.value_scale
        advantages = _flat_tensor((gae - gae.mean()) / (gae.std() + 1e-8))

        critic_learning_rate = settings.critic_learning_rate * max(anneal, 0.2)
        for _ in range(settings.update_epochs):
            for minibatch in torch.randperm(len(actions)).split(settings.minibatch_size):
                # The clipped surrogate objective (7).
                inputs = observations[minibatch]
                means = self._action_means(inputs)
                log_ratio = _log_prob(actions[minibatch], means, std) - old_log_probs[minibatch]
                ratio = log_ratio.clamp(max=_LARGEST_LOG_RATIO).exp()
                advantage = advantages[minibatch]
                unclipped = ratio * advantage
                clipped = ratio.clamp(1 - settings.clip_coef, 1 + settings.clip_coef) * advantage
                surrogate = torch.minimum(unclipped, clipped)
                bound_loss = (means.abs() - settings.action_bound).relu().square().sum(1)
                actor_loss = (bound_loss - surrogate).mean()
                _gradient_step(self.actor_optimiser, actor_loss, float(self.actor_learning_rate), settings)

                value_loss = torch.nn.functional.huber_loss(
                    self.critic(inputs)[:, 0], value_targets[minibatch]
                )
                _gradient_step(self.critic_optimiser, value_loss, critic_learning_rate, settings)

        # The actor's learning rate moves part of the way towards the one that would have met the target KL.
        with torch.no_grad():
            shift = (self._action_means(observations) - old_means) / std
        approx_kl = shift.square().sum(1).mean().item() / 2
        factor = (settings.target_kl * anneal / (approx_kl + 1e-12)) ** 0.3
        learning_rate = self.actor_learning_rate * np.clip(factor, *settings.learning_rate_factors)
        self.actor_learning_rate[...] = min(learning_rate, settings.max_actor_learning_rate)

    def _action_means(self, observations: Any) -> Any:
        return self.actor(observations[:, :ACTOR_INPUT_SIZE])[:, : self._used_actions]

    def _advantages(self, rewards: np.ndarray, values: np.ndarray, done: np.ndarray) -> np.ndarray:
        """Return the generalised advantage estimates (6). `values` has one more row than `rewards`."""
        discounts = np.where(done, 0.0, self._returns.gamma)
        advantages = rewards + discounts * values[1:] - values[:-1]
        for step in reversed(range(len(rewards) - 1)):
            advantages[step] += self._returns.gae_lambda * discounts[step] * advantages[step + 1]
        return advantages


class MarginEstimator:
    """Learns the mean and standard deviation of each margin from the history, by maximum likelihood.

    Attributes:
        replay: The replay buffer. Each row is the inputs of a step, followed by its targets.
        input_mean: What is subtracted from the inputs before the whitening.
        whitening: The symmetric matrix that decorrelates the inputs.
    """

    def __init__(self, settings: PPOLagrangianSettings) -> None:
        self._settings = settings
        hidden_sizes = settings.estimator_hidden_sizes
        self.network = _torch_mlp(ESTIMATOR_INPUT_SIZE, hidden_sizes, 2 * MARGIN_COUNT, output_gain=0.1)
        self.optimiser = _adam(self.network, settings)
        self.replay = torch.zeros(0, ESTIMATOR_INPUT_SIZE + MARGIN_COUNT)
        self.input_mean = torch.zeros(ESTIMATOR_INPUT_SIZE)
        self.whitening = torch.eye(ESTIMATOR_INPUT_SIZE)

    def store(self, rollout: Transitions) -> None:
        """Add a random part of a rollout to the replay buffer: a larger part, the emptier the buffer is."""
        settings = self._settings
        rows = _flat_tensor(np.concatenate([rollout.estimator_inputs, rollout.estimator_targets], axis=-1))
        fraction = max(settings.replay_fraction, 1 - len(self.replay) / settings.replay_size)
        sample = rows[torch.rand(len(rows)) < fraction]
        self.replay = torch.cat([self.replay, sample])[-settings.replay_size :]

    def whiten(self, preserve_outputs: bool) -> None:
        """Fit the whitening to the replay buffer. With `preserve_outputs`, the first layer undoes the change.

        It is needed because cells differ by a millivolt between signals that move together by a volt.
        """
        weights, biases = map(torch.as_tensor, self.to_numpy().layers[0])
        inputs = self.replay[:, :ESTIMATOR_INPUT_SIZE].double()
        variances, axes = torch.linalg.eigh(inputs.T.cov())
        self.input_mean = inputs.mean(0).float()
        self.whitening = (axes / (variances + self._settings.whitening_floor**2).sqrt() @ axes.T).float()
        if preserve_outputs:
            with torch.no_grad():
                self.network[0].weight.copy_(torch.linalg.solve(self.whitening.double(), weights, left=False))
                self.network[0].bias.copy_(biases + weights @ self.input_mean.double())

    def update(self, updates: int, anneal: float) -> None:
        """Take gradient steps on the weighted Gaussian negative log-likelihood (2)."""
        settings = self._settings
        loss_weights = torch.tensor(settings.estimator_loss_weights)
        for minibatch in torch.randint(len(self.replay), (updates, settings.estimator_minibatch_size)):
            inputs, targets = self.replay[minibatch].split(ESTIMATOR_INPUT_SIZE, dim=1)
            outputs = self.network((inputs - self.input_mean) @ self.whitening)
            means, raw_log_stds = outputs.split(MARGIN_COUNT, dim=1)
            log_stds = raw_log_stds.clamp(*LOG_STD_BOUNDS)
            nll = ((targets - means) * (-log_stds).exp()).square() / 2 + log_stds
            # Without the weighting by the standard deviation, hard cases would be explained away as noise.
            loss = nll * log_stds.detach().exp() * loss_weights + (raw_log_stds - log_stds).square()
            _gradient_step(self.optimiser, loss.mean(), settings.estimator_learning_rate * anneal, settings)

    def to_numpy(self) -> MLP:
        """Return a copy of the network, with the whitening folded into its first layer."""
        first, *others = linear_layers(self.network)
        weights = first.weights.astype(float) @ self.whitening.numpy()
        biases = first.biases - weights @ self.input_mean.numpy()
        return MLP((LinearLayer(weights, biases), *others), silu)


def conformal_scores(episode_slack: np.ndarray, back_offs: np.ndarray) -> np.ndarray:
    """Return the back-offs with which each episode, run with `back_offs`, would just have been safe (8)."""
    return back_offs * _BACK_OFF_SIGNS - episode_slack[:, :MARGIN_COUNT]


def calibrated_back_offs(scores: np.ndarray, settings: PPOLagrangianSettings) -> np.ndarray:
    """Return the conformal quantile of each column of `scores`, or the largest of too few scores (8)."""
    risks = settings.calibration_risk * np.array(settings.risk_weights[:MARGIN_COUNT])
    ranks = np.floor(risks * (len(scores) + 1)).astype(int)
    quantiles = np.sort(scores, axis=0)[-np.maximum(ranks, 1), np.arange(MARGIN_COUNT)]
    widths = np.array(settings.cost_widths[:MARGIN_COUNT])
    # Too few episodes for the quantile cannot show that a negative back-off is safe.
    lowest = np.where(ranks > 0, settings.min_back_offs * widths, 0.0)
    return np.clip(quantiles, lowest, settings.max_back_off * widths) * _BACK_OFF_SIGNS


def _geometric_schedule(initial: Any, final: Any, progress: float) -> np.ndarray:
    return initial * np.divide(final, initial) ** progress


def _log_prob(actions: Any, means: Any, std: Any) -> Any:
    """Return the log-density of a diagonal Gaussian, without the constant that cancels in a ratio."""
    return -((actions - means) / std).square().sum(1) / 2


def _torch_mlp(input_size: int, hidden_sizes: tuple[int, ...], output_size: int, output_gain: float) -> Any:
    """Return an MLP with SiLU activations, whose last layer starts small by a factor of `output_gain`."""
    modules = []
    for inputs, outputs in pairwise((input_size, *hidden_sizes)):
        modules += [torch.nn.Linear(inputs, outputs), torch.nn.SiLU()]
    last = torch.nn.Linear(hidden_sizes[-1], output_size)
    with torch.no_grad():
        last.weight *= output_gain
        last.bias.zero_()
    return torch.nn.Sequential(*modules, last)


def _adam(network: Any, settings: PPOLagrangianSettings) -> Any:
    optimiser = torch.optim.Adam(network.parameters(), betas=settings.adam_betas, fused=True)
    # A step with a zero gradient creates Adam's state, so that a checkpoint which lacks it is found damaged.
    zero_loss = 0 * sum(parameter.sum() for parameter in network.parameters())
    _gradient_step(optimiser, zero_loss, 0.0, settings)
    return optimiser


def _gradient_step(optimiser: Any, loss: Any, learning_rate: float, settings: PPOLagrangianSettings) -> None:
    group = optimiser.param_groups[0]
    group["lr"] = learning_rate
    optimiser.zero_grad()
    loss.backward()
    torch.nn.utils.clip_grad_norm_(group["params"], settings.max_grad_norm, foreach=True)
    optimiser.step()


def _flat_tensor(array: np.ndarray) -> Any:
    """Return a float32 tensor in which the axes of the steps and the sub-environments are one."""
    return torch.as_tensor(array, dtype=torch.float32).flatten(0, 1)
