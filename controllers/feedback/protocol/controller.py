"""A tuned protocol as a controller."""

from dataclasses import replace

import numpy as np

from bfc_gym.data.dataset import Dataset
from bfc_gym.data.lab import Lab
from bfc_gym.problem.actions import Action
from bfc_gym.problem.task import Measurement, Task
from bfc_gym.support.errors import InputError
from controllers.base import Controller
from controllers.feedback.loops import admissible_c_rate
from controllers.feedback.protocol.rules import ChargingProtocol
from controllers.feedback.protocol.settings import ProtocolSettings
from controllers.feedback.protocol.tuning import tune
from controllers.toolkit.episode import BatchMeasurement
from controllers.toolkit.options import SettingsField, number, whole_number
from controllers.toolkit.plausibility import Assessment, PlausibilityMonitor
from controllers.toolkit.sensor_trends import SensorTrends


class TunedProtocol(Controller):
    """Current limits from look-up tables over SOC, temperature and voltage, with a thermostat.

    The tables are the same for every cell, and are tuned in the lab. If the task says that cells age in
    service, they are tuned on aged cells, and also depend on estimates of the capacity and the resistance.
    The offline data serves the plausibility checks and the estimate of a limited core temperature.

    Args:
        generations: The generations of CMA-ES, each of 120 episodes. A module gets fewer.
        risk: The fraction of the lab's cells that may fail, from 0 to 0.2.

    Attributes:
        settings: Its `ProtocolSettings`.

    Raises:
        InputError: If an option is out of range.
    """

    generations = SettingsField()
    risk = SettingsField()

    def __init__(self, generations: int = 21, risk: float = 0.01) -> None:
        self.settings = ProtocolSettings(
            generations=whole_number("generations", generations, 0, 10_000),
            risk=number("risk", risk, high=0.2),
        )
        self._data: Dataset | None = None
        self._trends: SensorTrends | None = None
        self._protocol: ChargingProtocol | None = None

    def fit(self, task: Task, data: Dataset) -> None:
        self._data = data
        self._trends = SensorTrends(data)

    def train(self, task: Task, lab: Lab) -> None:
        self._protocol = tune(task, lab, self._data, self.settings)
        self._data = None
        self.reset(task, seed=0)

    def reset(self, task: Task, seed: int) -> None:
        if self._protocol is not None:
            self._estimator = self._protocol.estimator()
        self._monitor = None if self._trends is None else PlausibilityMonitor(task, self._trends)
        self._thermal_w = 0.0
        self._was_sound = True

    def act(self, measurement: Measurement) -> float | Action:
        protocol = self._protocol
        if protocol is None:
            raise InputError("This controller is tuned in the lab. Call `train(task, lab)` first.")
        assessment = Assessment.of_sound(measurement)
        if self._monitor is not None:
            assessment = self._monitor.assess(measurement, self._thermal_w)
        warmest = replace(
            assessment.measurement,
            voltage_v=assessment.highest_voltage_v,
            temperature_c=assessment.highest_temperature_c,
        )
        batch = BatchMeasurement.from_measurement(warmest)
        estimates = self._estimator.update(batch)
        if assessment.is_sound and not self._was_sound:
            # The step from an upper bound back to a reading is no cooling.
            estimates = estimates._replace(warming_k=np.maximum(estimates.warming_k, 0.0))
        self._was_sound = assessment.is_sound

        wanted, thermal_w = protocol.inputs(batch, estimates)
        if not assessment.is_sound:
            coldest = batch._replace(temperature_c=np.array([assessment.lowest_temperature_c]))
            wanted = np.minimum(wanted, protocol.inputs(coldest, estimates)[0])
        c_rate = admissible_c_rate(wanted.item(), warmest, protocol.task)
        self._thermal_w = thermal_w.item()
        return Action(c_rate, self._thermal_w) if protocol.task.thermal.exists else c_rate
