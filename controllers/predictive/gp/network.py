"""The mean function: a network with one hidden layer, from a row x and latent parameters z to two potentials.

    y = (voltage, anode potential) = ȳ + W₂·[tanh(W₁·u); u] + D(x)·z,    u = u(x, z).

The inputs u are the standardised features, corrected for the sensor errors in z. D(x)·z adds a series
resistance and two offsets. Both potentials and all cells share the weights w = (W₁, W₂). Therefore whatever
moves the voltage of an unknown cell also tells how its anode potential moves. The latent parameters are never
measured: they are fitted with the weights (Sæmundsson et al., arXiv 1803.07551).
"""

from enum import IntEnum, auto
from typing import NamedTuple

import numpy as np

from controllers.predictive.gp import features
from controllers.predictive.gp.features import Feature


class Potential(IntEnum):
    """The outputs of the network, in volts."""

    VOLTAGE = 0
    ANODE = auto()


class Latent(IntEnum):
    """The latent parameters of a cell and its sensors."""

    SOC_OFFSET = 0
    SOC_GAIN = auto()
    TEMPERATURE_OFFSET = auto()
    RESISTANCE = auto()
    VOLTAGE_OFFSET = auto()
    ANODE_OFFSET = auto()
    #: These two are plain inputs of the network, which gives them a meaning.
    FREE_1 = auto()
    FREE_2 = auto()


_SENSOR_ERRORS = (Latent.SOC_OFFSET, Latent.SOC_GAIN, Latent.TEMPERATURE_OFFSET)
_FREE = slice(Latent.FREE_1, None)
_FREE_COUNT = len(Latent) - Latent.FREE_1
# One unit of each latent parameter. These only scale the fit: the prior in use is the lab cells' own spread.
_LATENT_UNITS = np.array(
    [
        0.012,  # SOC
        0.02,  # share of the counted SOC
        0.3,  # K
        0.012,  # V per C
        0.0012,  # V
        0.0005,  # V
        0.3,
        0.3,
    ]
)
# One unit of an output weight.
_OUTPUT_UNIT_V = 0.05
# The potentials are steep in an empty cell, over about this much SOC.
_EMPTY_SOC = 0.07
# The overpotential follows an arcsinh, which is taken to bend at this share of the mean current.
_BEND_SHARE = 0.4
_FINITE_DIFFERENCE_STEP = 1e-4
# The column of 1/capacity among the corrected features, and how far it may go beyond the lab's range.
_CAPACITY = -1
_CAPACITY_REACH = 0.02
# A smaller spread of 1/capacity is mostly the error of the coulomb counters.
_LEAST_CAPACITY_STD = 0.04


class Linearisation(NamedTuple):
    """The potentials and their Jacobians, each by row and potential."""

    value_v: np.ndarray
    by_weight: np.ndarray
    by_latent: np.ndarray


def true_soc(rows: np.ndarray, latents: np.ndarray) -> np.ndarray:
    """Return the SOC of each row, corrected for the offset and the gain error of its sensor."""
    offset = latents[..., Latent.SOC_OFFSET] * _LATENT_UNITS[Latent.SOC_OFFSET]
    gain = latents[..., Latent.SOC_GAIN] * _LATENT_UNITS[Latent.SOC_GAIN]
    return (
        features.soc_of(rows) + offset + gain * rows[..., Feature.SOC_PER_CHARGE] * rows[..., Feature.CHARGE]
    )


class LatentNetwork:
    """The network's structure and scaling. Its methods take one cell's `latents`, or one set for each row."""

    def __init__(self, rows: np.ndarray, potentials_v: np.ndarray, hidden_units: int) -> None:
        no_errors = np.zeros(len(Latent))
        corrected = _corrected_features(rows, no_errors)
        self._hidden_units = hidden_units
        self._mean = corrected.mean(axis=0)
        # A feature that the data never varies is ignored.
        self._std = np.where(np.ptp(corrected, axis=0) > 1e-6, corrected.std(axis=0), np.inf)
        # So is the capacity of new cells. The fit would use it as one more latent parameter, through the
        # SOC's gain, and could then be far off for every aged cell.
        if self._std[_CAPACITY] < _LEAST_CAPACITY_STD:
            self._std[_CAPACITY] = np.inf
        self._capacity_range = (corrected[:, _CAPACITY].min(), corrected[:, _CAPACITY].max())
        self._mean_v = potentials_v.mean(axis=0)
        self._bend_c_rate = _BEND_SHARE * np.abs(rows[:, Feature.CURRENT]).mean()
        self._input_count = self._inputs(rows[:1], no_errors).shape[1]

    def initial_weights(self) -> np.ndarray:
        rng = np.random.default_rng(0)
        hidden_weights = rng.normal(0, 0.3, self._input_count * self._hidden_units)
        output_weights = rng.normal(0, 0.05, len(Potential) * (self._hidden_units + self._input_count))
        return np.r_[hidden_weights, output_weights]

    def potentials_v(self, weights: np.ndarray, rows: np.ndarray, latents: np.ndarray) -> np.ndarray:
        w1, w2 = self._layers(weights)
        u = self._inputs(rows, latents)
        y = np.tanh(u @ w1) @ w2[:, : self._hidden_units].T + u @ w2[:, self._hidden_units :].T
        z = latents * _LATENT_UNITS
        ohmic_v = z[..., Latent.RESISTANCE] * rows[..., Feature.CURRENT]
        y[..., Potential.VOLTAGE] += ohmic_v + z[..., Latent.VOLTAGE_OFFSET]
        y[..., Potential.ANODE] += z[..., Latent.ANODE_OFFSET]
        return self._mean_v + y

    def linearise(self, weights: np.ndarray, rows: np.ndarray, latents: np.ndarray) -> Linearisation:
        w1, w2 = self._layers(weights)
        u = self._inputs(rows, latents)
        hidden = np.tanh(u @ w1)
        by_hidden = (1 - hidden**2)[:, None] * w2[:, : self._hidden_units]
        by_input = by_hidden @ w1.T + w2[:, self._hidden_units :]
        shape = (len(rows), len(Potential))

        # Single precision halves the time of the fit, most of which goes into this array's Gram matrix.
        by_weight = np.zeros((*shape, len(weights)), np.float32)
        by_w1 = by_weight[..., : w1.size].reshape(*shape, *w1.shape)
        np.multiply(
            u.astype(np.float32)[:, None, :, None], by_hidden.astype(np.float32)[:, :, None], out=by_w1
        )
        by_w2 = by_weight[..., w1.size :].reshape(*shape, *w2.shape)
        diagonal = np.arange(len(Potential))
        by_w2[:, diagonal, diagonal] = _OUTPUT_UNIT_V * np.hstack([hidden, u])[:, None]

        by_latent = np.zeros((*shape, len(Latent)))
        for latent in _SENSOR_ERRORS:
            change = self._inputs(rows, latents + _FINITE_DIFFERENCE_STEP * np.eye(len(Latent))[latent]) - u
            step = _FINITE_DIFFERENCE_STEP * _LATENT_UNITS[latent]
            by_latent[..., latent] = np.einsum("rpi,ri->rp", by_input, change) / step
        by_latent[:, Potential.VOLTAGE, Latent.RESISTANCE] = rows[:, Feature.CURRENT]
        by_latent[:, Potential.VOLTAGE, Latent.VOLTAGE_OFFSET] = 1.0
        by_latent[:, Potential.ANODE, Latent.ANODE_OFFSET] = 1.0
        by_latent[..., _FREE] = by_input[..., -_FREE_COUNT:]
        return Linearisation(self.potentials_v(weights, rows, latents), by_weight, by_latent * _LATENT_UNITS)

    def _layers(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        w1, w2 = np.split(weights, [self._input_count * self._hidden_units])
        return w1.reshape(self._input_count, self._hidden_units), _OUTPUT_UNIT_V * w2.reshape(
            len(Potential), -1
        )

    def _inputs(self, rows: np.ndarray, latents: np.ndarray) -> np.ndarray:
        """Return u: the standardised features, two known nonlinearities, a constant, and the free latents."""
        corrected = _corrected_features(rows, latents)
        # A cell that is smaller than any in the lab is taken as a scaled copy of the smallest.
        lowest, highest = self._capacity_range
        inverse_capacity = corrected[..., _CAPACITY]
        inverse_capacity[...] = np.clip(inverse_capacity, lowest - _CAPACITY_REACH, highest + _CAPACITY_REACH)
        soc, current, _ = np.split(corrected, [1, 2], axis=-1)
        parts = [
            (corrected - self._mean) / self._std,
            4 * np.exp(-np.maximum(soc, -_EMPTY_SOC) / _EMPTY_SOC),
            np.arcsinh(current / self._bend_c_rate) - np.arcsinh(1 / _BEND_SHARE),
            np.ones_like(soc),
            (latents * _LATENT_UNITS)[..., _FREE] * np.ones_like(soc),
        ]
        return np.concatenate(parts, axis=-1)


def _corrected_features(rows: np.ndarray, latents: np.ndarray) -> np.ndarray:
    """Return the SOC, the C-rates for the cell's capacity, the temperatures, the power and 1/capacity."""
    z = latents[..., None] * _LATENT_UNITS[:, None]
    soc_per_charge = rows[..., [Feature.SOC_PER_CHARGE]] * (1 + z[..., Latent.SOC_GAIN, :])
    parts = [
        true_soc(rows, latents)[..., None],
        rows[..., features.CURRENTS] * soc_per_charge,
        rows[..., features.TEMPERATURES] + z[..., Latent.TEMPERATURE_OFFSET, :],
        rows[..., [Feature.THERMAL_W]],
        soc_per_charge,
    ]
    return np.concatenate(parts, axis=-1)
