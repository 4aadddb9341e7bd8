"""What the lab's charges and the fleet logs share: a batch of new cells, and the columns of its readings."""

from typing import Any

import numpy as np

from bfc_gym.plant.plant import Plant
from bfc_gym.plant.views import View
from bfc_gym.problem.scenario import Scenario
from bfc_gym.problem.sensors import SensorBank
from bfc_gym.problem.signals import OBSERVED


def start_recording(plant: Plant, rng: np.random.Generator) -> SensorBank:
    """Draw a cell at rest for each of the plant's sub-environments, and return their sensors."""
    count = len(plant.time_s)
    sensors = SensorBank(plant.scenario, count)
    for env in range(count):
        plant.reset(env, rng)
        sensors.reset(env, rng)
    sensors.start(plant.view(View.SENSED), plant.ambient_c, np.arange(count))
    return sensors


def recorded_columns(
    scenario: Scenario, readings: list[np.ndarray], powers_w: list[np.ndarray]
) -> dict[str, Any]:
    """Return each signal by sub-environment and step. Without its sensor, the anode has no column."""
    columns = dict(zip((signal.name for signal in OBSERVED), np.array(readings, dtype=float).T, strict=False))
    if scenario.thermal.exists:
        columns["thermal_w"] = np.array(powers_w).T
    return columns
