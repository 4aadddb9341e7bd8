"""What the predictor got wrong lately, turned into an offset and into margins."""

from collections import deque

import numpy as np

from controllers.predictive.adaptive.design import Design
from controllers.predictive.adaptive.predictor import LocalModel
from controllers.toolkit.signals import by_output

_REMEMBERED_STEPS = 15
# Keeps a limit that is held with no error at all from being crossed by rounding.
_LEAST_MARGINS = by_output(voltage_v=0.0005, anode_potential_v=0.0005)
# Only the potentials have cliffs, such as a saturating electrode, of which the misfit warns.
_HAS_CLIFFS = by_output(voltage_v=1, anode_potential_v=1)


class RecentErrors:
    def __init__(self, noise: np.ndarray, horizon: int, design: Design) -> None:
        self._noise, self._design = noise, design
        #: The smoothed error of each output, at each step of the horizon.
        self.offset = np.zeros((horizon, len(noise)))
        self._models: deque[LocalModel] = deque(maxlen=horizon)
        self._currents: deque[float] = deque(maxlen=horizon)
        self._surprises: deque[np.ndarray] = deque(maxlen=_REMEMBERED_STEPS)

    def record(self, outputs: np.ndarray, model: LocalModel) -> None:
        """Judge each earlier model by `outputs`, given the currents that really followed it; keep `model`."""
        self._currents.append(model.c_rate)
        currents = np.array(self._currents)[None]
        for age, earlier in enumerate(reversed(self._models)):
            surprise = outputs - earlier.outputs(currents[:, -1 - age :])[0, -1] - self.offset[age]
            self.offset[age] += self._design.offset_gain * surprise
            if age == 0:
                self._surprises.append(np.abs(surprise))
        self._models.append(model)

    def misfit(self) -> np.ndarray:
        """How badly the latest model fits its own columns, for the outputs that can have cliffs."""
        # A change of a noisy reading has twice its variance, and that part is no fault of the predictor.
        variance = np.maximum(self._models[-1].misfit ** 2 - 2 * self._noise**2, 0)
        return np.sqrt(variance) * _HAS_CLIFFS[: len(variance)]

    def margins(self, misfit: np.ndarray) -> np.ndarray:
        """How far to keep each output from its limits."""
        design, noise, outputs = self._design, self._noise, len(self._noise)
        recent = np.median(self._surprises, axis=0) if self._surprises else np.zeros(outputs)
        candidates = [
            design.errors_of_margin * recent,
            design.noises_of_margin * noise,
            design.misfits_of_margin * misfit,
        ]
        return np.max(candidates, axis=0) + _LEAST_MARGINS[:outputs]
