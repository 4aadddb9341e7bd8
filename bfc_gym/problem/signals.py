"""The order of a cell model's inputs and outputs, which all engines share."""

from enum import IntEnum

ZERO_CELSIUS_K = 273.15


class Input(IntEnum):
    """After these comes the initial stoichiometry of each active material, by which the state is scaled."""

    C_RATE = 0
    AMBIENT_C = 1
    COOLING_FACTOR = 2
    CAPACITY_FACTOR = 3
    RESISTANCE_FACTOR = 4


class Output(IntEnum):
    VOLTAGE_V = 0
    TEMPERATURE_C = 1
    SOC = 2
    ANODE_POTENTIAL_V = 3
    ENERGY_IN_WH = 4
    #: Present only where the cell has SEI parameters.
    SEI_LOSS_AH = 5
