"""The `[sensors]` table of a scenario. A controller is told only the accuracy that follows from it."""

from pydantic import Field

from bfc_gym.problem.task import SensorAccuracy
from bfc_gym.support.settings import Fraction, NonNegative, Number, Settings, Volts


class Sensors(Settings):
    """The `[sensors]` table of a scenario: the errors of the readings. By default there are none.

    Noise is Gaussian, and is drawn anew at each step. A sensor's bias is its fixed bias plus a uniform draw
    within ± its spread, which is made once for each episode. The current is read without error.

    Attributes:
        voltage_noise_v: The standard deviation of the voltage's noise, in volts.
        voltage_bias_v: The voltage's fixed bias, in volts.
        voltage_bias_spread_v: The half-width of the voltage's random bias, in volts.
        temperature_noise_k: The standard deviation of the temperature's noise, in kelvin.
        temperature_bias_k: The temperature's fixed bias, in kelvin.
        temperature_bias_spread_k: The half-width of the temperature's random bias, in kelvin.
        soc_noise: The standard deviation of the SOC's noise, as a fraction of the capacity.
        soc_bias: The SOC's fixed bias, as a fraction of the capacity.
        soc_bias_spread: The half-width of the SOC's random bias, as a fraction of the capacity.
        anode_potential: Whether the anode potential is measured. This needs a plating limit.
        anode_potential_noise_v: The standard deviation of the anode potential's noise, in volts.
        voltage_resolution_v: The voltage is rounded to a multiple of this, in volts. 0 means no rounding.
        temperature_resolution_k: The temperature is rounded to a multiple of this, in kelvin.
        soc_resolution: The SOC is rounded to a multiple of this fraction.
        temperature_lag_s: The thermistor's time constant, in seconds.
        soc_gain_spread: The gain error of the coulomb counter. The SOC added since the start is read with a
            gain that is drawn within 1 ± this.
    """

    voltage_noise_v: NonNegative = 0.0
    voltage_bias_v: Volts = 0.0
    voltage_bias_spread_v: NonNegative = 0.0
    temperature_noise_k: NonNegative = 0.0
    temperature_bias_k: Number = 0.0
    temperature_bias_spread_k: NonNegative = 0.0
    soc_noise: Fraction = 0.0
    soc_bias: Number = Field(default=0.0, ge=-1, le=1)
    soc_bias_spread: Fraction = 0.0
    anode_potential: bool = False
    anode_potential_noise_v: NonNegative = 0.0
    voltage_resolution_v: NonNegative = 0.0
    temperature_resolution_k: NonNegative = 0.0
    soc_resolution: Fraction = 0.0
    temperature_lag_s: NonNegative = 0.0
    soc_gain_spread: Fraction = Field(default=0.0, lt=1)

    def accuracy(self) -> SensorAccuracy:
        """Return the bounds on the systematic errors, which is all that a controller is told of them."""
        return SensorAccuracy(
            voltage_v=abs(self.voltage_bias_v) + self.voltage_bias_spread_v,
            temperature_k=abs(self.temperature_bias_k) + self.temperature_bias_spread_k,
            soc=abs(self.soc_bias) + self.soc_bias_spread,
            soc_gain=self.soc_gain_spread,
        )
