"""The random streams of an episode. None that a controller gets tells it another."""

import hashlib
import json
from dataclasses import dataclass


@dataclass(frozen=True)
class Seeds:
    #: The cell and the sensors.
    episode: int
    #: For `reset`, and for the global generators.
    controller: int
    # These three are the same for all seeds that share one fit.
    data: int
    lab: int
    fitting: int


def seeds_of(seed: int, seeds_per_fit: int = 1, salt: str = "") -> Seeds:
    """Without a salt, the episode and the data are those of `env.reset(seed=seed)` and `collect_data`."""
    first = seed - seed % seeds_per_fit
    return Seeds(
        episode=_derived("episode", seed, salt) if salt else seed,
        controller=_derived("controller", seed, salt) % 2**31,
        data=_derived("data", first, salt) if salt else first,
        lab=_derived("lab", first, salt),
        fitting=_derived("fitting", first, salt) % 2**31,
    )


def salt_digest(salt: str) -> str:
    return f"{_derived('salt', 0, salt):032x}" if salt else ""


def _derived(purpose: str, seed: int, salt: str) -> int:
    return int.from_bytes(hashlib.sha256(json.dumps([purpose, seed, salt]).encode()).digest()[:16])
