"""Every input, output and sensor, declared once. Observations, `info`, datasets and plots follow from it."""

from enum import IntEnum, auto
from typing import NamedTuple

ZERO_CELSIUS_K = 273.15


class Input(IntEnum):
    """A cell model's inputs. After these comes the initial stoichiometry of each active material."""

    C_RATE = 0
    AMBIENT_C = auto()
    COOLING_FACTOR = auto()
    CAPACITY_FACTOR = auto()
    RESISTANCE_FACTOR = auto()
    #: Heat given to the cell from outside, or taken from it.
    THERMAL_W = auto()
    ANODE_KINETICS_FACTOR = auto()
    #: Added to the cell's own contact resistance.
    SERIES_RESISTANCE_OHM = auto()


class Output(IntEnum):
    """A cell model's outputs. In lower case, they are keys of `info` and columns of a trajectory."""

    VOLTAGE_V = 0
    TEMPERATURE_C = auto()
    SOC = auto()
    ANODE_POTENTIAL_V = auto()
    ENERGY_IN_WH = auto()
    #: Present only where the cell has SEI parameters, so it stays last.
    SEI_LOSS_AH = auto()


class Signal(NamedTuple):
    """Something that a sensor reads."""

    name: str
    words: str
    unit: str
    #: The range of a reading.
    lowest: float
    highest: float
    #: The keys of `[sensors]` for its errors, with {} for noise, bias, bias_spread or resolution.
    error_keys: str = ""
    #: Its column in an exported CSV: the Battery Data Format's label, where that has one.
    csv_label: str = ""

    @property
    def label(self) -> str:
        return f"{self.words} ({self.unit})" if self.unit else self.words

    @property
    def output(self) -> Output:
        return Output[self.name.upper()]


CURRENT = Signal("c_rate", "Current", "C", -100.0, 100.0)
VOLTAGE = Signal("voltage_v", "Voltage", "V", 0.0, 7.0, "voltage_{}_v", "Voltage / V")
TEMPERATURE = Signal(
    "temperature_c", "Temperature", "°C", -100.0, 300.0, "temperature_{}_k", "Surface Temperature / degC"
)
SOC = Signal("soc", "SOC", "", -0.5, 1.5, "soc_{}", "State of Charge / 1")
ANODE = Signal(
    "anode_potential_v", "Anode potential", "V", -3.0, 3.0, "anode_potential_{}_v", "Anode Potential / V"
)
#: The controller's own second input, so no sensor reads it.
THERMAL = Signal("thermal_w", "Heating", "W", -1e4, 1e4, csv_label="Heater Power / W")

#: An observation, in order. The anode is last, because most chargers cannot measure it.
OBSERVED = (VOLTAGE, TEMPERATURE, SOC, CURRENT, ANODE)
#: The columns of a dataset: the current, then what it caused.
RECORDED = (CURRENT, *(signal for signal in OBSERVED if signal != CURRENT))
