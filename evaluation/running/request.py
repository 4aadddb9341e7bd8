"""What a caller asks to have run, checked and named before any work starts."""

import inspect
import math
import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import islice
from numbers import Integral, Real
from typing import Any

from bfc_gym.problem.scenario import Scenario
from bfc_gym.problem.scenario_files import BUILT_IN_SCENARIOS, load_scenario
from bfc_gym.support.errors import InputError
from controllers.plugins.spec import split_label
from controllers.registry import BUILT_IN
from evaluation.results.published import check_pairing, runs_on
from evaluation.running.entries import Entry, new_entry
from evaluation.running.pools import available_cores
from evaluation.running.seeds import RandomStreams, random_streams, salt_digest
from evaluation.running.sweeps import Sweep, checked_sweep
from evaluation.support import defaults
from evaluation.support.text import printable

MAX_SEED = 2**32 - 1
MAX_SEEDS = 10_000
MAX_EPISODES = 100_000
MAX_JOBS = 512
ORACLE = "oracle"
OPTIMUM = "optimum"


@dataclass(frozen=True)
class Request:
    """The checked arguments of `run_benchmark`, in which every controller and scenario has a unique name."""

    entries: list[Entry]
    scenarios: dict[str, Scenario]
    seeds: list[int]
    jobs: int
    scheduler: str | None
    time_limit_s: float
    train_time_limit_s: float
    salt: str = field(repr=False)
    #: The name or file by which each scenario was given. It is empty for a `Scenario`.
    scenario_sources: dict[str, str]
    sweep: Sweep
    published: bool

    def streams(self, scenario: str, seed: int) -> RandomStreams:
        """Return the random streams of the episodes on a scenario and a seed."""
        judging = self.scenarios[scenario].judging
        return random_streams(seed, judging.seeds_per_fit, self.salt, judging.stream)

    def check_size(self) -> None:
        """Refuse a request that is empty or too large."""
        sizes = {"controller": len(self.entries), "scenario": len(self.scenarios), "seed": len(self.seeds)}
        for noun, size in sizes.items():
            if not size:
                raise InputError(f"There is nothing to run. Give at least one {noun}.")
        episodes = math.prod(sizes.values())
        if episodes > MAX_EPISODES:
            raise InputError(
                f"That is {episodes:,} episodes, and a run has at most {MAX_EPISODES:,}. Split it."
            )


def new_request(
    controllers: Any,
    scenarios: Any,
    seeds: Any,
    jobs: int | None,
    scheduler: str | None,
    time_limit_s: float,
    train_time_limit_s: float = defaults.TRAIN_TIME_LIMIT_S,
    salt: str = "",
    sweep: Mapping[str, Iterable[Any]] | None = None,
    published: bool = False,
) -> Request:
    """Check the arguments of `run_benchmark`, and raise `InputError` for any that is invalid."""
    if jobs is not None and not (isinstance(jobs, Integral) and 1 <= jobs <= MAX_JOBS):
        raise InputError(
            f"jobs is {jobs!r}. Give a number from 1 to {MAX_JOBS}, or leave it out for all cores."
        )
    for limit_s in (time_limit_s, train_time_limit_s):
        if not (isinstance(limit_s, Real) and 0 < limit_s < math.inf):
            raise InputError(f"The time limit is {limit_s!r}. Give a positive number of seconds.")
    if not isinstance(salt, str):
        raise InputError(f"The salt is text, not a {type(salt).__name__}. Put it in quotes.")
    named_scenarios, scenario_sources = _name_scenarios(scenarios)
    if published and named_scenarios:
        seeds, salt = _published_seeds_and_salt(named_scenarios, seeds, salt)
    judgings = [scenario.judging for scenario in named_scenarios.values()]
    has_optimum = any(judging.reference == OPTIMUM for judging in judgings)
    has_own_lab = any(scenario.lab is not None for scenario in named_scenarios.values())
    entries = _name_controllers(controllers, has_optimum, has_own_lab)
    if seeds is None:
        seeds = range(max((judging.seeds for judging in judgings), default=1))
    # These tasks serve to check a policy's spaces, which do not depend on the cell's capacity.
    tasks = {name: scenario.task(capacity_ah=1.0) for name, scenario in named_scenarios.items()}
    request = Request(
        entries=[entry if entry.is_built_in else replace(entry, tasks=tasks) for entry in entries],
        scenarios=named_scenarios,
        seeds=parse_seeds(seeds),
        jobs=int(jobs or available_cores()),
        scheduler=scheduler,
        time_limit_s=float(time_limit_s),
        train_time_limit_s=float(train_time_limit_s),
        salt=salt,
        scenario_sources=scenario_sources,
        sweep=checked_sweep(sweep),
        published=published,
    )
    request.check_size()
    return request


def _published_seeds_and_salt(
    scenarios: Mapping[str, Scenario], seeds: Any, salt: str
) -> tuple[list[int], str]:
    """Take the seeds and the salt of the leaderboard where none are given, and check those that are."""
    runs = runs_on({name: scenario.fingerprint() for name, scenario in scenarios.items()})
    if seeds is None:
        seeds = set.intersection(*(set(run.manifest.seeds) for run in runs))
    seeds = parse_seeds(seeds)
    salt = salt or runs[0].salt
    check_pairing(runs, seeds, salt_digest(salt))
    return seeds, salt


def parse_seeds(seeds: str | int | Iterable[int]) -> list[int]:
    """Return the distinct seeds in rising order, given one seed, several, or text such as `0-4,7`."""
    if isinstance(seeds, str):
        parts = re.split(r"[,;\s]+", re.sub(r"\s*(-|–|\.\.)\s*", "-", seeds).strip(", "))
        seeds = (seed for part in parts for seed in _seed_range(part))
    listed = list(islice(seeds, MAX_SEEDS + 1)) if isinstance(seeds, Iterable) else [seeds]
    if len(listed) > MAX_SEEDS:
        raise InputError(f"A run has at most {MAX_SEEDS:,} seeds. Give fewer.")
    for seed in listed:
        if isinstance(seed, bool) or not isinstance(seed, Integral) or not 0 <= int(seed) <= MAX_SEED:
            raise InputError(f"A seed is a whole number from 0 to {MAX_SEED}, not {seed!r}.")
    return sorted({int(seed) for seed in listed})


def _seed_range(text: str) -> range:
    match = re.fullmatch(r"(?P<first>[0-9]{1,20})(?:-(?P<last>[0-9]{1,20}))?", text)
    if match:
        first = int(match["first"])
        last = int(match["last"] or first)
        if first <= last:
            return range(first, last + 1)
    raise InputError(f"Cannot read the seeds {text!r:.40}. Write them as 3, 0-4 or 0-4,7, low to high.")


def _as_list(given: Any) -> list[Any]:
    """Return one item or several as a list. A `Scenario` and a network are iterable, but are one item."""
    is_one = isinstance(given, str | Scenario) or callable(given) or not isinstance(given, Iterable)
    if is_one or hasattr(given, "act") or hasattr(given, "predict"):
        return [given]
    listed = list(islice(given, MAX_EPISODES + 1))
    return sorted(listed, key=str) if isinstance(given, set | frozenset) else listed


def _name_controllers(controllers: Any, has_optimum: bool, has_own_lab: bool) -> list[Entry]:
    """Return an entry for each controller. A repeated name is dropped, and a repeated class is numbered."""
    if controllers is None:
        controllers = [
            name
            for name, built_in in BUILT_IN.items()
            if built_in.default or (built_in.for_challenge and (has_optimum or has_own_lab))
        ]
        if not has_optimum:
            controllers = [name for name in controllers if name != OPTIMUM]
    is_named = isinstance(controllers, Mapping)
    given = controllers.items() if is_named else ((None, each) for each in _as_list(controllers))
    entries: dict[str, Entry] = {}
    reserved = (ORACLE, OPTIMUM) if has_optimum else (ORACLE,)
    for label, controller in given:
        if isinstance(controller, os.PathLike):
            controller = os.fspath(controller)
        if isinstance(controller, str) and not is_named:
            label, controller = split_label(controller)
        base_name = printable(str(label) if is_named else label or _default_name(controller))
        if base_name in entries and isinstance(controller, str) and not is_named:
            if label and entries[base_name].source != controller.strip():
                raise InputError(f"Two controllers have the label {base_name!r}. Change one.")
            continue
        name = base_name
        copies = 1
        while name in entries:
            copies += 1
            name = f"{base_name} #{copies}"
        is_that_reference = isinstance(controller, str) and controller.strip() == name
        if (is_named and not name) or (name in reserved and not is_that_reference):
            raise InputError(f"A controller cannot be named {name!r}. Choose another name.")
        entries[name] = new_entry(name, controller)
    return list(entries.values())


def _default_name(controller: object) -> str:
    if isinstance(controller, str):
        return controller
    has_name = inspect.isclass(controller) or inspect.isroutine(controller)
    return controller.__name__ if has_name else type(controller).__name__  # type: ignore[attr-defined]


def _name_scenarios(scenarios: Any) -> tuple[dict[str, Scenario], dict[str, str]]:
    """Return the scenarios and their sources by name. Of namesakes, all but a built-in get a suffix."""
    distinct = {}
    for given in _as_list(scenarios):
        scenario = load_scenario(given)
        source = "" if isinstance(given, Scenario) else os.fspath(given)
        distinct[printable(scenario.name) or "custom", scenario.fingerprint()] = scenario, source
    uses = Counter(name for name, _ in distinct)
    named = {}
    sources = {}
    for (name, fingerprint), (scenario, source) in distinct.items():
        keeps_name = uses[name] == 1 or (
            name in BUILT_IN_SCENARIOS and load_scenario(name).fingerprint() == fingerprint
        )
        unique_name = name if keeps_name else f"{name} ({fingerprint[:6]})"
        named[unique_name] = scenario
        sources[unique_name] = source
    return named, sources
