"""Fleet logs: ordinary CC-CV charges of cells in service, as their own sensors record them."""

import numpy as np

from bfc_gym.data.dataset import Run
from bfc_gym.data.recording import recorded_columns, start_recording
from bfc_gym.plant.plant import Plant
from bfc_gym.plant.views import View
from bfc_gym.problem.charger import assured_c_rate
from bfc_gym.problem.scenario import Scenario
from bfc_gym.problem.signals import OBSERVED, TEMPERATURE, Output

# Keeps these random numbers apart from those of the lab and of any episode.
_FLEET_STREAM = 0xF1EE7
# Public chargers differ in their power. Each gives a share from this range of the task's highest current.
_CURRENT_SHARES = (0.2, 0.55)
# A charger lowers its current by this factor in a step that would pass the voltage or temperature limit.
_DERATING_FACTOR = 0.95
_DERATING_ITERATIONS = 20
# It ends the charge when the current has fallen below this share of its own.
_CUT_OFF_SHARE = 0.1


def collect_fleet_logs(scenario: Scenario, seed: int) -> list[Run]:
    """Charge `judging.fleet_logs` cells of the scored population. Each log starts with one step of rest."""
    count = scenario.judging.fleet_logs
    if count == 0:
        return []
    rng = np.random.default_rng([seed, _FLEET_STREAM])
    envs = np.arange(count)
    plant = Plant(scenario, "fast", count)
    sensors = start_recording(plant, rng)
    task = scenario.task(plant.engine.equilibrium.capacity_ah)
    highest_c_rate = min(task.limits.max_c_rate, assured_c_rate(task))
    charger_c_rate = highest_c_rate * rng.uniform(*_CURRENT_SHARES, count)

    lengths = np.full(count, scenario.max_steps)
    ceiling_c_rate = charger_c_rate
    c_rate = np.zeros(count)
    thermal_w = np.zeros(count)
    readings = []
    powers_w = []
    for step in range(scenario.max_steps):
        active = step < lengths
        if not active.any():
            break
        failed = plant.step(c_rate, active, thermal_w)
        reading = sensors.read(plant.view(View.SENSED), plant.c_rate, plant.time_s, envs)
        readings.append(reading)
        powers_w.append(thermal_w)

        thermal_w = scenario.thermal.thermostat_w(reading[:, OBSERVED.index(TEMPERATURE)])
        wanted_c_rate = np.minimum(c_rate + task.limits.max_slew_c_rate, ceiling_c_rate)
        c_rate = _derated(plant, np.where(active, wanted_c_rate, 0.0), thermal_w)
        # A charger that has derated does not raise its current again.
        ceiling_c_rate = np.where(c_rate < wanted_c_rate, c_rate, ceiling_c_rate)
        is_charged = plant.outputs[:, Output.SOC] >= scenario.target_soc
        is_cut_off = c_rate < _CUT_OFF_SHARE * np.minimum(charger_c_rate, task.limits.max_slew_c_rate)
        lengths[active & (failed | is_charged | is_cut_off)] = step + 1

    columns = recorded_columns(scenario, readings, powers_w)
    columns.pop("anode_potential_v", None)
    return [Run(**{name: column[env, : lengths[env]] for name, column in columns.items()}) for env in envs]


def _derated(plant: Plant, c_rate: np.ndarray, thermal_w: np.ndarray) -> np.ndarray:
    """Lower each current until its step keeps the limits on the voltage and the surface temperature."""
    limits = plant.scenario.limits
    for _ in range(_DERATING_ITERATIONS):
        highest = plant.preview(c_rate, thermal_w).view(View.HIGHEST)
        is_within = highest[:, Output.VOLTAGE_V] <= limits.max_voltage_v
        is_within &= highest[:, Output.TEMPERATURE_C] <= limits.max_temperature_c
        too_high = ~is_within & (c_rate > 0)
        if not too_high.any():
            break
        c_rate = np.where(too_high, _DERATING_FACTOR * c_rate, c_rate)
    return c_rate
