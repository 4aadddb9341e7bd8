"""The steps of a calibration: hold out logs, find the cell's size, and fit."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bfc_gym.cell.model import build_model, physical_state
from bfc_gym.problem.cell_spec import Cell, ParametrisedCell
from bfc_gym.problem.scenario import Conditions, Scenario
from bfc_gym.support.errors import InputError
from evaluation.studies.calibration.candidates import SIZE_EXPONENTS, ParameterSpace
from evaluation.studies.calibration.coulomb_count import CapacityRange, count_capacity
from evaluation.studies.calibration.fitting import MAX_STEPS, LeastSquaresProblem, LeastSquaresSolution
from evaluation.studies.calibration.parameters import (
    ALL_PARAMETERS,
    CORE_PARAMETERS,
    RATES,
    THERMAL_PARAMETERS,
    Range,
    Selection,
    fit_parameter,
)
from evaluation.studies.calibration.simulation import Simulator
from evaluation.studies.calibration.traces import Recording, Trace

#: Capacity ratios that ageing and cell-to-cell variation explain. Outside them, the cell has another size.
_SAME_SIZE_RATIOS = np.array([0.6, 0.7, 0.8, 0.9, 0.95, 1.0, 1.08, 1.2])
#: A parameter with a larger standard error than this, in normalised units, is reported as not determined.
_MAX_STANDARD_ERROR = 0.5
#: A parameter this close to a bound, in normalised units, is set to the bound.
_BOUND_TOLERANCE = 0.01
#: A charge is fast if it adds this much SOC at this rate or more, which is 1C with some tolerance.
_FAST_SOC_CHANGE = 0.1
_FAST_C_RATE = 0.9
#: If a larger RMS error remains on logs with a fast charge, the rates are fitted too.
_GOOD_FIT_V = 0.015
#: The factors on all rates from which that fit may start.
_RATE_FACTORS = (1, 3, 10, 30)
#: The activation energies are fitted with the rates if the logs span this range of temperatures.
_MIN_TEMPERATURE_SPAN_K = 15


@dataclass(frozen=True)
class ParameterEstimate:
    """One parameter before and after a calibration, in its own unit.

    Attributes:
        before: The value in the scenario that the fit started from.
        after: The fitted value, to four significant digits.
        standard_error: The standard error from the logs alone, or None if the parameter was not fitted.
        undetermined_reason: Why the logs do not determine the parameter, or None if they do.
        at_bound: Whether the fit ended at one of the parameter's bounds.
    """

    before: float
    after: float
    standard_error: float | None = None
    undetermined_reason: str | None = None
    at_bound: bool = False

    def to_json(self) -> dict[str, Any]:
        """Return the estimate under the keys that `bfc calibrate --json` prints."""
        return {
            "before": self.before,
            "after": self.after,
            "standard_error": self.standard_error,
            "doubt": self.undetermined_reason,
            "at_bound": self.at_bound,
        }


@dataclass(frozen=True)
class Calibration:
    """The result of a calibration.

    Attributes:
        estimates: The estimate of each parameter, by its name.
        warnings: What the user should know about the fit.
        adds_heat_of_mixing: Whether the fit turned on the heat of mixing, which the scenario left unset.
    """

    estimates: dict[str, ParameterEstimate]
    warnings: list[str]
    adds_heat_of_mixing: bool

    def changed_values(self) -> dict[str, float]:
        """Return the new value of each parameter that the calibration changed."""
        return {name: each.after for name, each in self.estimates.items() if each.after != each.before}


def choose_held_out(recordings: Sequence[Recording], named: Sequence[str]) -> list[Recording]:
    """Return the logs that test the fit and take no part in it.

    They are the files in `named`, or none if it is `["none"]`. By default they are every fourth log in order
    of peak current. The logs with the lowest and the highest peak are then always fitted.
    """
    if [name.lower() for name in named] == ["none"]:
        return []
    if not named:
        by_peak_current = sorted(recordings, key=lambda recording: recording.peak_current_a)
        return by_peak_current[1:-1:4]
    by_path = {recording.path.expanduser().resolve(): recording for recording in recordings}
    wanted = {Path(name).expanduser().resolve(): name for name in named}
    for path, name in wanted.items():
        if path not in by_path:
            raise InputError(f"--hold-out {name} is not among the logs. Name one of them, or give none.")
    if len(wanted) == len(recordings):
        raise InputError("--hold-out leaves no log to fit. Hold out fewer logs.")
    return [recording for path, recording in by_path.items() if path in wanted]


def calibrate(
    scenario: Scenario,
    recordings: Sequence[Recording],
    selection: Selection,
    show_progress: Callable[[str], None],
    stated_capacity_ah: float | None = None,
) -> Calibration:
    """Fit parameters of a scenario's cell to logs.

    If the cell leaves `heat_of_mixing` unset, it is turned on. A real cell has that heat, and without it the
    fitted heat capacity and cooling would be biased to make up for it. If the selected parameters cannot
    follow a fast charge, the cell's rates are fitted too.

    Args:
        scenario: The scenario whose cell is the starting point.
        recordings: The logs to fit.
        selection: The parameters to fit, from `select_parameters`.
        show_progress: Called with a line of text at each stage and iteration.
        stated_capacity_ah: The cell's capacity, if the user gave it. It narrows the search for the size.

    Raises:
        InputError: If no current flows in the logs, the cell has degradation modes, or no parameter is left
        to fit.
    """
    traces = [trace for recording in recordings for trace in recording.traces]
    if all(trace.resting.all() for trace in traces):
        raise InputError("No current flows in the logs to be fitted. Give one with a charge or a discharge.")
    conditions = scenario.conditions
    if conditions.lithium_loss or conditions.anode_loss or conditions.cathode_loss:
        raise InputError(
            "The scenario's cell has lost lithium or active material, and a fit adjusts those itself. "
            "Start from a scenario with lithium_loss, anode_loss and cathode_loss at 0."
        )
    has_temperature = any(trace.has_temperature for trace in traces)
    free = [name for name in selection.names if has_temperature or name not in THERMAL_PARAMETERS]
    if not free:
        raise InputError(
            "No parameter is left that these logs could fit. Leave out --fix, or add one with --fit."
        )

    show_progress("Building the model")
    cell = scenario.cell
    warnings = []
    if cell.heat_of_mixing is None:
        if _supports_heat_of_mixing(cell):
            cell = cell.replace(heat_of_mixing=True)
        else:
            warnings.append(
                "PyBaMM cannot build this cell with the heat of mixing, so it was fitted without that heat. "
                "The heat capacity and the cooling may be biased."
            )
    fit = _Fit(cell, scenario.conditions, traces, selection.ranges, show_progress)
    fit.set_free(free)
    if "capacity" in free:
        show_progress("Finding the cell's size")
        fit.find_size(stated_capacity_ah)
    solution = fit.solve()

    has_fast_charge = any(_has_fast_charge(trace, fit.problem.capacity_ah) for trace in traces)
    rates = [name for name in _rate_parameters(cell, traces) if name not in {*free, *selection.fixed}]
    if has_fast_charge and rates and solution.voltage_rms_v > _GOOD_FIT_V:
        show_progress("The model does not follow the fast charges yet, so its rates are fitted too")
        fit.is_other_make = True
        if "capacity" in free:
            fit.count_capacity()
        fit.set_free([name for name in ALL_PARAMETERS if name in {*free, *rates}])
        fit.find_speed([name for name in rates if name in RATES])
        solution = fit.solve()

    if fit.size != 1:
        warnings.append(f"The logs are of a cell {fit.size:.3g} times as large, so the model was resized.")
    if has_fast_charge and "capacity" in free and fit.counted is None:
        warnings.append(
            "The logs do not show the SOC at both ends of a charge, so the capacity comes from the voltage "
            "under load, and may be further off than its standard error. Log a rest before and after."
        )
    if not fit.problem.covers_whole_traces:
        warnings.append(
            f"The logs need over {MAX_STEPS:,} steps of the model, so only the start of each was fitted."
        )
    if not solution.converged:
        warnings.append("The fit did not converge. Calibrate again from the file that it wrote.")

    before = fit.state.numbers
    estimates = _estimates(fit.problem.space, solution, before)
    for name in selection.names:
        if name not in free:
            kept = estimates[name].after if name in estimates else before[name]
            reason = "the logs have no temperature"
            estimates[name] = ParameterEstimate(before[name], kept, undetermined_reason=reason)
    adds_heat_of_mixing = cell.heat_of_mixing != scenario.cell.heat_of_mixing
    return Calibration(estimates, warnings, adds_heat_of_mixing)


class _Fit:
    """A fit in progress. Each stage starts from the values that the one before it found.

    Attributes:
        state: The cell before the fit.
        size: The size that the fit starts from, as a multiple of the cell's.
        is_other_make: Whether a stage has shown that the source does not describe the logged cell.
        counted: The capacity that the logs show by the charge that they move, if they show it.
        problem: The least-squares problem of the present stage.
    """

    def __init__(
        self,
        cell: Cell,
        conditions: Conditions,
        traces: Sequence[Trace],
        ranges: Mapping[str, Range],
        show_progress: Callable[[str], None],
    ) -> None:
        self.state = physical_state(cell)
        self.size = 1.0
        self.is_other_make = False
        self.counted: CapacityRange | None = None
        self._cell = cell
        self._conditions = conditions
        self._traces = traces
        self._ranges = dict(ranges)
        self._show_progress = show_progress
        self._values: dict[str, float] = {}
        self._iterations = itertools.count(1)

    def set_free(self, names: Sequence[str]) -> None:
        """Set up the problem in which these parameters are fitted."""
        numbers = self.state.numbers
        if numbers["core_to_surface_k_w"] == 0 and not set(names).isdisjoint(CORE_PARAMETERS):
            raise InputError(
                "This cell has no core to fit. Set core_to_surface_k_w in the scenario's [cell]."
            )
        simulator = Simulator(ParametrisedCell(**dict(self._cell), free=tuple(names)), self._conditions)
        capacity_ah = self.size * simulator.equilibrium.capacity_ah
        self._original_capacity_ah = simulator.equilibrium.capacity_ah * self._conditions.capacity_factor
        if self.counted:
            factor_per_ah = numbers["capacity"] / (self.size * self._original_capacity_ah)
            lowest_ah, highest_ah = self.counted
            self._ranges["capacity"] = (factor_per_ah * lowest_ah, factor_per_ah * highest_ah)
        parameters = []
        for name in names:
            initial = numbers[name] * self.size ** SIZE_EXPONENTS.get(name, 0)
            parameters.append(fit_parameter(name, initial, capacity_ah, self.state, self._ranges.get(name)))
        space = ParameterSpace(simulator, parameters, self.state, self.size)
        self.problem = LeastSquaresProblem(space, self._traces, is_other_make=self.is_other_make)

    def find_size(self, stated_capacity_ah: float | None) -> None:
        """Find the capacity to start from, and resize the cell if ageing does not explain it."""
        space = self.problem.space
        self.count_capacity()
        if self.counted:
            ratio = _rounded(float(np.mean(self.counted)) / self._original_capacity_ah)
        else:
            ratio = _search_size(self.problem, self._traces, stated_capacity_ah)
        if not _SAME_SIZE_RATIOS.min() <= ratio <= _SAME_SIZE_RATIOS.max():
            self.size = ratio
        self._values["capacity"] = self.state.numbers["capacity"] * ratio / self.size
        self.set_free([parameter.name for parameter in space.parameters])

    def count_capacity(self) -> None:
        """Find the range of the capacity. It bounds each problem that is set up from here on."""
        equilibrium = self.problem.space.simulator.equilibrium
        self.counted = count_capacity(self._traces, equilibrium, is_other_make=self.is_other_make)

    def find_speed(self, rates: Sequence[str]) -> None:
        """Start from the best common factor on some rates. A cell that is too slow gives no gradient."""
        space = self.problem.space
        lower, upper = np.array([parameter.bounds for parameter in space.parameters]).T
        # The other parameters have made up for the rates so far, so their first values are tried too.
        starts = (self._values, {name: self._values[name] for name in self._values if name == "capacity"})
        points = [
            space.point_at(start | {name: factor * self.state.numbers[name] for name in rates})
            for start in starts
            for factor in _RATE_FACTORS
        ]
        feasible = np.clip(points, lower, upper)
        self._move_to(feasible[self.problem.costs(feasible).argmin()])

    def solve(self) -> LeastSquaresSolution:
        """Minimise the present problem's loss."""
        solution = self.problem.solve(self.problem.space.point_at(self._values), self._show_iteration)
        self._move_to(solution.normalised)
        return solution

    def _move_to(self, point: np.ndarray) -> None:
        self._values = {
            name: value.item() for name, value in self.problem.space.values_at(point[None]).items()
        }

    def _show_iteration(self, error_v: float, error_k: float) -> None:
        self._show_progress(f"Iteration {next(self._iterations)}: {1e3 * error_v:.1f} mV, {error_k:.2f} K")


def _supports_heat_of_mixing(cell: Cell) -> bool:
    """Return whether the model can be built with it. Older PyBaMM releases cannot for a blended electrode."""
    try:
        build_model(cell.replace(heat_of_mixing=True))
    except InputError:
        return False
    return True


def _has_fast_charge(trace: Trace, capacity_ah: float) -> bool:
    is_fast = trace.current_a >= _FAST_C_RATE * capacity_ah
    return bool(
        trace.current_a[is_fast] @ trace.intervals_s[is_fast] / 3600 >= _FAST_SOC_CHANGE * capacity_ah
    )


def _rate_parameters(cell: Cell, traces: Sequence[Trace]) -> list[str]:
    """Return the parameters that shape a fast charge, as far as the model has them and the logs show them."""
    rates = [name for name in RATES if cell.model != "SPM" or not name.startswith("electrolyte")]
    names = list(rates)
    if any(trace.has_temperature for trace in traces):
        names.append("entropic_mv_k")
    temperatures_c = np.concatenate([np.r_[trace.ambient_c, trace.temperature_c] for trace in traces])
    if np.nanmax(temperatures_c) - np.nanmin(temperatures_c) >= _MIN_TEMPERATURE_SPAN_K:
        names += [f"{name}_kj_mol" for name in rates]
    return names


def _search_size(
    problem: LeastSquaresProblem, traces: Sequence[Trace], stated_capacity_ah: float | None
) -> float:
    """Return the ratio of the logged cell's capacity to the model's.

    This is a grid search, because a model that is too small stops early and so gives no useful gradient.
    """

    def best_of(sizes: np.ndarray) -> float:
        return _rounded(sizes[problem.voltage_costs(sizes).argmin()])

    # The cell holds at least the charge that one trace moves.
    smallest = max(float(np.ptp(trace.charge_ah)) for trace in traces) / problem.capacity_ah
    if stated_capacity_ah:
        # A flat open-circuit voltage, like LFP's, says little about the size, so stay near the stated one.
        return best_of(max(stated_capacity_ah / problem.capacity_ah, smallest) * _SAME_SIZE_RATIOS)

    coarse_grid = max(smallest, 1e-6) * 1.25 ** np.arange(16)
    costs = problem.voltage_costs(np.concatenate([_SAME_SIZE_RATIOS, coarse_grid]))
    same_size_costs, coarse_costs = np.split(costs, [len(_SAME_SIZE_RATIOS)])
    # Another size is accepted only if it halves the cost.
    if coarse_costs.min() > same_size_costs.min() / 2:
        return float(_SAME_SIZE_RATIOS[same_size_costs.argmin()])
    return best_of(coarse_grid[coarse_costs.argmin()] * np.geomspace(0.82, 1.22, 8))


def _estimates(
    space: ParameterSpace, solution: LeastSquaresSolution, before: Mapping[str, float]
) -> dict[str, ParameterEstimate]:
    """Convert the optimiser's result to physical units. Keys that changed with the size come first."""
    lower, upper = np.array([parameter.bounds for parameter in space.parameters]).T
    point = np.where(solution.normalised - lower < _BOUND_TOLERANCE, lower, solution.normalised)
    point = np.where(upper - point < _BOUND_TOLERANCE, upper, point)
    after = {name: _rounded(value) for name, value in space.scenario_values(point).items()}
    estimates = {
        name: ParameterEstimate(before[name], value)
        for name, value in after.items()
        if value != _rounded(before[name])
    }
    for parameter, normalised, error in zip(space.parameters, point, solution.standard_errors, strict=True):
        name = parameter.name
        standard_error = error * parameter.scale
        if parameter.logarithmic:
            standard_error *= after[name]
        reason = None
        if error > _MAX_STANDARD_ERROR:
            reason = "it has little effect, or other parameters compensate for it"
        at_bound = normalised in parameter.bounds
        estimates.pop(name, None)
        estimates[name] = ParameterEstimate(before[name], after[name], standard_error, reason, at_bound)
    return estimates


def _rounded(value: float) -> float:
    """Round to four significant digits. Adding 0.0 turns a negative zero into a plain one."""
    return float(f"{round(value, 12):.4g}") + 0.0
