"""Simulating a measured current on a batch of cells, with one cell for each set of parameter values."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bfc_gym.cell.equilibrium import Equilibrium
from bfc_gym.plant.balance import balance_cells, check_balance, neutral_inputs, state_of_health
from bfc_gym.plant.engine.choice import get_engine
from bfc_gym.plant.engine.interface import Solved
from bfc_gym.problem.cell_spec import BALANCE, Cell, ParametrisedCell
from bfc_gym.problem.scenario import Conditions
from bfc_gym.problem.signals import CELL_PARAMETERS, Input, Output
from evaluation.studies.calibration.traces import Trace

#: The engines give a step of zero length a special meaning, so no step is shorter than this.
_MIN_STEP_S = 1e-3
#: A voltage this far outside the open-circuit range means that an electrode is depleted or saturated.
_VOLTAGE_RANGE_MARGIN_V = 1.0
#: The engine is told of a larger change of current than this, so that it treats it as a discontinuity.
_JUMP_C_RATE = 0.5
#: Below this SOC, the open-circuit curves of cells of one chemistry differ too much to give the SOC well.
FOOT_SOC = 0.12
_SOC_BISECTIONS = 22
_MAX_STEP_HALVINGS = 6
#: The error of a count of charge, by which a charge from empty may seem to overfill the cell.
_OVERFILL_SOC = 0.02


@dataclass(frozen=True)
class StepLimits:
    """The limits on how many samples of a trace are merged into one step of the model.

    Attributes:
        c_rate_tolerance: How far the current may vary within a step, as a C-rate.
        max_soc_change: The largest change of SOC in a step.
        max_step_s: The longest step.
        growth: The longest step, as a multiple of the time since the current last jumped. The voltage
            changes fastest just after a jump.
    """

    c_rate_tolerance: float
    max_soc_change: float
    max_step_s: float
    growth: float


@dataclass(frozen=True)
class SimulatedTrace:
    """The response of a batch of cells to one trace.

    Attributes:
        initial_soc: The SOC from which each cell started.
        outputs: An array of the shape (steps + 1, cells, outputs), whose first row is the start. A cell's
            outputs are NaN after its simulation has stopped.
    """

    initial_soc: np.ndarray
    outputs: np.ndarray


class Simulator:
    """Simulates a scenario's nominal cell. It is aged as the conditions say, with no random variation."""

    def __init__(self, cell: Cell, conditions: Conditions) -> None:
        self._cell = cell
        self._engine = get_engine(cell, "fast")
        self.equilibrium = self._engine.equilibrium
        self._free = cell.free if isinstance(cell, ParametrisedCell) else ()
        self._is_rebalanced = not set(self._free).isdisjoint(BALANCE)
        self._mean_inputs = neutral_inputs((1,), self.equilibrium)
        for each in CELL_PARAMETERS:
            self._mean_inputs[:, each] = getattr(conditions, each.key, each.neutral)
        balance_cells(self._mean_inputs, self.equilibrium, 0.5)
        check_balance(self._mean_inputs)
        #: The capacity of the aged cell, as a multiple of the fresh one's.
        self.state_of_health = state_of_health(self._mean_inputs).item()

    def step_ends(
        self, trace: Trace, limits: StepLimits, max_count: float = np.inf, size: float = 1.0
    ) -> np.ndarray:
        """Return the index of the first sample, followed by those of the samples at which steps end.

        The limits hold for `size` cells in parallel.
        """
        time_s = trace.time_s
        c_rate = trace.current_a / (size * self.equilibrium.capacity_ah)
        ends = [0]
        last_jump_s = time_s[0]
        while ends[-1] < len(time_s) - 1 and len(ends) < max_count:
            start = ends[-1]
            step_c_rate = c_rate[start + 1]
            if abs(step_c_rate - c_rate[start]) > 2 * limits.c_rate_tolerance:
                last_jump_s = time_s[start]
            longest_s = min(
                limits.growth * (time_s[start] - last_jump_s),
                limits.max_step_s,
                3600 * limits.max_soc_change / (abs(step_c_rate) + 1e-9),
            )
            candidates = c_rate[start + 1 : np.searchsorted(time_s, time_s[start] + longest_s, side="right")]
            deviating = np.flatnonzero(np.abs(candidates - step_c_rate) > limits.c_rate_tolerance)
            samples = int(deviating[0]) if len(deviating) else len(candidates)
            ends.append(start + max(1, samples))
        return np.array(ends)

    def simulate(
        self,
        trace: Trace,
        step_ends: np.ndarray,
        parameters: np.ndarray | None = None,
        sizes: float | np.ndarray = 1.0,
        on_step: Callable[[], None] = lambda: None,
    ) -> SimulatedTrace:
        """Apply a trace's current, averaged over each step.

        Args:
            trace: The measurements, which give the current, the ambient and the initial state.
            step_ends: The result of `step_ends` for this trace.
            parameters: For a `ParametrisedCell`, the values of its free parameters, with a row for each
                cell of the batch. These cells stop at a step that the fast engine cannot solve. Without
                `parameters`, one cell is simulated, and it falls back on the slower reference solver.
            sizes: How many cells in parallel share the current, for all rows or for each.
            on_step: Called after each step.
        """
        step = self._engine.step if parameters is None else self._step_with_halving
        if parameters is None:
            parameters = np.empty((1, 0))
        one_c_a = self.equilibrium.capacity_ah * sizes
        if trace.initial_soc is None:
            initial_soc = self._soc_from_voltage(trace, parameters, sizes)
            # A nearly empty cell starts low enough to take all of the log's charge, if it can.
            room_soc = 1 - trace.charge_ah.max() / (self._capacities_ah(parameters) * sizes)
            is_lowered = (initial_soc < FOOT_SOC) & (room_soc > -_OVERFILL_SOC)
            initial_soc = np.where(is_lowered, np.clip(room_soc, 0, initial_soc), initial_soc)
        else:
            initial_soc = np.full(len(parameters), trace.initial_soc)
        inputs, states, initial_outputs = self._start(
            trace, parameters, sizes, initial_soc, trace.current_a[0]
        )
        outputs = np.full((len(step_ends), *initial_outputs.shape), np.nan)
        outputs[0] = initial_outputs
        running = np.flatnonzero(self._is_plausible(initial_outputs))

        steps_s = np.diff(trace.time_s[step_ends])
        charges_as = 3600 * np.diff(trace.charge_ah[step_ends])
        # A step of zero length keeps its logged current.
        currents_a = np.divide(charges_as, steps_s, out=trace.current_a[step_ends[1:]], where=steps_s > 0)
        for row, (step_s, current_a) in enumerate(zip(steps_s, currents_a, strict=True), start=1):
            if len(running) == 0:
                break
            c_rate = current_a / one_c_a
            jumps = np.abs(c_rate - inputs[:, Input.C_RATE]) > _JUMP_C_RATE
            inputs[:, Input.C_RATE] = c_rate
            inputs[:, Input.AMBIENT_C] = trace.ambient_c[step_ends[row - 1] : step_ends[row] + 1].mean()
            states[running], step_outputs = step(
                states[running], inputs[running], max(step_s, _MIN_STEP_S), jumps[running]
            )
            plausible = self._is_plausible(step_outputs)
            running = running[plausible]
            outputs[row, running] = step_outputs[plausible]
            on_step()
        return SimulatedTrace(initial_soc, outputs)

    def _step_with_halving(
        self,
        states: np.ndarray,
        inputs: np.ndarray,
        step_s: float,
        jumps: np.ndarray,
        halvings: int = _MAX_STEP_HALVINGS,
    ) -> Solved:
        """Take a step, and retry it in two halves for each cell for which the solver fails."""
        new_states, outputs = self._engine.try_step(states, inputs, step_s, jumps)
        retried = np.flatnonzero(np.isnan(outputs[:, Output.VOLTAGE_V]))
        new_states[retried] = states[retried]
        if halvings == 0:
            return new_states, outputs
        for _half in range(2):
            if len(retried):
                new_states[retried], outputs[retried] = self._step_with_halving(
                    new_states[retried], inputs[retried], step_s / 2, jumps[retried], halvings - 1
                )
                retried = retried[~np.isnan(outputs[retried, Output.VOLTAGE_V])]
        return new_states, outputs

    def _is_plausible(self, outputs: np.ndarray) -> np.ndarray:
        """Return whether each cell was solved, with a voltage that a cell can have."""
        voltage_v = outputs[:, Output.VOLTAGE_V]
        lowest_v = self.equilibrium.voltage_v[0] - _VOLTAGE_RANGE_MARGIN_V
        highest_v = self.equilibrium.voltage_v[-1] + _VOLTAGE_RANGE_MARGIN_V
        return (voltage_v > lowest_v) & (voltage_v < highest_v)

    def equilibrium_for(self, parameters: np.ndarray) -> Equilibrium:
        """Return one cell's equilibrium. Only the parameters that balance the electrodes change it."""
        if not self._is_rebalanced:
            return self.equilibrium
        from bfc_gym.cell.model import balanced_equilibrium

        named = zip(self._free, parameters.tolist(), strict=True)
        balance = tuple((name, value) for name, value in named if name in BALANCE)
        return balanced_equilibrium(self._cell, balance)

    def _capacities_ah(self, parameters: np.ndarray) -> np.ndarray:
        """Return the charge that each cell takes from empty to full."""
        capacities_ah = np.array([self.equilibrium_for(row).capacity_ah for row in parameters])
        if "capacity" in self._free:
            from bfc_gym.cell.parameters import tuning_of

            built_with = tuning_of(self._cell).get("capacity", 1.0)
            capacities_ah *= parameters[:, self._free.index("capacity")] / built_with
        return capacities_ah * self.state_of_health

    def _start(
        self,
        trace: Trace,
        parameters: np.ndarray,
        sizes: float | np.ndarray,
        soc: np.ndarray,
        current_a: float,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the inputs and states of cells at rest, and their outputs just after a current starts."""
        named_inputs = self._mean_inputs.repeat(len(soc), axis=0)
        named_inputs[:, Input.SERIES_RESISTANCE_OHM] *= sizes
        named_inputs[:, Input.AMBIENT_C] = trace.ambient_c[0]
        named_inputs[:, Input.INITIAL_TEMPERATURE_OFFSET_K] = trace.initial_temperature_c - trace.ambient_c[0]
        if self._is_rebalanced:
            cells = zip(parameters, soc, strict=True)
            named_inputs[:, len(Input) :] = [
                self.equilibrium_for(row).stoichiometry_at(at) for row, at in cells
            ]
        else:
            balance_cells(named_inputs, self.equilibrium, soc)
        inputs = np.hstack([named_inputs, parameters])
        states, outputs = self._engine.start(inputs)
        inputs[:, Input.C_RATE] = current_a / (self.equilibrium.capacity_ah * sizes)
        if current_a:
            _, outputs = self._engine.try_step(states, inputs, _MIN_STEP_S, np.zeros(len(soc), bool))
        return inputs, states, outputs

    def _soc_from_voltage(
        self, trace: Trace, parameters: np.ndarray, sizes: float | np.ndarray
    ) -> np.ndarray:
        """Find each cell's initial SOC by bisection on the measured voltage.

        It uses the model and not the open-circuit curve, so that the temperature and any current count.
        """
        measured_v = trace.voltage_v[trace.soc_sample]
        soc = np.full(len(parameters), 0.5)
        soc_change = 0.25
        for _bisection in range(_SOC_BISECTIONS):
            _, _, outputs = self._start(trace, parameters, sizes, soc, trace.current_a[trace.soc_sample])
            voltage_v = outputs[:, Output.VOLTAGE_V]
            # A cell that cannot be solved is too near to empty or full, so it moves towards the middle.
            too_high = np.where(np.isnan(voltage_v), soc > 0.5, voltage_v > measured_v)
            soc += np.where(too_high, -soc_change, soc_change)
            soc_change /= 2
        return soc
