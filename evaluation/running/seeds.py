"""The random streams of an episode. No seed that a controller gets reveals any of the others."""

import hashlib
import json
from dataclasses import dataclass

# Seeds that controllers get are below this, so that every library accepts them.
_CONTROLLER_SEED_LIMIT = 2**31


@dataclass(frozen=True)
class RandomStreams:
    """The seeds of one episode. `data`, `lab` and `fitting` are shared by the episodes that share a fit.

    Attributes:
        episode: The seed of the cell and the sensor noise.
        controller: The seed for `Controller.reset`, and for the global generators during the episode.
        data: The seed of the offline data.
        lab: The seed of the lab.
        fitting: The seed of the global generators during `fit` and `train`.
    """

    episode: int
    controller: int
    data: int
    lab: int
    fitting: int


def random_streams(seed: int, seeds_per_fit: int = 1, salt: str = "", stream: int = 0) -> RandomStreams:
    """Derive an episode's seeds. In stream 0 and with no salt, the cell is that of `env.reset(seed=seed)`."""
    first_of_block = seed - seed % seeds_per_fit
    is_plain = not salt and not stream

    def derive(purpose: str, number: int) -> int:
        return _derive(f"{purpose} in stream {stream}" if stream else purpose, number, salt)

    return RandomStreams(
        episode=seed if is_plain else derive("episode", seed),
        controller=derive("controller", seed) % _CONTROLLER_SEED_LIMIT,
        data=first_of_block if is_plain else derive("data", first_of_block),
        lab=derive("lab", first_of_block),
        fitting=derive("fitting", first_of_block) % _CONTROLLER_SEED_LIMIT,
    )


def salt_digest(salt: str) -> str:
    """Return text that tells salts apart without revealing them. It is empty if there is no salt."""
    return f"{_derive('salt', 0, salt):032x}" if salt else ""


def _derive(purpose: str, seed: int, salt: str) -> int:
    """Return a seed of 128 bits."""
    return int.from_bytes(hashlib.sha256(json.dumps([purpose, seed, salt]).encode()).digest()[:16])
