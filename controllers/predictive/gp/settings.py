"""The settings of `gp-mpc`."""

from dataclasses import dataclass, field

from controllers.governor import GovernorSettings
from controllers.predictive.nonlinear.settings import HiddenLimitSettings


@dataclass(frozen=True)
class DiscrepancySettings:
    """The prior on how a cell in service differs from the lab's. Volts are at the lab's mean current."""

    #: The standard deviation of the logarithm of a factor on all the anode's rates, and of one on its
    #: kinetics.
    anode_rate_std: float = 0.07
    #: The same for the rest of the cell. It is smaller, so that a doubtful voltage counts against the anode.
    rest_rate_std: float = 0.03
    #: The same for the electrolyte's transport, which both sides share.
    electrolyte_rate_std: float = 0.16
    #: The standard deviation of a further diffusion overpotential, in volts. The anode's is the quick one of
    #: the electrolyte in its pores, and the rest's is the slow one of the cathode's particles.
    diffusion_std_v: float = 0.005
    #: That of an overpotential on each side which varies with the SOC.
    by_soc_std_v: float = 0.002
    #: That of the change in each electrode's open-circuit potential, at a given SOC.
    open_circuit_std_v: float = 0.002
    #: That of each overpotential from a saturation that sets in at some SOC.
    saturation_std_v: float = 0.003

    #: Those hold for cells that lose up to this share of their capacity. If a task states a larger share, the
    #: variances grow in proportion. They do not shrink, because young cells differ between batches too.
    capacity_loss: float = 0.2

    #: Whether the fleet logs refine that prior.
    learn_from_fleet: bool = True
    #: The prior counts as this many logs. Their gentle charges say little about a fast one.
    prior_charges: float = 64.0
    #: This share of its variance is added to whatever the logs show, for changes that none of them had.
    least_variance: float = 0.02
    #: The error of the network in a log, in volts.
    log_noise_v: float = 0.004
    #: A log is thinned to this many steps.
    steps_per_log: int = 48
    #: The number of iterations of EM.
    iterations: int = 20


@dataclass(frozen=True)
class GpMpcSettings(HiddenLimitSettings):
    """The settings of `gp-mpc`, which the safety filter shares where a plating limit is hidden.

    They were tuned on the `challenge` suite with seeds 100 to 129. `benchmarks/gp_mpc_study.py` switches the
    parts off one at a time.
    """

    #: The number of hidden units of the mean function. With none, the predictor is nearly linear.
    hidden_units: int = 20
    #: The largest number of Levenberg-Marquardt iterations in the fit.
    fit_iterations: int = 50
    #: The fit uses at most this many charges. This and the next two bound its time.
    max_charges: int = 256
    #: The fit uses at most this many steps in all.
    max_steps: int = 16_000
    #: The fit uses at most this many steps of one charge.
    max_steps_per_charge: int = 400

    #: Whether the process is conditioned on the voltages of the present charge, which identifies the cell.
    identify_cell: bool = True
    #: It is conditioned on at most this many steps, which bounds the time of a control step.
    max_conditioning_steps: int = 128
    #: The factor on the standard deviation of the weights. A linearised fit sees only its own local minimum,
    #: and so understates their uncertainty.
    weight_std_factor: float = 2.0
    #: What one standard deviation of distance from the lab's data adds to a potential's deviation, in volts.
    novelty_std_v: float = 0.006
    #: Whether the interval's width comes from held-out charges. If not, it is the Gaussian quantile.
    calibrate: bool = True
    #: What is added for a cell that is not like the lab's.
    discrepancy: DiscrepancySettings = DiscrepancySettings()

    #: Whether a charge opens with the lab's probing sequence. None decides that by simulation in `fit`.
    probe: bool | None = None
    #: The probe is dropped if a simulated charge takes more than this many times as long with it. The
    #: interval is calibrated on charges that had the probe, so it is dropped only for a clear gain.
    max_probe_time_ratio: float = 1.01

    #: Whether the controller sets the heater and cooler. If not, the thermostat does.
    control_heater: bool = True
    #: The share of its power by which a heater that was turned down may rise in a step, without hunting.
    heater_rise_share: float = 0.05
    #: The share of the distance to a temperature limit that one step may close, as a thermistor lags.
    temperature_approach_rate: float = 0.35
    #: The thermal observer's gain on the temperature.
    temperature_gain: float = 0.6
    #: The thermal observer's gain on the cooling and the drift.
    disturbance_gain: float = 0.12

    #: The horizon is one ramp down from the highest current, but at least and at most this many steps.
    min_horizon: int = 3
    max_horizon: int = 30
    #: The number of steps of a ramp at which the potentials are checked. Most of them are early.
    checked_steps: int = 5
    #: The search for the highest safe current.
    governor: GovernorSettings = field(default=GovernorSettings(candidates=9))

    #: A plan for a deadline keeps this much further from the limits, in volts, so the governor need not act.
    plan_margin_v: float = 0.001
    #: It stays warmer than this quantile of the lab's temperatures. An optimiser would otherwise exploit the
    #: predictor's errors beyond the data.
    coldest_quantile: float = 0.1
