"""The `[judging]` table of a scenario."""

from typing import Literal

from pydantic import Field

from bfc_gym.support.settings import Fraction, Settings


class Judging(Settings):
    """The `[judging]` table of a scenario: how the harness fits, runs and ranks controllers on it.

    Attributes:
        data: The offline data: `"nominal"` for charges of the fresh cell, or `"lab"` for three-electrode
            charges of randomly drawn cells.
        fleet_logs: How many ordinary charges of other cells from the scored population the offline data also
            has. They lack the anode potential and the core temperature.
        seeds: How many seeds are run, counting from 0, unless the caller names them.
        seeds_per_fit: How many seeds share one dataset and one fit or training.
        reference: The controller against which objectives are scored: `"oracle"` or `"optimum"`.
        pass_share: The fraction of its episodes in which a controller must charge safely, to be ranked by
            its objective.
        gate: `"pooled"` to apply `pass_share` to the episodes of all such scenarios of a run together, or
            `"own"` to apply it to this scenario's episodes alone.
        stream: The random stream of the harness's cells and data. On one seed, scenarios of one stream draw
            the same random numbers, and those of different streams draw independent ones.
    """

    data: Literal["nominal", "lab"] = "nominal"
    fleet_logs: int = Field(default=0, ge=0, le=1000)
    seeds: int = Field(default=5, ge=1, le=10_000)
    seeds_per_fit: int = Field(default=1, ge=1)
    reference: Literal["oracle", "optimum"] = "oracle"
    pass_share: Fraction = 1.0
    gate: Literal["pooled", "own"] = "pooled"
    stream: int = Field(default=0, ge=0, le=1_000_000)
