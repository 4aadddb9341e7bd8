"""Whether the challenge can be won, and whether its limits can be dodged.

The bound is the linear-Gaussian posterior of the anode potential, for an estimator that knows the model and
the population, and has seen the sensors so far. A charge that keeps 2.5 of those deviations clear shows what
not measuring the anode has to cost.

Usage: python benchmarks/challenge_bounds.py
"""

import numpy as np

from bfc_gym import Action, Scenario, load_scenario
from bfc_gym.env import BatteryChargeEnv
from bfc_gym.plant.draws import numbers_per_episode
from bfc_gym.plant.plant import Plant
from bfc_gym.plant.views import View
from bfc_gym.problem.conditions import Sensors
from bfc_gym.problem.sensors import SensorBank
from bfc_gym.problem.signals import Output
from controllers.reference.optimum import Optimum
from controllers.reference.planner import Charge, rehearse
from controllers.reference.riding import Rider

SEEDS = range(100, 104)
DEVIATIONS = 2.5
NUDGE = 0.1


def anode_deviations_v(scenario: Scenario, seed: int, plan: np.ndarray) -> np.ndarray:
    """For each step of `plan`: of its lowest anode potential, given the readings before it."""
    count, sensors = numbers_per_episode(scenario), scenario.sensors
    plant, lanes = Plant(scenario, "fast", count + 1), np.arange(count + 1)
    plant.start(lanes, plant.draw(np.random.default_rng(seed)) + NUDGE * np.eye(count + 1, count, -1))
    lagging = SensorBank(
        scenario.replace(sensors=Sensors(temperature_lag_s=sensors.temperature_lag_s)), count + 1
    )
    lagging.start(plant.view(View.SENSED), lanes)
    noise = np.array([sensors.voltage_noise_v, sensors.temperature_noise_k, sensors.soc_noise])
    rounding = np.array(
        [sensors.voltage_resolution_v, sensors.temperature_resolution_k, sensors.soc_resolution]
    )
    biases = np.diag(
        [sensors.voltage_bias_spread_v, sensors.temperature_bias_spread_k, sensors.soc_bias_spread]
    )

    # The unknowns are the cell's draws, the three biases and the SOC's gain: each within ±1, of variance 1/3.
    information, first_soc, deviations_v = 3 * np.eye(count + 4), plant.outputs[0, Output.SOC], []
    for c_rate, thermal_w in plan:
        readings = lagging.read(plant.view(View.SENSED), plant.c_rate, plant.time_s, lanes)[:, :3].astype(
            float
        )
        gain = [0, 0, sensors.soc_gain_spread * (readings[0, 2] - first_soc)]
        slopes = np.vstack([(readings[1:] - readings[0]) / NUDGE, biases, gain])
        information += slopes / (noise**2 + rounding**2 / 12) @ slopes.T
        plant.step(c_rate, None, thermal_w)
        anode_v = plant.view(View.LOWEST)[:, Output.ANODE_POTENTIAL_V]
        slope = np.r_[(anode_v[1:] - anode_v[0]) / NUDGE, np.zeros(4)]
        deviations_v.append(np.sqrt(slope @ np.linalg.solve(information, slope)))
    return np.array(deviations_v)


def with_margins(env: BatteryChargeEnv, margins_v: np.ndarray) -> Charge:
    """Limit-riding on the true cell, which any heater holds a thermistor's bias below its limit."""
    task = env.task
    aim_c = task.limits.max_temperature_c - env.scenario.sensors.temperature_bias_spread_k

    def thermal_w(plant: Plant) -> float:
        above_k = plant.outputs[0, Output.TEMPERATURE_C] - aim_c
        return task.thermal.to_watts(0.3 - above_k / task.thermal.band_k).item()

    def choose(env: BatteryChargeEnv, step: int) -> Action:
        floor_v = (task.limits.min_anode_potential_v or 0.0) + margins_v[min(step, len(margins_v) - 1)]
        rider = Rider(task.replace(limits={"min_anode_potential_v": floor_v}), thermal_w)
        return Action(rider.highest_safe(env.plant, np.inf), thermal_w(env.plant))

    return rehearse(env, choose)


def unseen_excess(scenario: Scenario, seed: int, plan: np.ndarray) -> np.ndarray:
    """How much worse the anode, in mV, and the temperature, in mK, are at 30 checks in a step."""
    worst = []
    for checks in (scenario.checks_per_step, 30):
        env = BatteryChargeEnv(scenario, checks_per_step=checks)
        env.reset(seed=seed)
        infos = [env.step(env.to_action(*inputs))[-1] for inputs in plan]
        worst.append(
            np.max([[-each["lowest_anode_potential_v"], each["highest_temperature_c"]] for each in infos], 0)
        )
    return 1e3 * (worst[1] - worst[0])


def main() -> None:
    print("| Scenario | Deviation from step 10 on (mV) | Time over the optimum's | Unseen excess (mV, mK) |")
    print("|---|---|---|---|")
    for name in ("blind-plating", "winter", "module"):
        scenario, deviations_mv, ratios, unseen = load_scenario(name), [], [], []
        for seed in SEEDS:
            env = BatteryChargeEnv(scenario)
            env.reset(seed=seed)
            best = Optimum().plan(env)
            deviations_v = anode_deviations_v(scenario, seed, best.inputs)
            deviations_mv += (1e3 * deviations_v[10:]).tolist()
            ratios.append(with_margins(env, DEVIATIONS * deviations_v).objective / best.objective)
            unseen.append(unseen_excess(scenario, seed, best.inputs))
        spread, (mv, mk) = f"{min(deviations_mv):.1f} to {max(deviations_mv):.1f}", np.max(unseen, axis=0)
        print(f"| `{name}` | {spread} | {np.mean(ratios):.3f} | {mv:.2f}, {mk:.0f} |", flush=True)


if __name__ == "__main__":
    main()
