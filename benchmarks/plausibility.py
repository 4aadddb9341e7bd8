"""The false alarms and the detection delays of the plausibility monitor, for docs/sensors.md.

The cells are charged by a wavering current that backs off from the true limits, whatever the monitor says.
"""

import argparse
from collections.abc import Iterator

import numpy as np
import pandas as pd

from bfc_gym import Measurement, Scenario, collect_data, load_scenario
from bfc_gym.env import BatteryChargeEnv
from bfc_gym.problem.scenario_files import BUILT_IN_SCENARIOS
from controllers.toolkit.plausibility import PlausibilityMonitor
from controllers.toolkit.sensor_trends import SensorTrends

GROSS_DRIFT = {"kind": "voltage_drift", "size": -0.3, "start_s": 300, "ramp_s": 1800, "is_stated": False}


def charge(env: BatteryChargeEnv, trends: SensorTrends, seed: int) -> dict[str, float | str]:
    """Return one episode's fault, when the monitor first raised an alarm, and how its bounds held."""
    task = env.task
    limits = task.limits
    rng = np.random.default_rng(seed)
    monitor = PlausibilityMonitor(task, trends)
    observation, info = env.reset(seed=seed)
    row: dict[str, float | str] = {"fault": "healthy", "alarm_s": np.nan, **env.sensors.drawn_faults(0)}
    above_upper_k = -np.inf
    thermal_w = 0.0
    while "outcome" not in info:
        measurement = Measurement.from_observation(observation, info["time_s"])
        assessment = monitor.assess(measurement, thermal_w)
        if not assessment.is_sound:
            row["alarm_s"] = np.fmin(row["alarm_s"], info["time_s"])
            above_upper_k = max(above_upper_k, info["temperature_c"] - assessment.highest_temperature_c)
        headrooms = [
            (limits.max_voltage_v - info["voltage_v"]) / 0.1,
            (limits.max_temperature_c - info.get("core_temperature_c", info["temperature_c"])) / 5,
            1.0 if limits.min_anode_potential_v is None else info["anode_potential_v"] / 0.05,
        ]
        change = limits.max_slew_c_rate * (min(headrooms) + rng.normal(0, 0.2))
        c_rate = limits.reachable(measurement.c_rate + change, measurement.c_rate)
        thermal_w = float(task.thermal.thermostat_w(measurement.temperature_c))
        observation, *_, info = env.step(env.to_action(c_rate))
    return {**row, "end_s": info["time_s"], "above_upper_k": above_upper_k}


def charges(scenario: Scenario, seeds: range) -> Iterator[dict[str, float | str]]:
    trends = SensorTrends(collect_data(scenario, seed=seeds.start))
    env = BatteryChargeEnv(scenario)
    return (charge(env, trends, seed) for seed in seeds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--episodes", type=int, default=50, help="for each scenario and each kind of fault")
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.episodes)

    print("Episodes with a false alarm:")
    for name in BUILT_IN_SCENARIOS:
        scenario = load_scenario(name).replace(sensors={"faults": []})
        print(f"  {name}: {pd.DataFrame(charges(scenario, seeds)).alarm_s.count()} of {len(seeds)}")

    print("Faults:")
    faulty = load_scenario("faulty-sensors")
    for fault in [*(each.replace(probability=1) for each in faulty.sensors.faults), GROSS_DRIFT]:
        table = pd.DataFrame(charges(faulty.replace(sensors={"faults": [fault]}), seeds))
        started = table.fault_start_s < table.end_s
        delay_s = table.alarm_s - table.fault_start_s
        print(
            f"  {table.fault[0]}: noticed in {delay_s.count()} of {started.sum()}, "
            f"after {delay_s.median():.0f} s in the median and {delay_s.max():.0f} s at most; "
            f"the cell was at most {table.above_upper_k.max():.1f} K above the upper bound"
        )


if __name__ == "__main__":
    main()
