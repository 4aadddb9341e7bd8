"""What the training algorithms share: learning in rounds, and a state of plain arrays for checkpoints."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from controllers.rl.mlp import LinearLayer


class Learner(ABC):
    """A training algorithm that can be stopped after any round, and resumed with the same result.

    Each round starts new episodes, from a seed that follows from the steps done. So a checkpoint needs
    neither the environments nor the random generators.

    Attributes:
        steps: The environment steps that it has learned from.
    """

    def __init__(self, seed: int) -> None:
        # Networks this small gain nothing from threads, and the number of threads would change the rounding.
        torch.set_num_threads(1)
        self._seed = seed
        self.steps = 0

    @property
    def samples(self) -> int:
        """The steps of real cells that it has learned from."""
        return self.steps

    def learn_round(self, total_steps: int) -> float:
        """Do the next round of a training of `total_steps`, and return its mean reward per step."""
        return self._learn_round(total_steps, np.random.default_rng([self._seed, self.steps]))

    @abstractmethod
    def policy(self) -> Any:
        """Return a NumPy copy of the deterministic policy."""

    def state(self) -> dict[str, np.ndarray]:
        """Return all that a checkpoint needs."""
        arrays = {**self._arrays(), "steps": np.array(self.steps)}
        for name, optimiser in self._optimisers().items():
            for index, adam_state in optimiser.state_dict()["state"].items():
                arrays |= {f"{name}.{index}.{key}": value.numpy() for key, value in adam_state.items()}
        return arrays

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        """Take on the `state` of a learner of the same algorithm."""
        self.steps = int(arrays["steps"])
        for name, array in self._arrays().items():
            array[...] = self._in_shape(arrays[name], array.shape)
        for name, optimiser in self._optimisers().items():
            if not optimiser.state and f"{name}.0.step" not in arrays:
                continue  # Adam has no state before its first update
            state_dict = optimiser.state_dict()
            for index, parameter in enumerate(optimiser.param_groups[0]["params"]):
                shapes = {"step": (), "exp_avg": parameter.shape, "exp_avg_sq": parameter.shape}
                state_dict["state"][index] = {
                    key: torch.tensor(self._in_shape(arrays[f"{name}.{index}.{key}"], shape))
                    for key, shape in shapes.items()
                }
            optimiser.load_state_dict(state_dict)

    def _in_shape(self, stored: np.ndarray, shape: Sequence[int]) -> np.ndarray:
        """Return an array of a checkpoint in the shape that the learner has for it."""
        return stored.reshape(shape)

    @abstractmethod
    def _learn_round(self, total_steps: int, rng: np.random.Generator) -> float:
        """Do a round with all randomness from `rng`, advance `steps`, and return the mean reward."""

    @abstractmethod
    def _arrays(self) -> dict[str, np.ndarray]:
        """Return writable views of the weights, and of all else that is learned and has a fixed size."""

    @abstractmethod
    def _optimisers(self) -> dict[str, Any]:
        """Return the Adam optimisers, by their names in a checkpoint."""


def linear_layers(modules: Iterable[Any]) -> tuple[LinearLayer, ...]:
    """Return NumPy copies of the linear layers among some torch modules."""
    return tuple(
        LinearLayer(module.weight.detach().numpy().copy(), module.bias.detach().numpy().copy())
        for module in modules
        if isinstance(module, torch.nn.Linear)
    )
