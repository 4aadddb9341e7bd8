"""The reduced model that a model-based controller may use. It is not the plant."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from bfc_gym.plant import usage
from bfc_gym.plant.balance import balance_cells, check_balance, state_of_health
from bfc_gym.plant.draws import draw_cells
from bfc_gym.plant.engine.choice import get_engine
from bfc_gym.plant.engine.interface import INSTANT_S, Engine
from bfc_gym.plant.rest import RestingCell
from bfc_gym.problem.cell_spec import Cell
from bfc_gym.problem.conditions import MAX_LOSS, Module
from bfc_gym.problem.scenario import Scenario
from bfc_gym.problem.signals import ACTIVATION_ENERGIES, LOSSES, RATE_FACTORS, Input
from bfc_gym.support.errors import InputError, match_name


class _ValidRange(NamedTuple):
    lowest: float
    highest: float
    description: str


_FACTOR = _ValidRange(math.ulp(0.0), math.inf, "a positive factor")
_SOC = _ValidRange(0.0, 1.0, "a fraction from 0 to 1, and no percentage")
_TEMPERATURE = _ValidRange(-100.0, 200.0, "a temperature from -100 to 200 °C")
# An estimator may cross 0, so a loss may be negative.
_LOSS = _ValidRange(-0.5, MAX_LOSS, f"a fraction from -0.5 to {MAX_LOSS:g}")
_ACTIVATION_ENERGY = _ValidRange(-200.0, 200.0, "an energy from -200 to 200 kJ/mol")
# The one parameter that is no `Input`: the model takes its difference from the ambient.
_INITIAL_TEMPERATURE = "initial_temperature_c"
_PARAMETERS = {
    "ambient_c": _TEMPERATURE,
    "cooling_factor": _ValidRange(0.0, math.inf, "a factor of 0 or more"),
    "capacity_factor": _FACTOR,
    "resistance_factor": _FACTOR,
    "anode_kinetics_factor": _FACTOR,
    "series_resistance_ohm": _ValidRange(-math.inf, math.inf, "a finite number of ohms"),
}
# `NominalModel.parameters` lists these only where they differ from the fresh cell's.
_MATERIAL_PARAMETERS = {
    **{each.key: _LOSS for each in LOSSES},
    **{each.key: _FACTOR for each in RATE_FACTORS},
    **{each.key: _ACTIVATION_ENERGY for each in ACTIVATION_ENERGIES},
}
# The current with which a cell's total resistance is probed.
_PROBE_C_RATE = 0.01


@dataclass(frozen=True)
class ModelState:
    """The state of a batch of modelled cells. It is immutable.

    `len` gives the number of cells, and indexing with an integer, a slice or an array selects or repeats
    some of them. Each output is an array with one value for each cell.

    Attributes:
        voltage_v: The terminal voltage, in volts.
        temperature_c: The temperature of the surface, in °C.
        soc: The SOC, as a fraction.
        anode_potential_v: The anode potential at the separator, in volts against Li/Li⁺.
        energy_in_wh: The electrical energy taken in since `NominalModel.start`, in Wh.
        sei_loss_ah: The capacity lost to SEI since then, in Ah. Only a cell with SEI parameters has it.
        plating_loss_ah: The lithium lost to plating since then, in Ah.
        core_temperature_c: The temperature of the core, in °C. Only a cell with a core has it.
    """

    _states: np.ndarray
    _inputs: np.ndarray
    _outputs: np.ndarray
    _columns: dict[str, int]
    _cell: Cell

    @property
    def state_of_health(self) -> np.ndarray:
        """The charge from SOC 0 to 1, as a multiple of the fresh cell's."""
        return state_of_health(self._inputs)

    @property
    def open_circuit_voltage_v(self) -> np.ndarray:
        """The voltage at which each cell would rest at its present SOC and temperature, in volts."""
        return _resting_cell(self._cell).voltage_of(self._inputs, self.soc, self.temperature_c)

    def updated(self, cells: Any, other: ModelState) -> ModelState:
        """Make a copy in which some cells are replaced.

        Args:
            cells: The indices of those cells, or a mask.
            other: A cell of the same model for each of them.

        Returns:
            The copy.
        """
        copy = self[np.arange(len(self))]
        copy._states[cells] = other._states
        copy._inputs[cells] = other._inputs
        copy._outputs[cells] = other._outputs
        return copy

    def __len__(self) -> int:
        return len(self._states)

    def __getitem__(self, cells: Any) -> ModelState:
        states = np.atleast_2d(self._states[cells])
        inputs = np.atleast_2d(self._inputs[cells])
        outputs = np.atleast_2d(self._outputs[cells])
        return ModelState(states, inputs, outputs, self._columns, self._cell)

    def __getattr__(self, name: str) -> np.ndarray:
        # Through `vars`, because `pickle` and `copy` ask for attributes before the fields are set.
        column = vars(self).get("_columns", {}).get(name.lower())
        if column is None:
            raise AttributeError(f"The model has no output {name!r}.")
        return self._outputs[:, column]


class NominalModel:
    """An SPMe of a scenario's mean cell, which simulates any number of cells at once.

    A controller gets one from `Lab.nominal_model`. The model holds no state: `start` and `step` each return
    a new `ModelState`.

    Args:
        scenario: The scenario whose mean cell is modelled. Of a module, it is one cell.
    """

    def __init__(self, scenario: Scenario) -> None:
        usage.count_nominal_model()
        self._cell = scenario.cell.replace(model="SPMe")
        self._step_s = scenario.step_s
        self._initial_temperature_c = scenario.initial_temperature_c
        engine = self._engine()
        self._columns = {output.key: int(output) for output in engine.summary.outputs}
        one_cell = scenario.replace(module=Module())
        self._mean_inputs = draw_cells(one_cell, engine.equilibrium, np.zeros((1, 0))).inputs[0]

    @property
    def parameters(self) -> dict[str, float]:
        """The mean cell's parameters for `start`.

        `initial_temperature_c` is there only if the scenario sets it. So is a loss, an activation energy, a
        factor on a diffusivity and that on the cathode's kinetics: one that is absent is 0, or a factor of 1.
        """
        values = {name: self._mean_inputs[0, Input[name.upper()]].item() for name in _PARAMETERS}
        for name in _MATERIAL_PARAMETERS:
            column = Input[name.upper()]
            if self._mean_inputs[0, column] != column.neutral:
                values[name] = self._mean_inputs[0, column].item()
        if self._initial_temperature_c is not None:
            values[_INITIAL_TEMPERATURE] = self._initial_temperature_c
        return values

    def start(self, soc: float | np.ndarray, **parameters: float | np.ndarray) -> ModelState:
        """Create cells at rest.

        Each argument is one number for all cells, or an array with one for each.

        Args:
            soc: The SOC, as a fraction from 0 to 1.
            **parameters: Those that differ from the mean cell's: `ambient_c` in °C; `cooling_factor`,
                `capacity_factor`, `resistance_factor` and `anode_kinetics_factor`, as multiples of the fresh
                cell's values; and `series_resistance_ohm`, which is added to the cell's own resistance. That
                may be negative, as an estimator's offset, as long as the total resistance is positive.
                `initial_temperature_c` is in °C. By default it is the scenario's, or else the ambient.
                The four losses, the other factors on rates and the added activation energies have their
                names and units in `[conditions]`, such as `lithium_loss`. A loss may be negative.

        Returns:
            The cells.

        Raises:
            InputError: If a parameter is unknown or unphysical, or the arrays differ in length.
        """
        usage.count_nominal_model()
        engine = self._engine()
        soc = _checked("soc", soc, _SOC)
        valid_ranges = {**_PARAMETERS, **_MATERIAL_PARAMETERS, _INITIAL_TEMPERATURE: _TEMPERATURE}
        given = {}
        for given_name, value in parameters.items():
            name = match_name("parameter", given_name, valid_ranges)
            given[name] = _checked(name, value, valid_ranges[name])
        lengths = {np.size(values) for values in (soc, *given.values())} - {1}
        if len(lengths) > 1:
            raise InputError(f"The arrays have the lengths {sorted(lengths)}. Give each one value per cell.")

        inputs = self._mean_inputs.repeat(lengths.pop() if lengths else 1, axis=0)
        initial_c = given.pop(_INITIAL_TEMPERATURE, self._initial_temperature_c)
        for name, values in given.items():
            inputs[:, Input[name.upper()]] = values
        if initial_c is not None:
            inputs[:, Input.INITIAL_TEMPERATURE_OFFSET_K] = initial_c - inputs[:, Input.AMBIENT_C]
        balance_cells(inputs, engine.equilibrium, soc)
        check_balance(inputs)
        states, outputs = engine.start(inputs)
        cells = ModelState(states, inputs, outputs, self._columns, self._cell)
        self._check_total_resistance(cells)
        return cells

    def step(
        self,
        cells: ModelState,
        c_rate: float | np.ndarray,
        thermal_w: float | np.ndarray = 0.0,
        step_s: float | None = None,
    ) -> ModelState:
        """Simulate one step with constant inputs.

        Args:
            cells: The cells at the start of the step.
            c_rate: The current as a C-rate, for all cells or for each.
            thermal_w: The heat given to a cell in watts, for all cells or for each.
            step_s: The length of the step in seconds. By default it is the scenario's control step.

        Returns:
            The cells at the end of the step. One that could not be solved, or whose input was NaN, has NaN
            outputs.

        Raises:
            InputError: If `step_s` is not a positive number, or an input does not fit the number of cells.
        """
        usage.count_nominal_model()
        if step_s is None:
            step_s = self._step_s
        if not (
            np.ndim(step_s) == 0 and isinstance(np.asarray(step_s).item(), Real) and 0 < step_s < math.inf
        ):
            raise InputError(f"step_s must be a positive number of seconds, not {step_s!r:.60}.")
        return self._advance(cells, c_rate, thermal_w, float(step_s))

    def _advance(
        self, cells: ModelState, c_rate: float | np.ndarray, thermal_w: float | np.ndarray, step_s: float
    ) -> ModelState:
        inputs = cells._inputs.copy()
        try:
            inputs[:, Input.C_RATE] = c_rate
            inputs[:, Input.THERMAL_W] = thermal_w
        except (TypeError, ValueError):
            raise InputError(
                f"c_rate and thermal_w must each be one number, or {len(cells)} of them: one for each cell."
            ) from None
        no_jumps = np.zeros(len(cells), dtype=bool)
        states, outputs = self._engine().try_step(cells._states, inputs, step_s, no_jumps)
        return ModelState(states, inputs, outputs, self._columns, self._cell)

    def _check_total_resistance(self, cells: ModelState) -> None:
        """Refuse cells whose voltage would fall when a charging current is switched on."""
        suspects = cells[cells._inputs[:, Input.SERIES_RESISTANCE_OHM] < 0]
        if len(suspects) == 0:
            return
        rise_v = self._advance(suspects, _PROBE_C_RATE, 0.0, INSTANT_S).voltage_v - suspects.voltage_v
        if (rise_v < 0).any():
            worst = np.nanargmin(rise_v)
            series_ohm = suspects._inputs[worst, Input.SERIES_RESISTANCE_OHM]
            total_ohm = rise_v[worst] / (_PROBE_C_RATE * self._engine().equilibrium.capacity_ah)
            raise InputError(
                f"series_resistance_ohm = {series_ohm:g} gives the cell a negative total resistance. "
                f"Keep it above {series_ohm - total_ohm:.2g}."
            )

    def _engine(self) -> Engine:
        # It is looked up at each use, so that a model can be pickled.
        return get_engine(self._cell, "fast")


@functools.lru_cache(maxsize=16)
def _resting_cell(cell: Cell) -> RestingCell:
    return RestingCell(get_engine(cell, "fast").equilibrium)


def _checked(name: str, value: Any, valid: _ValidRange) -> np.ndarray:
    """Return `value` as an array, if it is one number or a row of numbers within the valid range."""
    try:
        values = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        values = None
    if values is None or values.ndim > 1:
        raise InputError(f"{name} must be one number, or a list with one for each cell, not {value!r:.60}.")
    is_valid = np.isfinite(values) & (valid.lowest <= values) & (values <= valid.highest)
    if not is_valid.all():
        raise InputError(f"{name} = {values[~is_valid][0]:g} is out of range. Give {valid.description}.")
    return values
