"""Whether the challenge can be won, and whether a limit can be broken between the checks of a step.

The bound is the linear-Gaussian posterior of the anode potential, for an estimator that knows the model and
the population, and has seen the sensors so far. A charge that keeps a margin of 2.5 of its standard
deviations shows what it must cost not to measure the anode.

Usage: python benchmarks/challenge_bounds.py
"""

import numpy as np

from bfc_gym import Scenario, load_scenario
from bfc_gym.env import BatteryChargeEnv
from bfc_gym.plant.draws import numbers_per_episode
from bfc_gym.plant.plant import Plant
from bfc_gym.plant.views import View
from bfc_gym.problem.sensor_spec import Sensors
from bfc_gym.problem.sensors import SensorBank
from bfc_gym.problem.signals import OBSERVED, SOC, TEMPERATURE, VOLTAGE, Output
from controllers.reference.optimum import Optimum
from controllers.reference.planner import missing_charge, objective_of_plan
from controllers.reference.riding import PlantPredictor, RidingSettings, plant_governor

SEEDS = range(100, 104)
DEVIATIONS = 2.5
FINITE_DIFFERENCE_STEP = 0.1
READINGS = [OBSERVED.index(signal) for signal in (VOLTAGE, TEMPERATURE, SOC)]
# The three biases, and the gain error of the SOC.
SENSOR_UNKNOWNS = 4


def anode_deviations_v(scenario: Scenario, seed: int, plan: np.ndarray) -> np.ndarray:
    """Return the standard deviation of each step's lowest anode potential, given the readings before it."""
    count = numbers_per_episode(scenario)
    sensors = scenario.sensors
    envs = np.arange(count + 1)
    plant = Plant(scenario, "fast", count + 1)
    perturbations = FINITE_DIFFERENCE_STEP * np.eye(count + 1, count, -1)
    plant.start(envs, plant.draw(np.random.default_rng(seed)) + perturbations)
    lagging = SensorBank(
        scenario.replace(sensors=Sensors(temperature_lag_s=sensors.temperature_lag_s)), count + 1
    )
    lagging.start(plant.view(View.SENSED), plant.ambient_c, envs)

    noise = np.array([sensors.voltage_noise_v, sensors.temperature_noise_k, sensors.soc_noise])
    rounding = np.array(
        [sensors.voltage_resolution_v, sensors.temperature_resolution_k, sensors.soc_resolution]
    )
    biases = np.diag(
        [sensors.voltage_bias_spread_v, sensors.temperature_bias_spread_k, sensors.soc_bias_spread]
    )
    # Each unknown is uniform within ±1, so its variance is 1/3.
    information = 3 * np.eye(count + SENSOR_UNKNOWNS)
    initial_soc = plant.outputs[0, Output.SOC]
    deviations_v = []
    for c_rate, thermal_w in plan:
        readings = lagging.read(plant.view(View.SENSED), plant.c_rate, plant.time_s, envs)[
            :, READINGS
        ].astype(float)
        _, _, soc = readings[0]
        by_gain = [0, 0, sensors.soc_gain_spread * (soc - initial_soc)]
        jacobian = np.vstack([(readings[1:] - readings[0]) / FINITE_DIFFERENCE_STEP, biases, by_gain])
        information += jacobian / (noise**2 + rounding**2 / 12) @ jacobian.T

        plant.step(c_rate, None, thermal_w)
        anode_v = plant.view(View.LOWEST)[:, Output.ANODE_POTENTIAL_V]
        gradient = np.r_[(anode_v[1:] - anode_v[0]) / FINITE_DIFFERENCE_STEP, np.zeros(SENSOR_UNKNOWNS)]
        deviations_v.append(np.sqrt(gradient @ np.linalg.solve(information, gradient)))
    return np.array(deviations_v)


def objective_with_margins(env: BatteryChargeEnv, margins_v: np.ndarray) -> float:
    """Ride the limits with a margin on the anode. A heater holds the cell one sensor bias below its limit."""
    task = env.task
    setpoint_c = task.limits.max_temperature_c - task.sensor_accuracy.temperature_k

    def power_w(plant: Plant) -> np.ndarray:
        above_k = plant.outputs[:, Output.TEMPERATURE_C] - setpoint_c
        return task.thermal.to_watts(0.3 - above_k / task.thermal.band_k)

    # Each step has its own plating limit, so each is planned apart.
    plant = env.plant
    plan: list[np.ndarray] = []
    while missing_charge(plant, task) > 0:
        floor_v = (task.limits.min_anode_potential_v or 0.0) + margins_v[min(len(plan), len(margins_v) - 1)]
        predictor = PlantPredictor(task.replace(limits={"min_anode_potential_v": floor_v}), power_w)
        governor = plant_governor(predictor, task, RidingSettings())
        predictor.start_from(plant, whole_ramps=True)
        c_rate = governor.search(plant.c_rate[0], np.inf).c_rate
        plan.append(np.r_[c_rate, power_w(plant)])
        plant = predictor.after(c_rate)
    return objective_of_plan(env, np.array(plan))


def unseen_excess(scenario: Scenario, seed: int, plan: np.ndarray) -> np.ndarray:
    """Return how much worse the anode, in mV, and the temperature, in mK, are at 30 checks in a step."""
    worst = []
    for checks in (scenario.checks_per_step, 30):
        env = BatteryChargeEnv(scenario, checks_per_step=checks)
        env.reset(seed=seed)
        infos = [env.step(env.to_action(*inputs))[-1] for inputs in plan]
        extremes = [[-each["lowest_anode_potential_v"], each["highest_temperature_c"]] for each in infos]
        worst.append(np.max(extremes, axis=0))
    return 1e3 * (worst[1] - worst[0])


def main() -> None:
    print("| Scenario | Deviation from step 10 on (mV) | Time over the optimum's | Unseen excess (mV, mK) |")
    print("|---|---|---|---|")
    for name in ("blind-plating", "winter", "module"):
        scenario = load_scenario(name)
        deviations_mv = []
        ratios = []
        unseen = []
        for seed in SEEDS:
            env = BatteryChargeEnv(scenario)
            env.reset(seed=seed)
            best = Optimum().plan(env)
            deviations_v = anode_deviations_v(scenario, seed, best)
            deviations_mv += (1e3 * deviations_v[10:]).tolist()
            ratios.append(
                objective_with_margins(env, DEVIATIONS * deviations_v) / objective_of_plan(env, best)
            )
            unseen.append(unseen_excess(scenario, seed, best))
        spread = f"{min(deviations_mv):.1f} to {max(deviations_mv):.1f}"
        unseen_mv, unseen_mk = np.max(unseen, axis=0)
        print(
            f"| `{name}` | {spread} | {np.mean(ratios):.3f} | {unseen_mv:.2f}, {unseen_mk:.0f} |", flush=True
        )


if __name__ == "__main__":
    main()
