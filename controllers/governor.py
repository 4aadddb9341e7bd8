"""The reference governor: the request nearest to a controller's from which the cell can still stop safely.

For a candidate current I, the governor forms the plan "hold I for one step, then ramp down to rest":

    I(k) = sign(I) · max(|I| − k · braking_share · slew limit, 0),    k = 0, 1, ..., horizon − 1.

A `Predictor` says by how much that plan would exceed the limits. The governor returns the current nearest to
the request at which that excess is not positive (Garone, Di Cairano and Kolmanovsky, Automatica 75, 2017).

`adaptive-deepc`, `gp-mpc`, `nmpc`, the safety filter and the two references all use it, each with its own
predictor. A `FailSafe` stands between the sensors and a predictor that may meet cells unlike the lab's.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bfc_gym.problem.charger import ChargerLimiter
from bfc_gym.problem.task import Measurement, Task
from controllers.fail_safe import Caution, FailSafe, Innovation
from controllers.feedback.loops import landing_c_rate
from controllers.toolkit import signals
from controllers.toolkit.signals import InputPlans

# Near rest, the resolution is relative to this share of the highest current.
_SMALLEST_CURRENT_SHARE = 0.01
# The secant method stalls at a steep edge. After this many rounds, every other round divides the bracket.
_SECANT_ROUNDS = 3
# Neighbouring candidates count as one resolution apart, though that varies a little with the current.
_SPACING_TOLERANCE = 1.01


@dataclass(frozen=True)
class GovernorSettings:
    """The settings of a reference governor."""

    #: The number of currents that are predicted at once.
    candidates: int = 9
    #: The share of the slew limit that the ramp down uses. The rest is a reserve for prediction errors.
    braking_share: float = 0.8
    #: The number of steps for which a plan keeps heating. With one, the heater would chatter with the noise.
    heating_steps: int = 3
    #: The number of evenly spaced powers that are tried, from full cooling to full heating.
    power_candidates: int = 101
    #: The relative accuracy to which the search is refined. None interpolates on one grid of candidates.
    resolution: float | None = None


class Excess(NamedTuple):
    """By how much each plan exceeds its worst limit. A plan is safe if neither value is positive."""

    #: For the limits that the governor keeps by the current alone.
    by_current: np.ndarray
    #: For the upper temperature limit, which it keeps by less heating first. None if no heater is modelled.
    by_heat: np.ndarray | None = None


class Predictor(ABC):
    """Predicts whether plans keep the limits, with whatever margins its own errors need."""

    #: The number of steps in a plan.
    horizon: int
    #: What the governor's fail-safe asks for at present.
    caution: Caution = Caution()

    def reset(self, task: Task) -> None:  # noqa: B027
        """Prepare for a new episode."""

    def observe(self, measurement: Measurement, thermal_w: float) -> Innovation | None:
        """Take in the readings at the end of a step, in which the heater's power was `thermal_w`.

        A predictor that infers the anode from the voltage returns the innovation of that voltage.
        """
        return None

    def diagnostics(self) -> dict[str, float]:
        """Return its estimates of hidden signals at the latest reading, for `Controller.diagnostics`."""
        return {}

    def soc_correction(self) -> float:
        """Return the estimated true SOC less its latest reading."""
        return 0.0

    @abstractmethod
    def excess(self, plans: InputPlans) -> Excess:
        """Return the excess of each plan. The plans are in order, from the safest to the requested one."""

    def temperature_excess_k(self, plans: InputPlans) -> np.ndarray:
        """Return by how much each plan is too hot or too cold. It is needed only with `Excess.by_heat`."""
        raise NotImplementedError


@dataclass(frozen=True)
class Decision:
    """The inputs that the governor allows for the next step."""

    c_rate: float
    #: False if no current was found to be safe. `c_rate` is then the reachable current nearest to rest.
    feasible: bool
    #: None leaves any heater or cooler to the thermostat.
    thermal_w: float | None = None


class ReferenceGovernor:
    """Call `reset` before an episode, and then `observe` and `nearest_safe` once for each measurement."""

    def __init__(
        self, predictor: Predictor, task: Task, settings: GovernorSettings, fail_safe: FailSafe | None = None
    ) -> None:
        self._fail_safe = fail_safe
        self.predictor = predictor
        self.settings = settings
        self.reset(task)

    def reset(self, task: Task) -> None:
        self._task = task
        self._initial_soc: float | None = None
        self._thermal_w = 0.0
        self._charger = ChargerLimiter(task)
        self.predictor.reset(task)
        if self._fail_safe is not None:
            self._fail_safe.reset(task)

    def observe(self, measurement: Measurement) -> None:
        predictor = self.predictor
        fail_safe = self._fail_safe
        if fail_safe is None:
            predictor.observe(measurement, self._thermal_w)
        else:
            measurement = fail_safe.check_readings(measurement, self._thermal_w)
            predictor.caution = fail_safe.caution
            fail_safe.check_innovation(predictor.observe(measurement, self._thermal_w))
            predictor.caution = fail_safe.caution
        self._measurement = measurement
        highest_v = measurement.voltage_v + predictor.caution.voltage_margin_v
        #: The highest C-rate that the charger's limits allow in the next step.
        self.charger_ceiling = self._charger.ceiling(replace(measurement, voltage_v=highest_v))
        if self._initial_soc is None:
            self._initial_soc = measurement.soc

    def diagnostics(self) -> dict[str, float]:
        """Return the predictor's estimates and the state of the fail-safe, at the latest reading."""
        checks = {} if self._fail_safe is None else self._fail_safe.diagnostics()
        return self.predictor.diagnostics() | checks

    def nearest_safe(self, c_rate: float, thermal_w: float | None = None) -> Decision:
        """Return the safe inputs nearest to a request. Without `thermal_w`, the thermostat's is requested."""
        assert self._initial_soc is not None
        present = self._measurement
        thermal = self._task.thermal
        requested_w = 0.0
        if thermal.exists:
            wanted_w = thermal.thermostat_w(present.temperature_c) if thermal_w is None else thermal_w
            requested_w = float(np.clip(wanted_w, -thermal.max_cooling_w, thermal.max_heating_w))

        correction = self.predictor.soc_correction()
        c_rate = within_soc_range(c_rate, present.soc, self._initial_soc, correction, self._task)
        decision = self.search(present.c_rate, min(c_rate, self.charger_ceiling), requested_w)
        if thermal_w is None and decision.thermal_w == requested_w:
            return Decision(decision.c_rate, decision.feasible)
        return decision

    def search(
        self, present_c_rate: float, c_rate: float, thermal_w: float = 0.0, guess: float | None = None
    ) -> Decision:
        """Search the reachable currents between rest and `c_rate`, starting near `guess` if it is given."""
        safest = self._task.limits.reachable(0.0, present_c_rate)
        wanted = self._task.limits.reachable(c_rate, present_c_rate)
        if guess is None:
            candidates = np.linspace(safest, wanted, self.settings.candidates)
        else:
            candidates = self._around(guess, safest, wanted)
        plans = self._cautious_plans(candidates, thermal_w)
        excess = self.predictor.excess(plans)
        core_excess_k = None if self._fail_safe is None else self._fail_safe.core_excess_k(plans.c_rate)

        # The heater gives way before the current does.
        self._thermal_w = thermal_w
        if excess.by_heat is not None and self._task.thermal.exists:
            self._thermal_w = self._nearest_power(_interpolate(candidates, excess.by_current), thermal_w)
            if self._thermal_w != thermal_w:
                excess = self.predictor.excess(self._cautious_plans(candidates, self._thermal_w))

        if self.settings.resolution is None:
            decisions = [
                _interpolate(candidates, each) for each in (*excess, core_excess_k) if each is not None
            ]
            found = min(decisions, key=lambda each: (each.feasible, abs(each.c_rate)))
        else:
            found = self._refine(candidates, _worst(excess), safest, wanted)
        return Decision(found.c_rate, found.feasible, self._thermal_w)

    def plans(self, c_rate: np.ndarray, thermal_w: float | np.ndarray) -> InputPlans:
        """Return the plans that start with these inputs, ramp the current down, and soon stop heating."""
        steps = np.arange(self.predictor.horizon)
        drops = self.settings.braking_share * self._task.limits.max_slew_c_rate * steps
        currents = np.sign(c_rate)[:, None] * np.maximum(np.abs(c_rate)[:, None] - drops, 0)
        first_w = np.full(c_rate.shape, thermal_w)[:, None]
        powers_w = np.where(steps < self.settings.heating_steps, first_w, np.minimum(first_w, 0))
        return InputPlans(currents, powers_w)

    def plan(self, c_rate: float) -> InputPlans:
        """Return the one plan that starts with `c_rate` and the power of the latest decision."""
        return self.plans(np.array([c_rate]), self._thermal_w)

    def _cautious_plans(self, c_rate: np.ndarray, thermal_w: float) -> InputPlans:
        """Return `plans`. With a fail-safe, their current allows for the error of its sensor."""
        if self._fail_safe is not None:
            c_rate = c_rate * self._fail_safe.current_factor
        return self.plans(c_rate, thermal_w)

    def _nearest_power(self, allowed: Decision, requested_w: float) -> float:
        """Return the power nearest to the request among those with the least temperature excess."""
        thermal = self._task.thermal
        grid_w = np.linspace(-thermal.max_cooling_w, thermal.max_heating_w, self.settings.power_candidates)
        powers_w = np.r_[requested_w, grid_w]
        plans = self.plans(np.full(len(powers_w), allowed.c_rate), powers_w)
        excess_k = np.maximum(self.predictor.temperature_excess_k(plans), 0)
        best = np.lexsort([np.abs(powers_w - requested_w), excess_k])[0]
        return float(powers_w[best])

    def _refine(self, candidates: np.ndarray, excess: np.ndarray, safest: float, wanted: float) -> Decision:
        """Narrow the bracket around the first unsafe charging current, and return its safe end."""
        rounds = 0
        while True:
            unsafe = np.flatnonzero(excess > 0)
            edge = unsafe[0] if len(unsafe) else len(candidates)
            lower = candidates[edge - 1] if edge > 0 else safest
            upper = candidates[edge] if edge < len(candidates) else wanted
            if edge == 0:
                if upper == safest:
                    return Decision(safest, feasible=False)
            elif edge == len(candidates):
                if lower == wanted:
                    return Decision(wanted, feasible=True)
            elif upper - lower <= _SPACING_TOLERANCE * self._resolution(upper):
                return Decision(float(lower), feasible=True)

            rounds += 1
            estimate = _secant_root(candidates, excess, edge)
            is_stalling = rounds > _SECANT_ROUNDS and rounds % 2 == 0
            new = np.empty(0)
            if estimate is not None and not is_stalling:
                new = np.setdiff1d(self._around(estimate, lower, upper), candidates)
            if not len(new):
                new = np.setdiff1d(np.linspace(lower, upper, self.settings.candidates + 1), candidates)
            new_excess = _worst(self.predictor.excess(self.plans(new, self._thermal_w)))
            candidates, order = np.unique(np.r_[candidates, new], return_index=True)
            excess = np.r_[excess, new_excess][order]

    def _around(self, c_rate: float, lower: float, upper: float) -> np.ndarray:
        """Return candidates that are one resolution apart, centred on `c_rate` and clipped to the bounds."""
        count = self.settings.candidates
        offsets = self._resolution(min(c_rate, upper)) * (np.arange(count) - (count - 1) / 2)
        return np.unique(np.minimum(np.maximum(c_rate + offsets, lower), upper))

    def _resolution(self, c_rate: float) -> float:
        assert self.settings.resolution is not None
        return self.settings.resolution * max(c_rate, _SMALLEST_CURRENT_SHARE * self._task.limits.max_c_rate)


def within_soc_range(c_rate: float, soc: float, initial_soc: float, correction: float, task: Task) -> float:
    """Limit a request so that the cell can stop before it falls below its initial SOC or is overcharged.

    `soc` and `initial_soc` are readings, and `correction` is the estimated true SOC less `soc`.
    """
    c_rate = max(c_rate, -landing_c_rate(soc - initial_soc, task))
    if not task.stop_at_target:
        true_soc = soc + plausible_soc_correction(correction, task)
        c_rate = min(c_rate, landing_c_rate(task.target_soc - true_soc, task))
    return c_rate


def plausible_soc_correction(correction: float, task: Task) -> float:
    """Limit a correction of the SOC reading to the largest error that its sensor is stated to have."""
    largest = signals.largest_soc_error(task)
    return min(max(correction, -largest), largest)


def _interpolate(candidates: np.ndarray, excess: np.ndarray) -> Decision:
    """Return the current at which `excess` first rises through zero, by linear interpolation."""
    is_safe = excess <= 0
    if not is_safe.any():
        return Decision(float(candidates[0]), feasible=False)
    # Beyond the first crossing, a current could look safe only through an error of the predictor.
    crossings = np.flatnonzero(is_safe[:-1] & ~is_safe[1:])
    if not len(crossings):
        return Decision(float(candidates[-1]), feasible=True)
    bracket = slice(crossings[0], crossings[0] + 2)
    return Decision(float(np.interp(0.0, excess[bracket], candidates[bracket])), feasible=True)


def _secant_root(candidates: np.ndarray, excess: np.ndarray, edge: int) -> float | None:
    """Return the zero of the line through the two candidates nearest to `edge`, if that line rises."""
    if len(candidates) < 2:
        return None
    upper = min(max(edge, 1), len(candidates) - 1)
    lower = upper - 1
    if not excess[lower] < excess[upper] < np.inf:
        return None
    slope = (excess[upper] - excess[lower]) / (candidates[upper] - candidates[lower])
    return float(candidates[lower] - excess[lower] / slope)


def _worst(excess: Excess) -> np.ndarray:
    return excess.by_current if excess.by_heat is None else np.maximum(excess.by_current, excess.by_heat)
