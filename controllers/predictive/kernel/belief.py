"""Which cell this is, from its readings so far, and what it would do next.

With the kernel of `model.population`, the errors e of the past voltages move any potential y by

    k(y, past)·g,    g = (k(past, past) + σ²·I)⁻¹·e,

which is the g of kernel DeePC (Huang et al., arXiv 2206.01866), taken over the steps of this very charge.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from controllers.predictive.kernel.model import basis, history
from controllers.predictive.kernel.model.charges import thinned
from controllers.predictive.kernel.model.heat import Heat, Warmth
from controllers.predictive.kernel.model.population import Population

# These bound the time of a step.
_MOST_STEPS, _EARLY_STEPS = 128, 12
# What one unit of novelty adds to a standard deviation.
_NOVELTY_V = 0.006


class Band(NamedTuple):
    """The last axis is the voltage and the anode potential."""

    mean_v: np.ndarray
    deviation_v: np.ndarray


class Belief:
    def __init__(self, population: Population, heat: Heat, temperature_c: float) -> None:
        self._population, self._heat = population, heat
        self._traits, self.warmth = population.usual_traits, Warmth(temperature_c, temperature_c)
        self._rows = history.at_rest(temperature_c)[None]
        self._readings = np.empty((0, 2))

    @property
    def now(self) -> np.ndarray:
        return self._rows[-1]

    def record(
        self, c_rate: float, thermal_w: float, voltage_v: float, temperature_c: float, soc: float
    ) -> None:
        """Add a step. Call `update` after the last one."""
        step = np.array([[c_rate], [thermal_w], [temperature_c]])
        row = history.continued(self.now, step[0], step[1], step[2], self._population.step_s)
        self._rows = np.vstack([self._rows[: len(self._readings)], row])
        self._readings = np.vstack([self._readings, [voltage_v, soc]])
        self.warmth = self._heat.observed(self.warmth, c_rate, thermal_w, soc, temperature_c)

    def update(self, passes: int = 1) -> None:
        """Gauss-Newton on the traits. They move little in a step, once the first few have passed."""
        population, (voltage_v, soc) = self._population, self._readings.T
        self._rows = history.with_soc_line(self._rows, soc, population.usual_soc_per_charge)
        steps, noise_v = thinned(len(soc), _MOST_STEPS), population.noise_v[basis.VOLTAGE]
        for _ in range(max(passes, 3 * (len(soc) <= _EARLY_STEPS))):
            self._linearised_at = self._traits
            expected_v, features = self._linearised(self._rows[steps], [basis.VOLTAGE])
            seen = features[:, 0] / noise_v * population.design.identifies
            factor = np.linalg.cholesky(seen @ seen.T + np.eye(len(seen)))
            whitened = linalg.solve_triangular(
                factor, np.column_stack([seen, (voltage_v[steps] - expected_v[:, 0]) / noise_v]), lower=True
            )
            self._explained = whitened[:, :-1]
            self._shift = whitened[:, -1] @ self._explained
            self._traits = population.usual_traits + population.traits_root @ self._shift[: basis.TRAITS]

    def rows_after(self, c_rate: np.ndarray, thermal_w: np.ndarray) -> np.ndarray:
        """The rows of plans of both inputs, whose last axis is their steps."""
        step_s, now = self._population.step_s, self.now
        soc = history.soc_of(now) + now[history.SOC_PER_CHARGE] * np.cumsum(c_rate, axis=-1) * step_s / 3600
        temperature_c = self._heat.forecast(self.warmth, c_rate, thermal_w, soc)
        return history.continued(now, c_rate, thermal_w, temperature_c, step_s)

    def band(self, rows: np.ndarray) -> Band:
        population = self._population
        expected_v, features = self._linearised(rows.reshape(-1, rows.shape[-1]), list(basis.OUTPUTS))
        features, shape = features.reshape(expected_v.size, -1), (*rows.shape[:-1], -1)
        mean_v = expected_v.ravel() + features @ self._shift
        novel_v = _NOVELTY_V * population.design.widens * population.novelty.of(rows)[..., None]
        deviation_v = np.sqrt(
            self._deviation(features).reshape(shape) ** 2 + population.noise_v**2 + novel_v**2
        )
        return Band(mean_v.reshape(shape), deviation_v)

    def rough_potentials_v(self, rows: np.ndarray) -> np.ndarray:
        """Many times quicker than `band`, and short of what this charge has taught about the weights."""
        return self._population.basis.value(self._population.weights, rows, self._traits)

    def soc(self, rows: np.ndarray) -> np.ndarray:
        """Freed of the counter's offset and gain, as far as the voltage shows them."""
        return basis.true_soc(rows, self._traits)

    def soc_deviation(self, row: np.ndarray) -> float:
        features = np.zeros((1, len(self._shift)))
        features[0, : basis.TRAITS] = basis.true_soc(row, self._population.traits_root.T) - history.soc_of(
            row
        )
        return self._deviation(features).item()

    def _linearised(self, rows: np.ndarray, outputs: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """The potentials of the usual cell, as the tangent at this one has them, and their features φ."""
        population, traits = self._population, self._linearised_at
        slopes = population.basis.slopes(population.weights, rows, traits)
        value, by_weight, by_trait = (each[:, outputs] for each in slopes)
        open_part = (by_weight.reshape(value.size, -1) @ population.weights_root).reshape(by_weight.shape)
        features = np.concatenate([by_trait @ population.traits_root, open_part], axis=-1)
        return value + by_trait @ (population.usual_traits - traits), features

    def _deviation(self, features: np.ndarray) -> np.ndarray:
        variance = np.square(features).sum(axis=1) - np.square(features @ self._explained.T).sum(axis=1)
        return np.sqrt(np.maximum(variance, 0))
