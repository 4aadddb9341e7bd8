"""The prediction model: the nominal SPMe with unknown parameters, sensor errors and a learned correction.

    y = SPMe(u; θ) + sensor errors(θ) + W·φ,    y = (voltage, temperature, SOC, anode potential).

θ belongs to one cell, and the weights W are shared by all. The regressors φ are functions of the model's own
trajectory. Each of them vanishes after a long rest, where the SPMe is exact.

The correction is learned on new cells. It stands for a reaction that is uneven across the anode, so on an
aged cell its regressors follow the anode's own lithiation, and grow with the gradients in the electrolyte.
"""

from enum import IntEnum, auto
from typing import NamedTuple

import numpy as np

from bfc_gym.data.dataset import Dataset
from bfc_gym.plant.nominal import ModelState, NominalModel
from bfc_gym.problem.task import SensorAccuracy, Task
from controllers.predictive.nmpc.settings import NmpcSettings
from controllers.toolkit.signals import Channel, by_output


class Reading(IntEnum):
    """The entries of y. In lower case, they are the names of the SPMe's outputs."""

    VOLTAGE_V = Channel.VOLTAGE.output
    TEMPERATURE_C = Channel.TEMPERATURE.output
    SOC = Channel.SOC.output
    ANODE_POTENTIAL_V = Channel.ANODE.output


class Theta(IntEnum):
    """The entries of θ. Each is in units of its prior standard deviation, and a factor is its logarithm."""

    #: The initial SOC and temperature, less their first readings.
    INITIAL_SOC = 0
    INITIAL_TEMPERATURE = auto()
    #: The air's temperature, less what follows from the initial one and the task.
    AMBIENT = auto()
    COOLING_FACTOR = auto()
    CAPACITY_FACTOR = auto()
    RESISTANCE_FACTOR = auto()
    ANODE_KINETICS_FACTOR = auto()
    SERIES_RESISTANCE = auto()
    VOLTAGE_BIAS = auto()
    SOC_BIAS = auto()
    SOC_GAIN = auto()
    #: The rest are estimated only under the wide prior.
    LITHIUM_LOSS = auto()
    ANODE_LOSS = auto()
    CATHODE_LOSS = auto()
    ELECTROLYTE_TRANSPORT_LOSS = auto()
    CATHODE_KINETICS_FACTOR = auto()
    ANODE_DIFFUSIVITY_FACTOR = auto()
    CATHODE_DIFFUSIVITY_FACTOR = auto()
    ELECTROLYTE_DIFFUSIVITY_FACTOR = auto()
    KINETICS_ACTIVATION_KJ_MOL = auto()
    DIFFUSION_ACTIVATION_KJ_MOL = auto()
    ELECTROLYTE_ACTIVATION_KJ_MOL = auto()


#: How many of the first entries of θ describe a cell of the lab.
LAB_PARAMETERS = int(Theta.LITHIUM_LOSS)
# In lower case, the entries of these three lists are the names of the nominal model's parameters.
LOSSES = [each for each in Theta if each.name.endswith("_LOSS")]
_FACTORS = [each for each in Theta if each.name.endswith("_FACTOR")]
_ACTIVATION_ENERGIES = [each for each in Theta if each.name.endswith("_KJ_MOL")]
_OUTPUT_NAMES = [each.name.lower() for each in Reading]
_ELECTRICAL_FACTORS = [Theta.CAPACITY_FACTOR, Theta.RESISTANCE_FACTOR, Theta.ANODE_KINETICS_FACTOR]
_FINITE_DIFFERENCE_STEP = 0.05
# The SPMe has no solution for a cell that is completely empty or full.
_SOC_RANGE = (0.001, 0.999)
_LOSS_RANGE = (-0.3, 0.7)

_TIME_CONSTANTS_S = np.array([60.0, 240.0, 900.0])
_SOC_CENTRES = np.linspace(0, 1, 17)
_SOC_WIDTH = 0.055
_DISCREPANCY_CENTRES = np.linspace(0, 1, 15)
_DISCREPANCY_WIDTH = 0.07
# Over less than a thermistor's lag, a change of temperature says nothing that the model could use.
_SHORTEST_WARMING_S = 10
#: The length of φ: the products with the currents, those with the anode's falls, and the thermal regressors.
REGRESSORS = (1 + len(_TIME_CONSTANTS_S)) * (len(_SOC_CENTRES) + 9) + len(_TIME_CONSTANTS_S) * 4 + 3


class BatchState(NamedTuple):
    """The state of several modelled cells. Each array has a row for each cell."""

    cells: ModelState
    theta: np.ndarray
    initial_soc: np.ndarray
    ambient_c: np.ndarray
    #: The current and the anode potential, low-pass filtered with each time constant.
    filtered_c_rate: np.ndarray
    filtered_anode_v: np.ndarray
    #: The anode's lithiation at a given SOC, over the nominal cell's.
    anode_filling: np.ndarray
    #: The gradients in the electrolyte at a given current, over the nominal cell's.
    electrolyte_load: np.ndarray
    #: The electrical factors of θ, as the correction takes them.
    electrical_factors: np.ndarray

    def select(self, rows: np.ndarray) -> "BatchState":
        return BatchState(self.cells[rows], *(each[rows] for each in self[1:]))

    def updated(self, mask: np.ndarray, other: "BatchState") -> "BatchState":
        """Return a copy in which `other`'s cells replace those where `mask` is true."""
        arrays = [each.copy() for each in self[1:]]
        for array, values in zip(arrays, other[1:], strict=True):
            array[mask] = values
        return BatchState(self.cells.updated(mask, other.cells), *arrays)


class Simulation(NamedTuple):
    """The trajectories of several modelled cells. Each array is by cell and step."""

    #: y without the correction.
    uncorrected: np.ndarray
    #: φ.
    regressors: np.ndarray
    true_soc: np.ndarray
    #: Zero for a cell that has no SEI parameters.
    sei_loss_ah: np.ndarray

    def readings(self, weights: np.ndarray) -> np.ndarray:
        return self.uncorrected + self.regressors @ weights


def with_perturbations(theta: np.ndarray) -> np.ndarray:
    """Return θ, followed by a row for each of its entries perturbed, for `jacobian_of`."""
    return theta + _FINITE_DIFFERENCE_STEP * np.eye(len(theta) + 1, len(theta), -1)


def jacobian_of(values: np.ndarray) -> np.ndarray:
    """Return the derivatives by θ, on the last axis, from the values for `with_perturbations(θ)`."""
    return np.moveaxis(values[1:] - values[0], 0, -1) / _FINITE_DIFFERENCE_STEP


class CorrectedSpme:
    def __init__(self, nominal: NominalModel, task: Task, data: Dataset, settings: NmpcSettings) -> None:
        self._nominal = nominal
        # Without a measured anode to correct it by, the SPMe's own error is the cautious one.
        can_correct_anode = data.runs[0].anode_potential_v is not None
        self._electrolyte_factor = settings.electrolyte_diffusivity_factor if can_correct_anode else 1.0
        self._capacity_ah = task.capacity_ah
        self._initial_offset_k = task.initial_temperature_offset_k
        self._theta_units = _prior_std(task.sensor_accuracy, settings)
        self._expects_aged_cells = task.min_health is not None
        #: The mean θ of the cells to which the correction was fitted.
        self.lab_mean_theta = np.zeros(LAB_PARAMETERS)

    def start(self, first_reading: np.ndarray, theta: np.ndarray) -> BatchState:
        """Return a cell at rest for each row of `theta`. Entries that a row lacks at its end are 0."""
        mean = self._nominal.parameters
        electrical_factors = self._theta_for_correction(theta)[:, _ELECTRICAL_FACTORS]
        theta = np.pad(theta, [(0, 0), (0, len(Theta) - theta.shape[1])])
        values = (theta * self._theta_units).T
        soc = np.clip(first_reading[Reading.SOC] + values[Theta.INITIAL_SOC], *_SOC_RANGE)
        initial_c = first_reading[Reading.TEMPERATURE_C] + values[Theta.INITIAL_TEMPERATURE]
        ambient_c = initial_c - self._initial_offset_k + values[Theta.AMBIENT]
        series_ohm = mean["series_resistance_ohm"] + values[Theta.SERIES_RESISTANCE] / self._capacity_ah
        parameters = {}
        for each in _FACTORS:
            name = each.name.lower()
            parameters[name] = mean.get(name, 1.0) * np.exp(values[each])
        for each in _ACTIVATION_ENERGIES:
            name = each.name.lower()
            parameters[name] = mean.get(name, 0.0) + values[each]
        for each in LOSSES:
            name = each.name.lower()
            parameters[name] = np.clip(mean.get(name, 0.0) + values[each], *_LOSS_RANGE)
        parameters["electrolyte_diffusivity_factor"] *= self._electrolyte_factor
        cells = self._nominal.start(
            soc,
            ambient_c=ambient_c,
            initial_temperature_c=initial_c,
            series_resistance_ohm=series_ohm,
            **parameters,
        )
        filtered_anode_v = cells.anode_potential_v[:, None].repeat(len(_TIME_CONSTANTS_S), axis=1)
        anode_capacity = parameters["capacity_factor"] * (1 - parameters["anode_loss"])
        # About half of the electrolyte's overpotential is from diffusion, and all of it from the pores.
        transport = np.exp(values[Theta.ELECTROLYTE_DIFFUSIVITY_FACTOR] / 2)
        transport *= 1 - parameters["electrolyte_transport_loss"]
        return BatchState(
            cells=cells,
            theta=theta,
            initial_soc=soc,
            ambient_c=ambient_c,
            filtered_c_rate=np.zeros_like(filtered_anode_v),
            filtered_anode_v=filtered_anode_v,
            anode_filling=cells.state_of_health / anode_capacity,
            electrolyte_load=1 / transport,
            electrical_factors=electrical_factors,
        )

    def simulate(
        self, state: BatchState, c_rate: np.ndarray, thermal_w: np.ndarray, seconds: np.ndarray
    ) -> tuple[BatchState, Simulation]:
        """Apply inputs for steps that last `seconds`. A cell that cannot be solved is NaN from there on."""
        shape = (len(state.cells), len(seconds))
        c_rate = np.broadcast_to(c_rate, shape)
        thermal_w = np.broadcast_to(thermal_w, shape)
        outputs = np.empty((*shape, len(Reading)))
        sei_loss_ah = np.zeros(shape)
        filtered_c_rate = np.empty((*shape, len(_TIME_CONSTANTS_S)))
        filtered_anode_v = np.empty_like(filtered_c_rate)

        end = state
        has_sei = hasattr(state.cells, "sei_loss_ah")
        for step, poles in enumerate(np.exp(-seconds[:, None] / _TIME_CONSTANTS_S)):
            cells = self._nominal.step(end.cells, c_rate[:, step], thermal_w[:, step], seconds[step])
            end = end._replace(
                cells=cells,
                filtered_c_rate=poles * end.filtered_c_rate + (1 - poles) * c_rate[:, step, None],
                filtered_anode_v=poles * end.filtered_anode_v
                + (1 - poles) * cells.anode_potential_v[:, None],
            )
            filtered_c_rate[:, step] = end.filtered_c_rate
            filtered_anode_v[:, step] = end.filtered_anode_v
            outputs[:, step].T[:] = [getattr(cells, name) for name in _OUTPUT_NAMES]
            if has_sei:
                sei_loss_ah[:, step] = cells.sei_loss_ah
        has_failed = np.logical_or.accumulate(np.isnan(outputs[..., Reading.VOLTAGE_V]), axis=1)
        outputs[has_failed] = np.nan
        sei_loss_ah[has_failed] = np.nan

        regressors = np.dstack(
            [
                _electrical_regressors(state, outputs, c_rate, filtered_c_rate, filtered_anode_v),
                _thermal_regressors(state, outputs[..., Reading.TEMPERATURE_C], thermal_w, seconds),
            ]
        )
        return end, Simulation(
            self._sensed(state, outputs), regressors, outputs[..., Reading.SOC], sei_loss_ah
        )

    def readings_at_rest(self, state: BatchState) -> np.ndarray:
        """Return y of cells that have just been started, by cell and reading."""
        outputs = np.column_stack([getattr(state.cells, name) for name in _OUTPUT_NAMES])
        return self._sensed(state, outputs[:, None])[:, 0]

    def _theta_for_correction(self, theta: np.ndarray) -> np.ndarray:
        """Return the θ that the correction sees. It can depend on θ only among cells like the lab's."""
        if self._expects_aged_cells:
            # New cells differ too little to show that dependence, so it is not fitted at all.
            return np.zeros_like(theta)
        is_wide = theta.shape[1] > LAB_PARAMETERS
        return np.tile(self.lab_mean_theta, (len(theta), 1)) if is_wide else theta

    def _sensed(self, state: BatchState, outputs: np.ndarray) -> np.ndarray:
        """Add the errors of the sensors. That of the thermistor is part of the initial temperature."""
        errors = (state.theta * self._theta_units).T[..., None]
        added_soc = outputs[..., Reading.SOC] - state.initial_soc[:, None]
        sensed = outputs.copy()
        sensed[..., Reading.VOLTAGE_V] += errors[Theta.VOLTAGE_BIAS]
        sensed[..., Reading.SOC] += errors[Theta.SOC_BIAS] + errors[Theta.SOC_GAIN] * added_soc
        return sensed


def discrepancy_regressors(soc: np.ndarray, initial_soc: float | np.ndarray) -> np.ndarray:
    """Return smooth functions of the SOC for the error of the correction, by step, reading and function.

    Such an error lies in the anode, so it moves the voltage and the anode potential in opposite directions.
    """
    bumps = np.exp(-np.square((soc[:, None] - _DISCREPANCY_CENTRES) / _DISCREPANCY_WIDTH) / 2)
    onset = -np.expm1(-np.maximum(soc - initial_soc, 0) / _DISCREPANCY_WIDTH)
    signs = by_output(voltage_v=1.0, anode_potential_v=-1.0)
    return signs[:, None] * (bumps * onset[:, None])[:, None]


def _prior_std(stated: SensorAccuracy, settings: NmpcSettings) -> np.ndarray:
    """Return what one unit of each entry of θ is worth."""
    share = settings.least_sensor_error_share
    accuracy = {name: max(getattr(stated, name), share * typical) for name, typical in SensorAccuracy()}
    # A drift is estimated apart from the bias.
    accuracy["voltage_v"] = max(
        accuracy["voltage_v"] - stated.voltage_drift_v, share * SensorAccuracy().voltage_v
    )
    std = {
        Theta.INITIAL_SOC: accuracy["soc"],
        Theta.INITIAL_TEMPERATURE: accuracy["temperature_k"],
        Theta.AMBIENT: settings.ambient_std_k,
        Theta.COOLING_FACTOR: settings.cooling_std,
        Theta.CAPACITY_FACTOR: settings.capacity_std,
        Theta.RESISTANCE_FACTOR: settings.resistance_std,
        Theta.ANODE_KINETICS_FACTOR: settings.anode_kinetics_std,
        Theta.SERIES_RESISTANCE: settings.series_resistance_std_v,
        Theta.VOLTAGE_BIAS: accuracy["voltage_v"],
        Theta.SOC_BIAS: accuracy["soc"],
        Theta.SOC_GAIN: settings.soc_gain_std_share * accuracy["soc_gain"],
    }
    std = dict.fromkeys(_FACTORS, settings.material_std) | std
    std |= dict.fromkeys(LOSSES, settings.loss_std)
    std |= dict.fromkeys(_ACTIVATION_ENERGIES, settings.activation_std_kj_mol)
    return np.array([std[each] for each in Theta])


def _electrical_regressors(
    state: BatchState,
    outputs: np.ndarray,
    c_rate: np.ndarray,
    filtered_c_rate: np.ndarray,
    filtered_anode_v: np.ndarray,
) -> np.ndarray:
    """Return the recent currents, and the recent falls of the anode potential, times functions of the state.

    The numbers scale each function to a size of about 1.
    """
    soc = outputs[..., [Reading.SOC]] * state.anode_filling[:, None, None]
    anode_v = outputs[..., [Reading.ANODE_POTENTIAL_V]]
    one = np.ones_like(soc)
    cold = (30 - outputs[..., [Reading.TEMPERATURE_C]]) / 20
    currents = np.dstack([c_rate, filtered_c_rate]) * state.electrolyte_load[:, None, None]
    present_current, _, medium_term_current, _ = np.split(currents, currents.shape[-1], axis=-1)
    soc_bumps = np.exp(-np.square((soc - _SOC_CENTRES) / _SOC_WIDTH) / 2) / 2
    anode = np.tanh(anode_v / 0.2) * 2

    anode_falls = np.tanh((filtered_anode_v - anode_v) / 0.2) * 10
    factors = one * state.electrical_factors[:, None] / 3
    on_currents = [soc_bumps, one, cold, cold**2, present_current, medium_term_current, anode, factors]
    on_falls = [one, cold, soc, medium_term_current]
    return np.dstack(
        [_products(currents, np.dstack(on_currents)), _products(anode_falls, np.dstack(on_falls))]
    )


def _products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the product of each entry of `left` with each entry of `right`, by cell and step."""
    return (left[..., None] * right[..., None, :]).reshape(*left.shape[:-1], -1)


def _thermal_regressors(
    state: BatchState, temperature_c: np.ndarray, thermal_w: np.ndarray, seconds: np.ndarray
) -> np.ndarray:
    """Return the rate of warming, the heater's power and the rise above the ambient, each of size about 1."""
    warming_k = np.diff(temperature_c, prepend=state.cells.temperature_c[:, None])
    warming_k_s = warming_k / np.maximum(seconds, _SHORTEST_WARMING_S)
    rise_k = temperature_c - state.ambient_c[:, None]
    return np.stack([30 * warming_k_s, thermal_w / 10, rise_k / 20], axis=-1)
