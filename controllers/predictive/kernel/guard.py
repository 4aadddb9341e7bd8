"""Finds the inputs nearest to a request from which the cell can come to rest with its bands within limits."""

import math

import numpy as np

from bfc_gym.data.dataset import Dataset
from bfc_gym.problem.signals import ANODE, TEMPERATURE, VOLTAGE
from bfc_gym.problem.task import Measurement, Task
from bfc_gym.support.errors import InputError
from controllers.predictive.adaptive.guard import Decision, checked_row, last_safe, reachable_span
from controllers.predictive.kernel.belief import Band, Belief
from controllers.predictive.kernel.design import Design
from controllers.predictive.kernel.model import basis, history
from controllers.predictive.kernel.model.heat import Heat
from controllers.predictive.kernel.model.population import Population
from controllers.toolkit import signals
from controllers.toolkit.threads import on_one_thread

_CANDIDATES, _SHORTEST_HORIZON, _LONGEST_HORIZON = 9, 3, 30
# The potentials are checked at this many steps of a ramp, most of them early.
_CHECKED_STEPS = 5
# A heater that counted on only one step would chatter with the thermistor's noise.
_HEATED_STEPS = 3


class KernelGuard:
    """Call `reset` before an episode, and then `observe` and `nearest_safe` once for each measurement."""

    @on_one_thread
    def __init__(self, task: Task, data: Dataset, design: Design) -> None:
        signals.signals_of(task, data)  # refuses another step
        if task.thermal.exists and data.runs[0].thermal_w is None:
            raise InputError(
                "The task has a heater or cooler, and the data does not hold its power. Give a saved dataset "
                "whose runs have thermal_w, or a task with no [thermal]."
            )
        self.population, self.heat, self._design = Population(data, design), Heat(data), design
        self.reset(task)

    def reset(self, task: Task) -> None:
        self._task, self._thermal_w = task, 0.0
        self._first: Measurement | None = None
        ramp_steps = math.ceil(task.limits.max_c_rate / (self._design.braking * task.limits.max_slew_c_rate))
        self._horizon = min(max(ramp_steps, _SHORTEST_HORIZON), _LONGEST_HORIZON)
        self._checked = np.unique(np.geomspace(1, self._horizon, _CHECKED_STEPS).round().astype(int)) - 1

    @on_one_thread
    def observe(self, measurement: Measurement) -> None:
        c_rate, voltage_v, temperature_c, soc = checked_row(measurement, signals.ANODE)
        if self._first is None:
            self._first, self.belief = measurement, Belief(self.population, self.heat, temperature_c)
        self._measurement = measurement
        self.belief.record(c_rate, self._thermal_w, voltage_v, temperature_c, soc)
        self.belief.update()

    @on_one_thread
    def nearest_safe(self, request: float, thermal_w: float | None = None) -> Decision:
        """The heater gives way before the current does. No `thermal_w` asks for the thermostat's."""
        thermal, present = self._task.thermal, self._measurement
        gained_soc = present.soc - (self._first or present).soc
        candidates = np.linspace(*reachable_span(request, present, gained_soc, self._task), _CANDIDATES)
        asked_w = thermal.thermostat_w(present.temperature_c) if thermal_w is None else thermal_w
        asked_w = power_w = float(np.clip(asked_w, -thermal.max_cooling_w, thermal.max_heating_w))
        rows = self._ramps(candidates, power_w)
        electrical = last_safe(candidates, self._electrical_excess(rows))
        if thermal.exists:
            power_w = self._nearest_power(electrical.c_rate, asked_w)
        if power_w != asked_w:
            rows = self._ramps(candidates, power_w)
            electrical = last_safe(candidates, self._electrical_excess(rows))
        cool = last_safe(candidates, self._thermal_excess(rows)[0])
        decision = min(electrical, cool, key=lambda each: (each.feasible, abs(each.c_rate)))
        self._thermal_w = power_w
        is_thermostats = thermal_w is None and power_w == asked_w
        return Decision(decision.c_rate, decision.feasible, None if is_thermostats else power_w)

    def plan(self, c_rate: float) -> np.ndarray:
        """The rows if `c_rate` is held for one step, with the power last chosen, and then ramped down."""
        return self._ramps(np.array([c_rate]), self._thermal_w)[0]

    def worst_potentials_v(self, band: Band) -> np.ndarray:
        """The upper edge of the voltage's band, and the lower edge of the anode's."""
        widths_v = self.population.band_width * band.deviation_v
        return band.mean_v + widths_v * [1, -1] + [self._design.voltage_margin_v, 0]

    def potential_excess_v(self, worst_v: np.ndarray) -> np.ndarray:
        (_, highest_v), (lowest_v, _) = (
            self._task.limits.bounds(s, advisory=False) for s in (VOLTAGE, ANODE)
        )
        return np.maximum(worst_v[..., basis.VOLTAGE] - highest_v, lowest_v - worst_v[..., basis.ANODE])

    def temperature_bounds_c(self) -> tuple[float, float]:
        """For the thermistor's reading."""
        design, ambient_c = self._design, self.belief.warmth.ambient_c
        bounds_c = np.array(self._task.limits.bounds(TEMPERATURE, advisory=False))
        bounds_c += [design.temperature_margin_k, -design.temperature_margin_k]
        lowest_c, highest_c = ambient_c + (bounds_c - ambient_c) / (
            1 + design.module_warming * (self._task.cells > 1)
        )
        return lowest_c, highest_c

    def _ramps(self, c_rate: np.ndarray, thermal_w: float | np.ndarray) -> np.ndarray:
        """One step of each pair of inputs. Then the current ramps down, and any heating soon stops."""
        steps = np.arange(self._horizon)
        drops = self._design.braking * self._task.limits.max_slew_c_rate * steps
        currents = np.sign(c_rate)[:, None] * np.maximum(np.abs(c_rate)[:, None] - drops, 0)
        power_w = np.broadcast_to(thermal_w, c_rate.shape)[:, None]
        return self.belief.rows_after(
            currents, np.where(steps < _HEATED_STEPS, power_w, np.minimum(power_w, 0))
        )

    def _electrical_excess(self, rows: np.ndarray) -> np.ndarray:
        # A cell that warms is at its worst just after the current has risen.
        switched = np.tile(self.belief.now, (len(rows), 1, 1))
        switched[:, 0, history.CURRENT] = c_rate = rows[:, 0, history.CURRENT]
        band = self.belief.band(np.hstack([switched, rows[:, self._checked]]))
        excess_v = self.potential_excess_v(self.worst_potentials_v(band))
        lowest_v, _ = self._task.limits.bounds(VOLTAGE, advisory=False)
        too_low_v = (
            lowest_v - (band.mean_v - self.population.band_width * band.deviation_v)[..., basis.VOLTAGE]
        )
        # Less current mends a low voltage only in a discharge, and only there can the anode come to no harm.
        return np.where(c_rate[:, None] < 0, too_low_v + self._design.voltage_margin_v, excess_v).max(axis=1)

    def _thermal_excess(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each plan, by how much it is too hot, and too cold."""
        present_c, (lowest_c, highest_c) = self.belief.warmth.temperature_c, self.temperature_bounds_c()
        closed = 1 - (1 - self._design.temperature_approach) ** np.arange(1, self._horizon + 1)
        rise_k = rows[..., history.TEMPERATURE] - present_c
        too_hot_k = rise_k - closed * (highest_c - present_c)
        return too_hot_k.max(axis=1), (closed * (lowest_c - present_c) - rise_k)[:, :2].max(axis=1)

    def _nearest_power(self, c_rate: float, asked_w: float) -> float:
        thermal = self._task.thermal
        powers_w = np.r_[asked_w, np.linspace(-thermal.max_cooling_w, thermal.max_heating_w, 101)]
        excess_k = np.maximum(*self._thermal_excess(self._ramps(np.full(len(powers_w), c_rate), powers_w)))
        return float(powers_w[np.lexsort([np.abs(powers_w - asked_w), np.maximum(excess_k, 0)])[0]])
