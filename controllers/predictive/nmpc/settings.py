"""The settings of `nmpc`."""

from dataclasses import dataclass, field

from controllers.fail_safe import FailSafeSettings
from controllers.governor import GovernorSettings
from controllers.predictive.nonlinear.settings import HiddenLimitSettings, SqpSettings


@dataclass(frozen=True)
class NmpcSettings(HiddenLimitSettings):
    """The settings of `nmpc`. They were tuned on the `challenge` suite, with seeds from 100.

    The first six `*_std` settings are a weak prior on how cells differ, which regularises the fit to the
    offline data. The prior during a charge is the spread of that data's own cells. They were chosen at about
    the spread of the challenge's cells, so they favour that suite a little. The priors on the sensors' errors
    come from `Task.sensor_accuracy`.
    """

    #: The standard deviation of the air's temperature, given the cell's at the start, in kelvin.
    ambient_std_k: float = 4.0
    #: The standard deviation of the logarithm of the cooling.
    cooling_std: float = 0.3
    #: The standard deviation of the logarithm of the capacity.
    capacity_std: float = 0.1
    #: The standard deviation of the logarithm of the resistance.
    resistance_std: float = 0.2
    #: The standard deviation of the logarithm of the anode's exchange current.
    anode_kinetics_std: float = 0.25
    #: The standard deviation of the series resistance, in volts per C.
    series_resistance_std_v: float = 0.015
    #: The standard deviation of the SOC counter's gain error, as a share of its stated accuracy.
    soc_gain_std_share: float = 2 / 3
    #: No sensor is taken to be better than this share of a typical one, since the model has errors too.
    least_sensor_error_share: float = 0.25

    #: Under the wide prior, the standard deviation of each degradation mode beyond the age that they share.
    loss_std: float = 0.04
    #: That of the logarithm of each diffusivity, and of the cathode's exchange current.
    material_std: float = 0.3
    #: That of each activation energy, in kJ/mol.
    activation_std_kj_mol: float = 5.0
    #: That of the correction's error on such a cell, in volts.
    discrepancy_std_v: float = 0.003
    #: The factor on the temperature's noise. Errors of the thermal model would otherwise pass for ageing.
    wide_temperature_noise_factor: float = 6.0

    #: The factor on the SPMe's electrolyte diffusivity. Its even reaction depletes the electrolyte sooner
    #: than a real cell's does, and it would have no solution in a charge at 5C.
    electrolyte_diffusivity_factor: float = 1.3

    #: The number of Gauss-Newton iterations in the fit to the offline data.
    fit_iterations: int = 3
    #: The fit uses at most this many runs.
    max_runs: int = 128
    #: The fit uses at most this many steps of each run.
    max_steps_per_run: int = 600
    #: The prior standard deviation of a correction weight, for the potentials in volts. A larger one fits
    #: the lab better, and fails beyond it.
    correction_std_v: float = 0.002
    #: The same for the temperature, in kelvin.
    correction_std_k: float = 0.3
    #: The factor on the noise of a reading. The model's errors last for many steps, so that a reading tells
    #: less than its scatter suggests.
    noise_inflation: float = 1.5
    #: The error of the anode potential where the data has none, in volts. It is about an SPMe's at 1C.
    unmeasured_anode_std_v: float = 0.015

    #: The gain with which the offset of the voltage and of the temperature follows their residuals.
    offset_gain: float = 0.5
    #: The same for a measured anode potential.
    anode_offset_gain: float = 0.3
    #: The estimator linearises the whole charge again when θ has moved by this many prior deviations.
    relinearisation_distance: float = 0.2
    #: It does so at once during this many first steps.
    early_steps: int = 20
    #: Later it waits until the charge has grown by this factor, which bounds the mean time of a step.
    relinearisation_growth: float = 1.2
    #: It stops doing so after this step, when θ has settled, because it takes longer each time.
    last_relinearisation: int = 240

    #: The voltage margin, in standard deviations.
    voltage_deviations: float = 2.5
    #: The temperature margin, in standard deviations.
    temperature_deviations: float = 2.0
    #: The factor on the anode's calibrated interval, because a closed loop charges harder than the lab did.
    #: It was raised until the tuning seeds of `blind-plating` and `deadline` were safe.
    interval_factor: float = 1.1
    #: The same factor where the model is furthest from the plant: for a module, which it takes as one cell,
    #: and for a minimum-time charge with a heater. It was tuned on `module` and `winter`.
    mismatched_interval_factor: float = 1.35

    #: The factor on the Gaussian interval under the wide prior, whose cells differ more than any one fleet's
    #: do. It was tuned on the `field` suite.
    wide_interval_factor: float = 0.85

    #: The SPMe's errors last for many steps, so even the lab's cells have runs of large innovations.
    #: The estimator's inflated noise makes its score for the polarisation smaller.
    fail_safe: FailSafeSettings = field(
        default=FailSafeSettings(
            usual_variance_ratio=2.0, alarm_variance_ratio=6.0, alarm_polarisation_score=2.6
        )
    )

    #: The search for the highest safe current. The plan sets any heater, so a check does not hold its power.
    governor: GovernorSettings = field(default=GovernorSettings(candidates=8, heating_steps=1))
    #: The solver for a minimum-time charge with a heater.
    sqp: SqpSettings = field(default=SqpSettings())
    #: Its horizon is two ramps over the whole range of the current, but at most this many steps.
    max_horizon: int = 60
    #: Its weight on the charge that is still missing.
    charge_weight: float = 3.0
    #: Its weight on a change in the heater's level.
    heater_change_weight: float = 0.1
