"""The settings of `safe-rl`, and the hyperparameters of its training."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class ReturnSettings:
    """How rewards are summed into returns, for one objective."""

    #: The discount factor.
    gamma: float
    #: The λ of generalised advantage estimation.
    gae_lambda: float
    #: The weight of the shaping reward, beside a weight of 1 for the objective.
    shaping_weight: float


def _returns_by_objective() -> dict[str, ReturnSettings]:
    return {
        "time": ReturnSettings(gamma=0.97, gae_lambda=0.8, shaping_weight=1.0),
        # A discount would reward the policy for putting the charge off until the deadline.
        "capacity_loss": ReturnSettings(gamma=1.0, gae_lambda=0.9, shaping_weight=0.6),
    }


@dataclass(frozen=True)
class PPOLagrangianSettings:
    """The hyperparameters of PPO-Lagrangian. One set trained the policies of all four challenge scenarios.

    A tuple of five has a value for each constraint: plating, voltage, temperature, being charged in time, and
    the lowest temperature. A tuple of four leaves out the last. Margins are in `agent.MARGIN_UNITS`.
    """

    # Rollouts.

    #: The number of sub-environments.
    num_envs: int = 32
    #: The steps of each sub-environment in one iteration.
    num_steps: int = 128
    #: The iterations in one round, after which a checkpoint is written.
    iterations_per_round: int = 16
    #: The standard deviation of the exploration noise on the current's and the heater's action, at the start.
    initial_action_std: tuple[float, float] = (0.3, 0.5)
    #: The same at the end. It falls geometrically in between.
    final_action_std: tuple[float, float] = (0.04, 0.1)

    # The reward.

    #: The discount, GAE's λ and the weight of the shaping, by the name of the objective.
    returns: dict[str, ReturnSettings] = field(default_factory=_returns_by_objective)
    #: The rate of the running means by which the objective and the shaping reward are normalised.
    reward_scale_rate: float = 0.05
    #: The penalty for a trip or a solver failure, in mean objectives of a step.
    failure_penalty: float = 30.0
    #: The margin within which each constraint's cost sets in. Violations alone are too rare to learn from.
    cost_widths: tuple[float, ...] = (0.15, 0.1, 0.15, 0.25, 0.5)
    #: The cost above which it grows only logarithmically with the violation.
    cost_knee: float = 4.0

    # The Lagrange multipliers.

    #: Their values at the start.
    initial_multipliers: tuple[float, ...] = (0.5, 0.8, 0.8, 3.0, 0.8)
    #: Their lower bounds. With less, a limit that few cells reach is not learned.
    min_multipliers: tuple[float, ...] = (0.1, 0.8, 0.8, 0.3, 0.8)
    #: Their upper bounds. Lateness comes once in an episode, and with more, its variance would swamp the
    #: objective.
    max_multipliers: tuple[float, ...] = (30.0, 30.0, 30.0, 3.0, 30.0)
    #: The step size of the dual ascent, on the multipliers' logarithms.
    multiplier_learning_rate: float = 0.06
    #: The largest relative excess of a failure rate over its target that the dual ascent responds to.
    max_dual_gradient: float = 3.0
    #: The target fraction of training episodes that plate, at the start. Exploration causes most of them.
    initial_risk: float = 0.5
    #: The same at the end. It falls geometrically in between.
    final_risk: float = 0.06
    #: Each constraint's target, relative to that. Plating gets most, because its margin costs the most time.
    risk_weights: tuple[float, ...] = (1.0, 0.25, 0.25, 0.25, 0.25)

    # PPO.

    #: The sizes of the actor's hidden layers.
    actor_hidden_sizes: tuple[int, ...] = (64, 64)
    #: The sizes of the critic's hidden layers.
    critic_hidden_sizes: tuple[int, ...] = (96, 96)
    #: The passes over one iteration's steps.
    update_epochs: int = 4
    #: The steps in one minibatch.
    minibatch_size: int = 512
    #: The clipping of the probability ratio, ε.
    clip_coef: float = 0.2
    #: The KL divergence per iteration to which the actor's learning rate is adapted. It is annealed.
    target_kl: float = 0.02
    #: The actor's learning rate at the start.
    actor_learning_rate: float = 1e-3
    #: The upper bound on the actor's learning rate.
    max_actor_learning_rate: float = 3e-3
    #: The least and the greatest factor by which one iteration changes that rate.
    learning_rate_factors: tuple[float, float] = (0.6, 1.3)
    #: The critic's learning rate. It is annealed, to no less than a fifth.
    critic_learning_rate: float = 2e-3
    #: The return for which the critic's output is 1.
    value_scale: float = 5.0
    #: The mean action beyond which a penalty applies. Far outside ±1, no gradient would bring it back.
    action_bound: float = 1.1
    #: The decay rates of Adam's moments, for all three networks.
    adam_betas: tuple[float, float] = (0.9, 0.99)
    #: The norm to which each network's gradient is clipped.
    max_grad_norm: float = 1.0

    # The margin estimator.

    #: The sizes of its hidden layers.
    estimator_hidden_sizes: tuple[int, ...] = (96, 96, 96)
    #: Its gradient steps in one iteration.
    estimator_updates: int = 200
    #: The steps in one of its minibatches.
    estimator_minibatch_size: int = 256
    #: Its learning rate, which is annealed linearly.
    estimator_learning_rate: float = 3e-3
    #: The weight of each margin in its loss.
    estimator_loss_weights: tuple[float, ...] = (1.0, 0.2, 0.2, 0.2)
    #: The steps that its replay buffer holds.
    replay_size: int = 100_000
    #: The fraction of new steps that a full buffer takes. A cell's latent parameters are one example however
    #: many steps show them, so the buffer holds few steps of many cells.
    replay_fraction: float = 0.3
    #: The iterations between updates of the whitening of its inputs.
    whitening_interval: int = 8
    #: The standard deviation below which the whitening does not amplify a direction of the inputs.
    whitening_floor: float = 1e-3

    # The calibration.

    #: The fraction of the iterations, at the end, that calibrate the back-offs and learn nothing else.
    calibration_fraction: float = 0.1
    #: The rounds into which those are split. Each runs with the back-offs that the earlier ones gave.
    calibration_rounds: int = 3
    #: The fraction of fresh cells that may plate. With the other constraints' shares, about 1 % may fail.
    calibration_risk: float = 0.006
    #: The same among randomised cells, which differ far more than any one fleet does. It was tuned on
    #: `field`.
    randomised_calibration_risk: float = 0.06
    #: The lower bounds on the back-offs, in `cost_widths`.
    min_back_offs: tuple[float, ...] = (-3.0, 0.0, 0.0, 0.0)
    #: Their upper bound, in `cost_widths`. Beyond these bounds, the actor no longer follows a back-off.
    max_back_off: float = 10.0


@dataclass(frozen=True)
class SafeRLSettings:
    """The settings of `safe-rl`. With neither `path` nor `steps`, it runs the shipped policy for the task."""

    #: The policy file, or the folder that holds it.
    path: str | None = None
    #: The number of environment steps for which to train a new policy in the lab.
    steps: int | None = None
    #: The hyperparameters of that training, or None where the controller does not train.
    training: PPOLagrangianSettings | None = None
    #: The further margin to the plating and voltage limits while a reading is suspect, in volts.
    suspect_margin_v: float = 0.008
