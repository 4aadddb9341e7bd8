"""The lives of one controller on one seed's cell. Runs in a worker."""

import functools
import math
import pickle
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from bfc_gym.env import BatteryChargeEnv
from bfc_gym.plant.health import capacity_retention, wear_of_cycle
from bfc_gym.plant.rest import RestingCell
from bfc_gym.problem.ageing import RETENTION, Duty, Health, Wear
from bfc_gym.problem.scenario import Scenario
from controllers.plugins.loading import describe_error
from controllers.reference.planner import ReferenceController
from controllers.toolkit.episode import lowest_of, play, seed_globals
from evaluation.running.entries import Entry, import_entry
from evaluation.running.introspection import without_filter
from evaluation.running.seeds import RandomStreams
from evaluation.studies.life.simulation import Charge, Life, LifeSettings, simulate_life
from evaluation.support.text import printable

#: How a life ends if its controller or its worker fails.
ERROR = "error"
#: The columns of a history into which the lost capacity is split, each with its cause in words.
CAUSES = {
    "capacity_lost_to_sei": "SEI",
    "capacity_lost_to_plating": "Plating",
    "capacity_lost_to_material": "Lost active material",
}


@dataclass(frozen=True)
class LifeRecord:
    """Everything that is kept of one life.

    Attributes:
        ended_by: `WORN_OUT`, `OUTLIVED`, the outcome of the charge that failed, or `ERROR`.
        history: Columns with a row for each simulated charge, from the new cell's on.
        charges_simulated: The number of charges that were simulated for it.
        error: What went wrong, if it ended by `ERROR`.
    """

    ended_by: str
    history: dict[str, np.ndarray] = field(default_factory=dict)
    charges_simulated: int = 0
    error: str = ""

    @classmethod
    def failed(cls, reason: str) -> "LifeRecord":
        """Return the record of a life that ended in an error."""
        return cls(ERROR, error=printable(reason))


def run_lives(
    entry: Entry, scenario: Scenario, streams: RandomStreams, pickled: bytes, variants: Sequence[LifeSettings]
) -> list[LifeRecord]:
    """Return a life for each of `variants`. `pickled` is the controller after its training."""
    cell = AgeingCell(scenario, streams, pickled, entry.is_reference)
    records = []
    with import_entry(entry):
        for settings in variants:
            try:
                records.append(cell.live(settings))
            except (Exception, SystemExit) as error:  # `sys.exit()` in a controller is a fault too.
                reason = f"with {cell.lithium_loss:.1%} of the lithium lost: {describe_error(error)}"
                records.append(LifeRecord.failed(reason))
    return records


class AgeingCell:
    """One seed's cell. Each charge repeats the seed's episode, with a fresh copy of the controller."""

    def __init__(
        self, scenario: Scenario, streams: RandomStreams, pickled: bytes, is_reference: bool
    ) -> None:
        self._env = BatteryChargeEnv(scenario)
        self._equilibrium = self._env.plant.engine.equilibrium
        self._resting_cell = RestingCell(self._equilibrium)
        self._streams = streams
        self._pickled = pickled
        self._is_reference = is_reference
        # The lives at all plating rates share their charges.
        self._charge_at = functools.cache(self._charge)
        #: The lithium loss at the charge that was simulated last.
        self.lithium_loss = 0.0

    def live(self, settings: LifeSettings) -> LifeRecord:
        """Return the life of the cell from new."""
        visited = []

        def charge_at(health: Health) -> Charge:
            visited.append(health)
            return self._charge_at(health)

        life = simulate_life(charge_at, self._retention_of, settings)
        return LifeRecord(life.ended_by, self._columns_of(life), len(set(visited)))

    def _retention_of(self, health: Health) -> float:
        return float(capacity_retention(health, self._equilibrium))

    def _charge(self, health: Health) -> Charge:
        env = self._env
        self.lithium_loss = health.lithium_loss
        controller = pickle.loads(self._pickled)
        inner = without_filter(controller)
        if self._is_reference and isinstance(inner, ReferenceController):
            inner.attach(env)
        observation, info = env.reset(seed=self._streams.episode, options={"health": health._asdict()})
        seed_globals(self._streams.controller)
        controller.reset(env.task, self._streams.controller)
        infos = [step.info for step in play(controller, env, observation, info)]
        wear = wear_of_cycle(env.plant, np.array([0]), self._resting_cell, Duty())
        return Charge(
            outcome=infos[-1]["outcome"],
            charge_time_s=infos[-1].get("charge_time_s", math.nan),
            is_safe=not any(each["cost"] for each in infos),
            min_anode_potential_v=min(float(lowest_of(each, "anode_potential_v")) for each in infos),
            wear=Wear(*(each.item() for each in wear)),
        )

    def _columns_of(self, life: Life) -> dict[str, np.ndarray]:
        healths, charges = zip(*life.history, strict=True)
        health = Health(*np.array(healths).T)
        retention = capacity_retention(health, self._equilibrium)
        # Lost material counts for what it takes beyond the lost lithium, whose part is split in proportion.
        with_all_material = capacity_retention(Health(lithium_loss=health.lithium_loss), self._equilibrium)
        to_material = np.maximum(with_all_material - retention, 0.0)
        to_lithium = 1 - retention - to_material
        to_plating = (
            to_lithium * health.plated_lithium / np.maximum(health.lithium_loss, np.finfo(float).tiny)
        )
        return {
            "cycles": health.cycles.astype(int),
            RETENTION: retention,
            "charge_time_s": np.array([charge.charge_time_s for charge in charges]),
            "safe": np.array([charge.is_safe for charge in charges]),
            "min_anode_potential_v": np.array([charge.min_anode_potential_v for charge in charges]),
            **{name: values for name, values in health._asdict().items() if name != "cycles"},
            **dict(zip(CAUSES, (to_lithium - to_plating, to_plating, to_material), strict=True)),
        }
