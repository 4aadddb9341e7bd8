"""Feedback loops for override control. Each gives the highest current that its limit allows.

The controller applies the lowest of these ceilings. Every loop starts from the current that really flowed, so
none winds up while another one is in control.
"""

import math
from dataclasses import dataclass

from bfc_gym.problem.task import Measurement, Task
from controllers.feedback.thermal_response import ThermalResponse
from controllers.toolkit.response import sensor_decay

# A ramp to rest is planned for this fraction of the missing SOC, as a cell may hold less than its nominal.
_LANDING_FRACTION = 0.7


@dataclass(frozen=True)
class VoltageLoopSettings:
    """The settings of a `VoltageLoop`. The defaults are those of `cccv` and `mcc`."""

    #: The setpoint's distance from the limit with a perfect sensor, in volts.
    least_margin_v: float = 0.001
    #: The further distance, in standard deviations of the sensor's noise. Smaller prediction errors do not
    #: cause a back-off.
    margin_stds: float = 3.0
    #: The resistance that the first step assumes, in volts per C. No practical cell exceeds it.
    initial_volts_per_c: float = 0.6
    #: The fraction of the distance to the setpoint that one step closes. An excess is removed in one step.
    approach_fraction: float = 0.6
    #: The noise, in volts, at which the observer weights a reading and its own prediction equally.
    half_gain_noise_v: float = 0.001
    #: The fraction of a step's predicted movement that is added to that noise level. The faster the voltage
    #: moves, the less certain is the prediction, and the more the observer relies on the reading.
    movement_uncertainty: float = 0.0
    #: The further margin to the setpoint, as a multiple of the drift per step above `drift_threshold_v`.
    drift_margin: float = 0.0
    #: The drift per step, in volts, that needs no further margin.
    drift_threshold_v: float = 0.0
    #: The fraction of the rise from a growing current that counts as drift for that margin. During a ramp,
    #: the observer cannot tell the two apart.
    ramp_as_drift: float = 0.0
    #: The step size of the resistance's normalised least-mean-squares update.
    resistance_gain: float = 0.5
    #: The second difference of the current, in C, below which a step says little about the resistance.
    informative_c_rate: float = 0.03
    #: The least and the greatest factor by which one step changes the resistance.
    resistance_factors: tuple[float, float] = (0.7, 2.0)
    #: The lower bound on the resistance, as a fraction of its first estimate.
    least_resistance_fraction: float = 0.25
    #: The greatest factor per step by which a growing drift is extrapolated.
    max_drift_growth: float = 1.6
    #: The steps for which it is extrapolated.
    drift_growth_steps: int = 3
    #: The observer's gain below which the drift is too noisy for that.
    least_gain_for_growth: float = 0.9
    #: The fraction of a prediction error by which the setpoint backs off.
    back_off_gain: float = 0.5
    #: The fraction of the back-off that remains after one step.
    back_off_decay: float = 0.3
    #: The most steps of a ramp to rest that are checked.
    longest_ramp_steps: int = 40

    def margin_v(self, noise_v: float) -> float:
        """Return the setpoint's distance from the limit, for a sensor with this noise."""
        return self.least_margin_v + self.margin_stds * noise_v


class VoltageLoop:
    """Keeps a voltage that rises with the current at or below a setpoint.

    An observer explains each change of the voltage as a resistance times the change of current, plus a
    drift, and estimates both online. The ceiling is a current from which a ramp down at the slew limit would
    still stop that drift below the setpoint.

    Args:
        setpoint_v: The highest voltage.
        task: The task, for its slew limit.
        settings: The loop's settings.
        noise_v: The standard deviation of the sensor's noise.
    """

    def __init__(
        self, setpoint_v: float, task: Task, settings: VoltageLoopSettings, noise_v: float = 0.0
    ) -> None:
        self._setpoint_v = setpoint_v
        self._slew = task.limits.max_slew_c_rate
        self._settings = settings
        self._noise_v = noise_v
        self._gain = 1 / (1 + noise_v / settings.half_gain_noise_v)
        self._volts_per_c: float | None = None
        self._least_volts_per_c = 0.0
        self._voltage_v = math.nan
        self._drift_v = 0.0
        self._previous_drift_v = 0.0
        self._back_off_v = 0.0
        self._c_rate = 0.0
        self._c_rate_change = 0.0

    def ceiling(self, voltage_v: float, c_rate: float) -> float:
        """Return the highest next current, given the voltage at the end of a step at `c_rate`."""
        settings = self._settings
        self._observe(voltage_v, c_rate)
        if self._volts_per_c is None:
            return max(self._setpoint_v - voltage_v, 0.0) / settings.initial_volts_per_c

        growth = 1.0
        if self._gain > settings.least_gain_for_growth and self._drift_v > self._previous_drift_v > 0:
            growth = min(self._drift_v / self._previous_drift_v, settings.max_drift_growth)
        ramp_steps = min(math.ceil(c_rate / self._slew), settings.longest_ramp_steps)
        ceiling = math.inf
        drift_v = self._drift_v
        ramp_v = settings.ramp_as_drift * self._volts_per_c * max(self._c_rate_change, 0.0)
        excess_drift_v = max(abs(drift_v) + ramp_v - settings.drift_threshold_v, 0.0)
        rise_v = self._back_off_v + settings.drift_margin * excess_drift_v
        for step in range(ramp_steps + 1):
            if step < settings.drift_growth_steps:
                drift_v *= growth
            # The drift is proportional to the current, which falls along the ramp.
            current_fraction = max(1 - step * self._slew / c_rate, 0.0) if step else 1.0
            rise_v += drift_v * current_fraction
            change = (self._setpoint_v - self._voltage_v - rise_v) / self._volts_per_c
            if change > 0:
                change *= settings.approach_fraction
            ceiling = min(ceiling, c_rate + change + step * self._slew)
        return ceiling

    def _observe(self, voltage_v: float, c_rate: float) -> None:
        settings = self._settings
        change = c_rate - self._c_rate
        second_difference = change - self._c_rate_change
        rise_v = voltage_v - self._voltage_v
        self._c_rate = c_rate
        self._c_rate_change = change
        if self._volts_per_c is None:
            if change > 0 and rise_v > 0:
                self._volts_per_c = rise_v / change
                self._least_volts_per_c = settings.least_resistance_fraction * self._volts_per_c
            self._voltage_v = voltage_v
            return

        error_v = rise_v - self._volts_per_c * change - self._drift_v
        movement_v = abs(self._volts_per_c * change) + abs(self._drift_v)
        half_gain_noise_v = settings.half_gain_noise_v + settings.movement_uncertainty * movement_v
        self._gain = 1 / (1 + self._noise_v / half_gain_noise_v)
        # A voltage that is only slightly lower than predicted is no reason to back off.
        significant_v = (
            max(error_v, -error_v - settings.least_margin_v) - settings.margin_stds * self._noise_v
        )
        self._back_off_v = max(
            settings.back_off_gain * significant_v, settings.back_off_decay * self._back_off_v
        )

        # The drift absorbs a steady change of current, so only the second difference reveals the resistance.
        gain = self._gain
        step_v = settings.resistance_gain * gain * error_v
        update = step_v * second_difference / (second_difference**2 + settings.informative_c_rate**2)
        lowest, highest = (factor * self._volts_per_c for factor in settings.resistance_factors)
        volts_per_c = max(min(self._volts_per_c + update, highest), lowest, self._least_volts_per_c)
        self._previous_drift_v = self._drift_v
        self._drift_v += gain**2 * (error_v - (volts_per_c - self._volts_per_c) * change)
        self._volts_per_c = volts_per_c
        self._voltage_v = voltage_v - (1 - math.sqrt(gain)) * error_v


@dataclass(frozen=True)
class TemperatureLoopSettings:
    """The settings of a `TemperatureLoop`. One set serves all scenarios."""

    #: The time constant, in steps, with which the temperature approaches the setpoint if there is no noise.
    approach_steps: float = 2.5
    #: The fraction of the slew limit with which the loop plans to stop a rise.
    braking_fraction: float = 0.45
    #: The noise at which the observer's gain is 1/2, as a fraction of the warming by one slew limit.
    half_gain_noise: float = 0.5
    #: The power of the current with which the gain grows above the currents of the data. Ohmic heat would
    #: give 1, but the resistance falls as the current warms the cell.
    gain_exponent: float = 0.8
    #: The fraction of the thermostat's coming cut in heating that the loop relies on.
    thermostat_anticipation: float = 0.77


class TemperatureLoop:
    """Keeps the temperature at or below a setpoint, as a PI loop in velocity form.

    An alpha-beta filter estimates the cell's temperature and its slope from behind the sensor's lag, with the
    current and the thermostat's power as known inputs. The ceiling aims at a slope that closes the gap in a
    few steps, and that the slew limit can still stop.

    Args:
        setpoint_c: The highest temperature.
        task: The task, for its slew limit and its thermostat.
        settings: The loop's settings.
        response: How the temperature responds to the inputs.
        noise_k: The standard deviation of the sensor's noise.
    """

    def __init__(
        self,
        setpoint_c: float,
        task: Task,
        settings: TemperatureLoopSettings,
        response: ThermalResponse,
        noise_k: float = 0.0,
    ) -> None:
        self._setpoint_c = setpoint_c
        self._slew = task.limits.max_slew_c_rate
        self._thermal = task.thermal
        self._settings = settings
        self._response = response
        half_gain_noise_k = settings.half_gain_noise * response.kelvin_per_c * self._slew
        self._alpha = 1 / (1 + math.sqrt(noise_k / half_gain_noise_k))
        self._beta = self._alpha**2 / (2 - self._alpha)  # Benedict and Bordner's relation
        self._heater_slope_at_setpoint_k = self._heater_slope_at(setpoint_c)
        self._temperature_c = math.nan
        # The warming in one step, apart from the heater's, and the heater's own.
        self._slope_k = 0.0
        self._heater_slope_k = 0.0
        # How far the sensor is behind the cell.
        self._sensor_lag_k = 0.0
        self._c_rate = 0.0

    def ceiling(self, temperature_c: float, c_rate: float) -> float:
        """Return the highest next current, given the measured temperature after a step at `c_rate`."""
        settings = self._settings
        self._observe(temperature_c, c_rate)
        kelvin_per_c = self._kelvin_per_c_at(c_rate)
        gap_k = self._setpoint_c - self._temperature_c
        deceleration_k = settings.braking_fraction * kelvin_per_c * self._slew
        stoppable_slope_k = math.sqrt(max(2 * deceleration_k * gap_k, 0))
        wanted_slope_k = min(self._alpha * gap_k / settings.approach_steps, stoppable_slope_k)
        # The thermostat cuts its own heating before the setpoint, so the current need not make up for it.
        coming_cut_k = self._heater_slope_k - self._heater_slope_at_setpoint_k
        slope_k = self._slope_k + self._heater_slope_k - settings.thermostat_anticipation * coming_cut_k
        # A slow sensor is late to reveal a wrong gain, so the correction is spread over its lag.
        return c_rate + (wanted_slope_k - slope_k) / (kelvin_per_c * (1 + self._response.lag_steps))

    def _observe(self, temperature_c: float, c_rate: float) -> None:
        if math.isnan(self._temperature_c):
            self._temperature_c = temperature_c
        lag_steps = self._response.lag_steps
        decay = sensor_decay(lag_steps)
        self._slope_k += self._kelvin_per_c_at((c_rate + self._c_rate) / 2) * (c_rate - self._c_rate)
        warming_k = self._slope_k + self._heater_slope_k
        self._temperature_c += warming_k
        self._sensor_lag_k = decay * self._sensor_lag_k + (1 - decay) * lag_steps * warming_k

        error_k = temperature_c - (self._temperature_c - self._sensor_lag_k)
        slope_correction_k = self._beta * error_k
        self._slope_k += slope_correction_k
        # A steeper slope also means that the cell is further ahead of its sensor.
        self._sensor_lag_k += lag_steps * slope_correction_k
        self._temperature_c += self._alpha * error_k + lag_steps * slope_correction_k
        self._heater_slope_k = self._heater_slope_at(temperature_c)
        self._c_rate = c_rate

    def _kelvin_per_c_at(self, c_rate: float) -> float:
        response = self._response
        return response.kelvin_per_c * max(c_rate / response.c_rate, 1.0) ** self._settings.gain_exponent

    def _heater_slope_at(self, temperature_c: float) -> float:
        """Return the warming in one step by the power that the thermostat sets at this reading."""
        if not self._thermal.exists:
            return 0.0
        return self._response.kelvin_per_w * float(self._thermal.thermostat_w(temperature_c))


def landing_c_rate(missing_soc: float, task: Task) -> float:
    """Return the highest current from which a ramp to rest adds no more than `missing_soc`."""
    slew = task.limits.max_slew_c_rate
    c_steps = _LANDING_FRACTION * max(missing_soc, 0.0) * 3600 / task.step_s
    # A ramp down from a current c adds about c²/(2·slew) + c/2, in C × steps.
    return min(c_steps, slew * (math.sqrt(0.25 + 2 * c_steps / slew) - 0.5))


def admissible_c_rate(wanted: float, measurement: Measurement, task: Task) -> float:
    """Return `wanted` within the current and slew limits. If nothing stops the charge, land on the target."""
    if not task.stop_at_target:
        wanted = min(wanted, landing_c_rate(task.target_soc - measurement.soc, task))
    return task.limits.reachable(max(wanted, 0.0), measurement.c_rate)
