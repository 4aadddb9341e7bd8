"""A policy's network, on NumPy alone."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

# Scaled, 10 mV is only a hundredth, and the whole art lies within a few of those. So the network also gets
# a close-up of the way left to each limit: the column, the limit's scaled value, and the magnification.
_CLOSE_UPS = ((0, 1.0, 20.0), (1, 1.0, 5.0), (4, -1.0, 5.0))
_READINGS_BY_WIDTH = {6: 4, 8: 5}


def network_inputs(scaled: np.ndarray) -> np.ndarray:
    """Scaled observations, followed by their close-ups. Stored policies depend on this: do not change it."""
    column, limit, gain = np.array([each for each in _CLOSE_UPS if each[0] < scaled.shape[-1]]).T
    close_ups = np.tanh(gain * (limit - scaled[..., column.astype(int)]))
    return np.concatenate([scaled, close_ups], axis=-1, dtype=np.float32)


@dataclass(frozen=True, eq=False)
class Network:
    """A perceptron with tanh between its layers, from `network_inputs` to a `DeltaAction`."""

    #: Each layer's weights, with one row per output, and its biases.
    layers: tuple[tuple[np.ndarray, np.ndarray], ...]
    #: Whether the output passes through tanh, as SAC's does. Otherwise it is clipped, as PPO's is.
    squashed: bool

    def __post_init__(self) -> None:
        width = self.layers[0][0].shape[1]
        fits = width in _READINGS_BY_WIDTH
        for weights, biases in self.layers:
            if any(array.dtype.kind != "f" or not np.isfinite(array).all() for array in (weights, biases)):
                raise ValueError("a weight is not a finite number")
            fits &= biases.ndim == 1 and weights.shape == (len(biases), width)
            width = len(biases)
        if not fits or width != 1:
            raise ValueError("the layers do not fit together")

    @property
    def readings(self) -> int:
        """The length of the observations that it was trained on: 5 with the anode potential, else 4."""
        return _READINGS_BY_WIDTH[self.layers[0][0].shape[1]]

    def __call__(self, scaled: np.ndarray) -> np.ndarray:
        values = network_inputs(scaled).astype(float)
        for weights, biases in self.layers[:-1]:
            values = np.tanh(values @ weights.T + biases)
        weights, biases = self.layers[-1]
        output = values @ weights.T + biases
        return np.tanh(output) if self.squashed else np.clip(output, -1, 1)

    def to_arrays(self) -> dict[str, np.ndarray]:
        arrays = {"squashed": np.array(self.squashed), "depth": np.array(len(self.layers))}
        for index, (weights, biases) in enumerate(self.layers):
            arrays |= {f"weights_{index}": weights, f"biases_{index}": biases}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        indices = range(arrays["depth"].item())
        layers = tuple((arrays[f"weights_{index}"], arrays[f"biases_{index}"]) for index in indices)
        return cls(layers, bool(arrays["squashed"]))
