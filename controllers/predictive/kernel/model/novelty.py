"""How far a step is from the lab's data, which the kernel understates where the basis is flat."""

import numpy as np
from scipy import spatial

from controllers.predictive.kernel.model import history

# Enough neighbours to span several charges, since one shows nothing of how cells differ.
_NEIGHBOURS, _USUAL_SHARE, _SAMPLED_ROWS = 40, 0.75, 500
# A lab that holds its temperature still has seen this much around it.
_LEAST_SPREADS = np.array([0.05, 0.05, 0.05, 3.0])


class Novelty:
    def __init__(self, rows: np.ndarray) -> None:
        self._spreads = np.maximum(_places(rows).std(axis=0), _LEAST_SPREADS)
        self._tree = spatial.KDTree(_places(rows) / self._spreads)
        self._usual = np.quantile(self._distance(rows[:: len(rows) // _SAMPLED_ROWS + 1]), _USUAL_SHARE)

    def of(self, rows: np.ndarray) -> np.ndarray:
        """By how many of the data's standard deviations each row's neighbours are further off than usual."""
        return np.maximum(self._distance(rows) - self._usual, 0)

    def _distance(self, rows: np.ndarray) -> np.ndarray:
        return self._tree.query(_places(rows) / self._spreads, [_NEIGHBOURS])[0][..., 0]


def _places(rows: np.ndarray) -> np.ndarray:
    current, recent_current = rows[..., history.CURRENT], rows[..., history.CURRENT + 2]
    return np.stack([history.soc_of(rows), current, recent_current, rows[..., history.TEMPERATURE]], axis=-1)
