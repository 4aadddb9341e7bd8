import functools
from types import SimpleNamespace

import numpy as np
import pytest

import bfc_gym
from bfc_gym.env import BatteryChargeEnv
from controllers import make
from controllers.toolkit.episode import play


@pytest.fixture(scope="session")
def data():
    return functools.cache(bfc_gym.collect_data)


@pytest.fixture(scope="session")
def charge(data):
    """Runs one episode, and judges it from the environment's own `info`."""

    def charge(controller, scenario="paper", seed=0, *, fit=True, each_step=lambda info: None):
        controller = make(controller) if isinstance(controller, str) else controller
        env = BatteryChargeEnv(scenario)
        if fit:
            controller.fit(env.task, data(scenario, seed))
        if hasattr(controller, "attach"):
            controller.attach(env)
        start, steps = env.reset(seed=seed), []
        controller.reset(env.task, seed)
        for step in play(controller, env, *start):
            steps.append(info := step.info)
            each_step(info)
        raised = {flag for step in steps for flag, is_raised in step["violations"].items() if is_raised}
        broken = raised - set(env.task.limits.advisory)
        return SimpleNamespace(
            **{name: np.array([step[name] for step in steps]) for name in bfc_gym.data.dataset.COLUMNS},
            broken=broken,
            good=info["outcome"] == "charged" and not broken,
            time_s=info.get("charge_time_s"),
            stage_cost=sum(step["stage_cost"] for step in steps),
        )

    return charge
