"""DeePC with dimension reduction: the paper's Section 4.

With A = W·Σ·Vᵀ, the decision is restricted to the first l right singular vectors: g = V[:, :l]·ḡ.
Each channel is first divided by its spread. In raw units, the voltage would be the first thing cut.
"""

from typing import Any

import numpy as np
from scipy import linalg

from bfc_gym.support.errors import InputError, match_name
from controllers.predictive.deepc import DeePC, row_space
from controllers.predictive.linear import hankel
from controllers.predictive.linear.mpc import MAX_WINDOW_STEPS, forecaster
from controllers.predictive.linear.regression import split_for_validation, validation_error
from controllers.toolkit.options import inherits_options, number, optional, whole_number

METHODS = ("elbow", "energy", "cross-validation", "threshold")

_SPARSE_STRIDE = 5
_CANDIDATES = 8
# Cross-validation takes the smallest l whose error is within this factor of the best.
_NEAR_BEST = 1.25


@inherits_options
class PcaDeePC(DeePC):
    """DeePC on `l` eigen-trajectories. It takes DeePC's options too.

    Args:
        l: How many to keep; past the rank, that is all of them. None leaves the choice to `method`.
        method: One of `METHODS`, the ways of the paper's remark on the choice of l.
        energy: For "energy", the share of the squared singular values to keep.
        dense_steps: Past this many steps of the horizon, impose the limits only at every fifth. This is
            not in the paper, and None turns it off.
    """

    def __init__(
        self,
        l: int | None = None,  # noqa: E741
        method: str = "elbow",
        energy: float = 1 - 1e-9,
        dense_steps: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self.l = optional(whole_number, "l", l, self._smallest_l(inputs=1), 10**9)
        self.method = match_name("method", str(method), METHODS)
        self.energy = number("energy", energy, high=1, above=True)
        self.dense_steps = optional(whole_number, "dense_steps", dense_steps, 1, MAX_WINDOW_STEPS)

    def _smallest_l(self, inputs: int = 0) -> int:
        """Any input over a window takes one direction per step, and the state needs at least one more."""
        return (inputs or int(self._layout.inputs().sum())) * (self.t_ini + self.horizon) + 1

    def _constrained_steps(self) -> np.ndarray:
        steps = np.arange(self.horizon)
        return (steps < (self.dense_steps or self.horizon)) | (steps[::-1] % _SPARSE_STRIDE == 0)

    def _basis(self, matrix: np.ndarray, runs: list[np.ndarray]) -> np.ndarray:
        standardised = _standardised(matrix, runs)
        basis = row_space(standardised)[:, : row_space(matrix).shape[1]]
        wanted = self.l or max(
            self._choose_l(linalg.svdvals(standardised), basis.shape[1], runs), self._smallest_l()
        )
        self.chosen_l = min(wanted, basis.shape[1])
        return basis[:, : self.chosen_l]

    def _choose_l(self, values: np.ndarray, rank: int, runs: list[np.ndarray]) -> int:
        if self.method == "elbow":
            # The first and sharpest bend is only the end of the current's own directions.
            first = min(self._smallest_l(), rank) - 1
            return first + elbow(values[first:rank])
        if self.method == "energy":
            return int(np.searchsorted(np.cumsum(values**2) / np.sum(values**2), self.energy)) + 1
        if self.method == "threshold":
            return hard_threshold(values[:rank], hankel.count_columns(runs, self.t_ini + self.horizon))
        return self._cross_validated_l(rank, runs)

    def _cross_validated_l(self, rank: int, runs: list[np.ndarray]) -> int:
        training, held_out = split_for_validation(runs)
        matrix = self._data_matrix(training)
        basis = row_space(_standardised(matrix, training))
        candidates = np.geomspace(min(self._smallest_l(), rank), rank, _CANDIDATES).round().astype(int)
        errors = []
        for size in candidates:
            predictor = forecaster(self._behaviour_of(matrix, basis[:, :size]), self._layout)
            errors.append(validation_error(predictor, held_out, self._layout, self.t_ini, self.horizon))
        if not np.isfinite(errors).any():
            raise InputError("Too little data is left to hold out. Add a run, or choose l by another method.")
        return int(candidates[np.array(errors) <= _NEAR_BEST * min(errors)][0])


def elbow(values: np.ndarray) -> int:
    """Where the logarithm of the spectrum lies farthest below the chord between its ends."""
    spectrum = np.log(values)
    return int(np.argmax(np.linspace(spectrum[0], spectrum[-1], len(values)) - spectrum)) + 1


def hard_threshold(values: np.ndarray, columns: int) -> int:
    """How many values pass Gavish and Donoho's (2014) optimal threshold for noise of unknown size."""
    beta = min(len(values), columns) / max(len(values), columns)
    omega = 0.56 * beta**3 - 0.95 * beta**2 + 1.82 * beta + 1.43
    return int((values > omega * np.median(values)).sum())


def _standardised(matrix: np.ndarray, runs: list[np.ndarray]) -> np.ndarray:
    spread = np.vstack(runs).std(axis=0)
    return matrix / np.resize(np.where(spread > 0, spread, 1.0), len(matrix))[:, None]
