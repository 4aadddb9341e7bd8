"""An episode as a `pybamm.Simulation`, with which PyBaMM alone can confirm the environment's result."""

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bfc_gym.cell.model import mesh_points, parameterised_model, with_inputs
from bfc_gym.cell.quiet import pybamm, silenced
from bfc_gym.cell.tuning import HEAT_TRANSFER
from bfc_gym.plant.plant import Plant
from bfc_gym.problem.signals import ZERO_CELSIUS_K, Input
from bfc_gym.support.errors import InputError

#: PyBaMM interpolates a drive cycle linearly, so each change takes this share of a control step.
_RAMP_SHARE = 1e-4
_SOLVER_TOLERANCE = 1e-6

Steps: TypeAlias = pd.DataFrame | Iterable[Mapping[str, Any]]


def to_pybamm(env: Any, steps: Steps, cell: int = 0) -> pybamm.Simulation:
    """Export an episode, so that PyBaMM can run it with none of this package's solvers.

    Args:
        env: The single environment that ran the episode, under any wrappers. It must not have been reset.
        steps: The `info` of each step so far, or a table with their `time_s`, `c_rate` and any `thermal_w`.
        cell: Which cell of a module to export, counted from 0.

    Returns:
        A simulation that has not been solved. Its `experiment` is the episode's current, its `model` has the
        cell's options, and its `parameter_values` are those of the drawn cell in its surroundings.

    Raises:
        InputError: If the steps are not those of the environment's episode, if the module has no such cell,
            or if a heater acts on a cell that has no cooling.
    """
    plant = getattr(getattr(env, "unwrapped", None), "plant", None)
    if not isinstance(plant, Plant) or len(plant.time_s) != 1:
        raise InputError(f"to_pybamm needs an environment from `gym.make`, not {env!r:.80}.")
    table = _table_of(steps)
    if not np.isclose(table.time_s.iloc[-1], plant.time_s[0]):
        raise InputError(
            f"The steps end at {table.time_s.iloc[-1]:g} s, and the environment is at {plant.time_s[0]:g} s. "
            "Export an episode before the next `reset`, which draws another cell."
        )
    return simulation_of(plant, table, cell)


def simulation_of(plant: Plant, steps: Steps, cell: int) -> pybamm.Simulation:
    """Do as `to_pybamm` does, for a plant that has the episode's cells and is at any time of it."""
    scenario = plant.scenario
    if not (isinstance(cell, Integral) and 0 <= cell < scenario.module.cells):
        raise InputError(f"cell must be a whole number from 0 to {scenario.module.cells - 1}, not {cell!r}.")
    table = _table_of(steps)
    ends_s = table.time_s.to_numpy()
    starts_s = np.r_[0, ends_s[:-1]]
    # Only the last step can be cut short.
    if not np.array_equal(np.ceil((ends_s / scenario.step_s).round(6)), 1 + np.arange(len(table))):
        raise InputError("Some steps are missing or repeated. Give the `info` of each step of one episode.")
    inputs = _inputs_of_steps(plant, starts_s, table)[:, cell]
    knots_s = np.column_stack([starts_s + _RAMP_SHARE * scenario.step_s, ends_s]).ravel()
    knots_s[0] = 0.0
    capacity_ah = plant.engine.equilibrium.capacity_ah

    with silenced():
        model, values = parameterised_model(scenario.cell)
        initial_inputs = plant.initial_inputs[0, cell].copy()
        initial_inputs[Input.COOLING_FACTOR] = 1.0
        values = with_inputs(values, initial_inputs.tolist(), capacity_ah)
        values |= _surroundings(values, inputs, knots_s)
        # PyBaMM's current is positive on discharge.
        current_a = -capacity_ah * inputs[:, Input.C_RATE].repeat(2)
        drive_cycle = pybamm.step.current(np.column_stack([knots_s, current_a]), period=scenario.step_s)
        return pybamm.Simulation(
            model,
            experiment=pybamm.Experiment([drive_cycle]),
            parameter_values=pybamm.ParameterValues(values),
            var_pts=mesh_points(model, scenario.cell),
            solver=pybamm.IDAKLUSolver(rtol=_SOLVER_TOLERANCE, atol=_SOLVER_TOLERANCE),
        )


def _table_of(steps: Steps) -> pd.DataFrame:
    """Return the time and the inputs at the end of each step, without any row for the reset."""
    try:
        table = pd.DataFrame(steps)
        table = table[["time_s", "c_rate"]].assign(thermal_w=table.get("thermal_w", 0.0)).astype(float)
    except (KeyError, TypeError, ValueError):
        raise InputError("Give the steps as a list of each step's `info`, or as a trajectory.") from None
    # A step that fails at once takes no time.
    table = table[np.diff(table.time_s, prepend=0) != 0]
    if table.empty or not np.isfinite(table.to_numpy()).all():
        raise InputError("The episode has no step with a finite time and current. Take a step first.")
    return table


def _inputs_of_steps(plant: Plant, starts_s: np.ndarray, table: pd.DataFrame) -> np.ndarray:
    """Return the model's inputs by step, cell and `Input`, with any disturbance in them."""
    copies = plant.select(np.zeros(len(table), dtype=int))
    copies.time_s = starts_s
    return copies.next_inputs(table.c_rate.to_numpy(), table.thermal_w.to_numpy())


def _surroundings(values: dict[str, Any], inputs: np.ndarray, knots_s: np.ndarray) -> dict[str, Any]:
    """Return the cooling and the ambient over time.

    PyBaMM has no heater. But under Newton's law of cooling, a heater is the same as a warmer ambient.
    """
    parameters = pybamm.ParameterValues(values)
    heat_transfer = inputs[:, Input.COOLING_FACTOR] * parameters.evaluate(pybamm.Parameter(HEAT_TRANSFER))
    cooling_w_k = heat_transfer * parameters.evaluate(pybamm.Parameter("Cell cooling surface area [m2]"))
    thermal_w = inputs[:, Input.THERMAL_W]
    if np.any(thermal_w[cooling_w_k == 0]):
        raise InputError(
            "PyBaMM has no heater, so one is exported as a warmer ambient, which needs some cooling. "
            "Set cell.heat_transfer_w_m2k and the cooling factors above 0."
        )
    warming_k = np.divide(thermal_w, cooling_w_k, out=np.zeros(len(inputs)), where=thermal_w != 0)
    ambient_k = inputs[:, Input.AMBIENT_C] + ZERO_CELSIUS_K + warming_k

    def over_time(of_steps: np.ndarray) -> float | pybamm.Symbol:
        if np.ptp(of_steps) == 0:
            return float(of_steps[0])
        return pybamm.Interpolant(knots_s, of_steps.repeat(2), pybamm.t, interpolator="linear")

    ambient = over_time(ambient_k)
    return {
        HEAT_TRANSFER: over_time(heat_transfer),
        "Ambient temperature [K]": ambient if isinstance(ambient, float) else lambda *_: ambient,
    }
