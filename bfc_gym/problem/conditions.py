"""The tables of a scenario from which its cells are drawn. Controllers are not told them."""

from pydantic import Field

from bfc_gym.support.settings import Fraction, NonNegative, Number, Positive, Settings

MAX_CELLS = 128


class Conditions(Settings):
    """The `[conditions]` table of a scenario: how an episode differs from the fresh cell in steady air.

    Each spread is the half-width of a uniform draw, which is made at each reset from the episode's seed.

    Attributes:
        initial_soc_spread: The spread of the initial SOC, as a fraction of the capacity.
        capacity_factor: The cell's active material, as a multiple of the fresh cell's.
        capacity_spread: The spread of the capacity, as a fraction of `capacity_factor`.
        resistance_factor: The cell's resistances, as a multiple of the fresh cell's.
        resistance_spread: The spread of the resistances, as a fraction of `resistance_factor`.
        cooling_spread: The spread of the heat transfer coefficient, as a fraction of it.
        ambient_spread_k: The spread of the ambient temperature, in kelvin.
        initial_temperature_spread_k: The spread of the cell's temperature at the start, in kelvin. Without
            `initial_temperature_c`, it is around the episode's ambient.
        anode_kinetics_spread: The spread of the anode's exchange-current density, as a fraction of it.
        series_resistance_ohm: A resistance that is added to the cell's contact resistance, in ohms.
        series_resistance_spread_ohm: The spread of that added resistance, in ohms.
        change_at_s: When a disturbance of the ambient and the cooling starts, in seconds.
        change_spread_s: The spread of that time, in seconds.
        change_duration_s: The length of the disturbance's linear ramp, in seconds. 0 makes it a step.
        ambient_change_k: What the disturbance adds to the ambient temperature, in kelvin.
        cooling_change_factor: What the disturbance multiplies the heat transfer coefficient by.
    """

    initial_soc_spread: Fraction = 0.0
    capacity_factor: Positive = Field(default=1.0, le=1.2)
    capacity_spread: Fraction = Field(default=0.0, le=0.5)
    resistance_factor: Positive = 1.0
    resistance_spread: Fraction = Field(default=0.0, lt=1)
    cooling_spread: Fraction = 0.0
    ambient_spread_k: NonNegative = Field(default=0.0, le=50)
    initial_temperature_spread_k: NonNegative = Field(default=0.0, le=50)
    anode_kinetics_spread: Fraction = Field(default=0.0, lt=1)
    series_resistance_ohm: NonNegative = 0.0
    series_resistance_spread_ohm: NonNegative = 0.0
    change_at_s: NonNegative = 0.0
    change_spread_s: NonNegative = 0.0
    change_duration_s: NonNegative = 0.0
    ambient_change_k: Number = Field(default=0.0, ge=-100, le=100)
    cooling_change_factor: NonNegative = 1.0

    @property
    def has_change(self) -> bool:
        """Whether the ambient or the cooling changes during an episode."""
        return self.ambient_change_k != 0 or self.cooling_change_factor != 1

    @property
    def draws_anything(self) -> bool:
        """Whether these conditions differ from one seed to another."""
        spreads = {name: value for name, value in self if "_spread" in name}
        if not self.has_change:
            del spreads["change_spread_s"]
        return any(spreads.values())


class Module(Settings):
    """The `[module]` table of a scenario: cells in series, which carry one current.

    Each spread is the half-width of a uniform draw for each cell, on top of the draw of `[conditions]`.

    Attributes:
        cells: The number of cells.
        cooling_gradient: How much less cooling the last cell has than the first, as a fraction.
        soc_spread: The spread of the initial SOC, as a fraction of the capacity.
        capacity_spread: The spread of the capacity, as a fraction of it.
        resistance_spread: The spread of the resistances, as a fraction of them.
        anode_kinetics_spread: The spread of the anode's exchange-current density, as a fraction of it.
    """

    cells: int = Field(default=1, ge=1, le=MAX_CELLS)
    cooling_gradient: Fraction = 0.0
    soc_spread: Fraction = Field(default=0.0, le=0.2)
    capacity_spread: Fraction = Field(default=0.0, le=0.2)
    resistance_spread: Fraction = Field(default=0.0, lt=1)
    anode_kinetics_spread: Fraction = Field(default=0.0, lt=1)

    @property
    def draws_anything(self) -> bool:
        """Whether the differences among the cells depend on the seed."""
        return any(value for name, value in self if "_spread" in name)
