"""What `bfc train` was asked to do. It is checked before torch is imported."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from bfc_gym.learning.pool import load_scenarios
from bfc_gym.problem.scenario import Scenario
from bfc_gym.problem.scenario_files import BUILT_IN_SCENARIOS, SUITES
from bfc_gym.support.errors import InputError
from controllers.rl.policy_file import Origin
from controllers.rl.training.curve import TrainingRound
from controllers.toolkit.options import whole_number

_MOST_STEPS = 10**10
_HIGHEST_SEED = 2**32 - 1


@dataclass(frozen=True)
class TrainingJob:
    """The flags of one `bfc train`.

    Attributes:
        algorithm: "ppo", "sac" or "ppo-lag".
        scenarios: The scenarios to train on.
        scenario_label: The name of the scenario or suite, or of its file without the folder.
        steps: The environment steps to learn from.
        seed: The seed of the whole training.
        earlier_steps: The `--steps` of each finished training that this one extends.
    """

    algorithm: str
    scenarios: tuple[Scenario, ...]
    scenario_label: str
    steps: int
    seed: int
    earlier_steps: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        if self.is_constrained and len(self.scenarios) > 1:
            raise InputError("A policy of ppo-lag is for one task. Give --scenario a scenario, not a suite.")

    @classmethod
    def from_flags(cls, algorithm: str, scenario: str, steps: int, seed: int) -> Self:
        """Check the flags, and load the scenarios."""
        name = scenario.strip().lower()
        # A file keeps its suffix, so that a user's own paper.toml cannot pass for `paper`.
        label = name if name in (*SUITES, *BUILT_IN_SCENARIOS) else Path(scenario).name
        return cls(
            algorithm=algorithm,
            scenarios=load_scenarios(scenario),
            scenario_label=label,
            steps=whole_number("--steps", steps, 1, _MOST_STEPS),
            seed=whole_number("--seed", seed, 0, _HIGHEST_SEED),
        )

    @property
    def command(self) -> str:
        """The command line that repeats this job, without any path of the machine that it ran on."""
        return " && ".join(
            f"bfc train --algo {self.algorithm} --scenario {shlex.quote(self.scenario_label)} "
            f"--steps {steps} --seed {self.seed} --out DIR"
            for steps in (*self.earlier_steps, self.steps)
        )

    @property
    def fingerprint(self) -> str:
        """The fingerprints of all its scenarios."""
        return "+".join(scenario.fingerprint() for scenario in self.scenarios)

    @property
    def is_constrained(self) -> bool:
        """Whether it trains a policy for `safe-rl`, and not for `rl`."""
        return self.algorithm == "ppo-lag"

    def kept_round(self, curve: Sequence[TrainingRound]) -> TrainingRound:
        """Return the round whose policy goes into the policy file."""
        if self.is_constrained:  # only the last round's policy is calibrated
            return curve[-1]
        return min(curve, key=lambda each: each.evaluation.sort_key())

    def identity(self) -> list[Any]:
        """Return all that determines the result, apart from the number of steps."""
        return [self.algorithm, self.fingerprint, self.seed]

    def strict_scenarios(self) -> list[Scenario]:
        """Return the scenarios' labs without their tolerances, which a learner would otherwise exploit."""
        tolerances = {"voltage_tolerance_v": 0.0, "temperature_tolerance_k": 0.0}
        return [scenario.in_lab.replace(limits=tolerances) for scenario in self.scenarios]

    def origin(self, samples: int, finished: bool) -> Origin:
        """Return the record of this training for the policy file."""
        return Origin(
            command=self.command,
            algorithm=self.algorithm,
            seed=self.seed,
            scenario=self.scenario_label,
            scenario_fingerprint=self.fingerprint,
            samples=samples,
            finished=finished,
        )
