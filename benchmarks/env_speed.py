"""The CPU time of a step, a reset and a `gym.make`, beside PyBaMM's own `Simulation.step` loop.

Usage: python benchmarks/env_speed.py [SCENARIO ...]     (by default `paper`)
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

import bfc_gym
from bfc_gym.cell.materials import find_equilibrium, materials_of
from bfc_gym.cell.model import mesh_points, parameterised_model
from bfc_gym.cell.quiet import pybamm
from bfc_gym.problem.signals import ZERO_CELSIUS_K

LANES, ROUNDS = 64, 3
CURRENT = "Current function [A]"
NEW_PROCESS = """
import sys, time, gymnasium
gymnasium.make("bfc_gym:BatteryCharge-v0", scenario=sys.argv[1]).reset()
print(time.process_time())
"""

# Plays rows of C-rates from rest. Returns the CPU seconds per cell-step, and the first cell's last voltage.
Loop = Callable[[np.ndarray], tuple[float, float]]


def stock_loop(scenario: bfc_gym.Scenario) -> Loop:
    """The same model, mesh and parameters under PyBaMM's default solver. No variable is read in the loop."""
    model, values = parameterised_model(scenario.cell)
    rest, _ = find_equilibrium(values)
    for material, share in zip(
        materials_of(values), rest.stoichiometry_at(scenario.initial_soc), strict=True
    ):
        values[material.concentration("Initial")] = share * values[material.concentration("Maximum")]
    values["Ambient temperature [K]"] = values["Initial temperature [K]"] = (
        scenario.ambient_c + ZERO_CELSIUS_K
    )
    parameters = pybamm.ParameterValues({**values, CURRENT: "[input]"})
    simulation = pybamm.Simulation(
        model, parameter_values=parameters, var_pts=mesh_points(model, scenario.cell)
    )

    def play(c_rates: np.ndarray) -> tuple[float, float]:
        solution, started = pybamm.EmptySolution(), time.process_time()
        for amperes in (-rest.capacity_ah * c_rates[:, 0]).tolist():
            solution = simulation.step(
                scenario.step_s, inputs={CURRENT: amperes}, save=False, starting_solution=solution
            )
        return (time.process_time() - started) / len(c_rates), solution["Voltage [V]"].entries[-1]

    return play


def env_loop(env: Any) -> Loop:
    def play(c_rates: np.ndarray) -> tuple[float, float]:
        actions = env.unwrapped.task.limits.to_action(c_rates if hasattr(env, "num_envs") else c_rates[:, 0])
        env.reset(seed=0)
        started = time.process_time()
        for action in actions:
            info = env.step(action)[4]
        return (time.process_time() - started) / actions.size, np.ravel(info["voltage_v"])[0]

    return play


def currents(scenario: bfc_gym.Scenario) -> dict[str, np.ndarray]:
    """Each lane has currents of its own. None reaches the target, so that every step is a real one."""
    limits, rng = scenario.limits, np.random.default_rng(0)
    hours = 0.6 * (scenario.target_soc - scenario.initial_soc) / (limits.max_c_rate / 2)
    shape = (round(hours * 3600 / scenario.step_s), LANES)
    walk = np.zeros(shape)
    for step, change in enumerate(rng.uniform(-1, 1, shape) * limits.max_slew_c_rate):
        walk[step] = np.clip(
            walk[step - 1] + change + 0.1 * (limits.max_c_rate / 2 - walk[step - 1]), 0, None
        )
    return {
        "random walk": np.minimum(walk, limits.max_c_rate),
        "random jumps": rng.uniform(limits.min_c_rate, limits.max_c_rate, shape),
    }


def compare_steps(name: str) -> None:
    scenario = bfc_gym.load_scenario(name)
    loops = {
        "`Simulation.step(save=False)`": stock_loop(scenario),
        '`env.step`, `engine="pybamm"`': env_loop(
            gym.make("BatteryCharge-v0", scenario=name, engine="pybamm")
        ),
        "`env.step`": env_loop(gym.make("BatteryCharge-v0", scenario=name)),
        f"`make_vec`, {LANES} lanes": env_loop(gym.make_vec("BatteryCharge-v0", LANES, scenario=name)),
    }
    for kind, c_rates in currents(scenario).items():
        for play in loops.values():
            play(c_rates[:2])  # sets up the solver, or compiles
        # The loops take turns, so that a busy spell of the machine falls on all of them.
        rounds = np.array([[play(c_rates) for play in loops.values()] for _ in range(ROUNDS)])
        seconds, voltage_v = np.median(rounds, axis=0).T
        if np.ptp(voltage_v) > 1e-3:
            raise SystemExit(f"The loops did not simulate the same charge: they end at {voltage_v} V.")
        for label, each in zip(loops, seconds, strict=True):
            print(f"| {name} | {kind} | {label} | {each * 1e3:.3f} | {seconds[0] / each:.1f} |", flush=True)


def median_ms(call: Callable[[], object]) -> float:
    seconds = []
    for _ in range(101):
        started = time.process_time()
        call()
        seconds.append(time.process_time() - started)
    return 1e3 * statistics.median(seconds)


def time_starts(name: str) -> None:
    make = partial(gym.make, "BatteryCharge-v0", scenario=name)
    print(f"| {name} | `reset` | {median_ms(make().reset):.2f} ms |")
    print(f"| {name} | a second `gym.make` in a process | {median_ms(make):.2f} ms |")
    with tempfile.TemporaryDirectory() as folder:
        caches = {
            "first ever: compiles the stepper, and builds the cell": "first",
            "a new cell: builds it": "second",
            "a known cell": "second",
        }
        for label, cells in caches.items():
            places = {"NUMBA_CACHE_DIR": folder, "BFC_GYM_CACHE": f"{folder}/{cells}"}
            printed = subprocess.check_output(
                [sys.executable, "-c", NEW_PROCESS, name], env=os.environ | places
            )
            print(f"| {name} | new process, {label} | {float(printed):.1f} s |", flush=True)


def main() -> None:
    names = sys.argv[1:] or ["paper"]
    print("| scenario | currents | loop | ms per cell-step | times quicker |\n|---|---|---|---|---|")
    for name in names:
        compare_steps(name)
    print("\n| scenario | start | CPU time |\n|---|---|---|")
    time_starts(names[0])


if __name__ == "__main__":
    main()
