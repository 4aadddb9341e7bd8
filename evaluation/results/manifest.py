"""`run.json`: what was run, and with what."""

import json
from itertools import product
from pathlib import Path
from typing import Any

from pydantic import BaseModel, Field, ValidationError

from bfc_gym.problem.conditions import Conditions, Module
from bfc_gym.problem.judging import Judging
from bfc_gym.problem.limits import Limits
from bfc_gym.problem.objective import OBJECTIVES
from bfc_gym.support.archive import check_format_version
from bfc_gym.support.errors import InputError
from evaluation.ranking.scores import RankingRules
from evaluation.results.table import read_stored_text
from evaluation.results.trajectory_files import Key
from evaluation.support.provenance import digest

FORMAT_VERSION = 3
MAX_BYTES = 50_000_000
MAX_PLANNED = 5_000_000
_SHOWN_DIGEST_LENGTH = 8


class ScenarioRecord(BaseModel):
    """A scenario as it was run.

    Attributes:
        version: Its version.
        fingerprint: Its `Scenario.fingerprint`.
        settings: Every key of its TOML file, with the defaults.
        source: Its name or file as it was given. It is empty for a Python object, and None if unknown.
    """

    version: int
    fingerprint: str
    settings: dict[str, Any]
    source: str | None = None

    @property
    def limits(self) -> Limits:
        stored = dict(self.settings["limits"])
        return Limits(**{name: stored[name] for name in Limits.model_fields if name in stored})

    @property
    def anode_is_hidden(self) -> bool:
        is_measured = dict(self.settings.get("sensors", {})).get("anode_potential")
        return self.limits.min_anode_potential_v is not None and not is_measured

    @property
    def judging(self) -> Judging:
        return Judging(**self.settings.get("judging", {}))

    @property
    def ranking_rules(self) -> RankingRules:
        conditions = Conditions(**self.settings["conditions"])
        module = Module(**self.settings.get("module", {}))
        return RankingRules(
            objective=OBJECTIVES[self.settings.get("objective", "time")].name,
            pass_share=self.judging.pass_share,
            has_fixed_cell=not (conditions.draws_anything or module.draws_anything),
            seeds_per_fit=self.judging.seeds_per_fit,
            has_own_gate=self.judging.gate == "own",
            stream=self.judging.stream,
        )


class ControllerRecord(BaseModel):
    """A controller as it was run.

    Attributes:
        digest: A hash of the controller's options, code and files, and of bfc-gym itself.
        is_reference: Whether it sees the true plant, and is therefore not ranked.
        options: The arguments of its class or function, with their defaults.
        settings: The fields of its `settings` dataclass, if it has one.
        inner_settings: The same for each controller inside it, by the name of its class.
        source: The name that `controllers.make` builds it from. It is empty for a Python object, and None
            if unknown.
        family: If it is one value of a sweep, the name of the entries that differ from it only in that value.
        swept_option: The option that is swept within the family.
        swept_value: Its value for this entry, as it was typed.
        is_published: Whether it is a published entry that is shown beside a run. That is never stored.
    """

    digest: str
    is_reference: bool
    options: dict[str, Any]
    settings: dict[str, Any] = {}
    inner_settings: dict[str, dict[str, Any]] = {}
    source: str | None = None
    family: str = ""
    swept_option: str = ""
    swept_value: str = ""
    is_published: bool = Field(default=False, exclude=True)


class Platform(BaseModel):
    """The software, the machine and the time limit of a run."""

    packages: dict[str, str]
    product_digest: str
    machine: str
    time_limit_s: float


class Manifest(Platform):
    """The content of `run.json`.

    Attributes:
        episodes: The number of rows in `episodes.csv`. It is None until the run has finished.
        controllers: The requested controllers. A reference is among them only if it was requested.
        oracle: The name under which the oracle runs.
        oracle_digest: The oracle's `ControllerRecord.digest`.
        optimum: The name under which the optimum runs.
        optimum_digest: The optimum's digest, if it is the reference of a scenario.
        salt_digest: A hash that tells salts apart without revealing them. It is empty without a salt.
        pending_references: By scenario, the seeds on which a stopped run had yet to run the reference.
        merged: The platforms of further runs that were merged into this one.
        warnings: What a reader of these results has to know.
    """

    format_version: int = FORMAT_VERSION
    episodes: int | None = None
    seeds: list[int]
    scenarios: dict[str, ScenarioRecord]
    controllers: dict[str, ControllerRecord]
    oracle: str
    oracle_digest: str
    optimum: str = "optimum"
    optimum_digest: str = ""
    salt_digest: str = ""
    pending_references: dict[str, list[int]] = {}
    merged: list[Platform] = []
    warnings: list[str] = []

    def platform(self) -> Platform:
        return Platform(**{name: getattr(self, name) for name in Platform.model_fields})

    @property
    def short_salt_digest(self) -> str:
        """The start of `salt_digest`, as the tables and plots show it."""
        return self.salt_digest[:_SHOWN_DIGEST_LENGTH]

    @property
    def references(self) -> set[str]:
        """The requested controllers that see the true plant."""
        return {name for name, record in self.controllers.items() if record.is_reference}

    @property
    def published(self) -> set[str]:
        """The published entries that are shown beside the run's own."""
        return {name for name, record in self.controllers.items() if record.is_published}

    def reference(self, scenario: str) -> str:
        """Return the name of the controller against which `scenario` is scored."""
        return self.optimum if self.scenarios[scenario].judging.reference == "optimum" else self.oracle

    def reference_keys(self, key: Key) -> list[Key]:
        """Return the episodes of the oracle and of the reference on the scenario and seed of `key`."""
        names = dict.fromkeys([self.oracle, self.reference(key.scenario)])
        return [key._replace(controller=name) for name in names]

    def planned(self, with_references: bool = False) -> list[Key]:
        """Return the episodes of the requested controllers, and optionally of both references too."""
        keys = []
        for scenario in self.scenarios:
            names = list(self.controllers)
            if with_references:
                names += [self.oracle, self.reference(scenario)]
            keys += [Key(scenario, name, seed) for name, seed in product(dict.fromkeys(names), self.seeds)]
        return keys

    def required(self) -> list[Key]:
        """Return the episodes that have to run: the requested ones, and each scenario's own reference."""
        return [
            key
            for key in self.planned(with_references=True)
            if key.controller in self.controllers or key.controller == self.reference(key.scenario)
        ]

    def episode_digest(self, key: Key) -> str:
        """Return a hash of all that an episode depends on. Episodes with equal hashes are interchangeable."""
        if key.controller in self.controllers:
            controller_digest = self.controllers[key.controller].digest
        elif key.controller == self.oracle:
            controller_digest = self.oracle_digest
        else:
            controller_digest = self.optimum_digest
        parts = [self.scenarios[key.scenario].fingerprint, controller_digest, int(key.seed)]
        if self.salt_digest:
            parts.append(self.salt_digest)
        return digest(*parts)


def read_manifest(file: Path) -> Manifest:
    """Read a `run.json` of any released format. A damaged or newer one raises `InputError`."""
    damaged = f"{file} is damaged, or is not from bfc-gym"
    remedy = "Restore it, or run the benchmark again."
    text = read_stored_text(file, MAX_BYTES)
    try:
        values = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{damaged}: {error}. {remedy}") from None
    if not isinstance(values, dict):
        raise InputError(f"{damaged}. {remedy}")
    check_format_version(values.get("format_version"), FORMAT_VERSION, file)
    try:
        manifest = Manifest.model_validate({**values, "format_version": FORMAT_VERSION})
        for scenario in manifest.scenarios.values():
            # Evaluate what the report will need, so that any damage is found here.
            _ = scenario.anode_is_hidden, scenario.ranking_rules, float(scenario.settings["max_time_s"])
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{damaged}: {'.'.join(map(str, first['loc']))}: {first['msg']}. {remedy}") from None
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{damaged}: a scenario's settings or limits cannot be read. {remedy}") from None
    if len(manifest.scenarios) * len(manifest.controllers) * len(manifest.seeds) > MAX_PLANNED:
        raise InputError(f"{damaged}: it plans over {MAX_PLANNED:,} episodes. {remedy}")
    return manifest
