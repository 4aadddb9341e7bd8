"""Every input, output and sensor, declared once. Observations, `info`, datasets and plots follow from it."""

from enum import IntEnum, auto
from typing import NamedTuple

ZERO_CELSIUS_K = 273.15


class Input(IntEnum):
    """The columns of a cell model's inputs. The initial stoichiometry of each active material follows."""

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
    #: The temperature of the whole cell at the start, less the ambient. It has no effect after the start.
    INITIAL_TEMPERATURE_OFFSET_K = auto()
    #: The lost lithium acts only through the initial stoichiometries and the last two inputs.
    LITHIUM_LOSS = auto()
    ANODE_LOSS = auto()
    CATHODE_LOSS = auto()
    ELECTROLYTE_TRANSPORT_LOSS = auto()
    CATHODE_KINETICS_FACTOR = auto()
    ANODE_DIFFUSIVITY_FACTOR = auto()
    CATHODE_DIFFUSIVITY_FACTOR = auto()
    ELECTROLYTE_DIFFUSIVITY_FACTOR = auto()
    KINETICS_ACTIVATION_KJ_MOL = auto()
    DIFFUSION_ACTIVATION_KJ_MOL = auto()
    ELECTROLYTE_ACTIVATION_KJ_MOL = auto()
    #: These two define the SOC of a degraded cell, before `CAPACITY_FACTOR` scales it. They are the anode's
    #: lithium at SOC 0 less the fresh cell's, and the capacity as a multiple of the fresh cell's.
    EMPTY_OFFSET_AH = auto()
    BALANCE_FACTOR = auto()

    @property
    def key(self) -> str:
        """The input's name in `[conditions]` and in `NominalModel.start`."""
        return self.name.lower()

    @property
    def neutral(self) -> float:
        """The value at which the input changes nothing."""
        return 1.0 if self.name.endswith("_FACTOR") else 0.0


#: The degradation modes. Each is the fraction of the fresh cell's amount that has been lost.
LOSSES = (Input.LITHIUM_LOSS, Input.ANODE_LOSS, Input.CATHODE_LOSS, Input.ELECTROLYTE_TRANSPORT_LOSS)
#: The factors on single rates, beside that on the anode's kinetics, which also varies within a module.
RATE_FACTORS = (
    Input.CATHODE_KINETICS_FACTOR,
    Input.ANODE_DIFFUSIVITY_FACTOR,
    Input.CATHODE_DIFFUSIVITY_FACTOR,
    Input.ELECTROLYTE_DIFFUSIVITY_FACTOR,
)
#: The additions to the cell's activation energies.
ACTIVATION_ENERGIES = (
    Input.KINETICS_ACTIVATION_KJ_MOL,
    Input.DIFFUSION_ACTIVATION_KJ_MOL,
    Input.ELECTROLYTE_ACTIVATION_KJ_MOL,
)
#: The inputs in which one drawn cell can differ from another, apart from its state at the start.
CELL_PARAMETERS = (
    Input.AMBIENT_C,
    Input.COOLING_FACTOR,
    Input.CAPACITY_FACTOR,
    Input.RESISTANCE_FACTOR,
    Input.ANODE_KINETICS_FACTOR,
    Input.SERIES_RESISTANCE_OHM,
    *LOSSES,
    *RATE_FACTORS,
    *ACTIVATION_ENERGIES,
)


class Output(IntEnum):
    """The columns of a cell model's outputs.

    An array of outputs always has all of these columns. Some outputs are optional: a model states which it
    has (see `Plant.has_output`), and the columns of the others hold 0. To add one, append it here and give
    its expression in `bfc_gym.cell.model`.
    """

    VOLTAGE_V = 0
    #: The temperature of the surface, which a thermistor reads and a heater acts on.
    TEMPERATURE_C = auto()
    SOC = auto()
    ANODE_POTENTIAL_V = auto()
    ENERGY_IN_WH = auto()
    #: Optional: only a cell with SEI parameters has it.
    SEI_LOSS_AH = auto()
    #: Optional: the temperature on the cell's axis, if its `core_to_surface_k_w` is above 0.
    CORE_TEMPERATURE_C = auto()
    PLATING_LOSS_AH = auto()
    #: The integral of `sei_growth_rate`. It serves only to update the cell's health.
    SEI_EXPOSURE_S = auto()

    @property
    def key(self) -> str:
        """The output's name in `info` and in a trajectory."""
        return self.name.lower()


class Signal(NamedTuple):
    """A quantity that is observed or recorded.

    Attributes:
        name: Its key in `info`, and its attribute in a `Measurement` and a `Run`.
        words: Its name in a plot or a report.
        unit: Its unit in a plot or a report.
        lowest: The lowest possible reading.
        highest: The highest possible reading.
        error_keys: Its keys in `[sensors]`, with {} for noise, bias, bias_spread or resolution.
        csv_label: Its column in an exported CSV, which is the Battery Data Format's label if that has one.
    """

    name: str
    words: str
    unit: str
    lowest: float
    highest: float
    error_keys: str = ""
    csv_label: str = ""

    @property
    def label(self) -> str:
        """The label of an axis."""
        return f"{self.words} ({self.unit})" if self.unit else self.words

    @property
    def output(self) -> Output:
        """The output of the cell model that this signal measures."""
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
#: The controller's second input. No sensor reads it.
THERMAL = Signal("thermal_w", "Heating", "W", -1e4, 1e4, csv_label="Heater Power / W")
#: These three can have a limit, and no sensor reads them either.
CORE = Signal("core_temperature_c", "Core temperature", "°C", -100.0, 300.0)
POWER = Signal("power_w", "Power", "W", -1e6, 1e6)
AMPERES = Signal("current_a", "Current", "A", -1e6, 1e6)

#: The names of the signals that are constant within a step.
HELD_NAMES = (CURRENT.name, AMPERES.name, THERMAL.name)

#: The columns of an observation. The anode is last, because most chargers cannot measure it.
OBSERVED = (VOLTAGE, TEMPERATURE, SOC, CURRENT, ANODE)
#: The columns of a dataset: the current, and then the cell's response.
RECORDED = (CURRENT, *(signal for signal in OBSERVED if signal != CURRENT))
