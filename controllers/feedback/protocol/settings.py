"""The settings of `protocol`, and the parameters that it tunes in the lab."""

import math
from dataclasses import dataclass, field


@dataclass(frozen=True)
class TunedParameter:
    """A parameter of the control law, as CMA-ES starts with it."""

    #: The initial value. Several are the knots of a piecewise linear function of the SOC.
    initial: tuple[float, ...]
    #: The standard deviation of the first changes. With 0, the parameter is not tuned.
    step: float


def _minimum_time_parameters() -> dict[str, TunedParameter]:
    return {
        # Added to the logarithm of the current limit.
        "current_trim": TunedParameter((0.0,) * 2, 0.05),
        # Added to the logarithm of the derated current limit: by SOC, and for every 10 K.
        "derated_trim": TunedParameter((0.0,) * 4, 0.015),
        "derated_trim_per_10_k": TunedParameter((0.0,), 0.015),
        # The fall of that logarithm for each volt by which the voltage exceeds its table.
        "derating_per_v": TunedParameter((0.0,) * 2, 0.7),
        # The voltage loop: its margin to the limit, and the logarithm of the resistance that it assumes.
        "voltage_margin_v": TunedParameter((0.007,), 0.001),
        "log_volts_per_c": TunedParameter((math.log(0.15),), 0.15),
        # The temperature loop: its margin, and the logarithm of its gain, in largest currents per kelvin.
        "temperature_margin_k": TunedParameter((0.8,), 0.2),
        "log_temperature_gain": TunedParameter((math.log(0.05),), 0.3),
        # The thermostat: how far its setpoint is below the limit, and the logarithm of its proportional band.
        "setpoint_below_k": TunedParameter((1.0,) * 5, 0.4),
        "log_band_k": TunedParameter((math.log(3.0),), 0.2),
    }


def _deadline_parameters() -> dict[str, TunedParameter]:
    return {
        # A charge with a deadline is slow and cool, so these seldom matter.
        "current_trim": TunedParameter((0.0,) * 2, 0.0),
        "derated_trim_per_10_k": TunedParameter((0.0,), 0.0),
        "log_volts_per_c": TunedParameter((math.log(0.15),), 0.0),
        "temperature_margin_k": TunedParameter((0.8,), 0.0),
        "log_temperature_gain": TunedParameter((math.log(0.05),), 0.0),
        "setpoint_below_k": TunedParameter((30.0, 25.0, 20.0, 15.0, 10.0), 3.0),
        # When the current starts, as a fraction of the time until the deadline.
        "start_fraction": TunedParameter((0.0,), 0.05),
        # The logarithm of the current over the constant current that would just meet the deadline.
        "log_pace": TunedParameter((-0.3, -0.3, -0.2, 0.0, 0.0), 0.12),
        # How far past the target that constant current aims.
        "soc_reserve": TunedParameter((0.035,), 0.005),
    }


def _ageing_parameters() -> dict[str, TunedParameter]:
    return {
        # The logarithm of the highest current at the start, over that of a cell with the typical voltage.
        "opening_trim": TunedParameter((0.0,) * 5, 0.03),
        # Aged cells differ more, so the derating by the voltage is stronger and less certain.
        "derating_per_v": TunedParameter((0.0,) * 2, 1.0),
        # The logarithm of a factor on `approach_fraction`. A stronger derating needs a gentler approach.
        "log_approach": TunedParameter((-0.3,), 0.06),
    }


def _losses() -> dict[str, tuple[float, float]]:
    # The first three are the proportions in which LG M50T cells lost them (docs/life.md). The fourth has not
    # been measured, so it ranges from nothing to twice the loss of capacity.
    return {
        "lithium_loss": (1.05, 0.1),
        "anode_loss": (0.8, 0.5),
        "cathode_loss": (0.55, 0.5),
        "electrolyte_transport_loss": (1.0, 1.0),
    }


@dataclass(frozen=True)
class AgeingSettings:
    """How `protocol` takes cells in service to differ from the lab's. Every spread is uniform."""

    #: Each loss as a multiple of the lost capacity, and the relative half-width of its uniform spread.
    losses: dict[str, tuple[float, float]] = field(default_factory=_losses)
    #: The relative growth of the resistance as a multiple of the lost capacity, if there are no fleet logs.
    resistance_growth: float = 1.5
    #: The range within which that growth is matched to fleet logs.
    resistance_growth_range: tuple[float, float] = (0.0, 4.0)
    #: Each diffusivity and each exchange-current density is within this factor of the lab's.
    rate_factor: float = 1.4
    #: Each activation energy is within this of the lab's, in kJ/mol.
    activation_spread_kj_mol: float = 6.0
    #: Those two hold for cells that serve until they have lost this share of their capacity. Cells drift
    #: apart as in a random walk, so both spreads grow with the square root of that share.
    reference_loss: float = 0.2


@dataclass(frozen=True)
class ProtocolSettings:
    """The settings of `protocol`. One set serves all scenarios."""

    #: The generations of CMA-ES. On `blind-plating`, 48 were no better than 18. A module, whose episodes cost
    #: more, gets this number over the square root of its cells.
    generations: int = 21
    #: The fraction of the lab's cells that may fail.
    risk: float = 0.01

    #: How cells age, where the task states a `min_health`.
    ageing: AgeingSettings = field(default_factory=AgeingSettings)

    # The control law.

    #: The parameters that are tuned in the lab.
    parameters: dict[str, TunedParameter] = field(default_factory=_minimum_time_parameters)
    #: What replaces or joins those where there is a deadline.
    deadline_parameters: dict[str, TunedParameter] = field(default_factory=_deadline_parameters)
    #: What replaces or joins those where cells age in service.
    ageing_parameters: dict[str, TunedParameter] = field(default_factory=_ageing_parameters)
    #: The knots over SOC of each table's level.
    soc_knots: int = 9
    #: The knots over SOC of each table's slope in the temperature.
    slope_knots: int = 3
    #: The fraction of the way to the derated limit that the current moves in one step. The voltage responds
    #: to the current at once, so the whole way would oscillate.
    approach_fraction: float = 0.55
    #: Where cells age, how much the logarithm of the opening's current limit grows while the start's
    #: transient falls by a factor of e.
    opening_release: float = 0.2
    #: How many steps ahead the temperature loop extrapolates the temperature.
    temperature_lead_steps: float = 4.0
    #: The longest step for which that lead and the thermostat's band hold as they are, in seconds. At longer
    #: steps both loops would oscillate, so the lead shrinks and the band widens in proportion.
    reference_step_s: float = 60.0
    #: With a deadline and nothing to stop the charge at the target, the steps that are kept free for the
    #: current to die away, after its ramp down. Each of them leaves 0.3 of the SOC that was missing.
    landing_steps: float = 4.0
    #: With a deadline, the least distance of the thermostat's setpoint from the temperature limit, in kelvin.
    #: A cell that is held at its limit can take no current, and would be late.
    deadline_setpoint_below_k: float = 4.0
    #: With a deadline, the logarithm of each current limit at a low SOC is at most this far below that of the
    #: derated table at mid-charge.
    low_soc_log_margin: float = 0.3

    # Stage 1: fitting the tables.

    #: The number of cells that are charged in each round of fitting.
    fitting_cells: tuple[int, ...] = (32, 32, 64, 64, 128, 128)
    #: The current limit of the first round, as a fraction of the largest current.
    first_current_fraction: float = 0.3
    #: How far the anode potential falls near its limit when the current grows by a factor of e, in volts. It
    #: is typical of graphite, and only sets the size of corrections.
    anode_v_per_log_current: float = 0.07
    #: The expectile of the plating currents that the current table follows. It is high, because this table
    #: only bounds the derated one.
    current_expectile: float = 0.9
    #: The expectile of the plating currents that the derated table follows.
    derated_expectile: float = 0.002
    #: With a deadline, the range of thermostat setpoints that the fitting covers, in kelvin below the limit.
    fitting_setpoints_below_k: tuple[float, float] = (3.0, 35.0)
    #: Where cells age, the number of cells in each further round, which evens out the risk over the charge.
    levelling_cells: tuple[int, ...] = (128, 256, 256)
    #: The least and the most that such a round adds to the logarithm of a current limit.
    levelling_log_range: tuple[float, float] = (-0.4, 0.15)
    #: Where cells age, the voltage loop starts from this share of the resistance that the first step shows.
    #: That step includes the onset of the polarisation, which later changes of the current do not.
    first_resistance_share: float = 0.45

    # Stage 2: CMA-ES.

    #: The candidates in one generation.
    population: int = 10
    #: The cells on which a candidate's objective is measured.
    typical_cells: int = 4
    #: The cells, nearest to failing, on which a candidate's constraints are checked as well.
    hard_cells: int = 8
    #: The number of cells from which the hard ones are picked.
    pool_cells: int = 192
    #: How many times during the search the hard cells are picked.
    pool_screenings: int = 3
    #: The weight in the fitness of violations other than plating.
    violation_weight: float = 0.05

    # Stage 3: calibrating the margins.

    #: The number of fresh cells on which the margins are set.
    calibration_cells: int = 384
    #: The rounds of calibration. All but the first charge only the cells that came nearest to failing.
    calibration_rounds: int = 3
    #: The most by which one round may raise the logarithm of the current limits.
    largest_log_increase: float = 0.1
    #: The further margin to plating of cells that a model has aged, for that model's error, in volts.
    ageing_margin_v: float = 0.0015
    #: Where the field differs from the lab or the core is limited, the margins to the voltage and to the
    #: temperature are calibrated too. Each may fail this share of `risk`.
    other_risk_share: float = 0.3
