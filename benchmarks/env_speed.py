"""The CPU time of a step, a reset and a `gym.make`, beside stock PyBaMM and the machine's limit.

Usage: python benchmarks/env_speed.py [SCENARIO or CELL ...]     (by default `paper`)
"""

import ctypes
import itertools
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import gymnasium as gym
import numpy as np
from env_workload import NUM_ENVS, Loop, agree, currents, env_loop, scenario_named, take_turns
from threadpoolctl import threadpool_limits

import bfc_gym
from bfc_gym.cell.materials import find_equilibrium, materials_of
from bfc_gym.cell.model import mesh_points, parameterised_model
from bfc_gym.cell.quiet import pybamm
from bfc_gym.problem.signals import ZERO_CELSIUS_K

ROUNDS = 3
CURRENT = "Current function [A]"
READINGS = ("Voltage [V]", "Volume-averaged cell temperature [C]")
NEW_PROCESS = """
import sys, time
sys.path.append(sys.argv[2])
import gymnasium, env_workload
gymnasium.make("BatteryCharge-v0", scenario=env_workload.scenario_named(sys.argv[1])).reset()
print(time.process_time())
"""


def stock_loop(scenario: bfc_gym.Scenario, solver: Any = None) -> Loop:
    """Return a loop over the same model, mesh and parameters in PyBaMM alone, which reads no variable.

    Without a `solver`, it uses PyBaMM's defaults. A solver is called directly on the model's Rust form.
    """
    model, values = parameterised_model(scenario.cell)
    equilibrium = find_equilibrium(values)
    for material, share in zip(
        materials_of(values), equilibrium.stoichiometry_at(scenario.initial_soc), strict=True
    ):
        values[material.concentration("Initial")] = share * values[material.concentration("Maximum")]
    values["Ambient temperature [K]"] = values["Initial temperature [K]"] = (
        scenario.ambient_c + ZERO_CELSIUS_K
    )
    if solver:
        model.convert_to_format = "rust"
    parameters = pybamm.ParameterValues({**values, CURRENT: "[input]"})
    simulation = pybamm.Simulation(
        model, parameter_values=parameters, var_pts=mesh_points(model, scenario.cell), solver=solver
    )
    simulation.build()
    step_s = scenario.step_s
    ends = np.array([0, step_s])

    def step(solution: Any, inputs: dict[str, float]) -> Any:
        if solver:
            return solver.step(
                solution, simulation.built_model, step_s, inputs=inputs, save=False, t_interp=ends
            )
        return simulation.step(step_s, inputs=inputs, save=False, starting_solution=solution)

    def play(c_rates: np.ndarray) -> tuple[float, np.ndarray]:
        solutions = [pybamm.EmptySolution()]
        started = time.process_time()
        for amperes in (-equilibrium.capacity_ah * c_rates[:, 0]).tolist():
            solutions.append(step(solutions[-1], {CURRENT: amperes}))
        seconds = (time.process_time() - started) / len(c_rates)
        return seconds, np.array([[each[name].entries[-1] for name in READINGS] for each in solutions[1:]])

    return play


def quickest_stock_loop(
    scenario: bfc_gym.Scenario, c_rates: np.ndarray, truth: np.ndarray
) -> tuple[str, Loop]:
    """Return the quickest solver settings that keep within 1 mV and 20 mK here, and their loop."""
    quick_options = {"dt_init": scenario.step_s / 10, "suppress_algebraic_error": True}
    solvers: list[tuple[str, dict[str, Any]]] = [("IDAKLU", {}), ("IDAKLU", quick_options), ("Diffsol", {})]
    found = {}
    for (name, options), tolerance in itertools.product(solvers, (1e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2)):
        play = stock_loop(scenario, getattr(pybamm, f"{name}Solver")(tolerance, tolerance, options=options))
        try:
            (seconds,), (readings,) = take_turns([play], c_rates, 1)
        except pybamm.SolverError:
            continue
        if agree(readings, truth):
            with_options = f", with {' and '.join(options)}" if options else ""
            found[seconds] = (f"{name} at {tolerance:g}{with_options}", play)
    return found[min(found)]


def operations_per_step(env: Any, c_rates: np.ndarray) -> float:
    """Count the arithmetic operations in a step of one cell. An exponential counts as only one."""
    engine = env.unwrapped.plant.engine
    routine = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
    counted = [mock.Mock(wraps=routine(address)) for address in engine.code.addresses.tolist()]
    callbacks = [routine(each) for each in counted]
    addresses = np.array([ctypes.cast(each, ctypes.c_void_p).value for each in callbacks])
    with mock.patch.object(engine.code, "addresses", addresses):
        env_loop(env)(c_rates)
    return float(engine.program.operations @ [each.call_count for each in counted]) / len(c_rates)


def peak_operations_per_s() -> float:
    """Measure the arithmetic speed of one core, on a product of large matrices."""
    matrix = np.ones((500, 500))
    with threadpool_limits(1):
        return 2e3 * len(matrix) ** 3 / median_ms(lambda: matrix @ matrix)


def compare_steps(name: str) -> None:
    scenario = scenario_named(name)
    single, tight = (
        gym.make("BatteryCharge-v0", scenario=scenario, engine=each) for each in ("fast", "pybamm")
    )
    loops = {
        "`Simulation.step(save=False)`": stock_loop(scenario),
        "`env.step`": env_loop(single),
        f"`make_vec`, {NUM_ENVS} cells": env_loop(
            gym.make_vec("BatteryCharge-v0", NUM_ENVS, scenario=scenario)
        ),
    }
    for kind, c_rates in currents(scenario).items():
        (tight_s,), (truth,) = take_turns([env_loop(tight)], c_rates, 1)
        settings, quickest = quickest_stock_loop(scenario, c_rates, truth)
        timed = {**loops, f"PyBaMM at its quickest: {settings}": quickest}
        seconds, readings = take_turns(timed.values(), c_rates, ROUNDS)
        if not all(agree(each, truth) for each in readings):
            raise SystemExit("The loops did not simulate the same charge.")
        operations = operations_per_step(single, c_rates)
        peak = peak_operations_per_s()
        rows = dict(zip(timed, seconds, strict=True))
        rows['`env.step`, `engine="pybamm"`'] = tight_s
        rows[f"the limit: {operations:,.0f} operations at {peak / 1e9:.0f} GFLOPS"] = operations / peak
        for label, each in rows.items():
            print(f"| {name} | {kind} | {label} | {each * 1e3:.4f} | {seconds[0] / each:.1f} |", flush=True)


def median_ms(call: Callable[[], object]) -> float:
    seconds = []
    for _ in range(101):
        started = time.process_time()
        call()
        seconds.append(time.process_time() - started)
    return 1e3 * statistics.median(seconds)


def time_starts(name: str) -> None:
    make = partial(gym.make, "BatteryCharge-v0", scenario=scenario_named(name))
    print(f"| {name} | `reset` | {median_ms(make().reset):.2f} ms |")
    print(f"| {name} | a second `gym.make` in a process | {median_ms(make):.2f} ms |")
    with tempfile.TemporaryDirectory() as folder:
        caches = {
            "first ever: compiles the integrator, and builds the cell": "first",
            "a new cell: builds it": "second",
            "a known cell": "second",
        }
        for label, cells in caches.items():
            places = {"NUMBA_CACHE_DIR": folder, "BFC_GYM_CACHE": f"{folder}/{cells}"}
            printed = subprocess.check_output(
                [sys.executable, "-c", NEW_PROCESS, name, Path(__file__).parent], env=os.environ | places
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
