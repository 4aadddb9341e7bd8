"""The settings of the adaptive predictor and guard. `benchmarks/ablation.py` varies them one at a time."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Design:
    #: Steps of past that fix the state.
    t_ini: int = 6
    #: How many Hankel columns, the nearest to the operating point, are used. None uses all, unweighted.
    columns: int | None = 800
    #: The distances at which a column's weight has halved: in SOC, and as a share of the highest current.
    soc_width: float = 0.08
    current_width: float = 0.25
    #: λg, for rows scaled to unit spread.
    ridge: float = 1e-4
    #: Whether the square of the current is an input too, as heat needs.
    lifted: bool = True
    #: Whether a step's outputs may depend only on the currents up to it.
    causal: bool = True
    #: The share of each new prediction error that goes into the offset.
    offset_gain: float = 0.3
    #: A margin is the largest of these multiples of: the median recent error, the sensor's noise, and the
    #: predictor's misfit on the columns in use.
    errors_of_margin: float = 3.0
    noises_of_margin: float = 3.0
    misfits_of_margin: float = 4.0
    #: One step may close only this share of the gap to a limit, which forgives a wrong gain.
    voltage_approach: float = 0.6
    temperature_approach: float = 0.4
    #: That share is halved where the misfit is this large, down to `least_approach`.
    rough_v: float = 0.002
    least_approach: float = 0.05
    #: The share of the slew limit that a plan's ramp down counts on.
    braking: float = 0.8
