"""Whether a suite can be won, and whether a limit can be broken between the checks of a step.

The bound is the linear-Gaussian posterior of the hidden signals, for an estimator that knows the model and
the population, and has seen the sensors so far. A charge that keeps a margin of 2.5 of its standard
deviations shows what it must cost not to measure them.

Usage: python benchmarks/bounds.py [challenge | field]
"""

import sys
from typing import NamedTuple

import numpy as np

from bfc_gym import SUITES, Scenario, load_scenario
from bfc_gym.env import BatteryChargeEnv
from bfc_gym.plant.draws import numbers_per_episode
from bfc_gym.plant.plant import Plant
from bfc_gym.plant.views import View
from bfc_gym.problem.sensor_spec import Sensors
from bfc_gym.problem.sensors import SensorBank
from bfc_gym.problem.signals import OBSERVED, SOC, TEMPERATURE, VOLTAGE, Output, Signal
from controllers.predictive.nonlinear.drift import drift_regressors
from controllers.reference.optimum import Optimum
from controllers.reference.oracle import Oracle
from controllers.reference.planner import missing_charge, objective_of_plan
from controllers.reference.riding import PlantPredictor, RidingSettings, plant_governor

SEEDS = {"challenge": range(100, 104), "field": range(100, 108)}
DEVIATIONS = 2.5
FINITE_DIFFERENCE_STEP = 0.1
READ = (VOLTAGE, TEMPERATURE, SOC)
# The three biases, and the gain error of the SOC.
SENSOR_UNKNOWNS = 4


class Outage(NamedTuple):
    """The readings that a fault takes away, if the estimator knows of it."""

    lost: tuple[Signal, ...] = ()
    start_s: float = 0.0
    end_s: float = np.inf
    delay_steps: int = 0


# The earliest and the longest of each fault of `faulty-sensors` that shows in the readings.
OUTAGES = (
    Outage(lost=(TEMPERATURE,), start_s=120),
    Outage(READ, start_s=120, end_s=720),
    Outage(delay_steps=4),
)
# A gain error of the current starts at this time, which is too late for the opening to reveal it.
GAIN_START_S = 600.0


def deviations(scenario: Scenario, seed: int, plan: np.ndarray, outage: Outage) -> np.ndarray:
    """Return the standard deviations of the anode potential and the core temperature in each step.

    Each is given the readings before that step. The first cell is the true one, each further one has one
    draw perturbed, and the last has the current's gain perturbed.
    """
    count = numbers_per_episode(scenario) + 1
    sensors = scenario.sensors
    envs = np.arange(count + 1)
    plant = Plant(scenario, "fast", count + 1)
    perturbations = FINITE_DIFFERENCE_STEP * np.eye(count + 1, count - 1, -1)
    plant.start(envs, plant.draw(np.random.default_rng(seed)) + perturbations)
    task = scenario.task(plant.engine.equilibrium.capacity_ah)
    gains = np.ones(count + 1)
    gains[-1] += FINITE_DIFFERENCE_STEP * task.sensor_accuracy.current_gain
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
    drifts_v = np.sqrt(3) * drift_regressors(task.step_s * np.arange(len(plan)), task)
    # Each unknown is uniform within ±1, so its variance is 1/3.
    information = 3 * np.eye(count + SENSOR_UNKNOWNS + drifts_v.shape[1])
    pending = [np.zeros_like(information)] * outage.delay_steps
    initial_soc = plant.outputs[0, Output.SOC]
    result = []
    for (c_rate, thermal_w), drift_v in zip(plan, drifts_v, strict=True):
        time_s = plant.time_s[0]
        readings = lagging.read(plant.view(View.SENSED), plant.c_rate, plant.time_s, envs)
        readings = readings[:, [OBSERVED.index(signal) for signal in READ]].astype(float)
        by_cell = (readings[1:] - readings[0]) / FINITE_DIFFERENCE_STEP
        by_cell[-1, READ.index(SOC)] = 0.0  # the counter does not see the current's error
        by_gain = [0, 0, sensors.soc_gain_spread * (readings[0, READ.index(SOC)] - initial_soc)]
        jacobian = np.vstack([by_cell, biases, by_gain, np.outer(drift_v, [1, 0, 0])])
        if outage.start_s < time_s <= outage.end_s:
            jacobian[:, [READ.index(signal) for signal in outage.lost]] = 0.0
        pending.append(jacobian / (noise**2 + rounding**2 / 12) @ jacobian.T)
        information += pending.pop(0)

        plant.step(c_rate * gains if time_s >= GAIN_START_S else c_rate, None, thermal_w)
        anode_v = plant.view(View.LOWEST)[:, Output.ANODE_POTENTIAL_V]
        core_c = plant.view(View.HIGHEST)[:, Output.CORE_TEMPERATURE_C]
        hidden = np.column_stack([anode_v, core_c])
        gradients = (hidden[1:] - hidden[0]) / FINITE_DIFFERENCE_STEP
        covariance = gradients.T @ np.linalg.inv(information)[:count, :count] @ gradients
        result.append(np.sqrt(covariance.diagonal()))
    return np.array(result)


def objective_with_margins(env: BatteryChargeEnv, margins: np.ndarray) -> float:
    """Ride the limits with margins on the anode and the core. A heater stays just below its limit."""
    task = env.task
    setpoint_c = task.limits.max_temperature_c - task.sensor_accuracy.temperature_k

    def power_w(plant: Plant) -> np.ndarray:
        above_k = plant.outputs[:, Output.TEMPERATURE_C] - setpoint_c
        return task.thermal.to_watts(0.3 - above_k / task.thermal.band_k)

    # Each step has its own limits, so each is planned apart.
    plant = env.plant
    plan: list[np.ndarray] = []
    while missing_charge(plant, task) > 0:
        anode_margin_v, core_margin_k = margins[min(len(plan), len(margins) - 1)]
        limits = {"min_anode_potential_v": (task.limits.min_anode_potential_v or 0.0) + anode_margin_v}
        if task.limits.max_core_temperature_c is not None:
            limits["max_core_temperature_c"] = task.limits.max_core_temperature_c - core_margin_k
        predictor = PlantPredictor(task.replace(limits=limits), power_w)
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


def main(suite: str = "challenge") -> None:
    print(
        "| Scenario | Deviations after step 10 (mV, K) | Time over the reference | Unseen excess (mV, mK) |"
    )
    print("|---|---|---|---|")
    for name in SUITES[suite]:
        scenario = load_scenario(name)
        if scenario.objective != "time":
            continue
        reference = Optimum() if scenario.judging.reference == "optimum" else Oracle()
        sound = scenario.replace(sensors={"faults": ()})
        outages = OUTAGES if scenario.sensors.faults else [Outage()]
        later_deviations = []
        ratios = []
        unseen = []
        for seed in SEEDS[suite]:
            env = BatteryChargeEnv(sound)
            env.reset(seed=seed)
            best = reference.plan(env)
            worst = np.max([deviations(scenario, seed, best, outage) for outage in outages], axis=0)
            later_deviations.append(worst[10:])
            ratios.append(objective_with_margins(env, DEVIATIONS * worst) / objective_of_plan(env, best))
            unseen.append(unseen_excess(sound, seed, best))
        anode_v, core_k = np.vstack(later_deviations).T
        spread = f"{1e3 * anode_v.min():.1f} to {1e3 * anode_v.max():.1f}, up to {core_k.max():.1f}"
        unseen_mv, unseen_mk = np.max(unseen, axis=0)
        print(
            f"| `{name}` | {spread} | {np.mean(ratios):.3f} | {unseen_mv:.2f}, {unseen_mk:.0f} |", flush=True
        )


if __name__ == "__main__":
    main(*sys.argv[1:2])
