"""A check that the installed PyBaMM gives the built-in cells the response that defines them."""

import warnings
from importlib.metadata import version
from typing import NamedTuple

import numpy as np

from bfc_gym.plant.engine.interface import Engine
from bfc_gym.problem.cell_spec import Cell
from bfc_gym.problem.signals import Input, Output
from bfc_gym.support.errors import CellWarning

#: The release of PyBaMM under which the scenarios were frozen.
FROZEN_UNDER = "26.12"

#: The `response` of each built-in cell under that release, from the `pybamm` engine.
FROZEN = {
    Cell(): {
        Output.VOLTAGE_V: [3.63973, 3.93995, 3.97438, 4.01247],
        Output.TEMPERATURE_C: [24.9738, -0.0018, 28.7670, 0.4684],
        Output.ANODE_POTENTIAL_V: [0.28420, 0.11234, 0.10038, 0.09560],
    },
    Cell(source="Chen2020", heat_transfer_w_m2k=20): {
        Output.VOLTAGE_V: [3.36708, 3.98106, 3.90841, 4.10702],
        Output.TEMPERATURE_C: [25.1428, 0.0256, 37.2527, 2.4412],
        Output.ANODE_POTENTIAL_V: [0.32442, 0.01651, 0.01342, -0.01871],
        Output.SEI_LOSS_AH: [1.241e-09, 1.489e-06, 2.548e-05, 2.950e-04],
    },
    Cell(source="NCA_Kim2011", heat_transfer_w_m2k=0.2): {
        Output.VOLTAGE_V: [3.22280, 3.78147, 3.53773, 3.87989],
        Output.TEMPERATURE_C: [25.0060, 0.0009, 26.0517, 0.2020],
        Output.ANODE_POTENTIAL_V: [0.29872, 0.07272, 0.16365, 0.05322],
        Output.SEI_LOSS_AH: [6.759e-09, 9.074e-07, 4.065e-06, 1.555e-04],
    },
    Cell(source="lg-m50"): {
        Output.VOLTAGE_V: [3.45040, 3.96944, 3.88760, 4.09753],
        Output.TEMPERATURE_C: [25.1063, 0.0248, 40.0960, 2.8637],
        Output.ANODE_POTENTIAL_V: [0.27024, 0.01435, -0.00925, -0.03401],
        Output.SEI_LOSS_AH: [2.671e-09, 3.210e-07, 7.822e-05, 1.091e-04],
    },
    Cell(source="vtc5a"): {
        Output.VOLTAGE_V: [3.37502, 3.86706, 3.68730, 3.97314],
        Output.TEMPERATURE_C: [25.0036, 0.0013, 29.7365, 1.0787],
        Output.ANODE_POTENTIAL_V: [0.24362, 0.08122, 0.10439, 0.05187],
        Output.SEI_LOSS_AH: [3.640e-09, 4.345e-08, 4.761e-06, 9.426e-06],
        Output.CORE_TEMPERATURE_C: [25.0291, 0.0097, 30.8256, 1.2880],
    },
    Cell(source="vtc5a", heat_transfer_w_m2k=60): {
        Output.VOLTAGE_V: [3.37502, 3.86706, 3.69367, 3.97517],
        Output.TEMPERATURE_C: [25.0035, 0.0012, 27.1872, 0.5429],
        Output.ANODE_POTENTIAL_V: [0.24362, 0.08122, 0.10075, 0.05087],
        Output.SEI_LOSS_AH: [3.640e-09, 4.345e-08, 4.775e-06, 9.444e-06],
        Output.CORE_TEMPERATURE_C: [25.0291, 0.0097, 28.8978, 0.8851],
    },
}


class _Comparison(NamedTuple):
    """How one output is compared. The tolerance is in `unit`, of which the output's own has `per_unit`."""

    label: str
    unit: str
    per_unit: float
    tolerance: float


# All tolerances but the last are those of the stored trajectories. Both engines keep well within them.
_COMPARISONS = {
    Output.VOLTAGE_V: _Comparison("voltage", "mV", per_unit=1e3, tolerance=0.2),
    Output.TEMPERATURE_C: _Comparison("temperature", "K", per_unit=1.0, tolerance=0.004),
    Output.CORE_TEMPERATURE_C: _Comparison("core temperature", "K", per_unit=1.0, tolerance=0.004),
    Output.ANODE_POTENTIAL_V: _Comparison("anode potential", "mV", per_unit=1e3, tolerance=0.2),
    Output.SEI_LOSS_AH: _Comparison("SEI loss", "µAh", per_unit=1e6, tolerance=0.5),
}
# Two test charges: a fresh, empty cell at a high current, and a cold, aged, fuller one at a low current.
_INITIAL_SOC = np.array([0.05, 0.6])
_CONDITIONS = {
    Input.C_RATE: (1.5, 0.4),
    Input.AMBIENT_C: (25, 0),
    Input.COOLING_FACTOR: (1, 0.8),
    Input.CAPACITY_FACTOR: (1, 0.9),
    Input.RESISTANCE_FACTOR: (1, 1.2),
    Input.ANODE_KINETICS_FACTOR: (1, 0.9),
}
# The first seconds show how the particles are discretised, and the later minutes show the heat.
_STEPS_BETWEEN_SAMPLES_S = ([1.0] * 4, [75.0] * 8)


def response(engine: Engine) -> dict[Output, np.ndarray]:
    """Return each of the model's outputs for the two test charges after 4 s, and then after 604 s."""
    count = len(_INITIAL_SOC)
    neutral = np.tile([each.neutral for each in Input], (count, 1))
    inputs = np.hstack([neutral, engine.equilibrium.stoichiometry_at(_INITIAL_SOC)])
    for name, values in _CONDITIONS.items():
        inputs[:, name] = values
    states, outputs = engine.start(inputs)
    samples = []
    for steps_s in _STEPS_BETWEEN_SAMPLES_S:
        for step_s in steps_s:
            states, outputs = engine.try_step(states, inputs, step_s, np.zeros(count, dtype=bool))
        samples.append(outputs)
    table = np.vstack(samples)
    return {output: table[:, output] for output in engine.summary.outputs}


def warn_of_drift(cell: Cell, engine: Engine) -> None:
    """Give a `CellWarning` if `cell` is a built-in one and its response has changed."""
    if cell not in FROZEN:
        return
    found = response(engine)
    changes = []
    for output, frozen in FROZEN[cell].items():
        comparison = _COMPARISONS[output]
        gap = comparison.per_unit * np.abs(found.get(output, np.nan) - np.array(frozen)).max()
        if not np.isfinite(gap):
            changes.append(f"its {comparison.label} to no number")
        elif gap > comparison.tolerance:
            changes.append(f"its {comparison.label} by {gap:.2g} {comparison.unit}")
    if changes:
        warnings.warn(
            f"{cell.source}: PyBaMM {version('pybamm')} moves this cell: {', '.join(changes)}. Results of "
            "the built-in scenarios that use it are then not comparable with published ones. For those, run "
            f"`pip install 'pybamm=={FROZEN_UNDER}.*'`.",
            CellWarning,
            stacklevel=3,
        )
