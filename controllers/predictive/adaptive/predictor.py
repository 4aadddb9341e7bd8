"""DeePC's predictor, solved anew at each step on the Hankel columns nearest to the operating point.

With weights W on the columns, and Z = [Up; Yp; Uf], the g of least ‖g‖²_W⁻¹ + ‖Z·g − z‖²/λ gives

    y = Yf·g = Yf·W·Zᵀ·(Z·W·Zᵀ + λ·I)⁻¹·z.

Choosing columns follows Select-DPC (arXiv 2503.18845). The inverse is taken by its Cholesky factor, and
dropping the upper blocks of the product in between makes the predictor causal (arXiv 2311.09545).
Signals enter as changes from the present step, so a constant bias of a sensor or of the cell drops out.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bfc_gym.problem.limits import Limits
from controllers.predictive.adaptive.design import Design
from controllers.predictive.linear import hankel
from controllers.toolkit.signals import CURRENT, SOC
from controllers.toolkit.threads import on_one_thread

# The horizon is as long as a ramp down from the highest current, within these bounds.
_SHORTEST_HORIZON, _LONGEST_HORIZON = 10, 30
# Long rests would crowd out the columns that say something about charging.
_RESTING_SHARE = 0.01


@dataclass(frozen=True)
class LocalModel:
    """The outputs after any plan of currents, from one past. Outputs are all channels but the current."""

    c_rate: float
    #: The outputs if the current stays as it is, with a row per step.
    held: np.ndarray
    #: What each power of each step's current adds to `held`: steps × powers × steps × outputs.
    gains: np.ndarray
    #: The RMS error of the first step, over the columns in use.
    misfit: np.ndarray

    def outputs(self, plans: np.ndarray) -> np.ndarray:
        """For plans × steps of current, plans × steps × outputs. A short plan gives as many steps."""
        steps, powers = plans.shape[1], np.arange(1, self.gains.shape[1] + 1)
        changes = plans[..., None] ** powers - self.c_rate**powers
        gains = self.gains[:steps, :, :steps].reshape(steps * len(powers), -1)
        return self.held[:steps] + (changes.reshape(len(plans), -1) @ gains).reshape(len(plans), steps, -1)


class LocalPredictor:
    @on_one_thread
    def __init__(self, runs: list[np.ndarray], limits: Limits, design: Design) -> None:
        ramp_steps = math.ceil(limits.max_c_rate / limits.max_slew_c_rate)
        self.horizon = min(max(ramp_steps, _SHORTEST_HORIZON), _LONGEST_HORIZON)
        self.past_steps, self.channels = design.t_ini + 1, runs[0].shape[1]
        self._design, self._powers = design, np.arange(1, 2 + design.lifted)
        depth = self.past_steps + self.horizon
        hankel.check_excitation([run[:, [CURRENT]] for run in runs], depth)

        windows = hankel.mosaic(runs, depth).T.reshape(-1, depth, self.channels)
        currents = np.abs(windows[:, design.t_ini : design.t_ini + 2, CURRENT]).max(axis=1)
        past, future = np.split(
            windows[currents >= _RESTING_SHARE * currents.max()], [self.past_steps], axis=1
        )
        present = past[:, -1:]
        planned = future[..., [CURRENT]] ** self._powers - present[..., [CURRENT]] ** self._powers
        known = np.hstack([self._state(past), planned.reshape(len(past), -1)])
        self._mean, self._spread = known.mean(axis=0), known.std(axis=0)
        self._spread[self._spread == 0] = 1.0
        # The first entry is the constant, which is made large so that the ridge leaves it alone.
        self._mean[0], self._spread[0] = 0.0, 1e-3
        self._known = (known - self._mean) / self._spread
        self._changes = (future - present)[..., 1:].reshape(len(past), -1)
        self._widths = np.array([design.current_width * limits.max_c_rate, design.soc_width])
        self._operating_points = present[:, 0, [CURRENT, SOC]] / self._widths

        self._state_size = known.shape[1] - planned[0].size
        steps_seen = np.arange(1, self.horizon + 1).repeat(self.channels - 1)
        causal = np.arange(known.shape[1])[:, None] < self._state_size + len(self._powers) * steps_seen
        self._visible = causal | (not design.causal)

    @on_one_thread
    def model_after(self, past: np.ndarray) -> LocalModel:
        """The model that holds after the `past_steps` rows of `past`."""
        known, changes = self._weighted_columns(past[-1])
        gram = known.T @ known + self._design.ridge * np.eye(known.shape[1])
        factor = linalg.cholesky(gram, lower=True, check_finite=False)
        half = linalg.solve_triangular(factor, known.T @ changes, lower=True, check_finite=False)
        gains = linalg.solve_triangular(
            factor, half * self._visible, lower=True, trans="T", check_finite=False
        )

        outputs = self.channels - 1
        misfit = np.linalg.norm(known @ gains[:, :outputs] - changes[:, :outputs], axis=0)
        gains /= self._spread[:, None]
        held = self._state(past[None])[0] @ gains[: self._state_size] - self._mean @ gains
        planned = gains[self._state_size :].reshape(self.horizon, -1, self.horizon, outputs)
        return LocalModel(past[-1, CURRENT], past[-1, 1:] + held.reshape(-1, outputs), planned, misfit)

    def _state(self, past: np.ndarray) -> np.ndarray:
        """For each past: 1, the present values, and the changes that led to them. SOC's are the current."""
        signals = np.concatenate(
            [past[..., [CURRENT]] ** self._powers, np.delete(past, [CURRENT, SOC], axis=2)], axis=2
        )
        changes = np.diff(signals, axis=1).reshape(len(past), -1)
        return np.column_stack([np.ones(len(past)), past[:, -1, SOC], signals[:, -1], changes])

    def _weighted_columns(self, present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The columns in use, as rows, times the roots of weights that sum to 1."""
        count = self._design.columns
        if count is None:
            return self._known / np.sqrt(len(self._known)), self._changes / np.sqrt(len(self._known))
        distances = np.square(self._operating_points - present[[CURRENT, SOC]] / self._widths).sum(axis=1)
        nearest = np.argpartition(distances, min(count, len(distances) - 1))[:count]
        roots = 1 / (1 + distances[nearest, None])
        roots /= np.linalg.norm(roots)
        return self._known[nearest] * roots, self._changes[nearest] * roots
