"""Episodes of random and extreme actions, spread over the built-in scenarios. It fails on a NaN or a warning.

Usage: python benchmarks/env_fuzz.py [EPISODES]     (by default 3,400)
"""

import sys
import time
import warnings
from collections import Counter

import gymnasium as gym
import numpy as np

import bfc_gym
from bfc_gym.problem.scoring import OUTCOMES


def extreme_actions(rng: np.random.Generator, steps: int, num_envs: int) -> np.ndarray:
    """Return one input's actions, by step and sub-environment. Each plays one of five kinds of sequence."""
    shape = (steps, num_envs)
    kinds = [
        rng.uniform(-1, 1, shape),
        np.where(rng.random(shape) < rng.uniform(0.1, 1, num_envs), 1.0, -1.0),
        np.where(np.arange(steps)[:, None] // rng.integers(1, 30, num_envs) % 2, -1.0, 1.0),
        rng.choice([-1, 1], shape) * 10 ** rng.uniform(-38, 38, shape),
        np.clip(rng.normal(0, 0.3, shape).cumsum(axis=0), -1.5, 1.5),
    ]
    return np.choose(np.arange(num_envs) % len(kinds), kinds).astype(np.float32)


def fuzz(name: str, episodes: int, stop_at_target: bool) -> tuple[Counter[str], int]:
    """Return the outcomes of each sub-environment's first episode, and the steps that they took in all."""
    envs = gym.make_vec("BatteryCharge-v0", episodes, scenario=name, stop_at_target=stop_at_target)
    scenario = bfc_gym.load_scenario(name)
    rng = np.random.default_rng([stop_at_target, *name.encode()])
    for index, soc in enumerate(rng.uniform(0.02, scenario.target_soc - 0.01, episodes)):
        envs.reset(seed=0, options={"initial_soc": soc, "reset_mask": np.arange(episodes) == index})
    outcomes = Counter[str]()
    running = np.ones(episodes, dtype=bool)
    steps = 0
    inputs = [extreme_actions(rng, scenario.max_steps, episodes) for _ in envs.single_action_space.sample()]
    # Shuffled, so that each kind of current meets each kind of heating.
    for actions in np.stack([inputs[0], *(rng.permutation(each, axis=1) for each in inputs[1:])], axis=-1):
        actions[~running, 0] = -1  # after its first episode, a cell rests, which is quick to solve
        observations, rewards, terminated, truncated, info = envs.step(actions)
        numbers = [rewards, *(each for each in info.values() if getattr(each, "dtype", None) == np.float64)]
        if not (np.isfinite(numbers).all() and observations in envs.observation_space):
            raise SystemExit(f"{name} gave a value that is not finite, or is out of its space.")
        steps += running.sum()
        ended = running & (terminated | truncated)
        outcomes.update(info["outcome"][ended] if ended.any() else [])
        running &= ~ended
        if not running.any():
            return outcomes, steps
    raise SystemExit(f"An episode of {name} went on past max_time_s.")


def main() -> None:
    names = [name for suite in ("full", "challenge", "field") for name in bfc_gym.SUITES[suite]]
    episodes = int(sys.argv[1]) if len(sys.argv) > 1 else 3400
    warnings.simplefilter("error")
    print(f"| ends at the target | {' | '.join(OUTCOMES)} | steps | CPU time (s) |\n{'|---' * 7}|")
    for stop in (True, False):
        started = time.process_time()
        results = [fuzz(name, max(episodes // (2 * len(names)), 1), stop) for name in names]
        counts = " | ".join(str(sum(outcomes[each] for outcomes, _ in results)) for each in OUTCOMES)
        steps = sum(steps for _, steps in results)
        seconds = time.process_time() - started
        print(f"| {'yes' if stop else 'no'} | {counts} | {steps:,} | {seconds:.0f} |", flush=True)


if __name__ == "__main__":
    main()
