"""The potentials y = (voltage, anode) of a step, from its row x and its cell's traits z:

    y = W₂·[tanh(W₁·u); u] + D(x)·z,    u = u(x, z).

One set of basis functions serves both potentials and all cells, so what moves the voltage of an unknown cell
says how its anode moves. No trait is ever measured: each is found with the weights w = (W₁, W₂).
"""

from typing import NamedTuple

import numpy as np

from controllers.predictive.kernel.model import history

VOLTAGE, ANODE = OUTPUTS = range(2)
#: Three errors of the sensors, three terms that add to a potential, and two traits with no set meaning.
SOC_OFFSET, SOC_GAIN, TEMPERATURE_OFFSET, RESISTANCE, VOLTAGE_OFFSET, ANODE_OFFSET = range(6)
TRAITS, _FREE = 8, slice(6, None)
# What one unit of each is worth. These only start the fit: the spreads in use are the lab's cells' own.
_UNITS = np.array([0.012, 0.02, 0.3, 0.012, 0.0012, 0.0005, 0.3, 0.3])
_OUTPUT_UNIT_V = 0.05
# Potentials are steep in an empty cell, and bend at a low current.
_EMPTY_SOC, _BEND_SHARE = 0.07, 0.4
_NUDGE = 1e-4


class Slopes(NamedTuple):
    """By row and output: the potentials, and their derivatives."""

    value: np.ndarray
    by_weight: np.ndarray
    by_trait: np.ndarray


def true_soc(rows: np.ndarray, traits: np.ndarray) -> np.ndarray:
    offset, gain = (traits[..., each] * _UNITS[each] for each in (SOC_OFFSET, SOC_GAIN))
    return (
        history.soc_of(rows) + offset + gain * rows[..., history.SOC_PER_CHARGE] * rows[..., history.CHARGE]
    )


class Basis:
    """`traits` is one cell's, or has a row for each of `rows`."""

    def __init__(self, rows: np.ndarray, potentials_v: np.ndarray, units: int) -> None:
        plain = self._corrected(rows, np.zeros(TRAITS))
        self._mean, self._mean_v, self._units = plain.mean(axis=0), potentials_v.mean(axis=0), units
        self._spread = np.where(np.ptp(plain, axis=0) > 1e-6, plain.std(axis=0), np.inf)
        self._bend_c_rate = _BEND_SHARE * np.abs(rows[:, history.CURRENT]).mean()
        self._inputs = self._lifted(rows[:1], np.zeros(TRAITS)).shape[1]

    def first_weights(self) -> np.ndarray:
        rng, outer = np.random.default_rng(0), len(OUTPUTS) * (self._units + self._inputs)
        return np.r_[rng.normal(0, 0.3, self._inputs * self._units), rng.normal(0, 0.05, outer)]

    def value(self, weights: np.ndarray, rows: np.ndarray, traits: np.ndarray) -> np.ndarray:
        (inner, outer), u = self._layers(weights), self._lifted(rows, traits)
        shared = np.tanh(u @ inner) @ outer[:, : self._units].T + u @ outer[:, self._units :].T
        own = traits * _UNITS
        shared[..., VOLTAGE] += own[..., RESISTANCE] * rows[..., history.CURRENT] + own[..., VOLTAGE_OFFSET]
        shared[..., ANODE] += own[..., ANODE_OFFSET]
        return self._mean_v + shared

    def slopes(self, weights: np.ndarray, rows: np.ndarray, traits: np.ndarray) -> Slopes:
        (inner, outer), u = self._layers(weights), self._lifted(rows, traits)
        hidden = np.tanh(u @ inner)
        by_unit = (1 - hidden**2)[:, None] * outer[:, : self._units]
        by_input = by_unit @ inner.T + outer[:, self._units :]

        # Single precision halves the time of the fit, most of which goes into this array's Gram matrix.
        by_weight = np.zeros((len(u), len(OUTPUTS), len(weights)), np.float32)
        by_inner = by_weight[..., : inner.size].reshape(*by_weight.shape[:2], *inner.shape)
        np.multiply(u.astype(np.float32)[:, None, :, None], by_unit.astype(np.float32)[:, :, None], by_inner)
        by_outer = by_weight[..., inner.size :].reshape(*by_weight.shape[:2], *outer.shape)
        by_outer[:, OUTPUTS, OUTPUTS] = _OUTPUT_UNIT_V * np.hstack([hidden, u])[:, None]

        by_trait = np.zeros((len(u), len(OUTPUTS), TRAITS))
        for trait in (SOC_OFFSET, SOC_GAIN, TEMPERATURE_OFFSET):
            moved = self._lifted(rows, traits + _NUDGE * np.eye(TRAITS)[trait]) - u
            by_trait[..., trait] = np.einsum("roi,ri->ro", by_input, moved) / (_NUDGE * _UNITS[trait])
        by_trait[:, VOLTAGE, RESISTANCE] = rows[:, history.CURRENT]
        by_trait[:, VOLTAGE, VOLTAGE_OFFSET] = by_trait[:, ANODE, ANODE_OFFSET] = 1.0
        by_trait[..., _FREE] = by_input[..., _FREE.start - TRAITS :]
        return Slopes(self.value(weights, rows, traits), by_weight, by_trait * _UNITS)

    def _layers(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inner, outer = np.split(weights, [self._inputs * self._units])
        return inner.reshape(self._inputs, self._units), _OUTPUT_UNIT_V * outer.reshape(len(OUTPUTS), -1)

    @staticmethod
    def _corrected(rows: np.ndarray, traits: np.ndarray) -> np.ndarray:
        """The SOC, the currents for the cell's own capacity, the temperatures, the heater and 1/capacity."""
        own = traits[..., None] * _UNITS[:, None]
        per_charge = rows[..., [history.SOC_PER_CHARGE]] * (1 + own[..., SOC_GAIN, :])
        parts = [
            true_soc(rows, traits)[..., None],
            rows[..., history.CURRENTS] * per_charge,
            rows[..., history.TEMPERATURES] + own[..., TEMPERATURE_OFFSET, :],
            rows[..., [history.THERMAL]],
            per_charge,
        ]
        return np.concatenate(parts, axis=-1)

    def _lifted(self, rows: np.ndarray, traits: np.ndarray) -> np.ndarray:
        plain = self._corrected(rows, traits)
        soc, current = plain[..., :1], plain[..., 1:2]
        parts = [
            (plain - self._mean) / self._spread,
            4 * np.exp(-np.maximum(soc, -_EMPTY_SOC) / _EMPTY_SOC),
            np.arcsinh(current / self._bend_c_rate) - np.arcsinh(1 / _BEND_SHARE),
            np.ones_like(soc),
            (traits * _UNITS)[..., _FREE] * np.ones_like(soc),
        ]
        return np.concatenate(parts, axis=-1)
