"""A charge map from a file, as a controller."""

import math
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from bfc_gym.problem.task import Measurement, Task
from controllers.base import Controller
from controllers.feedback.charge_map.reader import read_charge_map
from controllers.feedback.loops import VoltageLoop, VoltageLoopSettings, admissible_c_rate
from controllers.feedback.protocol.estimates import Estimates, Estimator
from controllers.toolkit.episode import BatchMeasurement


@dataclass(frozen=True)
class MapSettings:
    """The settings of the charger that plays a charge map."""

    #: The loop on the map's voltage ceiling assumes this share of the resistance that the first step shows.
    #: That step includes the onset of the polarisation, which later changes of the current do not.
    first_resistance_share: float = 0.6
    #: The constant-voltage stage at the task's own limit, which holds whatever the map says.
    voltage_loop: VoltageLoopSettings = field(default_factory=VoltageLoopSettings)
    #: The noise that this stage assumes of the voltage sensor, in volts.
    voltage_noise_v: float = 0.001


class MapController(Controller):
    """Charges at the current that a map gives for the measured SOC and temperature.

    Args:
        path: A CSV file from `bfc map`, or a table of your own.
        unit: The unit of the currents, `"A"`, `"mA"` or `"C"`, if the file does not state it.

    Attributes:
        settings: Its `MapSettings`.
        map: The `ChargeMap` that was read.

    Raises:
        InputError: If the file cannot be read as a charge map.
    """

    def __init__(self, path: str | Path, unit: str | None = None) -> None:
        self.settings = MapSettings()
        self.map = read_charge_map(path, unit)

    def reset(self, task: Task, seed: int) -> None:
        settings = self.settings
        self._task = task
        self._c_rates = self.map.c_rates_for(task.capacity_ah)
        self._estimator = Estimator(task, core_model=None, adapts=False)
        margin_v = settings.voltage_loop.margin_v(settings.voltage_noise_v) + task.sensor_accuracy.voltage_v
        setpoint_v = task.limits.max_voltage_v - margin_v
        self._voltage_loop = VoltageLoop(setpoint_v, task, settings.voltage_loop, settings.voltage_noise_v)

    def act(self, measurement: Measurement) -> float:
        batch = BatchMeasurement.from_measurement(measurement)
        estimates = self._estimator.update(batch)
        point = (measurement.soc, measurement.temperature_c)
        ceiling_v = math.inf if self.map.voltage_v is None else self.map.look_up(self.map.voltage_v, *point)
        ceilings = [
            self.map.look_up(self._c_rates, *point),
            c_rate_under(ceiling_v, batch, estimates, self.settings).item(),
            self._voltage_loop.ceiling(measurement.voltage_v, measurement.c_rate),
            estimates.charger_c_rate.item(),
        ]
        return admissible_c_rate(min(ceilings), measurement, self._task)


def c_rate_under(
    ceiling_v: float | np.ndarray, measurement: BatchMeasurement, estimates: Estimates, settings: MapSettings
) -> np.ndarray:
    """Return the current that brings the voltage to its ceiling. The first step shows the resistance."""
    volts_per_c = settings.first_resistance_share * estimates.volts_per_c
    c_rate = measurement.c_rate + (ceiling_v - measurement.voltage_v) / volts_per_c
    at_first_step = np.where(measurement.voltage_v < ceiling_v, np.inf, 0.0)
    return np.where(np.isnan(volts_per_c), at_first_step, c_rate)
