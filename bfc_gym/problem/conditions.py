"""The tables of a scenario from which its cells are drawn. Controllers are not told them."""

from typing import Self

from pydantic import Field, model_validator

from bfc_gym.problem.signals import LOSSES
from bfc_gym.support.settings import Fraction, NonNegative, Number, Positive, Settings

MAX_CELLS = 128
#: The most that a cell may lose in any degradation mode. It must keep some of each to have a capacity.
MAX_LOSS = 0.9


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
        anode_kinetics_factor: The anode's exchange-current density, as a multiple of the fresh cell's.
        anode_kinetics_spread: The spread of the anode's exchange-current density, as a fraction of it.
        series_resistance_ohm: A resistance that is added to the cell's contact resistance, in ohms.
        series_resistance_spread_ohm: The spread of that added resistance, in ohms.
        change_at_s: When a disturbance of the ambient and the cooling starts, in seconds.
        change_spread_s: The spread of that time, in seconds.
        change_duration_s: The length of the disturbance's linear ramp, in seconds. 0 makes it a step.
        ambient_change_k: What the disturbance adds to the ambient temperature, in kelvin.
        cooling_change_factor: What the disturbance multiplies the heat transfer coefficient by.
        lithium_loss: The fraction of the cyclable lithium that is lost.
        lithium_loss_spread: The spread of that loss, as a fraction of it.
        anode_loss: The fraction of the anode's active material that is lost.
        anode_loss_spread: The spread of that loss, as a fraction of it.
        cathode_loss: The fraction of the cathode's active material that is lost.
        cathode_loss_spread: The spread of that loss, as a fraction of it.
        electrolyte_transport_loss: The fraction of the electrolyte's effective diffusivity and conductivity
            that is lost, as when pores clog.
        electrolyte_transport_loss_spread: The spread of that loss, as a fraction of it.
        ageing_spread: The spread of one factor around 1 that multiplies all four losses. With 1, the cells
            range from new to twice the stated losses.
        cathode_kinetics_factor: The cathode's exchange-current density, as a multiple of the fresh cell's.
        cathode_kinetics_spread: The spread of that factor, as a fraction of it.
        anode_diffusivity_factor: The diffusivity in the anode's particles, as a multiple of the fresh cell's.
        anode_diffusivity_spread: The spread of that factor, as a fraction of it.
        cathode_diffusivity_factor: The same for the cathode's particles.
        cathode_diffusivity_spread: The spread of that factor, as a fraction of it.
        electrolyte_diffusivity_factor: The same for the electrolyte.
        electrolyte_diffusivity_spread: The spread of that factor, as a fraction of it.
        kinetics_activation_kj_mol: What is added to the activation energy of both electrodes' reactions, in
            kJ/mol. It leaves the rates at 25 °C as they are.
        kinetics_activation_spread_kj_mol: The spread of that addition, in kJ/mol.
        diffusion_activation_kj_mol: The same for the diffusion in both electrodes' particles.
        diffusion_activation_spread_kj_mol: The spread of that addition, in kJ/mol.
        electrolyte_activation_kj_mol: The same for the electrolyte's diffusivity and conductivity.
        electrolyte_activation_spread_kj_mol: The spread of that addition, in kJ/mol.
    """

    initial_soc_spread: Fraction = 0.0
    capacity_factor: Positive = Field(default=1.0, le=1.2)
    capacity_spread: Fraction = Field(default=0.0, le=0.5)
    resistance_factor: Positive = 1.0
    resistance_spread: Fraction = Field(default=0.0, lt=1)
    cooling_spread: Fraction = 0.0
    ambient_spread_k: NonNegative = Field(default=0.0, le=50)
    initial_temperature_spread_k: NonNegative = Field(default=0.0, le=50)
    anode_kinetics_factor: Positive = 1.0
    anode_kinetics_spread: Fraction = Field(default=0.0, lt=1)
    series_resistance_ohm: NonNegative = 0.0
    series_resistance_spread_ohm: NonNegative = 0.0
    change_at_s: NonNegative = 0.0
    change_spread_s: NonNegative = 0.0
    change_duration_s: NonNegative = 0.0
    ambient_change_k: Number = Field(default=0.0, ge=-100, le=100)
    cooling_change_factor: NonNegative = 1.0
    lithium_loss: Fraction = 0.0
    lithium_loss_spread: Fraction = 0.0
    anode_loss: Fraction = 0.0
    anode_loss_spread: Fraction = 0.0
    cathode_loss: Fraction = 0.0
    cathode_loss_spread: Fraction = 0.0
    electrolyte_transport_loss: Fraction = 0.0
    electrolyte_transport_loss_spread: Fraction = 0.0
    ageing_spread: Fraction = 0.0
    cathode_kinetics_factor: Positive = 1.0
    cathode_kinetics_spread: Fraction = Field(default=0.0, lt=1)
    anode_diffusivity_factor: Positive = 1.0
    anode_diffusivity_spread: Fraction = Field(default=0.0, lt=1)
    cathode_diffusivity_factor: Positive = 1.0
    cathode_diffusivity_spread: Fraction = Field(default=0.0, lt=1)
    electrolyte_diffusivity_factor: Positive = 1.0
    electrolyte_diffusivity_spread: Fraction = Field(default=0.0, lt=1)
    kinetics_activation_kj_mol: Number = Field(default=0.0, ge=-100, le=100)
    kinetics_activation_spread_kj_mol: NonNegative = Field(default=0.0, le=100)
    diffusion_activation_kj_mol: Number = Field(default=0.0, ge=-100, le=100)
    diffusion_activation_spread_kj_mol: NonNegative = Field(default=0.0, le=100)
    electrolyte_activation_kj_mol: Number = Field(default=0.0, ge=-100, le=100)
    electrolyte_activation_spread_kj_mol: NonNegative = Field(default=0.0, le=100)

    @model_validator(mode="after")
    def _check_losses(self) -> Self:
        for loss in LOSSES:
            spread = getattr(self, f"{loss.key}_spread")
            highest = getattr(self, loss.key) * (1 + spread) * (1 + self.ageing_spread)
            if highest > MAX_LOSS:
                raise ValueError(
                    f"{loss.key} reaches {highest:.3g} with its spreads, and a cell can lose at most "
                    f"{MAX_LOSS:g}. Lower it, {loss.key}_spread or ageing_spread"
                )
        return self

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
        # A spread that is a fraction of a loss of 0 draws nothing.
        absent_losses = [loss for loss in LOSSES if getattr(self, loss.key) == 0]
        for loss in absent_losses:
            del spreads[f"{loss.key}_spread"]
        if len(absent_losses) == len(LOSSES):
            del spreads["ageing_spread"]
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
