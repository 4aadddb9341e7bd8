"""The loop of a training. Each round learns, evaluates the policy, and writes a checkpoint."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bfc_gym.data.excitation import collect_data
from bfc_gym.data.lab import Lab
from bfc_gym.env import BatteryChargeEnv
from bfc_gym.learning.sb3 import needs_the_extra
from controllers.rl.safe.agent import needs_randomisation
from controllers.rl.training.curve import TrainingRound
from controllers.rl.training.evaluation import evaluate_policy
from controllers.rl.training.folder import TrainingFolder, TrainingRecord
from controllers.rl.training.job import TrainingJob

if TYPE_CHECKING:
    from controllers.rl.learner import Learner
    from controllers.rl.safe.randomised import RandomisedCells


def train_rounds(job: TrainingJob, out: Path, settings: Any = None) -> Iterator[tuple[TrainingRound, ...]]:
    """Start or continue a training.

    Args:
        job: What to train.
        out: The folder of the training.
        settings: An instance of the algorithm's settings class, in place of its defaults.

    Yields:
        The learning curve: first as it was found (empty for a new training), and then after each round.
    """
    scenarios = job.strict_scenarios()
    for scenario in scenarios:  # an impossible scenario is refused before a folder is made
        BatteryChargeEnv(scenario).reset(seed=0)
    learner = _make_learner(job, settings)
    with TrainingFolder(out, job).locked() as folder:
        record = folder.load(learner.restore)
        curve: tuple[TrainingRound, ...] = ()
        evaluation_samples = 0
        cpu_start_s = time.process_time()
        wall_start_s = time.perf_counter()
        if record is not None:
            folder.write_results(record)  # the last run may have been stopped just after its checkpoint
            curve = record.curve
            evaluation_samples = curve[-1].samples - learner.samples
            cpu_start_s -= curve[-1].cpu_s
            wall_start_s -= curve[-1].wall_s
        yield curve

        while learner.steps < job.steps:
            mean_reward = learner.learn_round(job.steps)
            policy = learner.policy()
            evaluation = evaluate_policy(policy, scenarios)
            evaluation_samples += evaluation.samples
            this_round = TrainingRound(
                steps=learner.steps,
                samples=learner.samples + evaluation_samples,
                cpu_s=time.process_time() - cpu_start_s,
                wall_s=time.perf_counter() - wall_start_s,
                mean_reward=mean_reward,
                evaluation=evaluation,
            )
            curve += (this_round,)
            if record is not None and job.kept_round(curve) is not this_round:
                policy = record.policy
            record = TrainingRecord(curve, policy)
            folder.save(record, learner.state())
            yield curve


def _make_learner(job: TrainingJob, settings: Any) -> "Learner":
    try:
        if job.is_constrained:
            from controllers.rl.safe.ppo_lagrangian import PPOLagrangianLearner
        else:
            from controllers.rl.training.stable_baselines import LEARNERS
    except ImportError as error:
        raise needs_the_extra("Training", error) from error
    scenarios = job.strict_scenarios()
    if job.is_constrained:
        return PPOLagrangianLearner(_training_cells(job), job.seed, settings)
    return LEARNERS[job.algorithm](scenarios, job.seed, settings)


def _training_cells(job: TrainingJob) -> "Lab | RandomisedCells":
    """Return the lab or, if the task states that cells or sensors differ from it, the randomised model."""
    from controllers.rl.safe.randomised import RandomisedCells

    (scenario,) = job.scenarios
    lab = Lab(job.strict_scenarios()[0], job.seed)
    task = BatteryChargeEnv(scenario).task
    if not needs_randomisation(task):
        return lab
    return RandomisedCells(lab.nominal_model(), task, collect_data(scenario, job.seed))
