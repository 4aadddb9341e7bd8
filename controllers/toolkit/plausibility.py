"""A plausibility monitor: it notices readings that contradict each other, and stands in for them.

| Suspect | Evidence |
|---|---|
| Held or late readings | They repeat while charge flows or the current jumps. The SOC then dates them. |
| A stuck thermistor | It repeats for longer than its noise allows, or while heat goes in. |
| A loose thermistor | It falls behind a Kalman filter on the energy balance, by a one-sided CUSUM test. |
| A drifting voltage | It is far lower than that of any cell in the lab, at this SOC and current. |

docs/sensors.md has the delays and the false alarms.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from bfc_gym.problem.task import Measurement, Task
from controllers.toolkit.response import sensor_decay
from controllers.toolkit.sensor_trends import SensorTrends

# The states of the thermal filter: the reading, the factors on the lab's heat and cooling, and the air.
_READING, _HEAT, _COOLING, _AIR = range(4)
# The counted charge, as a share of the capacity, at which it has as much weight as the nominal capacity.
_CAPACITY_PRIOR_CHARGE = 0.02
# A finer resolution than this, in kelvin, is only that of floating-point numbers.
_FINEST_RESOLUTION_K = 1e-3
_LEAST_STUCK_REPEATS = 3


@dataclass(frozen=True)
class MonitorSettings:
    """The settings of a `PlausibilityMonitor`. One set serves all scenarios."""

    #: Readings are held once they repeat over this many of the SOC's steps of resolution.
    held_resolutions: float = 2.5
    #: The least charge over which they must repeat, as a share of the capacity.
    held_least_charge: float = 0.001
    #: Readings are timely again if their SOC has made up for all but this share of the charge since.
    catch_up_tolerance: float = 0.15
    #: A thermistor is stuck once a sound one would have repeated its reading with only this probability.
    stuck_probability: float = 1e-6
    #: The CUSUM test ignores this much of each innovation, in standard deviations.
    cusum_slack: float = 1.0
    #: It raises the alarm at this sum, in standard deviations.
    cusum_threshold: float = 6.0
    #: The reading must also be this far below the energy balance, in kelvin.
    least_deviation_k: float = 1.0
    #: At this sum, the same test on readings that are too high makes the cooling uncertain again.
    relearning_threshold: float = 2.0
    #: The prior standard deviation of a cell's heat, relative to the lab's.
    heat_std: float = 0.15
    #: The same for its cooling.
    cooling_std: float = 0.25
    #: The least prior standard deviation of the air's temperature about the first reading, in kelvin.
    least_air_std_k: float = 1.0
    #: The error of the energy balance in one step, as a share of that step's heat.
    heat_error_share: float = 0.05
    #: The random walk of the factor on the heat in one hour.
    heat_walk: float = 0.15
    #: The random walk of the air's temperature in one hour, in kelvin.
    air_walk_k: float = 1.5
    #: The least noise that a thermistor is taken to have, in kelvin.
    least_noise_k: float = 0.1
    #: How far the bounds on the temperature are from its estimate, in standard deviations.
    bound_stds: float = 2.5
    #: A voltage is implausible if it is below the lab's by this many standard deviations of the lab's cells,
    #: plus `overpotential_share` and the stated accuracy.
    voltage_stds: float = 3.0
    #: How much the overpotential, or its change since the last reading, may differ from the lab's.
    overpotential_share: float = 0.3


@dataclass(frozen=True)
class Assessment:
    """What sound sensors would read at present. A controller adds its usual margins for their accuracy.

    Attributes:
        measurement: The best estimate. While nothing is suspect, it is the measurement itself.
        lowest_temperature_c: A lower bound on the temperature, which is the cautious one for plating.
        highest_temperature_c: An upper bound on the temperature.
        highest_voltage_v: A cautious value of the voltage.
        age_steps: How many steps old the readings are. It is 0 unless they are held or late.
        is_thermistor_suspect: Whether the thermistor is stuck or loose.
        is_voltage_suspect: Whether the voltage has drifted beyond its stated accuracy.
    """

    measurement: Measurement
    lowest_temperature_c: float
    highest_temperature_c: float
    highest_voltage_v: float
    age_steps: int = 0
    is_thermistor_suspect: bool = False
    is_voltage_suspect: bool = False

    @classmethod
    def of_sound(cls, measurement: Measurement) -> Self:
        """Return the assessment that takes the readings as they are."""
        return cls(measurement, measurement.temperature_c, measurement.temperature_c, measurement.voltage_v)

    @property
    def is_sound(self) -> bool:
        """Whether nothing is suspect. All bounds then equal the readings."""
        return not (self.age_steps or self.is_thermistor_suspect or self.is_voltage_suspect)


class _Step(NamedTuple):
    """What the charger itself knows of a step. `charge` is counted from the start, in nominal capacities."""

    c_rate: float
    thermal_w: float
    charge: float
    mean_c_rates: np.ndarray


class _Belief(NamedTuple):
    """The thermal filter's mean and covariance, and the warming that the thermistor has yet to show."""

    mean: np.ndarray
    covariance: np.ndarray
    unread_k: float


class PlausibilityMonitor:
    """Watches one episode from rest. It has to see each measurement once, in order.

    Args:
        task: The length of a step, and the stated accuracy of the sensors.
        trends: What sound sensors read in the offline data.
        settings: The thresholds.
    """

    def __init__(self, task: Task, trends: SensorTrends, settings: MonitorSettings | None = None) -> None:
        self._task = task
        self._trends = trends
        self._settings = settings or MonitorSettings()
        self._thermistor = _ThermistorCheck(trends, self._settings, task)
        self._steps: list[_Step] = []
        # The newest readings belong to the end of this step.
        self._read_step = 0
        self._is_delayed = False

    def assess(self, measurement: Measurement, thermal_w: float = 0.0) -> Assessment:
        """Judge the readings at the end of a step in which the heater's power was `thermal_w`."""
        if not self._steps:
            self._steps.append(_Step(0.0, 0.0, 0.0, self._trends.averaged(0.0, 0.0)))
            self._first = measurement
            self._newest = measurement
            self._thermistor.start(measurement.temperature_c)
            return Assessment.of_sound(measurement)

        previous = self._steps[-1]
        charge = previous.charge + measurement.c_rate * self._task.step_s / 3600
        mean_c_rates = self._trends.averaged(previous.mean_c_rates, measurement.c_rate)
        self._steps.append(_Step(measurement.c_rate, thermal_w, charge, mean_c_rates))
        if _cell_readings(measurement) == _cell_readings(self._newest):
            self._is_delayed |= self._should_have_changed()
        else:
            self._accept(measurement)

        is_voltage_suspect = self._voltage_deficit_v() > 0
        if not (self._is_delayed or self._thermistor.is_suspect or is_voltage_suspect):
            return Assessment.of_sound(measurement)
        return self._stand_in(measurement, is_voltage_suspect)

    def _should_have_changed(self) -> bool:
        """Return whether sound readings would differ from the newest ones by now."""
        has_charged = abs(self._charge_since_reading()[-1]) > self._held_charge()
        voltage_change_v = self._voltage_at(len(self._steps) - 1) - self._newest.voltage_v
        return has_charged or abs(voltage_change_v) > self._voltage_spread_v(overpotential_v=0.0)

    def _accept(self, measurement: Measurement) -> None:
        """Work out which step new readings belong to, and bring the thermal filter up to it."""
        present = len(self._steps) - 1
        read_step = self._step_of(measurement.soc) if self._is_delayed else present
        missed_heat_k = [self._heat_k(step) for step in range(self._read_step + 1, read_step)]
        self._newest = measurement
        self._read_step = read_step
        self._is_delayed = read_step < present
        self._thermistor.observe([*missed_heat_k, self._heat_k(read_step)], measurement.temperature_c)

    def _step_of(self, soc: float) -> int:
        """Return the step after the last reading whose counted SOC is nearest to `soc`."""
        gains = self._soc_per_charge() * self._charge_since_reading()[1:]
        errors = np.abs(gains - (soc - self._newest.soc))
        # At a low current the SOC cannot tell the steps apart, so a delay holds until it is contradicted.
        if errors[0] <= errors.min() + self._trends.soc.step:
            return self._read_step + 1
        if errors[-1] <= self._settings.catch_up_tolerance * abs(gains[-1]):
            return len(self._steps) - 1
        # Of equal errors, as during a rest, the latest step counts.
        return len(self._steps) - 1 - int(np.argmin(errors[::-1]))

    def _held_charge(self) -> float:
        settings = self._settings
        return max(settings.held_resolutions * self._trends.soc.step, settings.held_least_charge)

    def _charge_since_reading(self) -> np.ndarray:
        """Return the charge counted since the newest reading, at its step and at each later one."""
        charges = np.array([step.charge for step in self._steps[self._read_step :]])
        return charges - charges[0]

    def _soc_per_charge(self) -> float:
        """Return the rise of the SOC reading for each nominal capacity. It is above 1 in an aged cell."""
        charge = abs(self._steps[self._read_step].charge)
        soc_gain = abs(self._newest.soc - self._first.soc)
        return (soc_gain + _CAPACITY_PRIOR_CHARGE) / (charge + _CAPACITY_PRIOR_CHARGE)

    def _soc_at(self, step: int) -> float:
        charge = self._steps[step].charge - self._steps[self._read_step].charge
        return self._newest.soc + self._soc_per_charge() * charge

    def _lab_voltage_v(self, step: int) -> tuple[float, float]:
        """Return the voltage and the overpotential that the lab's mean cell would have at a step."""
        inputs = self._steps[step]
        temperature_c = self._thermistor.temperature_c
        return self._trends.voltage_v(inputs.c_rate, inputs.mean_c_rates, self._soc_at(step), temperature_c)

    def _voltage_at(self, step: int) -> float:
        """Return the newest voltage, moved on to a later step as the lab's would move."""
        if step == self._read_step:
            return self._newest.voltage_v
        then_v, _ = self._lab_voltage_v(self._read_step)
        now_v, _ = self._lab_voltage_v(step)
        return self._newest.voltage_v + now_v - then_v

    def _heat_k(self, step: int) -> float:
        inputs = self._steps[step]
        return self._trends.heat_k(
            inputs.c_rate, self._voltage_at(step), self._soc_at(step), inputs.thermal_w
        )

    def _voltage_spread_v(self, overpotential_v: float) -> float:
        """Return how far a sound cell's voltage may be from that of the lab's mean cell."""
        settings = self._settings
        spread_v = settings.voltage_stds * self._trends.voltage_error_v
        return spread_v + settings.overpotential_share * abs(overpotential_v)

    def _voltage_deficit_v(self) -> float:
        """Return how far the newest voltage is below the lowest plausible one. Ageing only raises it."""
        if self._steps[self._read_step].c_rate <= 0:
            return 0.0
        expected_v, overpotential_v = self._lab_voltage_v(self._read_step)
        lowest_v = expected_v - self._voltage_spread_v(overpotential_v) - self._task.sensor_accuracy.voltage_v
        return lowest_v - self._newest.voltage_v

    def _stand_in(self, measurement: Measurement, is_voltage_suspect: bool) -> Assessment:
        settings = self._settings
        present = len(self._steps) - 1
        heat_k = [self._heat_k(step) for step in range(self._read_step + 1, present + 1)]
        temperature_c, std_k = self._thermistor.forecast(heat_k)
        soc = self._soc_at(present)

        expected_v, overpotential_v = self._lab_voltage_v(present)
        if is_voltage_suspect:
            voltage_v = expected_v
            margin_v = self._voltage_spread_v(overpotential_v)
        else:
            voltage_v = self._voltage_at(present)
            then_v, overpotential_then_v = self._lab_voltage_v(self._read_step)
            by_current_v = overpotential_v - overpotential_then_v
            by_soc_v = expected_v - then_v - by_current_v
            margin_v = settings.overpotential_share * (abs(by_current_v) + abs(by_soc_v))
        return Assessment(
            measurement=replace(measurement, voltage_v=voltage_v, temperature_c=temperature_c, soc=soc),
            lowest_temperature_c=temperature_c - settings.bound_stds * std_k,
            highest_temperature_c=temperature_c + settings.bound_stds * std_k,
            highest_voltage_v=voltage_v + margin_v,
            age_steps=present - self._read_step if self._is_delayed else 0,
            is_thermistor_suspect=self._thermistor.is_suspect,
            is_voltage_suspect=is_voltage_suspect,
        )


class _ThermistorCheck:
    """An extended Kalman filter on the energy balance. It runs in open loop while the thermistor is suspect.

    A second belief takes in no reading since the first doubtful one, so that an alarm can go back to it.
    """

    def __init__(self, trends: SensorTrends, settings: MonitorSettings, task: Task) -> None:
        self._trend = trends.thermal
        self._settings = settings
        self._step_s = task.step_s
        self._air_offset_k = -task.initial_temperature_offset_k
        resolution_k, noise_k = trends.temperature
        self._noise_variance = max(noise_k, settings.least_noise_k) ** 2 + resolution_k**2 / 12
        self._evidence_per_repeat = _evidence_per_repeat(resolution_k, noise_k)
        self._is_loose = False
        self._is_stuck = False
        self._repeats = 0
        self._upward_cusum = 0.0
        self._cusum = 0.0

    @property
    def is_suspect(self) -> bool:
        return self._is_loose or self._is_stuck

    @property
    def temperature_c(self) -> float:
        return float(self._belief.mean[_READING])

    def start(self, reading_c: float) -> None:
        settings = self._settings
        air_std_k = max(self._trend.air_std_k, settings.least_air_std_k)
        mean = np.array([reading_c, 1.0, 1.0, reading_c + self._air_offset_k])
        variances = [self._noise_variance, settings.heat_std**2, settings.cooling_std**2, air_std_k**2]
        self._belief = _Belief(mean, np.diag(variances), unread_k=0.0)
        self._unaided = self._belief
        self._reading_c = reading_c

    def observe(self, heat_k: list[float], reading_c: float) -> None:
        """Take in the heat of each step since the last reading, and the reading after them."""
        settings = self._settings
        predicted = self._predict(self._belief, heat_k)
        self._unaided = self._predict(self._unaided, heat_k)
        self._repeats = self._repeats + 1 if reading_c == self._reading_c else 0
        self._reading_c = reading_c
        if self._is_stuck and not self._repeats:
            self._is_stuck = False
            self._cusum = 0.0
        if self.is_suspect:
            self._belief = predicted
            return

        innovation_k = reading_c - predicted.mean[_READING]
        variance = predicted.covariance[_READING, _READING] + self._noise_variance
        innovation_stds = innovation_k / math.sqrt(variance)
        self._cusum = max(self._cusum - innovation_stds - settings.cusum_slack, 0.0)
        is_far_off = self._unaided.mean[_READING] - reading_c > settings.least_deviation_k
        if (self._cusum > settings.cusum_threshold and is_far_off) or self._repeats_implausibly():
            self._is_stuck = self._repeats > 0
            self._is_loose = not self._is_stuck
            self._belief = self._unaided
            return
        gain = predicted.covariance[_READING] / variance
        covariance = predicted.covariance - variance * np.outer(gain, gain)
        self._upward_cusum = max(self._upward_cusum + innovation_stds - settings.cusum_slack, 0.0)
        if self._upward_cusum > settings.relearning_threshold:
            self._upward_cusum = 0.0
            # The cooling may have failed. That is no fault of a sensor, so the filter has to learn it anew.
            covariance[_COOLING, _COOLING] += settings.cooling_std**2
            covariance[_AIR, _AIR] += settings.least_air_std_k**2
        self._belief = _Belief(predicted.mean + gain * innovation_k, covariance, predicted.unread_k)
        if self._cusum == 0 and not self._repeats:
            self._unaided = self._belief

    def forecast(self, heat_k: list[float]) -> tuple[float, float]:
        """Return the mean and the standard deviation of a sound reading, after these further steps."""
        belief = self._predict(self._belief, heat_k)
        return float(belief.mean[_READING]), math.sqrt(belief.covariance[_READING, _READING])

    def _repeats_implausibly(self) -> bool:
        """Return whether the repeats are unlikely, given the noise and the change that was to be expected."""
        if self._repeats < _LEAST_STUCK_REPEATS:
            return False
        variance = self._unaided.covariance[_READING, _READING] + self._noise_variance
        missed_change_k = self._unaided.mean[_READING] - self._reading_c
        evidence = self._repeats * self._evidence_per_repeat + missed_change_k**2 / (2 * variance)
        return bool(evidence > -math.log(self._settings.stuck_probability))

    def _predict(self, belief: _Belief, heat_k: list[float]) -> _Belief:
        trend = self._trend
        settings = self._settings
        decay = sensor_decay(trend.lag_steps)
        for step_heat_k in heat_k:
            unread_k = decay * belief.unread_k + trend.lag_steps * (1 - decay) * step_heat_k
            read_k = step_heat_k - (unread_k - belief.unread_k)
            reading_c, heat_factor, cooling_factor, air_c = belief.mean
            cooling = trend.cooling * max(cooling_factor, 0.0)
            mean = belief.mean.copy()
            mean[_READING] += heat_factor * read_k - cooling * (reading_c - air_c)

            jacobian = np.eye(len(mean))
            jacobian[_READING] = [1 - cooling, read_k, -trend.cooling * (reading_c - air_c), cooling]
            covariance = jacobian @ belief.covariance @ jacobian.T
            covariance[_READING, _READING] += trend.error_k**2 + (settings.heat_error_share * read_k) ** 2
            covariance[_HEAT, _HEAT] += settings.heat_walk**2 * self._step_s / 3600
            covariance[_AIR, _AIR] += settings.air_walk_k**2 * self._step_s / 3600
            belief = _Belief(mean, covariance, unread_k)
        return belief


def _cell_readings(measurement: Measurement) -> tuple[float, float, float]:
    return measurement.voltage_v, measurement.temperature_c, measurement.soc


def _evidence_per_repeat(resolution_k: float, noise_k: float) -> float:
    """Return minus the logarithm of the chance that a sound reading of a steady temperature repeats."""
    resolution_k = max(resolution_k, _FINEST_RESOLUTION_K)
    # The noise was estimated from rounded readings.
    variance = noise_k**2 - resolution_k**2 / 12
    if variance <= 0:
        return 0.0
    return -math.log(math.erf(resolution_k / math.sqrt(8 * variance)))
