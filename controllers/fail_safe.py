"""What makes the reference governor fail safe, where the cell or its sensors are not like the lab's.

1. A plausibility monitor replaces readings that contradict each other, and their bounds become margins.
2. The predictor's innovations e are its one-step errors in the voltage, with standard deviations s.
   - Their running mean is voltage that it cannot explain. Its excess over the lab's lowers the anode.
   - The running mean of (e / s)² is about 1 on the lab's cells. Beyond that, it widens the intervals.
   - Far beyond that, the cell is out of distribution, and the predictor takes its wide prior. It does so from
     the start if the task says that cells serve until they have aged.
   - It also takes that prior if a score test finds extra polarisation of the electrolyte. An estimator would
     take that for a harmless resistance, and would charge faster.
3. Without the wide prior, a charge opens with an extra margin on the anode. That margin decays with the
   charge that the cell has taken.
4. An observer of the core temperature adds one more limit to every plan.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from bfc_gym.data.dataset import Dataset
from bfc_gym.problem.signals import CORE
from bfc_gym.problem.task import Measurement, Task
from controllers.toolkit.core_temperature import CoreModel, CoreObserver
from controllers.toolkit.plausibility import MonitorSettings, PlausibilityMonitor
from controllers.toolkit.sensor_trends import SensorTrends

# About the time in which a gradient of salt builds up across an electrode pair.
_ELECTROLYTE_TIME_CONSTANT_S = 40.0


@dataclass(frozen=True)
class FailSafeSettings:
    """The settings of the governor's fail-safe. `benchmarks/field_study.py` leaves out one part at a time."""

    #: The thresholds of the plausibility monitor. With None, every reading is trusted.
    monitor: MonitorSettings | None = field(default=MonitorSettings())
    #: The margin on the anode for each kelvin by which the cell may be colder than its estimate, in volts.
    anode_v_per_k: float = 0.001
    #: The share of the current sensor's stated error by which a plan's current is raised. The rest shows in
    #: the voltage.
    current_error_share: float = 0.5

    #: The gain of the running mean of the innovations.
    innovation_gain: float = 0.4
    #: That mean reaches this many standard deviations on the lab's cells, where the interval covers it.
    usual_innovation_stds: float = 1.0
    #: The share of any excess over that which is added to the anode's margin.
    unexplained_share: float = 1.0
    #: The gain of the running mean of the squared innovations, in units of their variance.
    variance_gain: float = 0.15
    #: That mean widens the intervals by the square root of its ratio to this, if it is larger.
    usual_variance_ratio: float = 1.5
    #: Above this, the cell is out of distribution for the rest of its charge.
    alarm_variance_ratio: float = 4.0
    #: The cell is also out of distribution above this score for extra polarisation, in standard deviations.
    alarm_polarisation_score: float = 3.0
    #: Whether a cell that is out of distribution, or may have aged, gets the predictor's wide prior.
    use_wide_prior: bool = True

    #: Without the wide prior, a charge opens with this further margin on the anode, in volts.
    opening_margin_v: float = 0.04
    #: That margin falls by a factor of e with each such share of the capacity.
    opening_charge: float = 0.045

    #: Whether the core temperature is guarded, if it has a limit and the lab has measured it.
    guard_core: bool = True
    #: The margin on the core, beyond the observer's largest error in the lab, in kelvin.
    core_margin_k: float = 0.5


class Innovation(NamedTuple):
    """What the latest voltage reading says about a predictor."""

    #: The reading less its prediction from the earlier ones, and the expected size of that, in volts.
    error_v: float
    std_v: float
    #: The weight of `polarisation` in the errors of all readings so far, in standard deviations.
    polarisation_score: float = 0.0


def polarisation(c_rate: np.ndarray, step_s: float) -> np.ndarray:
    """Return the shape of the electrolyte's overpotential in a charge from rest: a lagging current."""
    from scipy import signal

    pole = math.exp(-step_s / _ELECTROLYTE_TIME_CONSTANT_S)
    return signal.lfilter([1 - pole], [1, -pole], c_rate)


@dataclass(frozen=True)
class Caution:
    """What the fail-safe asks of a predictor. The defaults ask for nothing."""

    #: Whether the cell may differ from the lab's in more ways than those differ from each other.
    wide_prior: bool = False
    #: If not, the latest voltage is only a stand-in, from which nothing can be learned.
    is_voltage_read: bool = True
    #: The same for the temperature and for the SOC.
    is_temperature_read: bool = True
    is_soc_read: bool = True
    #: The factor on the width of the prediction intervals.
    interval_factor: float = 1.0
    #: Further margins to the plating limit and the upper voltage limit in volts, and to the temperature's.
    anode_margin_v: float = 0.0
    voltage_margin_v: float = 0.0
    temperature_margin_k: float = 0.0


class FailSafe:
    """Call `reset` before an episode, and then `check_readings` and `check_innovation` at each step.

    Attributes:
        caution: What follows from the checks so far.
        current_factor: What a plan's current is multiplied by, for the error of its sensor.
    """

    def __init__(self, data: Dataset, settings: FailSafeSettings) -> None:
        self._settings = settings
        self._trends = SensorTrends(data)
        has_thermocouple = data.runs[0].core_temperature_c is not None
        self._core_model = CoreModel(data) if has_thermocouple and settings.guard_core else None

    def reset(self, task: Task) -> None:
        settings = self._settings
        self.caution = Caution(wide_prior=settings.use_wide_prior and task.min_health is not None)
        self._monitor = None
        if settings.monitor is not None:
            self._monitor = PlausibilityMonitor(task, self._trends, settings.monitor)
        self.current_factor = 1 + settings.current_error_share * task.sensor_accuracy.current_gain
        self._step_s = task.step_s
        self._charge = 0.0
        self._is_sound = True
        self._colder_k = 0.0
        self._unexplained_v = 0.0
        self._variance_ratio = 1.0
        self._polarisation_score = 0.0
        _, self._highest_core_c = task.limits.bounds(CORE, advisory=False)
        self._core = None
        if self._core_model is not None and math.isfinite(self._highest_core_c):
            self._core = CoreObserver(self._core_model, task.step_s)

    def check_readings(self, measurement: Measurement, thermal_w: float) -> Measurement:
        """Return the measurement, with a stand-in for each reading that is suspect."""
        self._charge += max(measurement.c_rate, 0.0) * self._step_s / 3600
        if self._monitor is not None:
            assessment = self._monitor.assess(measurement, thermal_w)
            measurement = assessment.measurement
            is_timely = assessment.age_steps == 0
            self._is_sound = assessment.is_sound
            self._colder_k = measurement.temperature_c - assessment.lowest_temperature_c
            self.caution = replace(
                self.caution,
                is_voltage_read=is_timely and not assessment.is_voltage_suspect,
                is_temperature_read=is_timely and not assessment.is_thermistor_suspect,
                is_soc_read=is_timely,
                voltage_margin_v=assessment.highest_voltage_v - measurement.voltage_v,
                temperature_margin_k=assessment.highest_temperature_c - measurement.temperature_c,
            )
        if self._core is not None:
            self._core.observe(measurement)
        return measurement

    def check_innovation(self, innovation: Innovation | None) -> None:
        """Take in the predictor's latest innovation, if it has one."""
        settings = self._settings
        if innovation is not None:
            squared = (innovation.error_v / innovation.std_v) ** 2
            self._variance_ratio += settings.variance_gain * (squared - self._variance_ratio)
            beyond_v = innovation.error_v - settings.usual_innovation_stds * innovation.std_v
            self._unexplained_v += settings.innovation_gain * (beyond_v - self._unexplained_v)
            self._polarisation_score = innovation.polarisation_score
        is_out_of_distribution = (
            self._variance_ratio > settings.alarm_variance_ratio
            or self._polarisation_score > settings.alarm_polarisation_score
        )
        unexplained_v = settings.unexplained_share * max(self._unexplained_v, 0.0)
        opening_v = 0.0
        if not self.caution.wide_prior:
            opening_v = settings.opening_margin_v * math.exp(-self._charge / settings.opening_charge)
        self.caution = replace(
            self.caution,
            wide_prior=self.caution.wide_prior or (settings.use_wide_prior and is_out_of_distribution),
            interval_factor=math.sqrt(max(self._variance_ratio / settings.usual_variance_ratio, 1.0)),
            anode_margin_v=unexplained_v + opening_v + settings.anode_v_per_k * self._colder_k,
        )

    def core_excess_k(self, c_rate: np.ndarray) -> np.ndarray | None:
        """Return by how much the core may pass its limit in each plan, or None if it is not guarded."""
        if self._core is None:
            return None
        return self._core.forecast_c(c_rate).max(axis=1) + self._core_margin_k() - self._highest_core_c

    def diagnostics(self) -> dict[str, float]:
        """Return the state of the checks, for `Controller.diagnostics`."""
        values = {
            "variance_ratio": self._variance_ratio,
            "polarisation_score": self._polarisation_score,
            "wide_prior": float(self.caution.wide_prior),
            "suspect_readings": float(not self._is_sound),
        }
        if self._core is not None:
            values["core_temperature_c"] = self._core.temperature_c
            values["core_temperature_upper_c"] = self._core.temperature_c + self._core_margin_k()
        return values

    def _core_margin_k(self) -> float:
        assert self._core_model is not None
        margin_k = self._core_model.largest_error_k + self._settings.core_margin_k
        return margin_k + self.caution.temperature_margin_k
