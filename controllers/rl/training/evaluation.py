"""Evaluation episodes of the deterministic policy, by which the best round of a training is chosen."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from bfc_gym.env import BatteryChargeEnv
from bfc_gym.problem.conditions import Conditions
from bfc_gym.problem.objective import OBJECTIVES
from bfc_gym.problem.scenario import Scenario
from bfc_gym.problem.sensor_spec import Sensors
from controllers.rl.controller import NetworkController
from controllers.rl.network import PolicyNetwork
from controllers.rl.safe.agent import Agent
from controllers.rl.safe.controller import AgentController
from controllers.toolkit.episode import play

# These are no leaderboard's seeds, so that no policy is chosen on the episodes that it is scored on.
_SEEDS = range(1_000_000, 1_000_008)


@dataclass(frozen=True)
class PolicyEvaluation:
    """The result of a policy's evaluation episodes. The names of the fields are part of the stored format.

    Attributes:
        safe_and_charged: The fraction of the episodes that were charged without a violation.
        cost: The mean of the episodes' summed `cost`. It is 0 if all were safe.
        final_soc: The mean SOC at the end.
        charge_time_s: The mean charge time, or NaN unless every episode was charged.
        samples: The steps of all episodes together.
        loss_ah: The mean loss of capacity, if that is the objective of every scenario, and else 0.
    """

    safe_and_charged: float
    cost: float
    final_soc: float
    charge_time_s: float
    samples: int
    loss_ah: float = 0.0

    def sort_key(self) -> tuple[float, ...]:
        """Return a key by which the best sorts first. As on the leaderboard, safety comes before speed."""
        objective = (
            (math.inf, math.inf) if math.isnan(self.charge_time_s) else (self.loss_ah, self.charge_time_s)
        )
        return -self.safe_and_charged, self.cost, *objective, -self.final_soc

    def describe(self) -> str:
        safety = "within the limits" if self.cost == 0 else f"past a limit (cost {self.cost:.3g})"
        if math.isnan(self.charge_time_s):
            return f"not charged (SOC {self.final_soc:.3f}), {safety}"
        loss = f" with {1e3 * self.loss_ah:.3g} mAh lost" if self.loss_ah else ""
        return f"charged in {self.charge_time_s:.0f} s{loss}, {safety}"


def evaluate_policy(policy: PolicyNetwork | Agent, scenarios: Sequence[Scenario]) -> PolicyEvaluation:
    """Run the policy as the harness would: through its controller, one episode at a time."""
    controller = AgentController(policy) if isinstance(policy, Agent) else NetworkController(policy)
    last_infos = []
    costs = []
    samples = 0
    for scenario in scenarios:
        env = BatteryChargeEnv(scenario)
        is_random = scenario.sensors != Sensors() or scenario.conditions != Conditions()
        for seed in _SEEDS if is_random else _SEEDS[:1]:
            controller.reset(env.task, seed)
            infos = [step.info for step in play(controller, env, *env.reset(seed=seed))]
            last_infos.append(infos[-1])
            costs.append(sum(info["cost"] for info in infos))
            samples += len(infos)

    successes = [
        info["outcome"] == "charged" and cost == 0 for info, cost in zip(last_infos, costs, strict=True)
    ]
    loss = OBJECTIVES["capacity_loss"]
    minimises_loss = all(scenario.objective == loss.name for scenario in scenarios)
    return PolicyEvaluation(
        safe_and_charged=_mean(successes),
        cost=_mean(costs),
        final_soc=_mean([info["soc"] for info in last_infos]),
        charge_time_s=_mean([OBJECTIVES["time"].final_value(info) for info in last_infos]),
        samples=samples,
        loss_ah=_mean([info[loss.info_key] for info in last_infos]) if minimises_loss else 0.0,
    )


def _mean(values: Sequence[float]) -> float:
    return sum(values) / len(values)
