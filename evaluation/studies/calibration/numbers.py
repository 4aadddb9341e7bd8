"""The numbers that a calibration can fit: where each starts, how far it may go, and its place in a cell."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bfc_gym.problem.cell_spec import BALANCE, Cell, Tuning
from bfc_gym.support.errors import match_name

DEFAULT = ("capacity", "contact_resistance_ohm", "heat_capacity_j_k", "heat_transfer_w_m2k")
THERMAL = DEFAULT[2:]
NAMES = (*DEFAULT, *(name for name in Tuning.model_fields if name not in ("capacity", "size")))
_ALIASES = {"resistance": DEFAULT[1], "heat_capacity": DEFAULT[2], "cooling": DEFAULT[3]}


@dataclass(frozen=True)
class Number:
    """The optimiser moves it in spans: a span is about as far as a published set is apt to be off."""

    name: str
    start: float
    span: float
    #: Whether a span multiplies it, or adds to it.
    is_factor: bool
    #: In spans from the start.
    bounds: tuple[float, float]

    def at(self, spans: np.ndarray) -> np.ndarray:
        return self.start * np.exp(self.span * spans) if self.is_factor else self.start + self.span * spans


def chosen_names(fit: Sequence[str], fix: Sequence[str]) -> list[str]:
    added, fixed = (
        {_spelled(name) for text in texts for name in text.split(",") if name.strip()} for texts in (fit, fix)
    )
    return [name for name in NAMES if name in {*DEFAULT, *added} - fixed]


def number_named(name: str, start: float, capacity_ah: float) -> Number:
    if name == "capacity":
        return Number(name, start, 0.2, True, (-4, 3))
    if name in BALANCE:
        return Number(name, start, 0.1, True, (-4, 3))
    if name == "contact_resistance_ohm":
        span = 0.05 / capacity_ah  # 50 mV at 1C
        return Number(name, start, span, False, (-start / span, 20))
    if name == "entropic_mv_k":
        return Number(name, start, 0.05, False, ((-1 - start) / 0.05, (1 - start) / 0.05))
    if name.endswith("_kj_mol"):
        return Number(name, start, 15, False, ((-30 - start) / 15, (60 - start) / 15))
    # An insulated cell has no cooling to multiply.
    return Number(name, start or 1.0, 0.7, True, (-6, 6))


def with_numbers(cell: Cell, values: Mapping[str, float]) -> Cell:
    tuning = {name: value for name, value in values.items() if name in Tuning.model_fields}
    return cell.replace(tuning=tuning, **{name: values[name] for name in values.keys() - tuning.keys()})


def _spelled(name: str) -> str:
    name = match_name("number to fit", name.strip().replace("-", "_"), [*NAMES, *_ALIASES])
    return _ALIASES.get(name, name)
