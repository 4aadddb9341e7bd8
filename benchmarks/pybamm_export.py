"""How far PyBaMM's own simulation of an exported episode is from the environment.

Usage: python benchmarks/pybamm_export.py [SCENARIO ...]
"""

import sys
from typing import Any

import gymnasium as gym
import numpy as np
import pandas as pd

import bfc_gym
import controllers
from bfc_gym.cell.quiet import pybamm
from bfc_gym.cell.thermal import CAN_TEMPERATURE, MEAN_TEMPERATURE
from bfc_gym.problem.signals import ZERO_CELSIUS_K
from controllers.toolkit.episode import play

SCENARIOS = ["winter", "aged-fleet", "module", "cooling-loss", "ten-minute"]


def differences(simulations: list[Any], steps: pd.DataFrame) -> str:
    """Return the largest differences in voltage and temperature. A module reports its highest cell's."""
    time_s = steps.time_s.to_numpy()
    voltages_v = []
    temperatures_c = []
    for simulation in simulations:
        solution = simulation.solve()
        surface = CAN_TEMPERATURE if CAN_TEMPERATURE in simulation.model.variables else MEAN_TEMPERATURE
        voltages_v.append(solution["Voltage [V]"](time_s))
        temperatures_c.append(solution[surface](time_s) - ZERO_CELSIUS_K)
    voltage_mv = 1000 * np.abs(np.max(voltages_v, axis=0) - steps.voltage_v).max()
    temperature_k = np.abs(np.max(temperatures_c, axis=0) - steps.temperature_c).max()
    return f"{voltage_mv:.2f} mV, {temperature_k:.3f} K"


def with_stock_model(simulation: Any) -> Any:
    """Return the simulation with a model that has nothing but PyBaMM's equations."""
    return pybamm.Simulation(
        type(simulation.model)(dict(simulation.model.options)),
        experiment=simulation.experiment,
        parameter_values=simulation.parameter_values,
        var_pts=simulation.var_pts,
        solver=simulation.solver.copy(),
    )


def main() -> None:
    print("| Scenario | Steps | As exported | With PyBaMM's equations alone |\n|---|---|---|---|")
    for name in sys.argv[1:] or SCENARIOS:
        env: Any = gym.make("BatteryCharge-v0", scenario=name).unwrapped
        controller = controllers.make("cccv")
        controller.reset(env.task, 0)
        steps = pd.DataFrame([step.info for step in play(controller, env, *env.reset(seed=0))])
        exported = [bfc_gym.to_pybamm(env, steps, cell) for cell in range(env.scenario.module.cells)]
        stock = [with_stock_model(each) for each in exported]
        print(f"| `{name}` | {len(steps)} | {differences(exported, steps)} | {differences(stock, steps)} |")


if __name__ == "__main__":
    main()
