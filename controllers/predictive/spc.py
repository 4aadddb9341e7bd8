"""Subspace predictive control (Favoreel, De Moor and Gevers, 1999)."""

from typing import Any

import numpy as np

from controllers.predictive.linear.hankel import check_excitation
from controllers.predictive.linear.mpc import MAX_WINDOW_STEPS, Behaviour, LinearMPC
from controllers.predictive.linear.qp import Affine
from controllers.predictive.linear.regression import regress, window_factor
from controllers.toolkit.options import inherits_options, whole_number
from controllers.toolkit.signals import CURRENT


@inherits_options
class SPC(LinearMPC):
    """Plans with the least-squares predictor of the whole horizon, from DeePC's Hankel matrices.

    Each step is regressed only on the currents up to it. The data is gathered under feedback, so a
    predictor that may look ahead would learn that later currents cause earlier voltages.
    Its horizon is shorter than DeePC's, because its far steps are poor enough to slow the charge.
    See `LinearMPC` for the options.
    """

    def __init__(self, t_ini: int = 20, horizon: int = 20, **options: Any) -> None:
        super().__init__(horizon, **options)
        self.t_ini = whole_number("t_ini", t_ini, 1, MAX_WINDOW_STEPS)

    def _learn(self, runs: list[np.ndarray]) -> Behaviour:
        check_excitation([run[:, [CURRENT]] for run in runs], self.t_ini + self.horizon)
        channels = runs[0].shape[1]
        theta, future = window_factor(runs, self.t_ini, self.horizon)
        regressors, known = np.vstack([theta, future[CURRENT::channels]]), len(theta)
        predictor = np.zeros((self.horizon, channels, len(regressors)))
        for step, targets in enumerate(np.split(future, self.horizon)):
            predictor[step, CURRENT, known + step] = 1.0
            predictor[step, 1:, : known + step + 1] = regress(targets[1:], regressors[: known + step + 1])
        rows = predictor.reshape(len(future), -1)
        return Behaviour.of_predictor(self.t_ini, Affine(rows[:, known:], rows[:, :known]))
