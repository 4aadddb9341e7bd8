"""The CPU time of a step, against another checkout of bfc-gym. Each runs in a process of its own, in turns.

Usage: python benchmarks/env_release.py CHECKOUT [SCENARIO or CELL ...]     (by default `paper lgm50`)
"""

import functools
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

ROUNDS = 5


@functools.cache
def _env(checkout: Path, name: str, lanes: int) -> object:
    sys.path.insert(0, str(checkout))
    import gymnasium as gym
    from env_workload import scenario_named

    import bfc_gym

    if Path(bfc_gym.__file__).parents[1] != checkout:
        raise SystemExit(f"{checkout} is not a checkout of bfc-gym.")
    make = gym.make if lanes == 1 else functools.partial(gym.make_vec, num_envs=lanes)
    return make("BatteryCharge-v0", scenario=scenario_named(name))


def _play(checkout: Path, name: str, lanes: int, c_rates: np.ndarray) -> tuple[float, np.ndarray]:
    env = _env(checkout, name, lanes)
    from env_workload import env_loop

    return env_loop(env)(c_rates)


def _play_in(process: ProcessPoolExecutor, *arguments: object) -> tuple[float, np.ndarray]:
    return process.submit(_play, *arguments).result()  # type: ignore[arg-type]


def main() -> None:
    # Not at the top: a worker imports this file, and must not import bfc_gym before it has chosen which.
    from env_workload import LANES, agree, currents, scenario_named, take_turns

    if len(sys.argv) < 2:
        raise SystemExit(__doc__)
    checkouts = (Path(sys.argv[1]).resolve(), Path(__file__).resolve().parents[1])
    processes = [ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) for _ in checkouts]
    print("| scenario | currents | lanes | there (ms per cell-step) | here | times quicker |")
    print("|---|---|---|---|---|---|")
    for name in sys.argv[2:] or ["paper", "lgm50"]:
        for kind, c_rates in currents(scenario_named(name)).items():
            for lanes in (1, LANES):
                loops = [
                    functools.partial(_play_in, *side, name, lanes)
                    for side in zip(processes, checkouts, strict=True)
                ]
                (there, here), readings = take_turns(loops, c_rates, ROUNDS)
                if not agree(*readings):
                    raise SystemExit("The checkouts did not simulate the same charge.")
                times = f"{there * 1e3:.3f} | {here * 1e3:.3f} | {there / here:.1f}"
                print(f"| {name} | {kind} | {lanes} | {times} |", flush=True)


if __name__ == "__main__":
    main()
